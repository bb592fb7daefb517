"""When a falling Rayleigh quotient has settled.

An isolated eigenvalue near zero is known long before its residual is small beside it, and so is the
edge of a cluster.
"""

from __future__ import annotations

WINDOW = 30  # iterations
SHARE = 0.05  # of the tolerance; a slower fall would take thousands of iterations to matter


class Settling:
    def __init__(self) -> None:
        self._values: list[float] = []

    def has_settled(self, value: float, rtol: float) -> bool:
        self._values.append(value)
        if len(self._values) <= WINDOW:
            return False
        return self._values[-1 - WINDOW] - value <= SHARE * rtol * abs(value)
