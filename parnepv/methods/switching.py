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
from .noise import tolerate_noise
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
        last = run.current
        memory.setdefault("eta", 0.1)
        damped = number % 3 == 1 and not run.problem.line_search
        y = _damped_stage(run, best) if damped else _newton_stage(run, best)
        for name in ("eta", "slow", "errors", "reach"):
            memory.pop(name, None)
        if number > 0 and y.at_round_off and not run.converged(y):
            raise Halt(Reason.STAGNATED, "the residual has stopped falling, close to round-off")
        run.stand_at(y if run.converged(y) else last)
        memory["round"] += 1
        if not run.converged(run.current):
            tolerate_noise(run)


def _scf_stage(run: Run, number: int) -> Iterate:
    """The best iterate. Odd rounds use DIIS, and later rounds a growing level shift."""
    x, options, memory = run.current, run.options, run.memory
    shift = memory.get("coupling", 0.0) * 2.0 ** (number // 2 - 2) if number > 1 else 0.0
    diis = DIIS_DEPTH if number % 2 else 0
    if run.problem.line_search:  # which needs the plain SCF direction, and always descends
        shift, diis = 0.0, 0
    stepper = Scf(run, shift or options.level_shift, diis or options.diis)
    best = None
    while memory.setdefault("slow", 0) < min(2 + 8 * number, 60) and not run.converged(x):
        run.before_step()
        try:
            y, inner = stepper.advance(x)
        except Halt as halt:
            if halt.reason not in (Reason.EIGENSOLVER_FAILED, Reason.STAGNATED) or not run.history:
                raise
            break
        if number < 2:
            memory["coupling"] = max(memory.get("coupling", 0.0), _coupling(x, y))
        memory["slow"] += y.error > FAST * x.error
        run.record("scf", y, inner)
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
    stepper, errors = Newton(run), run.memory.setdefault("errors", [x.error])
    while not run.converged(x) and errors:
        run.before_step()
        run.memory["eta"] = min(run.memory["eta"], 0.1)
        y, inner, sufficient = stepper.advance(x)
        errors.append(y.error)
        if run.converged(y) or (sufficient and (len(errors) < 4 or y.error < errors[-4] / 2)):
            x = y
        else:
            errors.clear()
        run.record("newton" if errors else "rejected", x, inner)
    return x


def _damped_stage(run: Run, x: Iterate) -> Iterate:
    """Pseudo-transient continuation: Newton with the shift ‖R‖ / reach, which fades with R.

    The residual may rise, so this passes the local minima of ‖R‖ that trap backtracking. The reach
    follows how well the linear model has predicted.
    """
    stepper, reaches = Newton(run), run.memory.setdefault("reach", [0.3])
    while not run.converged(x) and 0 < len(reaches) <= DAMPED_STEPS:
        run.before_step()
        reach = reaches[-1]
        y, inner, miss = stepper.damped(x, x.error / reach, min(2 * reach, 0.5))
        reaches.append(min(reach * min(max((miss + 1e-9) ** -0.5, 0.3), 2.0), 10.0))
        if x.at_round_off and y.error > 0.9 * x.error:
            reaches.clear()
        accepted = miss < 3 and bool(reaches)
        x = y if accepted else x
        run.record("newton" if accepted else "rejected", x, inner)
    return x
