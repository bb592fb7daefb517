"""The step of a central difference, and its error.

Round-off errs by ε × scale / step, and truncation by the square of the step. The two balance near
ε^⅓ only if the part of H that depends on V is as large as the rest. A stiff linear part calls for
a longer step, and a dependence on V's gradient for a shorter one. So the step is measured.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

from ..linalg.blocks import EPS, Block, axpy
from ..linalg.geometry import Tangent

DEFAULT_STEP = 4e-6  # near ε^⅓
RATIO = 8  # between the steps that are tried
RUNGS = range(-5, 4)  # the powers of that ratio: steps from 10⁻¹⁰ to 2 × 10⁻³
SHORTEST = DEFAULT_STEP * RATIO ** RUNGS[0]
GOOD = 1e-8  # a relative error that is not worth more evaluations


def best_step(
    tangent: Tangent,
    columns: int,
    response: Callable[[Block, Block, float], None],
    scale: float,
    size: float,
    good: float = GOOD,
) -> tuple[float, float]:
    """The step with the least error on a direction of noise, and that error.

    ``size`` is that of the eigenvalues, beside which an error of ``good`` ends the search.
    """
    geometry, layout = tangent.geometry, tangent.geometry.layout
    E = tangent.random(columns, 0, 17)
    E.local[:] /= geometry.length(E) or geometry.rough_length(E) or 1.0

    @cache
    def estimate(rung: int) -> Block:
        Y = layout.block(columns)
        response(E, Y, DEFAULT_STEP * RATIO**rung)
        tangent.project_residual(Y)
        return Y

    @cache
    def error(rung: int) -> float:
        """Two steps can agree by both being lost in round-off, so that counts too."""
        change = layout.holding(estimate(rung).local)
        axpy(change, -1.0, estimate(rung + 1))
        return max(geometry.norm(change), EPS * scale / (DEFAULT_STEP * RATIO**rung) / RATIO)

    best, enough = 0, good * (size + geometry.norm(estimate(0)))
    for way in (1, -1):
        while error(best) > enough and best + way in RUNGS and error(best + way) < error(best):
            best += way
    return DEFAULT_STEP * RATIO**best, error(best)
