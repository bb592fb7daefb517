"""The preconditioner for a problem that gives none: from H(V) and the matrix beside Λ."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from ..linalg import dense
from ..linalg.blocks import EPS, Block
from ..linalg.definite import is_definite
from ..linalg.matrices import Mat, as_general, gershgorin, shifted_matrix
from ..linalg.multigrid import Equilibrated
from ..runtime.parallel import Array, agreed
from .iterate import Iterate

Shifted: TypeAlias = Callable[[Block, Block, Array], None]

ROUND_OFF = 1e4 * EPS  # of the scale; a shift that is closer to an eigenvalue may be beyond it
# The shift lies below the lowest eigenvalue by the spread of the wanted ones, the residual, and
# the lesser of these shares of that eigenvalue and of the scale.
OF_LEVEL, OF_SCALE = 0.1, 1e-4
BELOW_BOUND = 0.02  # of the spread: a nearly singular matrix would upset LOBPCG
STALE = 10  # a shift whose distance is off by this factor costs more than building anew
SHIFTS = 12  # tries, each four times further
TEST_STEPS = 100  # of CG, to see whether a shift is below the spectrum
OF_GAP, OF_MEDIAN = 0.2, 1e-4  # the least distance from an eigenvalue, for small n


class Default:
    """For small n it comes from the eigenvectors. Otherwise it is PETSc's for ±H − σG, with σ
    below the spectrum, and is kept while that σ serves."""

    def __init__(self) -> None:
        self._kept: Shifted | None = None
        self._small_at: Block | None = None
        self._caution = 1.0
        self._values, self._distance, self._floor = np.empty(0), 0.0, -math.inf

    def distrust(self) -> None:
        """The last one was not definite: shift the next further away."""
        self._kept, self._small_at, self._caution = None, None, 10 * self._caution

    def give_up(self) -> None:
        self._kept, self._small_at, self._caution = None, None, math.inf

    def at(self, x: Iterate) -> Shifted:
        if self._caution == math.inf:
            return x.tangent.geometry.jacobi
        if x.layout.n > dense.SMALL:
            return self._multigrid(x)
        if self._kept is None or self._small_at is not x.V:
            self._kept, self._small_at = _spectral(x), x.V
        return self._kept

    def _multigrid(self, x: Iterate) -> Shifted:
        values, scale = x.sign * x.ritz[0], x.level_scale
        lowest, spread = values[0], float(np.ptp(values))
        margin = spread + min(OF_LEVEL * abs(lowest), OF_SCALE * scale) + x.level_error
        margin = self._caution * (margin + ROUND_OFF * scale) or 1.0
        clearance = BELOW_BOUND * spread + ROUND_OFF * scale
        if self._kept is not None:
            distance = min(margin, lowest - self._floor + clearance)
            moved = np.abs(values - self._values).max()
            if 1 / STALE < distance / self._distance < STALE and moved < self._distance / 2:
                return self._kept
        self._kept = None
        H, G = x.evaluation.matrix(), x.matrix_G()
        if H is not None:
            for sigma, A in self._definite_shifts(x, H, G, lowest, margin, clearance):
                built = Equilibrated(x.layout, A)
                if built.works:
                    self._kept, self._values, self._distance = built, values, lowest - sigma
                    return built
        return x.tangent.geometry.jacobi

    def _definite_shifts(
        self, x: Iterate, H: Mat, G: Mat | None, lowest: float, margin: float, clearance: float
    ) -> Iterator[tuple[float, Mat]]:
        """Shifts, ever further down, that make ±H − σG definite, with that matrix.

        None goes far below a bound on the spectrum. If Gershgorin gives none, zero is tried as
        one, since most operators are positive.
        """
        bound = gershgorin(x.layout, as_general(H), x.sign)
        if x.G is not None:
            bound = 0.0 if bound >= 0 else -math.inf
        shifts = [lowest - margin * 4**attempt for attempt in range(SHIFTS)]
        self._floor = max(bound, 0.0) if lowest > 0 and self._caution == 1 else bound
        for floor in sorted({bound, self._floor}):
            if shifts[0] < floor - clearance < lowest:
                shifts.insert(0, floor - clearance)
        for sigma in shifts:
            if sigma < self._floor - clearance:
                self._floor = bound
            A = shifted_matrix(H, x.sign, G, sigma if x.G is None or G is not None else 0.0)
            if (sigma < bound and (x.G is None or x.tangent.geometry.definite)) or is_definite(
                x.layout, A, TEST_STEPS
            ):
                yield sigma, A


def _spectral(x: Iterate) -> Shifted:
    """|H − λG|⁻¹ at the last wanted λ, kept away from zero by the gap there."""
    layout, last = x.layout, x.sign * x.ritz[0][-1]
    H, G = (
        dense.tabulate(layout, x.oriented(x.evaluation.apply)),
        x.G and dense.tabulate(layout, x.G),
    )
    a, b, X = agreed(layout.comm, lambda: dense.diagonalized(H, G, x.k + 1))
    heights = np.abs(a - last * b)
    finite = b > dense.NULL * b.max()
    distances, noise = np.sort(heights[finite] / b[finite]), ROUND_OFF * x.level_scale
    beyond = distances[x.k :]
    clear = beyond[beyond > noise]
    floor = max(x.level_error, noise, OF_GAP * beyond[0] if len(beyond) else abs(last))
    if len(clear):
        floor = max(floor, min(OF_MEDIAN * np.median(distances), OF_GAP * clear[0]))
    floor, sign = floor or 1.0, x.sign

    def apply(R: Block, Z: Block, shifts: Array) -> None:
        divisors = heights[:, None] + np.outer(b, floor + np.abs(last - sign * shifts))
        Z.local[:] = X[layout.rows] @ (X.T @ layout.gather(R.local) / divisors)

    return apply
