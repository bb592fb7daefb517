"""Newton's method in a trust region on the Grassmann manifold.

With P = I − VVᵀ, the gradient of the energy is R and its Hessian is
𝒥E = P(H E − E Λ + L_H(V, E) V). Truncated CG minimises their quadratic model within a radius, which
grows or shrinks as the true energy follows the model or not. Where 𝒥 is symmetric an energy exists,
whether the problem can compute it or not, and its changes follow from R by quadrature.
"""

from __future__ import annotations

import math

from ..backend import logged
from ..linalg.blocks import EPS, Block
from ..linalg.cg import Descent, truncated_cg
from ..parallel import Array
from .iterate import Iterate
from .preconditioning import identity
from .run import Patience, Run

FIRST_RADIUS = 0.5
LOOSEST = 0.1  # forcing term


def trust_region(run: Run) -> None:
    x, memory, patience = run.current, run.memory, Patience(50)
    reference = memory.setdefault("first_error", x.error) or 1.0
    while not run.converged(x):
        run.before_step()
        radius = memory.get("radius", FIRST_RADIUS)
        eta = min(LOOSEST, math.sqrt(x.error / reference))
        y, descent, gain = _step(run, x, radius, eta)
        inner, ratio = descent.iterations, gain / descent.decrease
        if ratio < 0.75 and y.error > x.error and descent.length > 1e-3:
            # The step left a curved valley. Judge it after a cheap step back to the floor.
            z, correction, more = _step(run, y, descent.length / 2, LOOSEST)
            inner += correction.iterations
            if more > 0:
                y, ratio = z, (gain + more) / descent.decrease
            del z
        if ratio < 0.25:
            memory["radius"] = descent.length / 4
        elif ratio > 0.75 and descent.on_boundary:
            memory["radius"] = min(2 * radius, math.sqrt(x.k))
        accepted = ratio > 0.05
        x = y if accepted else x
        del y
        run.record("newton" if accepted else "rejected", x, inner)
        patience.note(x)


@logged("Newton")
def _step(run: Run, x: Iterate, radius: float, eta: float) -> tuple[Iterate, Descent, float]:
    """A trial point, how CG reached it, and the fall in energy."""
    target = run.target(x)
    tol = eta * x.error if eta * x.error > 10 * target else 0.5 * min(target, x.error)
    with x.layout.scratch(x.k) as (S,):
        for K in (run.preconditioning.for_newton(x), identity):
            descent = truncated_cg(
                x.layout,
                x.linearized,
                x.R,
                S,
                sign=x.sign,
                project=x.project,
                K=K,
                radius=max(radius, EPS),
                tol=max(tol, 1e-8 * x.error),
                max_iter=min(2 * x.k * x.layout.n, 1000),
                poll=run.poll,
            )
            if not descent.definite:
                run.preconditioning.distrust()
            if descent.decrease > 0:
                break
        else:
            return x, Descent(descent.iterations, math.inf, 0.0, False), 0.0
        y, gain = descend(run, x, S, 1.0, descent.length, descent.decrease)
    return y, descent, gain


def descend(
    run: Run, x: Iterate, S: Block, t: float, length: float, expected: float
) -> tuple[Iterate, float]:
    """The iterate at V + tS, where VᵀS = 0 and ‖tS‖ = length, and the fall in energy to there.

    The fall is in units in which the gradient is R. It comes from the problem's energy if the
    ``expected`` fall stands clear of that one's round-off, and otherwise from the slopes.
    """
    y, N = x.moved(S, t, length)
    if run.energy_scale and x.energy is not None and y.energy is not None:
        unit = x.sign / run.energy_scale
        if expected > 1e4 * EPS * (abs(unit * x.energy) + x.scale):
            return y, unit * (x.energy - y.energy)

    def slope(z: Iterate, N: Array) -> float:
        return float((x.layout.gram(S, z.R) * N).sum())

    mean = (x.layout.dot(S, x.R) + slope(y, N)) / 2
    if length > 1e-4:  # Simpson's rule in place of the trapezoid
        mean = (mean + 2 * slope(*x.moved(S, t / 2))) / 3
    return y, -x.sign * t * mean
