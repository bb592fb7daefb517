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
from .iterate import DIFFERENCE_STEP, Iterate, evaluate, operators, random_iterate

UNTOUCHED = -7.25e-77  # a value that no product will give
PROBES = 2  # random combinations of the columns of V show a change in H(V) V as well as all do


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
        return _Probe(random_iterate(problem, seed), seed).report(thorough=True)


@logged("Check")
def require_sound(start: Iterate, seed: int) -> float | None:
    """The tests that open every solve. Returns the energy's scale, if it has one.

    A problem that states its ``energy_scale`` vouches for its derivatives and its energy. The two
    tests that remain can use the start, which saves an evaluation.
    """
    thorough = start.problem.energy_scale is None
    report = _Probe(random_iterate(start.problem, seed) if thorough else start, seed).report(
        thorough
    )
    for finding in report.findings:
        if not finding.passed:
            raise InputError(str(finding))
    return report.energy_scale


class _Probe:
    def __init__(self, x: Iterate, seed: int) -> None:
        self.x, self.problem, self.layout, self.seed = x, x.problem, x.layout, seed
        self.energy_scale = x.problem.energy_scale

    def report(self, thorough: bool) -> Report:
        x, findings = self.x, [*self._symmetry(), self._invariance()]
        if thorough:
            findings.append(self._independence())
        if thorough and x.exact:
            findings.append(self._derivative())
        if thorough and x.has_adjoint:
            findings.append(self._adjoint())
        if thorough and not x.generalized and x.energy is not None and math.isfinite(x.energy):
            findings.append(self._energy())
        return Report(tuple(findings), self.energy_scale)

    def _direction(self, number: int) -> Block:
        E = self.layout.random(self.x.k, self.seed, 8, number)
        self.x.project(E)
        return E

    def _symmetry(self) -> Iterator[Finding]:
        X = self.layout.random(2, self.seed, 9)
        for name, apply in zip("HG", self.x.operators, strict=False):
            Y = self.layout.holding(np.full_like(X.local, UNTOUCHED))
            apply(X, Y)
            if self.layout.sum(np.count_nonzero(Y.local == UNTOUCHED)):
                raise InputError(f"the method that applies {name} to X must write into Y")
            error = asymmetry(self.layout, X, Y)
            yield Finding(f"symmetry of {name}", error, 1e-9, f"{name}(V) is not symmetric")

    def _invariance(self) -> Finding:
        x, draw = self.x, np.random.default_rng(self.seed).standard_normal((self.x.k,) * 2)
        Q = agreed(self.layout.comm, lambda: np.linalg.qr(draw)[0] if x.k > 1 else -np.eye(1))
        change = self._residual_at(self.layout.product(x.V, Q), Q[:, :PROBES])
        add_product(change, x.R, -Q[:, :PROBES])
        size = x.scale * math.sqrt(change.local.shape[1] / x.k)
        complaint = "H(VQ) differs from H(V) for an orthogonal Q: H and G may depend on VVᵀ alone"
        return Finding("invariance", self.layout.norm(change) / (size or 1.0), 1e-7, complaint)

    def _residual_at(self, W: Block, C: Array) -> Block:
        """(H(W) V − G(W) V Λ) C."""
        x, layout = self.x, self.layout
        H, *G = operators(evaluate(self.problem, W))
        residual, VL = layout.image(H, layout.product(x.V, C)), layout.product(x.V, x.Lambda @ C)
        axpy(residual, -1.0, layout.image(G[0], VL) if G else VL)
        return residual

    def _independence(self) -> Finding:
        """The methods keep several evaluations in use at once."""
        x, layout = self.x, self.layout
        before = [layout.image(apply, x.V) for apply in x.operators]
        random_iterate(self.problem, self.seed, 1)
        for image, apply in zip(before, x.operators, strict=True):
            axpy(image, -1.0, layout.image(apply, x.V))
        complaint = "evaluate(V) has changed an earlier evaluation: give each a matrix of its own"
        return Finding(
            "independence", sum(map(layout.norm, before)) / (x.scale or 1.0), 1e-9, complaint
        )

    def _derivative(self) -> Finding:
        x, E = self.x, self._direction(0)
        given, errors = self.layout.image(x.response, E), []
        for step in (DIFFERENCE_STEP, DIFFERENCE_STEP / 30):  # the second for kinks close by
            estimate = self.layout.block(x.k)
            x.difference(E, estimate, step)
            size = self.layout.norm(estimate) + 1e4 * EPS / step * x.scale
            axpy(estimate, -1.0, given)
            errors.append(self.layout.norm(estimate) / (size or 1.0))
            if errors[-1] <= 1e-6:
                break
        complaint = "the derivative does not match finite differences: it must be L_H(V, E) V"
        return Finding("derivative", min(errors), 1e-2, complaint)

    def _adjoint(self) -> Finding:
        x, layout = self.x, self.layout
        E, Z = (layout.random(x.k, self.seed, 10, number) for number in range(2))
        forward, backward = layout.image(x.linearized, E), layout.image(x.linearized_adjoint, Z)
        mismatch = abs(layout.dot(Z, forward) - layout.dot(E, backward)) * math.sqrt(layout.n)
        size = layout.norm(layout.image(x.response, E)) + (1e-9 if x.exact else 1e-5) * x.scale
        complaint = "the adjoint does not satisfy ⟨W, L_H(V, E) V⟩ = ⟨adjoint(W), E⟩"
        return Finding("adjoint", mismatch / (size or 1.0), 1e-3, complaint)

    def _energy(self) -> Finding:
        """Compare the energy's slopes with those of R, along R and along two other directions."""
        x, layout, h = self.x, self.layout, 1e-5
        slopes, expected = np.empty(3), np.empty(3)
        for i in range(3):
            E = self._direction(i) if i else layout.holding(x.R.local)
            E.local[:] /= layout.norm(E) or 1.0
            ahead, behind = (x.moved(E, t)[0].energy or 0.0 for t in (h, -h))
            slopes[i], expected[i] = (ahead - behind) / (2 * h), layout.dot(x.R, E)
        noise = 100 * EPS / h * abs(x.energy or 0.0)
        if self.energy_scale is None and abs(slopes[0]) > 1e3 * noise and expected[0] > 0:
            self.energy_scale = float(slopes[0] / expected[0])
        if self.energy_scale is None:  # the energy's round-off hides its slope, or it has none
            error = float(not slopes.any() and x.error > 1e-3 * x.scale + 1e3 * noise)
        else:
            expected *= self.energy_scale
            size = np.abs(expected[1:]).max() + abs(expected[0]) / math.sqrt(layout.n * x.k)
            error = float(np.abs(slopes - expected).max() / (size + 1e4 * noise or 1.0))
        return Finding("energy", error, 1e-4, "the energy's gradient is not a multiple of H(V) V")
