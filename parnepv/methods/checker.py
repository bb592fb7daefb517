"""Test a problem for the properties that the methods rely on.

The tests run at a random block, where no symmetry or stationarity can hide a mistake.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..linalg.blocks import EPS, Block, add_product, axpy
from ..linalg.matrices import asymmetry
from ..problem import Problem
from ..runtime.backend import logged, one_thread
from ..runtime.errors import InputError
from ..runtime.parallel import Array, agreed, guard
from .counting import evaluate
from .differences import DEFAULT_STEP
from .iterate import Iterate
from .points import random_iterate

UNTOUCHED = -7.25e-77  # a value that no product will give
PROBES = 2  # random combinations of the columns of V show a change in H(V) V as well as all do

# The limits on relative errors. Each is far above what its test leaves of round-off, and far below
# what a wrong sign or factor gives.
SYMMETRY, INDEPENDENCE, INVARIANCE = 1e-9, 1e-9, 1e-7
ENERGY, ADJOINT, DERIVATIVE = 1e-4, 1e-3, 1e-2

STEPS = DEFAULT_STEP, DEFAULT_STEP / 30  # of the differences; the second for kinks close by
SMOOTH = 1e-6  # an error at the first step that leaves no need for the second
NOISE = 1e4 * EPS  # of the scale: a response that is smaller, times the step, cannot be tested
NOISE_GIVEN, NOISE_DIFFERENCED = 1e-9, 1e-5  # the same for the adjoint's test
ENERGY_STEP = 1e-5
ENERGY_NOISE = 100 * EPS  # relative
MEASURABLE = 1e3  # times that noise, for a slope that gives the energy's scale
NOT_STATIONARY = 1e-3  # of the scale: at such a residual the energy must have a slope


@dataclass(frozen=True)
class Finding:
    """One test: a relative ``error``, its ``limit``, and what it means to exceed that."""

    name: str
    error: float
    limit: float
    complaint: str

    @property
    def passed(self) -> bool:
        return self.error <= self.limit

    def __str__(self) -> str:
        return f"{'ok' if self.passed else self.complaint} (relative error {self.error:.1e})"


@dataclass(frozen=True)
class Report:
    """The verdict of ``check``: true if every test that applies has passed."""

    findings: tuple[Finding, ...]
    energy_scale: float | None

    @property
    def passed(self) -> bool:
        return all(finding.passed for finding in self.findings)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return "\n".join(f"{finding.name:<14}{finding}" for finding in self.findings)


def check(problem: Problem, *, seed: int = 0) -> Report:
    """Test symmetry, H(VQ) = H(V), the derivative, the adjoint and the energy. Collective."""
    with guard(problem.comm), one_thread():
        return _Probe(_inside(random_iterate(problem, seed)), seed).report(thorough=True)


@logged("Check")
def require_sound(start: Iterate, seed: int) -> float | None:
    """The tests that open every solve. Returns the energy's scale, if it has one.

    A problem that states its ``energy_scale`` vouches for its derivatives and its energy. The two
    tests that remain can use the start, which saves an evaluation.
    """
    thorough = start.problem.energy_scale is None
    x = _inside(random_iterate(start.problem, seed)) if thorough else start
    report = _Probe(x, seed).report(thorough)
    for finding in report.findings:
        if not finding.passed:
            raise InputError(str(finding))
    return report.energy_scale


def _inside(x: Iterate) -> Iterate:
    """x without its Dirichlet rows."""
    if not x.layout.max(1 - x.inner_rows):
        return x
    return x.at(x.geometry.orthonormalized(x.layout.holding(x.V.local * x.inner_rows)))


def stated_energy_scale(x: Iterate) -> float | None:
    return x.problem.energy_scale if x.energy_is_promised else None


class _Probe:
    def __init__(self, x: Iterate, seed: int) -> None:
        self.x, self.problem, self.layout, self.seed = x, x.problem, x.layout, seed
        self.geometry, self.energy_scale = x.geometry, stated_energy_scale(x)

    def report(self, thorough: bool) -> Report:
        x, findings = self.x, [*self._symmetry(), self._invariance()]
        if thorough:
            findings.append(self._independence())
        if thorough and x.given_terms:
            findings.append(self._derivative())
        if thorough and x.has_adjoint:
            findings.append(self._adjoint())
        if thorough and x.energy is not None and math.isfinite(x.energy):
            findings += self._energy_if_it_binds()
        return Report(tuple(findings), self.energy_scale)

    def _symmetry(self) -> Iterator[Finding]:
        X = self.geometry.random(2, self.seed, 9)
        for name, apply in zip("HG", self.x.operators, strict=False):
            Y = self.layout.holding(np.full_like(X.local, UNTOUCHED))
            apply(X, Y)
            if self.layout.sum(np.count_nonzero(Y.local == UNTOUCHED)):
                raise InputError(f"the method that applies {name} to X must write into Y")
            error = asymmetry(self.layout, X, Y, self.geometry.rough_norm(Y))
            yield Finding(f"symmetry of {name}", error, SYMMETRY, f"{name}(V) is not symmetric")

    def _invariance(self) -> Finding:
        x, draw = self.x, np.random.default_rng(self.seed).standard_normal((self.x.k,) * 2)
        Q = agreed(self.layout.comm, lambda: np.linalg.qr(draw)[0] if x.k > 1 else -np.eye(1))
        change = self._residual_at(self.layout.product(x.V, Q), Q[:, :PROBES])
        add_product(change, x.R, -Q[:, :PROBES])
        size = x.scale * math.sqrt(change.local.shape[1] / x.k)
        complaint = "H(VQ) differs from H(V) for an orthogonal Q: H and G may depend on VVᵀ alone"
        return Finding(
            "invariance", self.geometry.norm(change) / (size or 1.0), INVARIANCE, complaint
        )

    def _residual_at(self, W: Block, C: Array) -> Block:
        """(H(W) V − G(W) V Λ) C."""
        x, layout = self.x, self.layout
        evaluation = evaluate(self.problem, W)
        residual = layout.image(evaluation.apply, layout.product(x.V, C))
        VL = layout.product(x.V, x.Lambda @ C)
        axpy(residual, -1.0, x.beside_lambda(evaluation, VL))
        return residual

    def _independence(self) -> Finding:
        """The methods keep several evaluations in use at once."""
        x, layout = self.x, self.layout
        before = [layout.image(apply, x.V) for apply in x.operators]
        random_iterate(self.problem, self.seed, 1)
        for image, apply in zip(before, x.operators, strict=True):
            axpy(image, -1.0, layout.image(apply, x.V))
        complaint = "evaluate(V) has changed an earlier evaluation: give each a matrix of its own"
        error = sum(map(self.geometry.norm, before)) / (x.scale or 1.0)
        return Finding("independence", error, INDEPENDENCE, complaint)

    def _derivative(self) -> Finding:
        x, norm, errors = self.x, self.geometry.rough_norm, []
        E, given = x.inner_direction(x.constraint, self.seed, 8, 0), self.layout.block(x.k)
        given.local[:] = 0.0
        x.add_derivatives(x.given_terms, E, given)
        for step in STEPS:
            estimate = self.layout.block(x.k)
            x.difference(x.given_terms, E, estimate, step)
            size = norm(estimate) + NOISE / step * x.scale / self.geometry.amplification
            axpy(estimate, -1.0, given)
            errors.append(norm(estimate) / (size or 1.0))
            if errors[-1] <= SMOOTH:
                break
        complaint = "the derivative does not match finite differences: it must be L_H(V, E) V"
        return Finding("derivative", min(errors), DERIVATIVE, complaint)

    def _adjoint(self) -> Finding:
        x, layout = self.x, self.layout
        E, Z = (self.geometry.random(x.k, self.seed, 10, number) for number in range(2))
        E.local[:] *= x.inner_rows
        Z.local[:] *= x.inner_rows
        forward, backward = layout.image(x.linearized, E), layout.image(x.linearized_adjoint, Z)
        mismatch = abs(layout.dot(Z, forward) - layout.dot(E, backward)) * math.sqrt(layout.n)
        noise = NOISE_DIFFERENCED if x.differenced_terms else NOISE_GIVEN
        size = self.geometry.rough_norm(layout.image(x.response, E)) + noise * x.scale
        complaint = "the adjoint does not satisfy ⟨W, L_H(V, E) V⟩ = ⟨adjoint(W), E⟩"
        return Finding("adjoint", mismatch / (size or 1.0), ADJOINT, complaint)

    def _energy_if_it_binds(self) -> list[Finding]:
        """An energy that is not promised to fit may be any measure of merit. It gets a scale only
        if it does fit."""
        x = self.x
        if x.energy_is_promised:
            return [self._energy()]
        if x.extremal and not self.problem.line_search and not self._energy().passed:
            self.energy_scale = None
        return []

    def _energy(self) -> Finding:
        """Compare the energy's slopes with the gradient's, along it and two other directions."""
        x, layout, h, tangent = self.x, self.layout, ENERGY_STEP, self.x.tangent
        slopes, expected = np.empty(3), np.empty(3)
        for i in range(3):
            if i == 0:
                E = layout.image(tangent.geometry.jacobi, x.gradient)
                tangent.project(E)
            else:
                E = x.inner_direction(tangent, self.seed, 8, i)
            E.local[:] /= max(tangent.geometry.length(E), tangent.geometry.rough_length(E)) or 1.0
            S = x.displacement(E)
            ahead, behind = (x.moved(S, t)[0].energy or 0.0 for t in (h, -h))
            slopes[i], expected[i] = (ahead - behind) / (2 * h), layout.dot(x.gradient, E)
        noise = ENERGY_NOISE / h * abs(x.energy or 0.0)
        if self.energy_scale is None and abs(slopes[0]) > MEASURABLE * noise and expected[0] > 0:
            self.energy_scale = float(slopes[0] / expected[0])
        if self.energy_scale is None:  # the energy's round-off hides its slope, or it has none
            should_slope = x.error > NOT_STATIONARY * x.scale + MEASURABLE * noise
            error = float(should_slope and not slopes.any())
        else:
            expected *= self.energy_scale
            size = np.abs(expected[1:]).max() + abs(expected[0]) / math.sqrt(layout.n * x.k)
            error = float(np.abs(slopes - expected).max() / (size + noise / ENERGY or 1.0))
        return Finding("energy", error, ENERGY, "the energy's gradient is not a multiple of H(V) V")
