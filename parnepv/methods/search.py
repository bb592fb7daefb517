"""From starts to a verdict: converge, verify, leave what is not a minimum, and keep the best."""

from __future__ import annotations

import time
from dataclasses import asdict

from .convergence import converge
from .iterate import Iterate, random_iterate
from .run import Halt, Run
from .scf import Scf
from .trust_region import descend, fall_between
from .verification import Directions, Verdict, verify

MAX_ESCAPES = 8
MAX_SWAPS = 2  # that lead to nothing better, where there is no energy to descend
SHARPER = 1e-2  # of a tolerance that leaves a sign open: tried before round-off, as far cheaper
_LASTING = ("start", "first_step", "escapes", "swaps", "verdict", "noise")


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
        if auto and run.tol is not None:
            for tighter in (SHARPER * run.tol, None):
                if verdict.too_loose:
                    verdict, directions = _polished(run, tighter) or (verdict, directions)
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


def _polished(run: Run, tighter: float | None) -> tuple[Verdict, Directions] | None:
    """Go on to this tolerance, or to round-off, at which the signs are clear; or stay."""
    converged, tol, run.tol = run.current, run.tol, tighter
    try:
        converge(run)
    except Halt as halt:
        if halt.reason.resumable:
            raise
        run.stand_at(converged)
        return None
    finally:
        run.tol = tol
    return _verified(run)


def _above(run: Run, x: Iterate, y: Iterate, symmetric: bool) -> float:
    """By how much x is worse than y, or 0 if round-off could explain that.

    That is in the energy, given or implied by a symmetric 𝒥; else in the sum of the eigenvalues.
    """
    if x.energy is not None and y.energy is not None:
        unit = x.sign / (run.energy_scale or 1.0)
        excess, noise = unit * (x.energy - y.energy), 1e-12 * abs(unit * x.energy)
    elif symmetric and not x.generalized:
        excess, noise = fall_between(x, y), 1e-9 * x.scale
    else:
        excess, noise = x.sign * (x.ritz[0].sum() - y.ritz[0].sum()), 1e-11 * x.scale / x.mass
    return float(excess) if abs(excess) > noise else 0.0


def _keep(run: Run, verdict: Verdict) -> bool:
    """Keep the current solution if it is the best so far.

    A given energy decides, and a tie goes to a stable solution. Without one, what is no saddle
    comes first, and then what is at the wanted end of the spectrum.
    """
    x = run.current

    def faults(found: Verdict) -> list[bool]:
        return [found.stable is False, found.wrong_end] if x.energy is None else []

    if run.kept is not None:
        old = Verdict(**run.memory["verdict"])
        symmetric = run.memory.get("descends") or verdict.curvature is not None
        excess = _above(run, x, Iterate(run.problem, run.kept), symmetric)
        if (faults(verdict), excess, not verdict.stable) >= (faults(old), 0.0, not old.stable):
            return False
    run.kept, run.memory["verdict"] = x.V, asdict(verdict)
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
    V = Scf(run, hint=directions.next_level).advance(x, tol=1e-6 * x.scale)[0].V
    y = Iterate(run.problem, V)
    if verdict.stable is False and not x.generalized and _above(run, x, y, True) <= 0:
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
