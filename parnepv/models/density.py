"""Problems with H(V) = T + Diag(v + Cρ + u′(ρ)), where ρ = diag(VVᵀ).

T is an assembled matrix, v an external potential, C a symmetric linear map (the Hartree term) and u
a pointwise function. The energy is c/2 (tr VᵀTV + vᵀρ + ½ ρᵀCρ + Σ u(ρ)), with gradient c H(V) V
for c = ``energy_scale``, and L_H(V, E) = Diag(C δ + u″(ρ) δ) with δ = 2 diag(VEᵀ).
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..linalg.blocks import Block, local_dot
from ..linalg.matrices import Mat, diagonal, multiply, set_diagonal
from ..parallel import Array, total
from ..problem import Evaluation, Problem

_CHUNK = 2**14  # pointwise functions run on pieces that stay in cache


class DensityProblem(Problem):
    energy_scale = 1.0
    external: Array | None = None

    def kinetic(self) -> Mat:
        """A new T, with its whole diagonal stored."""
        raise NotImplementedError

    def hartree(self, rho: Array, exact: bool = True) -> Array:
        """A new array Cρ. A derivative, which is not ``exact``, needs only eight digits."""
        return np.zeros_like(rho)

    def pointwise(self, rho: Array) -> tuple[Any, Any, Any]:
        """u(ρ), u′(ρ) and u″(ρ); the last must be finite where ρ vanishes."""
        return 0.0, 0.0, 0.0

    def evaluate(self, V: Block) -> DensityEvaluation:
        return DensityEvaluation(self, V)

    @cached_property
    def hamiltonian(self) -> SharedMatrix:
        return SharedMatrix(self.kinetic())


class SharedMatrix:
    """T + Diag(v) for one v at a time, so that no evaluation has to copy T."""

    def __init__(self, T: Mat) -> None:
        self._matrix, self._diagonal = T, diagonal(T)
        self._potential: Array | None = None

    def plus(self, potential: Array) -> Mat:
        if potential is not self._potential:
            set_diagonal(self._matrix, self._diagonal + potential)
            self._potential = potential
        return self._matrix


def row_products(V: Block, E: Block) -> Array:
    """diag(VEᵀ)."""
    return np.einsum("ij,ij->i", V.local, E.local)


class DensityEvaluation(Evaluation):
    def __init__(self, problem: DensityProblem, V: Block) -> None:
        self.problem, self.V = problem, V
        self.rho = rho = row_products(V, V)
        self.potential = problem.hartree(rho)
        self.kernel = np.empty_like(rho)
        hartree, pointwise, external = self.potential @ rho / 2, 0.0, 0.0
        for start in range(0, len(rho), _CHUNK):
            part = slice(start, start + _CHUNK)
            u, slope, self.kernel[part] = problem.pointwise(rho[part])
            self.potential[part] += slope
            pointwise += np.sum(u)
        if problem.external is not None:
            self.potential += problem.external
            external = problem.external @ rho
        self._local_parts = [external, hartree, pointwise]
        self._local_trace: float | None = None

    def matrix(self) -> Mat:
        return self.problem.hamiltonian.plus(self.potential)

    def apply(self, X: Block, Y: Block) -> None:
        multiply(self.matrix(), X, Y)
        if X is self.V:  # the solver's first call, which saves the energy a product with T
            self._local_trace = local_dot(X, Y)

    def derivative(self, E: Block, Y: Block) -> None:
        delta = row_products(self.V, E)
        delta *= 2
        change = self.problem.hartree(delta, exact=False)
        delta *= self.kernel
        change += delta
        np.multiply(self.V.local, change[:, None], out=Y.local)

    def adjoint(self, W: Block, Y: Block) -> None:
        self.derivative(W, Y)

    @cached_property
    def parts(self) -> dict[str, float]:
        """tr VᵀTV, vᵀρ, ½ ρᵀCρ and Σ u(ρ)."""
        if self._local_trace is None:
            self.problem.layout.image(self.apply, self.V)
        assert self._local_trace is not None
        kinetic = self._local_trace - self.potential @ self.rho
        sums = total(self.problem.comm, [kinetic, *self._local_parts]).tolist()
        return dict(zip(("kinetic", "external", "hartree", "pointwise"), sums, strict=True))

    def energy(self) -> float:
        return self.problem.energy_scale / 2 * sum(self.parts.values())
