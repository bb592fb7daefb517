"""From starts to a verdict: converge, verify, leave what is not a minimum, and keep the best."""

from __future__ import annotations

import time
from dataclasses import asdict

from .convergence import converge
from .iterate import Iterate, random_iterate
from .run import Halt, Run
from .scf import Scf
from .trust_region import descend
from .verification import Directions, Verdict, verify

MAX_ESCAPES = 8
MAX_SWAPS = 2  # that lead to nothing better, where there is no energy to descend
_LASTING = ("start", "first_step", "escapes", "swaps", "verdict", "rank", "noise")


def search(run: Run) -> tuple[Iterate, Verdict]:
    """The best solution from all starts. Raises Halt if stopped, or if there is none."""
    memory, starts = run.memory, run.options.starts
    while True:
        number = memory.get("start", 1)
        try:
            _settle(run)
        except Halt as halt:
            if halt.reason.resumable or (number >= starts and run.kept is None):
                raise
            run.notes.append(f"The search from start {number} ended early: {halt}.")
        if number >= starts:
            break
        _forget(run, "escapes", "swaps")
        memory.update(start=number + 1, first_step=len(run.history))
        run.record("start", random_iterate(run.problem, run.options.seed, number), 0)
    assert run.kept is not None
    x = run.current if run.current.V is run.kept else Iterate(run.problem, run.kept)
    return x, Verdict(**memory["verdict"])


def _settle(run: Run) -> None:
    auto = run.options.method == "auto"
    while True:
        converge(run)
        verdict, directions = _verified(run)
        if auto and verdict.too_loose and run.tol is not None:
            _polish(run)
            verdict, directions = _verified(run)
        improved = _keep(run, verdict)
        if not auto or not _leave(run, verdict, directions, improved):
            return
        del directions


def _forget(run: Run, *also: str) -> None:
    """Drop what the methods remember of the path so far."""
    for name in [name for name in run.memory if name not in _LASTING or name in also]:
        del run.memory[name]


def _verified(run: Run) -> tuple[Verdict, Directions]:
    run.best = run.summary(run.current)
    if not run.options.verify:
        return Verdict(), Directions()
    began = time.perf_counter()
    try:
        return verify(run, run.current)
    finally:
        run.verify_seconds += time.perf_counter() - began


def _polish(run: Run) -> None:
    """Go on to the default tolerance, at which the sign of the curvature is clear."""
    run.tol = None
    try:
        converge(run)
    finally:
        run.tol = run.options.tol


def _level(run: Run, x: Iterate) -> float:
    """What is to be low: the energy, or without one the sum of the eigenvalues."""
    if x.energy is None:
        return x.sign * float(x.ritz[0].sum())
    return x.sign * x.energy / (run.energy_scale or 1.0)


def _keep(run: Run, verdict: Verdict) -> bool:
    """Keep the current solution if it is the best so far.

    With an energy that decides, and a tie goes to a stable solution. Without one, a stable
    solution comes first, then one at the wanted end of the spectrum, then the lower level.
    """
    x = run.current
    level, doubtful = _level(run, x), not verdict.stable
    faults = [verdict.stable is False, verdict.wrong_end] if x.energy is None else []
    if run.kept is not None:
        old_faults, old_level, old_doubtful = run.memory["rank"]
        tied = old_level if abs(level - old_level) <= 1e-12 * abs(level) else level
        if (faults, tied, doubtful) >= (old_faults, old_level, old_doubtful):
            return False
    run.kept = x.V
    run.memory.update(rank=[faults, level, doubtful], verdict=asdict(verdict))
    return True


def _leave(run: Run, verdict: Verdict, directions: Directions, improved: bool) -> bool:
    """Step away from a wrong subspace or a saddle, and say whether there was a way."""
    escapes = run.memory.get("escapes", 0)
    if escapes >= MAX_ESCAPES:
        return False
    phase, y = "swap", _swap(run, verdict, directions, improved)
    if y is None:
        phase, y = "escape", _escape(run, verdict, directions)
    if y is None:
        return False
    run.before_step()
    descends = run.memory.get("descends")
    _forget(run)
    run.memory["escapes"], run.best = escapes + 1, None
    if not descends:  # Newton alone would go back: each swap gets a more patient SCF
        run.memory["round"] = 2 * run.memory.get("swaps", 1) - 2 + (phase == "swap")
    run.record(phase, y, 0)
    return True


def _swap(run: Run, verdict: Verdict, directions: Directions, improved: bool) -> Iterate | None:
    """An SCF step, which trades a column of V for the eigenvector that it has missed."""
    x, swaps = run.current, run.memory.get("swaps", 0)
    again = not run.memory.get("descends") and swaps < MAX_SWAPS
    if not verdict.wrong_end or not (improved or again):
        return None
    if verdict.stable is False and run.memory.get("descends") and x.energy is None and swaps:
        return None
    V = Scf(run, hint=directions.missed).advance(x, tol=1e-6 * x.scale)[0].V
    y = Iterate(run.problem, V)
    if verdict.stable is False and x.energy is not None and _level(run, y) >= _level(run, x):
        return None
    run.memory["swaps"] = swaps + 1
    return y


def _escape(run: Run, verdict: Verdict, directions: Directions) -> Iterate | None:
    """The longest of the steps ½, ¼, … along the negative curvature that lowers the energy."""
    x = run.current
    if directions.downhill is None or verdict.curvature is None or x.generalized:
        return None
    for halvings in range(1, 20):
        length = 0.5**halvings
        expected = -verdict.curvature * length**2 / 2
        y, gain = descend(run, x, directions.downhill, length, length, expected)
        if gain > expected / 10:
            return y
    return None
