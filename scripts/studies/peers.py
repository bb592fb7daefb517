"""The contenders of the benchmark. Each takes a model, a start and a tolerance, and returns V.

All share parnepv's Poisson solve; two also get its preconditioner. Their settings are the
best of a scan at 32³ × 8.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, lobpcg

from parnepv.grids.poisson import dirichlet
from parnepv.models import KohnSham3D
from parnepv.runtime.parallel import Array


class Model:
    """``ks3d`` in serial SciPy."""

    def __init__(self, grid: int, k: int) -> None:
        self.problem = KohnSham3D(grid, k)
        line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(grid, grid))
        self.L = sp.kronsum(sp.kronsum(line, line), line).tocsr()
        self.k, self.poisson = k, dirichlet(self.problem.grid)
        self.poisson(np.ones(grid**3))

    def potential(self, rho: Array) -> Array:
        return self.poisson(rho) - np.cbrt(rho)

    def hamiltonian(self, potential: Array) -> sp.csr_matrix:
        return (self.L + sp.diags(potential)).tocsr()


class Point:
    """All that depends on V alone, computed once."""

    def __init__(self, model: Model, V: Array) -> None:
        self.model, self.V = model, V
        self.rho = np.einsum("ij,ij->i", V, V)
        self.potential = model.potential(self.rho)
        LV = model.L @ V
        self.kinetic = float(np.vdot(V, LV))
        self.HV = LV + self.potential[:, None] * V
        self.Lambda = V.T @ self.HV
        self.R = self.HV - V @ self.Lambda
        self.residual = float(np.linalg.norm(self.R))

    @cached_property
    def energy(self) -> float:
        return self.kinetic / 2 + self.rho @ (self.potential / 4 - np.cbrt(self.rho) / 8)

    @cached_property
    def _parts(self) -> tuple[sp.csr_matrix, Array]:
        return self.model.hamiltonian(self.potential), -np.cbrt(self.rho) / (3 * self.rho)

    def hessian(self, E: Array) -> Array:
        H, kernel = self._parts
        delta = 2 * np.einsum("ij,ij->i", self.V, E)
        Y = H @ E - E @ self.Lambda + (self.model.poisson(delta) + kernel * delta)[:, None] * self.V
        return Y - self.V @ (self.V.T @ Y)

    @cached_property
    def inverse(self) -> Callable[[Array, Array], Array]:
        """parnepv's preconditioner, for columns with these shifts."""
        problem, k = self.model.problem, self.model.k
        height = self.potential - np.trace(self.Lambda) / k
        K = problem.preconditioners.build(height, self.rho, self.kinetic / k)

        def apply(R: Array, shifts: Array) -> Array:
            Z = problem.layout.block(R.shape[1])
            K(problem.layout.holding(R), Z, shifts)
            return Z.local

        return apply

    @cached_property
    def _ritz(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.Lambda)

    def precondition(self, R: Array) -> Array:
        values, U = self._ritz
        Z = self.inverse((U.T @ R.T).T, values) @ U.T
        return Z - self.V @ (self.V.T @ Z)


def plain_scf(model: Model, V: Array, tol: float) -> Array:
    """The paper's baseline, with ARPACK warm-started and its tolerance following the residual."""
    while (point := Point(model, V)).residual > tol:
        H, accuracy = model.hamiltonian(point.potential), 3 * point.residual  # relative to |λ|
        V = eigsh(H, model.k, which="SA", v0=V.sum(axis=1), ncv=24, tol=accuracy)[1]
    return V


def anderson_scf(model: Model, V: Array, tol: float, depth: int = 10, sweeps: int = 5) -> Array:
    """Anderson mixing of the potential, with a few sweeps of warm, preconditioned LOBPCG a step."""
    point = Point(model, V)
    potential = point.potential
    inputs: list[Array] = []
    errors: list[Array] = []
    for _ in range(1000):
        if point.residual <= tol:
            break
        values = np.linalg.eigvalsh(point.Lambda)
        M = partial(_trailing, point.inverse, values)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the sweeps that it is not given
            H, accuracy = model.hamiltonian(potential), 1e-3 * point.residual
            V = lobpcg(H, point.V.copy(), M=M, tol=accuracy, maxiter=sweeps, largest=False)[1]
        point = Point(model, V)
        inputs = [*inputs[1 - depth :], potential]
        errors = [*errors[1 - depth :], point.potential - potential]
        F = np.array(errors)
        weighted = F * np.sqrt(point.rho)
        norms = np.linalg.norm(weighted, axis=1)
        products = weighted @ weighted.T / norms / norms[:, None]
        c = np.linalg.solve(products + 1e-12 * np.eye(len(F)), 1 / norms) / norms
        potential = c / c.sum() @ (np.array(inputs) + F)
    return point.V


def _trailing(inverse: Callable[[Array, Array], Array], values: Array, R: Array) -> Array:
    return inverse(R, values[-R.shape[1] :]).copy()


def trust_regions(model: Model, V: Array, tol: float, preconditioned: bool = False) -> Array:
    """Pymanopt's Riemannian trust regions, with the exact Riemannian gradient and Hessian."""
    import pymanopt

    manifold = pymanopt.manifolds.Grassmann(*V.shape)
    points: list[Point] = []

    def at(V: Array) -> Point:
        for point in points:
            if point.V is V:
                return point
        points[:] = [*points[-2:], Point(model, V)]
        return points[-1]

    function = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        function(lambda V: at(V).energy),
        riemannian_gradient=function(lambda V: at(V).R),
        riemannian_hessian=function(lambda V, E: at(V).hessian(E)),
        preconditioner=(lambda V, R: at(V).precondition(R)) if preconditioned else None,
    )
    optimizer = pymanopt.optimizers.TrustRegions(min_gradient_norm=tol, verbosity=0, theta=0.3)
    radius = 0.1 if preconditioned else 0.5
    return optimizer.run(problem, initial_point=V, Delta0=radius, Delta_bar=8 * radius).point
