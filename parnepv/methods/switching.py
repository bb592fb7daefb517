"""When to leave SCF for Newton, for problems that have no energy to descend.

A round runs SCF for as long as each step at least halves the residual, and for a few steps more.
Newton then starts from the round's best iterate, and goes on while its steps pay. If they stop
paying they are dropped, and SCF resumes where it was with the next variant and more patience.
"""

from __future__ import annotations

import math

import numpy as np

from ..result import Reason
from .iterate import Iterate
from .newton import Newton
from .run import Halt, Patience, Run
from .scf import Scf

FAST = 0.5  # an SCF step that contracts this much is cheaper than a Newton step
DIIS_DEPTH = 8
ROUNDS = 12


def switching(run: Run) -> None:
    memory, patience = run.memory, Patience(200)
    while not run.converged(run.current):
        round_ = memory.setdefault("round", 0)
        if round_ >= ROUNDS:
            raise Halt(Reason.STAGNATED, f"{ROUNDS} rounds of SCF and Newton did not converge")
        best = run.current if "eta" in memory else _scf_stage(run, round_, patience)
        last = run.current
        memory["eta"] = 0.1
        y = _newton_stage(run, best)
        del memory["eta"]
        if y.error <= 1e-9 * y.scale and round_ > 0 and not run.converged(y):
            raise Halt(Reason.STAGNATED, "the residual has stopped falling, close to round-off")
        run.stand_at(y if run.converged(y) else last)
        memory["round"] += 1


def _scf_stage(run: Run, round_: int, patience: Patience) -> Iterate:
    """The best iterate. Odd rounds use DIIS, and later rounds a growing level shift."""
    x, options = run.current, run.options
    shift = run.memory.get("coupling", 0.0) * 2.0 ** (round_ // 2 - 2) if round_ > 1 else 0.0
    diis = DIIS_DEPTH if round_ % 2 else 0
    if x.problem.line_search:
        shift, diis = 0.0, 0
    stepper = Scf(run, shift or options.level_shift, diis or options.diis)
    best, slow = None, 0
    while slow < min(2 + 8 * round_, 60) and not run.converged(x):
        try:
            y = stepper.step()
        except Halt as halt:
            if halt.reason not in (Reason.EIGENSOLVER_FAILED, Reason.STAGNATED) or best is None:
                raise
            break
        if round_ == 0:
            run.memory["coupling"] = max(run.memory.get("coupling", 0.0), _coupling(x, y))
        slow += y.error > FAST * x.error
        x = y
        best = x if best is None or x.error < best.error or x.problem.line_search else best
        patience.note(x)
    return x if best is None or run.converged(x) else best


def _coupling(x: Iterate, y: Iterate) -> float:
    """How much H changed for each unit of angle in a plain SCF step: the scale of a useful shift."""
    sine = math.sqrt(max(x.k - np.linalg.norm(x.layout.gram(x.V, y.V)) ** 2, 1e-8))
    return y.error / sine / (abs(np.trace(y.VGV)) / y.k or 1.0)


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
