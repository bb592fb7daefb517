"""Is a converged V the wanted end of H(V)'s spectrum, and is it a local optimum?

The gap and the curvature are each the lowest eigenvalue of an operator in the tangent space. Each
is compared with its own error, which comes from round-off, from the residual and from differences.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..linalg import dense
from ..linalg.blocks import EPS, Block, dagger
from ..linalg.complement import Complement, Lowest
from ..linalg.eps import EigensolverError, has_options
from ..linalg.single import EPS_SINGLE
from ..runtime.backend import logged
from .advice import on_decoupled_rows
from .iterate import Iterate
from .run import Run
from .scf import Scf
from .symmetry import is_definite, is_symmetric

ROUND_OFF = 100 * EPS  # of the scale: what is left in a Rayleigh quotient, with room to spare
RESIDUAL_EFFECT = 10  # times the residual: how far it may have moved an eigenvalue
DIFFERENCE_EFFECT = 3  # times the error that was measured in one direction
RESOLVED = 1e-4  # an error above this share of the eigenvalues is too large to call a value zero
VANISHES = 1e-13  # a squared length relative to the rough one that is round-off
SINGLE_MARGIN = 10 * EPS_SINGLE  # times the scale; the error itself is below a hundredth of this
SHARP_GAP = 0.03  # the gap's tolerance in single precision, where one more digit costs little
SMALL_GAP = 1e-4  # and for small n, where the preconditioner makes eight digits cheap
SPECTRUM_TOL = 1e-8  # of the scale, for the eigenvalues of a pencil that is not definite
SAME_LEVEL = 1e-9  # relative, between those and Λ's
INFINITE = 1e10  # times Λ: such an eigenvalue belongs to the null space of G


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
        floor = ROUND_OFF * (x.level_scale or np.finfo(float).tiny ** 0.25) + noise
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


@logged("Verify")
def verify(run: Run, x: Iterate) -> tuple[Verdict, Directions]:
    x.layout.reclaim()
    checks = _Checks(run, x)
    verdict = checks.verdict
    failed = False
    for name, check in (("gap", checks.gap), ("curvature", checks.curvature)):
        try:
            check()
        except EigensolverError as error:
            failed = True
            verdict.notes.append(f"The {name} could not be computed: {error}.")
    if verdict.stable is None and (failed or checks.gap_is_open):  # each check stands alone
        verdict.failed = True
    verdict.notes += on_decoupled_rows(x, checks.directions.next_level, checks.directions.part)
    return verdict, checks.directions


class _Checks:
    def __init__(self, run: Run, x: Iterate) -> None:
        self.run, self.x, self.verdict, self.directions = run, x, Verdict(), Directions()
        self.gap_is_open = False
        self.definite = is_definite(run, x)
        self.massless = self.definite and all(_is_massless(part) for part in x.parts)
        if self.definite:
            run.preconditioning.examine(x, run.options.seed, run.poll)

    def gap(self) -> None:
        x, verdict, error = self.x, self.verdict, Error.at(self.x)
        if not self.definite:
            gap = min(_gap_in_spectrum(self.run, part, error.whole) for part in x.parts)
        else:
            gap = self._least_gap(error)
        verdict.gap, verdict.wrong_end = gap, bool(gap < -error.whole)
        if verdict.wrong_end:
            wanted = f"{x.k} {x.problem.which} eigenvalues"
            if x.geometry.parts:
                wanted = f"{x.problem.which} eigenvalues of every part"
            verdict.notes.append(f"The gap is negative: V does not hold the {wanted} of H(V).")
        elif math.isinf(gap):
            verdict.notes.append(
                "The gap is infinite: the pencil has no further finite eigenvalue."
            )
        elif self.gap_is_open:
            return
        elif gap <= error.whole and error.means_zero:
            verdict.notes.append(
                f"The gap is zero, to within {error.whole:.0e}: k splits a repeated eigenvalue of "
                "H(V), which does not determine V."
            )
        elif gap <= error.whole:
            error.leaves_open("gap", verdict)

    def _least_gap(self, error: Error) -> float:
        """If it is only a bound, the verdict is told so."""
        parts = [part.number for part in self.x.parts if not _is_massless(part)]
        found = {number: self._gap_of_part(number, error) for number in parts}
        if not found:
            return math.inf
        self.directions.part = min(found, key=lambda number: found[number].value)
        least = found[self.directions.part]
        self.directions.next_level = least.vector
        if least.value >= -error.whole and not all(each.certain for each in found.values()):
            self.gap_is_open = True
            self.verdict.notes.append(
                f"The gap could not be resolved: it is at most {least.value:.2e}, and may be "
                "negative."
            )
        elif abs(least.value) > error.whole and not all(each.sharp for each in found.values()):
            lower = "not negative, and " if least.value > 0 else ""
            self.verdict.notes.append(
                f"The gap could not be resolved: it is {lower}at most {least.value:.2e}."
            )
        return least.value

    def _gap_of_part(self, number: int, error: Error) -> Lowest:
        x = self.x
        last = x.parts[number].ritz[0][-1:]

        def outside(at: Iterate) -> Complement:
            part, loosest = at.parts[number], 1.0 if at is x else SHARP_GAP
            if x.layout.n <= dense.SMALL:
                loosest = SMALL_GAP
            candidates = self.run.preconditioning.in_turn(x.parts[number], last)
            H = part.oriented(part.evaluation.apply)
            return Complement(part.tangent, 1, H, candidates, error.floor, loosest)

        return self._lowest(outside, x.sign * last[0], error, "gap_")

    def curvature(self) -> None:
        x, verdict = self.x, self.verdict
        if not self._has_curvature():
            return
        tangent, unit = x.without_metric() if self.massless else (x.tangent, 1.0)
        error = Error.at(x, DIFFERENCE_EFFECT * x.difference_error, unit)

        def outside(at: Iterate) -> Complement:
            candidates = self.run.preconditioning.in_turn(x)
            space = tangent if at is x else at.tangent
            return Complement(space, x.k, at.oriented(at.hessian), candidates, error.floor)

        found = self._lowest(outside, 0.0, error, "curvature_")
        if abs(found.value) <= error.whole and x.responding.differenced:  # which may be their fault
            error = Error.at(x, DIFFERENCE_EFFECT * x.choose_step(good=0.0), unit)
            found = self._lowest(outside, 0.0, error, "curvature_")
        theta, vector = found.value, found.vector
        if theta >= -error.whole and not found.certain:
            raise EigensolverError("CG ran out of iterations")
        if theta > error.whole and not found.sharp:
            raise EigensolverError("its eigensolver ran out of iterations")
        if x.has_single and self.directions.next_level is not None:
            x.layout.reclaim()
            transition = _transition(x, x.parts[self.directions.part], self.directions.next_level)
            value = x.sign * x.layout.dot(transition, x.layout.image(x.hessian, transition))
            if value < theta:
                theta, vector = value, transition
        verdict.curvature = theta
        if abs(theta) <= error.whole and not error.means_zero:
            verdict.failed = True
            return error.leaves_open("curvature", verdict)
        optimum = "local minimum" if x.sign > 0 else "local maximum"
        verdict.stable, verdict.flat = theta >= -error.whole, abs(theta) <= error.whole
        if not verdict.stable:
            self.directions.downhill = vector
            verdict.notes.append(
                f"The curvature is negative: V is a saddle point, not a {optimum}."
            )
        elif verdict.flat:
            verdict.notes.append(
                f"The curvature is zero, to within {error.whole:.0e}: this {optimum} is flat, one "
                "of a family."
            )
        if verdict.stable and verdict.wrong_end:
            verdict.notes.append(
                f"V is a {optimum} all the same, but not one that plain SCF can reach."
            )

    def _has_curvature(self) -> bool:
        """If not, the verdict is told why."""
        x, verdict = self.x, self.verdict
        if not self.definite:
            verdict.notes.append("Stability is not defined: the pencil (H, G) is not definite.")
            return False
        symmetric = self.run.energy_scale is not None or is_symmetric(x)
        if symmetric is None:
            verdict.failed = True
            verdict.notes.append(
                "Finite differences could not tell whether the linearisation is symmetric: "
                "give the derivative."
            )
        elif not symmetric:
            verdict.notes.append(
                "Stability is not defined: the linearisation is not symmetric, so V optimises no "
                "energy."
            )
        return bool(symmetric)

    def _lowest(
        self, outside: Callable[[Iterate], Complement], level: float, error: Error, prefix: str
    ) -> Lowest:
        """The lowest eigenvalue less ``level``, tested for being below zero by its error.

        Single precision decides only a value that is clear of the level by far more than its own.
        """
        x, seed, poll = self.x, self.run.options.seed, self.run.poll
        if x.has_single and not has_options(prefix):
            margin = SINGLE_MARGIN * x.scale
            found = outside(x.in_single()).lowest(level + margin, prefix, seed, poll)
            if found.certain and found.sharp and abs(found.value - level) > 2 * margin:
                vector = x.layout.holding(found.vector.local)
                return replace(found, value=float(found.value - level), vector=vector)
            del found
        margin = error.whole if error.means_zero else error.floor
        found = outside(x).lowest(level - margin, prefix, seed, poll)
        return replace(found, value=float(found.value - level))


def _is_massless(x: Iterate) -> bool:
    """Whether the metric vanishes on the whole tangent space."""
    geometry = x.pencil_of(x.operators)[1]
    if geometry.definite:
        return False
    E = x.tangent.random(1, 0, 20)
    return geometry.length(E) ** 2 <= VANISHES * geometry.rough_length(E) ** 2


def _gap_in_spectrum(run: Run, x: Iterate, error: float) -> float:
    """From the first k + 1 eigenvalues of the pencil: the first that is not one of Λ's."""
    ours, stepper, tol = x.sign * x.ritz[0], Scf(run), SPECTRUM_TOL * x.scale
    size = max(float(np.abs(ours).max()), error / RESOLVED)
    try:
        pairs = stepper.eigenpairs(x, x.k + 1, tol, x.operators)
    except EigensolverError:
        pairs = stepper.eigenpairs(x, x.k, tol, x.operators)
        if len(pairs.values) > x.k and pairs.values[x.k] < INFINITE * size:
            raise
    if not pairs.converged:
        raise EigensolverError(f"SLEPc ran out of iterations after {pairs.iterations}")
    missed = pairs.values[: x.k] < ours - error - SAME_LEVEL * size
    values = np.append(pairs.values[: x.k + 1], math.inf)
    gap = values[np.argmax(missed) if missed.any() else x.k] - ours[-1]
    return float(gap) if gap < INFINITE * max(size, x.level_scale) else math.inf


def _transition(x: Iterate, part: Iterate, level: Block) -> Block:
    """The direction that turns the last wanted eigenvector towards the next one.

    In a molecule it is the likeliest way down, and near the lowest mode, which the search from
    noise resolves only roughly. Its Rayleigh quotient is an upper bound like any other.
    """
    part.tangent.project(level)
    last = x.ritz[1][:, part.columns][:, -1:]
    return x.layout.product(level, dagger(last) / x.geometry.length(level))
