"""Is a converged V the wanted end of H(V)'s spectrum, and is it a local optimum?

The gap and the curvature are each the lowest eigenvalue of an operator in the tangent space. Each
is compared with its own error, which comes from round-off, from the residual and from differences.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..linalg import dense
from ..linalg.blocks import Block, dagger
from ..linalg.complement import Complement, Lowest, Thrift
from ..linalg.eps import EigensolverError
from ..linalg.single import EPS_SINGLE
from ..runtime.backend import logged
from ..runtime.petsc_options import has_options
from . import learning
from .advice import on_decoupled_rows
from .differences import MARGIN
from .iterate import Iterate
from .run import Run
from .scf import Scf
from .symmetry import is_definite, is_symmetric
from .verdict import INFINITE_GAP, RESOLVED, Directions, Error, Verdict

DIFFERENCE_EFFECT = 3  # times the error that was measured in one direction
VANISHES = 1e-13  # a squared length relative to the rough one that is round-off
SINGLE_MARGIN = 10 * EPS_SINGLE  # times the scale; the error itself is below a hundredth of this
SHARP_GAP = 0.03  # the gap's tolerance in single precision, where one more digit costs little
SMALL_GAP = 1e-4  # and for small n, where the preconditioner makes eight digits cheap
SPECTRUM_TOL = 1e-8  # of the scale, for the eigenvalues of a pencil that is not definite
SAME_LEVEL = 1e-9  # relative, between those and Λ's
INFINITE = 1e10  # times Λ: such an eigenvalue belongs to the null space of G


@logged("Verify")
def verify(run: Run, x: Iterate, in_doubt: bool = False) -> tuple[Verdict, Directions]:
    """``in_doubt`` says that the curvature was too small to tell at a larger residual."""
    x.layout.reclaim()
    checks = _Checks(run, x, in_doubt)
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
    def __init__(self, run: Run, x: Iterate, in_doubt: bool) -> None:
        self.run, self.x, self.verdict, self.directions = run, x, Verdict(), Directions()
        self.in_doubt, self.gap_is_open = in_doubt, False
        self.may_go_on = run.options.method == "auto"  # from a saddle, or to a smaller residual
        self.definite = is_definite(run, x)
        self.massive = [part.number for part in x.parts if self.definite and not _is_massless(part)]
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
            verdict.notes.append(INFINITE_GAP)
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
        found = {number: self._gap_of_part(number, error) for number in self.massive}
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
            return Complement(
                part.tangent, 1, H, candidates, error.floor, self.run.options.seed, loosest
            )

        return self._lowest(x, outside, x.sign * last[0], error, "gap_")

    def curvature(self) -> None:
        x, verdict = self.x, self.verdict
        if not self._has_curvature():
            return
        found, error = self._least_curvature()
        theta, vector = found.value, found.vector
        if theta >= -error.whole and not found.certain:
            raise EigensolverError("CG ran out of iterations")
        if theta > error.whole and not found.sharp:
            raise EigensolverError("its eigensolver ran out of iterations")
        resolved = x.stencil is None or theta > MARGIN * x.stencil.error
        rough = x.has_single or (self.run.thrifty and theta > error.whole and resolved)
        if rough and self.directions.next_level is not None:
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

    def _least_curvature(self) -> tuple[Lowest, Error]:
        """One-sided differences decide only a value that is far above their error. A smaller one
        may be zero, which the dearer central ones can show only once the residual is round-off."""
        x, small = self.x, self.in_doubt
        if not small and x.difference_error and x.one_sided:
            error, small = self._error(x), True
            margin = max(error.whole, MARGIN / DIFFERENCE_EFFECT * error.floor)
            found = self._on_hessian(x).lowest(margin, "curvature_", self.run.poll, 2 * margin)
            if _is_clear(found, 0.0, margin):
                return found, error
            if self.may_go_on and abs(found.value) <= 2 * margin and not x.at_round_off:
                return found, Error(error.floor, 2 * margin, means_zero=False)
        if not small or not x.responding.differenced:
            error = self._error(x)
            found = self._lowest(x, self._on_hessian, 0.0, error, "curvature_")
            if abs(found.value) > error.whole or not x.responding.differenced:
                return found, error
        x = copy.copy(x).use_central(good=0.0)  # the differences may be at fault
        error = self._error(x)
        return self._lowest(x, self._on_hessian, 0.0, error, "curvature_"), error

    def _error(self, x: Iterate) -> Error:
        unit = 1.0 if self.massive else x.without_metric()[1]
        return Error.at(x, DIFFERENCE_EFFECT * x.difference_error, unit)

    def _on_hessian(self, at: Iterate) -> Complement:
        run, x = self.run, self.x
        space = at.tangent if self.massive else x.without_metric()[0]
        noise = self._error(at if at.layout is x.layout else x).floor
        candidates = run.preconditioning.in_turn(x)
        found = Complement(space, x.k, at.oriented(at.hessian), candidates, noise, run.options.seed)
        if run.thrifty and at.layout is x.layout and self.massive and not has_options("curvature_"):
            found.preconditioners = learning.improved(run, at, candidates)
            learn = partial(learning.learn, run, at)
            found.thrift = Thrift(run.capacity, next(run.draws), self.may_go_on, learn)
        return found

    def _has_curvature(self) -> bool:
        """If not, the verdict is told why."""
        x, verdict = self.x, self.verdict
        if not self.definite:
            verdict.notes.append("Stability is not defined: the pencil (H, G) is not definite.")
            return False
        symmetric = self.run.energy_scale is not None or self.in_doubt or is_symmetric(x)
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
        self,
        x: Iterate,
        outside: Callable[[Iterate], Complement],
        level: float,
        error: Error,
        prefix: str,
    ) -> Lowest:
        """The lowest eigenvalue less ``level``, tested for being below zero by its error.

        Single precision decides only a value that is clear of the level by far more than its own.
        """
        if x.has_single and not has_options(prefix):
            margin = SINGLE_MARGIN * x.scale
            found = outside(x.in_single()).lowest(level + margin, prefix, self.run.poll)
            if _is_clear(found, level, margin):
                vector = x.layout.holding(found.vector.local)
                return replace(found, value=float(found.value - level), vector=vector)
            del found
        complement, margin = outside(x), error.whole if error.means_zero else error.floor
        if complement.thrift and self.may_go_on and not error.means_zero:
            margin = -error.whole  # what is below that has no sign yet, and is sooner found
        found = complement.lowest(level - margin, prefix, self.run.poll, error.whole)
        return replace(found, value=float(found.value - level))


def _is_clear(found: Lowest, level: float, margin: float) -> bool:
    return found.certain and found.sharp and abs(found.value - level) > 2 * margin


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
    noise resolves only roughly, or now and then passes by. Its Rayleigh quotient is an upper bound
    like any other.
    """
    part.tangent.project(level)
    last = x.ritz[1][:, part.columns][:, -1:]
    return x.layout.product(level, dagger(last) / x.tangent.geometry.length(level))
