"""What verification finds, and the error that each of its values is compared with."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..linalg.blocks import Block
from .iterate import Iterate
from .round_off import IN_A_QUOTIENT, RESIDUAL_EFFECT

RESOLVED = 1e-4  # an error above this share of the eigenvalues is too large to call a value zero
INFINITE_GAP = "The gap is infinite: the pencil has no further finite eigenvalue."


@dataclass
class Verdict:
    gap: float | None = None
    curvature: float | None = None
    stable: bool | None = None
    flat: bool | None = None
    wrong_end: bool = False
    too_loose: bool = False  # the residual leaves a sign open
    failed: bool = False
    notes: list[str] = field(default_factory=list)


@dataclass
class Directions:
    """What the checks found on the way, and ``auto`` can follow."""

    next_level: Block | None = None  # of H(V) outside V; it belongs in V if the gap is negative
    part: int = 0  # the number of the part that has the least gap, and that level
    downhill: Block | None = None


@dataclass(frozen=True)
class Error:
    """Of an eigenvalue."""

    floor: float  # which no smaller residual would remove
    whole: float
    means_zero: bool  # whether it is so small that a value within it counts as zero

    @staticmethod
    def at(x: Iterate, noise: float = 0.0, unit: float = 1.0) -> Error:
        floor = IN_A_QUOTIENT * (x.level_scale or np.finfo(float).tiny ** 0.25) + noise
        whole, size = floor + RESIDUAL_EFFECT * x.level_error, float(np.abs(x.ritz[0]).max())
        settled = x.at_round_off or whole <= 2 * floor
        return Error(unit * floor, unit * whole, settled and not whole < size < whole / RESOLVED)

    def leaves_open(self, name: str, verdict: Verdict) -> None:
        verdict.too_loose = self.whole > 2 * self.floor
        if verdict.too_loose:
            note = f"The residual is too large to tell the sign of the {name}: lower tol."
        else:
            note = f"The sign of the {name} cannot be told: its error is {self.whole:.1e}."
        verdict.notes.append(note)
