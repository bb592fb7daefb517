"""The L-shaped condensate of the examples, against the Sobolev gradient flow with a sparse LU."""

from __future__ import annotations

import runpy
import time
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import scipy.sparse as sp
from verdicts import verdict

from parnepv import Problem, solve
from parnepv.runtime.backend import PETSc
from parnepv.runtime.parallel import Array

EXAMPLE = Path(__file__).resolve().parents[2] / "docs/examples/finite_elements.py"
ROUNDS = 3
MAX_STEPS = 2000

# The best of a scan: for each flow, its step, and the steps between two factorisations.
FLOWS = {
    "Sobolev flow": (0.8, 1),
    "the same, factorised only once": (0.7, MAX_STEPS),
}


class Model:
    """The example, with one sparse product for each assembly, and the last one remembered."""

    def __init__(self, level: int) -> None:
        self.example = example = runpy.run_path(str(EXAMPLE))["LShape"](level)
        self.M, Q, self.n = example.M, example.Q, example.M.shape[0]
        self.M.sort_indices()
        rows, columns = self.M.nonzero()
        self.K = self._on_pattern(np.asarray(example.K[rows, columns]).ravel())
        products = example.Qt[rows].multiply(example.Qt[columns]).multiply(example.weights.T)
        self._assembly, self._Q = sp.csr_matrix(products), Q
        self._last: tuple[Array, Any] = np.empty(0), None

    def _on_pattern(self, values: Array) -> Any:
        return sp.csr_matrix((values, self.M.indices, self.M.indptr), self.M.shape)

    def repulsion(self, V: Array) -> Any:
        if not np.array_equal(V, self._last[0]):
            self._last = V, self._on_pattern(self._assembly @ np.square(self._Q @ V).ravel())
        return self._last[1]

    def H(self, V: Array) -> Any:
        return self._on_pattern(self.K.data + self.repulsion(V).data)

    def problem(self) -> Problem:
        return Problem.from_function(
            self.H, self.n, 1, mass=self.M, derivative=lambda V, E: 2 * (self.repulsion(V) @ E)
        )


class Factor:
    """The fastest sparse factorisation that PETSc has here. It keeps its symbolic part."""

    def __init__(self, pattern: Any) -> None:
        csr = pattern.indptr, pattern.indices, pattern.data
        self.A, self.pc = PETSc.Mat().createAIJ(pattern.shape, csr=csr), PETSc.PC().create()
        has_cholmod = PETSc.Sys.hasExternalPackage("suitesparse")
        self.pc.setType("cholesky" if has_cholmod else "lu")
        self.pc.setFactorSolverType("cholmod" if has_cholmod else "petsc")
        self.pc.setOperators(self.A)

    def renew(self, matrix: Any) -> None:
        self.A.setValuesCSR(matrix.indptr, matrix.indices, matrix.data)
        self.A.assemble()

    def solve(self, b: Array) -> Array:
        x, right = self.A.createVecs()
        right.array[:] = b[:, 0]
        self.pc.apply(right, x)
        return x.array[:, None].copy()


def sobolev_flow(model: Model, tol: float, step: float, renewal: int) -> tuple[Array, int]:
    """The projected gradient in the metric H(u) (Henning and Peterseim, 2020), from a constant.

    A metric that is not renewed needs only H(u) u, which saves the assembly.
    """
    example, M, masses = model.example, model.M, model.M.diagonal()[:, None]
    u, factor = np.ones((model.n, 1)), Factor(M)
    for iteration in range(MAX_STEPS):
        u = u / np.sqrt(np.vdot(u, M @ u))
        values = example.Q @ u
        Hu, Mu = model.K @ u + example.Qt @ (example.weights * values * values * values), M @ u
        residual = Hu - np.vdot(u, Hu) * Mu
        if np.sqrt(np.sum(residual**2 / masses)) <= tol:
            return u, iteration
        if iteration % renewal == 0:
            factor.renew(model.H(u))
        gradient, normal = factor.solve(residual), factor.solve(Mu)
        u = u - step * (gradient - np.vdot(Mu, gradient) / np.vdot(Mu, normal) * normal)
    raise RuntimeError("the Sobolev flow did not converge")


def l_shape(scale: int) -> None:
    """The L-shaped condensate, from H, its derivative and the default preconditioner"""
    inner = []
    for level in (5, 6, 8) if scale == 1 else (3, 4):
        model = Model(level)
        result = solve(model.problem())
        inner.append(sum(step.inner for step in result.history))
        energy = model.example.energy(result.gather())
        print(f"  n = {model.n}: energy {energy:.10f}, {inner[-1]} inner iterations")
        verdict("products, checks included", result.counts["products"], "<=", 600)
    verdict("growth in inner iterations", inner[-1] / inner[0], "<=", 1.5)
    times: dict[str, list[float]] = {
        name: [] for name in ("auto", "auto, checked and verified", *FLOWS)
    }
    for _ in range(ROUNDS):
        for name, found in times.items():
            began = time.perf_counter()
            if name in FLOWS:
                u = sobolev_flow(model, result.tol, *FLOWS[name])[0]
            else:
                tested = name != "auto"
                u = solve(model.problem(), check=tested, verify=tested).gather()
            found.append(time.perf_counter() - began)
            assert abs(model.example.energy(u) - energy) < 1e-9, name
    for name, found in times.items():
        print(f"  {name:<44}{median(found):8.2f} s")
    for name in FLOWS:
        verdict(f"{name} / auto", median(times[name]) / median(times["auto"]), ">=", 2)
