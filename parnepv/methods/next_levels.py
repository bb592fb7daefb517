"""The levels just above the wanted ones, as a part of the default preconditioner.

Multigrid inverts H − σ for one σ below the spectrum. Column j needs the inverse of H − λⱼ, which is
far larger on the next few levels μ if the gap is small beside λₖ − σ, as it is for a large k. So
their Ritz vectors U are carried along, and U (1 / |μ − λⱼ| − 1 / (μ − σ)) Uᵀ is added. That is
positive semidefinite however rough they are.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..linalg.blocks import Block, Operator, add_product
from ..linalg.sweeps import swept
from ..runtime.parallel import Array
from .iterate import Iterate, Neighbourhood, Shifted

FEWEST_COLUMNS = 4  # with fewer, CG finds the few slow modes as cheaply by itself
AS_MANY = 12  # up to so many wanted levels, as many more are carried; beyond, half as many
SWEEPS = 5, 2  # of LOBPCG at the first iterates, and the last of these whenever V has turned
TURNED = 0.2  # the overlap of U with a new V that calls for sweeps
FLOOR = 0.02  # of the width of these levels: nearer ones are set apart by the response


def how_many(k: int) -> int:
    return 0 if k < FEWEST_COLUMNS else max(min(k, AS_MANY), k // 2)


class NextLevels:
    def __init__(self, start: Block) -> None:
        self._U, self._values, self._sweeps = start, np.empty(0), list(SWEEPS)
        self._neighbourhood: Neighbourhood | None = None

    def follow(self, x: Iterate, K: Operator, poll: Callable[[], None]) -> None:
        """Bring them up to date, unless x is near the last iterate. Raises LinAlgError."""
        if self._neighbourhood is x.neighbourhood:
            return
        H = x.oriented(x.evaluation.apply)
        sweeps = self._sweeps.pop(0) if self._sweeps else 0
        if not sweeps and np.linalg.norm(x.layout.gram(x.MV, self._U)) > TURNED:
            sweeps = SWEEPS[-1]
        found = swept(x.tangent, H, K, self._U, sweeps, poll)
        self._U, self._values, self._neighbourhood = found.vectors, found.values, x.neighbourhood

    def added_to(self, K: Shifted, sigma: float, x: Iterate) -> Shifted:
        U, values, sign, layout = self._U, self._values[:, None], x.sign, x.layout
        width = abs(float(self._values[-1] - sign * x.ritz[0][-1]))
        floor = FLOOR * max(width, FLOOR * abs(self._values[-1] - sigma))

        def apply(R: Block, Z: Block, shifts: Array) -> None:
            K(R, Z, shifts)
            gains = 1 / (np.abs(values - sign * shifts) + floor) - 1 / np.abs(values - sigma)
            add_product(Z, U, np.maximum(gains, 0.0) * layout.gram(U, R))

        return apply
