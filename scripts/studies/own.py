"""Problems as a user would write them, against the built-in grids and against plain SCF."""

from __future__ import annotations

import time
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import peers
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh
from verdicts import verdict

from parnepv import Block, Evaluation, Problem, Result, models, solve
from parnepv.runtime.backend import PETSc
from parnepv.runtime.parallel import Array

SEEDS = 5


class Density:
    """``ks3d`` at one V, in NumPy. Only its Poisson solve is parnepv's."""

    def __init__(self, model: peers.Model, V: Array) -> None:
        self.model, self.V, self.rho = model, V, np.einsum("ij,ij->i", V, V)
        self.hartree, self.root = model.poisson(self.rho), np.cbrt(self.rho)
        self.kernel = -self.root / (3 * self.rho + 1e-300)

    def derivative(self, E: Array) -> Array:
        change = 2 * np.einsum("ij,ij->i", self.V, E)
        return (self.model.poisson(change) + self.kernel * change)[:, None] * self.V

    def energy(self) -> float:
        kinetic = np.vdot(self.V, self.model.L @ self.V)
        return kinetic / 2 + self.rho @ (self.hartree / 4 - 3 / 8 * self.root)


class Assembled(Problem):
    """It gives a PETSc matrix, the derivative and the energy, and no start or preconditioner."""

    def __init__(self, model: peers.Model) -> None:
        super().__init__(model.L.shape[0], model.k)
        csr = model.L.indptr, model.L.indices, model.L.data
        self.model, self.L = model, PETSc.Mat().createAIJ(model.L.shape, csr=csr)

    def evaluate(self, V: Block) -> Evaluation:
        return AssembledAt(self, V)


class AssembledAt(Evaluation):
    def __init__(self, problem: Assembled, V: Block) -> None:
        self.at, H = Density(problem.model, V.local), problem.L.copy()
        diagonal = H.getDiagonal()
        diagonal.array[:] += self.at.hartree - self.at.root
        H.setDiagonal(diagonal)
        super().__init__(H)

    def derivative(self, E: Block, Y: Block) -> None:
        Y.local[:] = self.at.derivative(E.local)

    def energy(self) -> float:
        return self.at.energy()


def from_function(model: peers.Model) -> Problem:
    """The functions share nothing, so that each solves for the Hartree potential again."""

    def derivative(V: Array, E: Array) -> Array:
        rho, change = np.einsum("ij,ij->i", V, V), 2 * np.einsum("ij,ij->i", V, E)
        kernel = -np.cbrt(rho) / (3 * rho + 1e-300)
        return (model.poisson(change) + kernel * change)[:, None] * V

    return Problem.from_function(
        lambda V: model.hamiltonian(model.potential(np.einsum("ij,ij->i", V, V))),
        model.L.shape[0],
        model.k,
        derivative=derivative,
        energy=lambda V: Density(model, V).energy(),
    )


def ways(grid: int) -> dict[str, tuple[Callable[[], Problem], float]]:
    """Each way to state the problem, with its target."""
    model = peers.Model(grid, 8)
    return {
        "ks3d": (lambda: models.KohnSham3D(grid, 8), 1),
        "an assembled subclass": (lambda: Assembled(model), 5),
        "from_function": (lambda: from_function(model), 8),
        "ks --laplacian": (lambda: models.KohnSham(model.L, 8), 8),
    }


def own_problem(scale: int) -> None:
    """ks3d 32^3 x 8 as a problem of the user's own, with defaults and verification"""
    stated = ways(32 // scale)
    times: dict[str, list[float]] = {name: [] for name in stated}
    energies = []
    for seed in range(SEEDS):
        for name, (build, _) in stated.items():
            began = time.perf_counter()
            result = solve(build(), seed=seed)
            times[name].append(time.perf_counter() - began)
            energies.append(result.energy)
            assert result.stable, name
    assert scale > 1 or np.ptp(energies) < 1e-10
    for name, (_, target) in stated.items():
        seconds = median(times[name])
        verdict(f"{name}, {seconds:.2f} s / ks3d", seconds / median(times["ks3d"]), "<=", target)


class Trap:
    """H = A + g Diag(ρ) / h², where A is an anisotropic oscillator on a square of side 18."""

    def __init__(self, points: int, g: float = 1.0) -> None:
        h = 18 / (points + 1)
        x = h * np.arange(1, points + 1) - 9
        line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (points,) * 2)
        well = (x[:, None] ** 2 + 1.3 * x**2).ravel() / 2
        self.A, self.g = (sp.kronsum(line, line) / (2 * h * h) + sp.diags(well)).tocsr(), g / h**2

    def H(self, V: Array) -> Any:
        return self.A + sp.diags(self.g * np.einsum("ij,ij->i", V, V))

    def derivative(self, V: Array, E: Array) -> Array:
        return (2 * self.g * np.einsum("ij,ij->i", V, E))[:, None] * V

    def energy(self, V: Array) -> float:
        return np.vdot(V, self.A @ V) + self.g / 2 * np.sum(np.einsum("ij,ij->i", V, V) ** 2)

    def problem(self, k: int) -> Problem:
        functions: dict[str, Any] = {"derivative": self.derivative, "energy": self.energy}
        return Problem.from_function(self.H, self.A.shape[0], k, **functions)

    def start(self, k: int) -> Array:
        return eigsh(self.A.tocsc(), k, sigma=0, v0=np.cos(np.arange(self.A.shape[0]) ** 2.0))[1]

    def plain_scf(self, V: Array, tol: float) -> Array:
        """ARPACK inverts about the middle of the wanted levels, to a tolerance that follows R."""
        for _ in range(500):
            H = self.H(V)
            HV = H @ V
            Lambda = V.T @ HV
            residual = np.linalg.norm(HV - V @ Lambda)
            if residual <= tol:
                return V
            levels = np.linalg.eigvalsh(Lambda)
            sigma, accuracy = 0.6 * levels[0] + 0.4 * levels[-1], min(1e-2 * residual, 1e-3)
            V = eigsh(H.tocsc(), V.shape[1], sigma=sigma, v0=V.sum(axis=1), tol=accuracy)[1]
        raise RuntimeError("plain SCF did not converge")


def _steps(result: Result) -> str:
    return f"{len(result.history)} steps, {sum(step.inner for step in result.history)} inner"


def large_k(scale: int) -> None:
    """A 2D trap on 141^2 points, from the eigenvectors of its linear part to a residual of 1e-8"""
    trap, k, tol = Trap(141 // scale), 100 // scale, 1e-8
    start, ratios = trap.start(k), []
    for _ in range(3):
        result = solve(trap.problem(k), initial=start, tol=tol, verify=False)
        began = time.perf_counter()
        energy = trap.energy(trap.plain_scf(start, tol))
        seconds = time.perf_counter() - began
        assert result.converged and abs(energy - (result.energy or 0.0)) < 1e-7
        print(f"  k = {k}: {result.seconds:.1f} s ({_steps(result)}), plain SCF {seconds:.1f} s")
        ratios.append(seconds / result.seconds)
    verdict("plain SCF / auto", median(ratios), ">=", 2)
    near = solve(Trap(141 // scale, 1.02).problem(k), initial=result, tol=tol, verify=False)
    print(f"  from there to a coupling 2% higher: {near.seconds:.1f} s ({_steps(near)})")
    result = solve(trap.problem(2 * k))
    solving = result.seconds - result.verify_seconds
    assert result.stable
    print(
        f"  k = {2 * k} with defaults: {solving:.1f} s, and {result.verify_seconds:.1f} s to verify"
    )
    verdict("verification / solve", result.verify_seconds / solving, "<=", 1)
