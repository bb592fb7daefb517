"""Problems that are a sum of terms: H(V) = T + Σ A + Diag(v(n)).

The density n is ``to_density`` × diag(VVᵀ). T is the kinetic term, each A is an orbital term, and v
is the sum of the density terms' potentials. With c = ``energy_scale``, the energy is
c/2 (tr Vᵀ(T + Σ A)V + Σ terms(n) / ``to_density``), and its gradient is c H(V) V. L_H(V, E) is the
diagonal matrix of the kernels, applied to the change in density 2 ``to_density`` diag(VEᵀ).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..evaluation import Evaluation
from ..linalg.blocks import Block, local_dot
from ..linalg.matrices import Mat
from ..problem import Problem
from ..runtime.parallel import Array, total
from .terms.term import Contribution, DensityTerm, Kinetic, OrbitalTerm


class DensityProblem(Problem):
    """A model builds its terms on first use, so that a refused or planned run costs nothing."""

    energy_scale = 1.0
    to_density = 1.0

    @property
    def kinetic(self) -> Kinetic:
        raise NotImplementedError

    @property
    def terms(self) -> Sequence[DensityTerm]:
        raise NotImplementedError

    @property
    def orbital_terms(self) -> Sequence[OrbitalTerm]:
        return ()

    def evaluate(self, V: Block) -> DensityEvaluation:
        return DensityEvaluation(self, V)

    def apply(self, potential: Array, X: Block, Y: Block) -> None:
        """Y = H X, with this local potential."""
        self.kinetic.apply(potential, X, Y)
        for term in self.orbital_terms:
            term.add(X, Y)


def row_products(V: Block, E: Block) -> Array:
    """diag(VEᵀ)."""
    return np.einsum("ij,ij->i", V.local, E.local)


class DensityEvaluation(Evaluation):
    def __init__(self, problem: DensityProblem, V: Block) -> None:
        self.problem, self.V = problem, V
        self.density = row_products(V, V)
        self.density *= problem.to_density
        self.potential, self.contributions = self._potential()
        self._local_trace: float | None = None

    def _potential(self) -> tuple[Array, dict[str, Contribution]]:
        potential = np.zeros_like(self.density)
        return potential, {
            term.name: term.at(self.density, potential) for term in self.problem.terms
        }

    def matrix(self) -> Mat | None:
        return self.problem.kinetic.matrix(self.potential)

    def apply(self, X: Block, Y: Block) -> None:
        self.problem.apply(self.potential, X, Y)
        if X is self.V:  # the solver's first call, which saves the energy a product with T
            self._local_trace = local_dot(X, Y)

    def derivative(self, E: Block, Y: Block) -> None:
        change = row_products(self.V, E)
        change *= 2 * self.problem.to_density
        response = np.zeros_like(change)
        for contribution in self.contributions.values():
            contribution.add_response(change, response)
        np.multiply(self.V.local, response[:, None], out=Y.local)

    def adjoint(self, W: Block, Y: Block) -> None:
        self.derivative(W, Y)

    @cached_property
    def traces(self) -> tuple[float, float]:
        """tr VᵀHV, and that without the local potential."""
        if self._local_trace is None:
            self.problem.layout.image(self.apply, self.V)
        assert self._local_trace is not None
        local = self.potential @ self.density / self.problem.to_density
        whole, rest = total(self.problem.comm, [self._local_trace, self._local_trace - local])
        return float(whole), float(rest)

    def _density_parts(self) -> dict[str, float]:
        problem = self.problem
        sums = total(problem.comm, [part.energy for part in self.contributions.values()])
        sums *= problem.energy_scale / 2 / problem.to_density
        return dict(zip(self.contributions, sums.tolist(), strict=True))

    def energy(self) -> float:
        return self.problem.energy_scale / 2 * self.traces[1] + sum(self._density_parts().values())

    def energy_parts(self) -> dict[str, float]:
        """The energy of each term."""
        problem, weight = self.problem, self.problem.energy_scale / 2
        orbital = {
            term.name: weight * problem.layout.sum(term.energy(self.V))
            for term in problem.orbital_terms
        }
        kinetic = weight * self.traces[1] - sum(orbital.values())
        return {"kinetic": kinetic, **orbital, **self._density_parts()}

    def forces(self, atoms: int) -> Array:
        """Minus the derivative of the energy by each atom's position, at a fixed V."""
        problem, forces = self.problem, np.zeros((atoms, 3))
        for contribution in self.contributions.values():
            contribution.add_forces(forces)
        forces /= problem.to_density
        for term in problem.orbital_terms:
            term.add_forces(self.V, forces)
        return problem.energy_scale / 2 * total(problem.comm, forces)
