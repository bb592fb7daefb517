"""Ground states of the Gross–Pitaevskii equation."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..grids.grid import Grid
from ..grids.preconditioners import Preconditioner
from ..linalg.blocks import Block, Layout
from ..runtime.parallel import Array, Comm, total
from ..runtime.validation import choice, number
from .gridded import GridEvaluation, GridProblem, make_grid
from .terms.pointwise import Pointwise
from .terms.term import DensityTerm


class GrossPitaevskii(GridProblem):
    """(−½Δ + v + β|ψ|²) ψ = μψ with ∫|ψ|² = 1, in 1, 2 or 3 dimensions; ψ is V/√dV.

    The other arguments are as for ``DFT``. With neither a trap nor a potential, the trap is 1.
    """

    energy_scale = 2.0

    def __init__(
        self,
        dim: int,
        grid: Any,
        box: Any,
        beta: float,
        *,
        trap: Any = None,
        potential: Any = None,
        order: int = 8,
        comm: Comm | None = None,
    ) -> None:
        choice("dim", dim, (1, 2, 3))
        self.beta = number("beta", beta)
        super().__init__(make_grid(comm, int(dim), grid, box), 1, order, 0.5, fields=16)
        self.confine(1.0 if trap is None and potential is None else trap, potential)
        self.to_density = 1 / self.grid.volume

    @cached_property
    def terms(self) -> list[DensityTerm]:
        beta = self.beta
        return [*self.confinement, Pointwise("interaction", lambda n: _contact(n, beta))]

    def on_grid(self, grid: Grid, external: Array | None) -> GridProblem:
        sizes = len(grid.shape), grid, grid.box
        return GrossPitaevskii(*sizes, self.beta, potential=lambda *_: external, order=self.order)

    def evaluate(self, V: Block) -> GridEvaluation:
        return _Evaluation(self, V)

    def start(self, seed: int) -> Array:
        """The Thomas–Fermi profile, with its edge softened by the kinetic energy of a free cloud.

        It is positive, as the ground state is. A trace of noise breaks its symmetry.
        """
        assert self.external is not None
        layout, height = self.layout, self.external + self.layout.max(-self.external)
        coupling = self.beta * self.to_density
        top = layout.max(height) + abs(coupling) / self.n + 1.0
        levels = top * 0.8 ** np.arange(120)
        filled = _filled(layout, height, levels)
        # A cloud that fills the volume Ω has a kinetic energy of about Ω^(−2/d).
        kinetic = (filled[0] * self.grid.volume) ** (-2 / len(self.grid.shape))
        soft = levels[np.argmin(np.abs(np.log(kinetic / levels)))]
        mu = np.interp(max(coupling, 0.0), filled[1][::-1], levels[::-1])
        density = np.logaddexp(0.0, (mu - height) / soft) + 1e-200
        return np.sqrt(density)[:, None] * (
            1 + 1e-3 * np.sqrt(self.n) * layout.random(1, seed).local
        )


def _contact(n: Array, beta: float) -> tuple[Array, Array, float]:
    return beta / 2 * n**2, beta * n, beta


def _filled(layout: Layout, height: Array, levels: Array) -> Array:
    """For each level, the number of points below it and the sum of their depths."""
    ordered = np.sort(height)
    count = np.searchsorted(ordered, levels)
    return total(layout.comm, [count, count * levels - np.r_[0.0, np.cumsum(ordered)][count]])


class _Evaluation(GridEvaluation):
    problem: GrossPitaevskii

    @cached_property
    def _newton_inverse(self) -> Preconditioner:
        problem = self.problem
        repulsion = 2 * max(problem.beta, 0.0) * self.density
        stiffness = problem.layout.sum(repulsion @ self.density) / problem.to_density
        return self.inverse(self.potential + repulsion, stiffness)

    def precondition_newton(self, R: Block, Z: Block, shifts: Array) -> None:
        """L_H adds 2β|ψ|² to the diagonal, which under strong repulsion outweighs all else."""
        self._newton_inverse(R, Z, shifts)

    def rotation(self) -> Array:
        return np.array([[np.copysign(1.0, self.problem.layout.sum(self.V.local.sum()))]])

    def details(self) -> dict[str, Any]:
        parts = self.energy_parts()
        return {
            "chemical_potential": sum(parts.values()) + parts["interaction"],
            "energy_parts": parts,
            "notes": self.problem.edge_notes(self.density),
        }
