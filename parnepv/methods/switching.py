"""When to leave SCF for Newton, for problems that have no energy to descend.

A round runs SCF for as long as each step at least halves the residual, and for a few steps more.
Newton then starts from the round's best iterate, and goes on while its steps pay. If they stop
paying they are dropped, and SCF resumes where it was, with the next remedy and more patience.
"""

from __future__ import annotations

import math

import numpy as np

from ..result import Reason
from .iterate import Iterate
from .newton import Newton
from .run import Halt, Run
from .scf import Scf

FAST = 0.5  # an SCF step that contracts this much is cheaper than a Newton step
DIIS_DEPTH = 8
ROUNDS = 12
DAMPED_STEPS = 100


def switching(run: Run) -> None:
    memory = run.memory
    while not run.converged(run.current):
        number = memory.setdefault("round", 0)
        if number >= (3 if run.problem.line_search else ROUNDS):
            raise Halt(Reason.STAGNATED, f"{number} rounds of SCF and Newton did not converge")
        best = run.current if "eta" in memory else _scf_stage(run, number)
        last, memory["eta"] = run.current, 0.1
        damped = number % 3 == 1 and not run.problem.line_search
        y = _damped_stage(run, best) if damped else _newton_stage(run, best)
        del memory["eta"]
        if number > 0 and _at_round_off(y) and not run.converged(y):
            raise Halt(Reason.STAGNATED, "the residual has stopped falling, close to round-off")
        run.stand_at(y if run.converged(y) else last)
        memory["round"] += 1


def _at_round_off(x: Iterate) -> bool:
    return x.error <= 1e-11 * x.scale


def _scf_stage(run: Run, number: int) -> Iterate:
    """The best iterate. Odd rounds use DIIS, and later rounds a growing level shift."""
    x, options, memory = run.current, run.options, run.memory
    shift = memory.get("coupling", 0.0) * 2.0 ** (number // 2 - 2) if number > 1 else 0.0
    diis = DIIS_DEPTH if number % 2 else 0
    if run.problem.line_search:  # which needs the plain SCF direction, and always descends
        shift, diis = 0.0, 0
    stepper = Scf(run, shift or options.level_shift, diis or options.diis)
    best, slow = None, 0
    while slow < min(2 + 8 * number, 60) and not run.converged(x):
        try:
            y = stepper.step()
        except Halt as halt:
            if halt.reason not in (Reason.EIGENSOLVER_FAILED, Reason.STAGNATED) or not run.history:
                raise
            break
        if number == 0:
            memory["coupling"] = max(memory.get("coupling", 0.0), _coupling(x, y))
        slow += y.error > FAST * x.error
        x = y
        if best is None or x.error < best.error or run.problem.line_search:
            best = x
    return x if best is None or run.converged(x) else best


def _coupling(x: Iterate, y: Iterate) -> float:
    """The change in H for each unit of angle in a plain SCF step: the scale of a useful shift."""
    sine = math.sqrt(max(x.k - np.linalg.norm(x.layout.gram(x.V, y.V)) ** 2, 1e-8))
    return float(y.error / sine / y.mass)


def _newton_stage(run: Run, x: Iterate) -> Iterate:
    """Newton steps, until one fails to lower the residual or three together fail to halve it."""
    stepper, errors = Newton(run), [x.error]
    while not run.converged(x):
        run.before_step()
        run.memory["eta"] = min(run.memory["eta"], 0.1)
        y, inner, sufficient = stepper.advance(x)
        errors.append(y.error)
        pays = sufficient and (len(errors) < 4 or errors[-1] < errors[-4] / 2)
        if not (pays or run.converged(y)):
            run.record("rejected", x, inner)
            break
        x = y
        run.record("newton", x, inner)
    return x


def _damped_stage(run: Run, x: Iterate) -> Iterate:
    """Pseudo-transient continuation: Newton with the shift ‖R‖ / reach, which fades with R.

    The residual may rise, so this passes the local minima of ‖R‖ that trap backtracking. The reach
    follows how well the linear model has predicted.
    """
    stepper, reach = Newton(run), 0.3
    for _ in range(DAMPED_STEPS):
        if run.converged(x):
            break
        run.before_step()
        y, inner, miss = stepper.damped(x, x.error / reach, min(2 * reach, 0.5))
        stuck = _at_round_off(x) and y.error > x.error / 2
        accepted = miss < 3 and not stuck
        reach = min(reach * min(max((miss + 1e-9) ** -0.5, 0.3), 2.0), 10.0)
        x = y if accepted else x
        run.record("newton" if accepted else "rejected", x, inner)
        if stuck:
            break
    return x
