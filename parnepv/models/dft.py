"""Closed-shell Kohn–Sham in the local density approximation, in Hartree atomic units."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from ..errors import InputError
from ..grids import poisson
from ..grids.grid import Grid
from ..linalg.blocks import Block
from ..parallel import Array, Comm
from ..validation import whole
from .gridded import GridEvaluation, GridProblem, make_grid
from .lda_functional import correlation, exchange


class DFT(GridProblem):
    """H = −½Δ + v + v_Hartree + v_xc for an isolated system, with two electrons an orbital.

    ``grid``, ``box`` and ``trap`` take one value, or one for each axis. ``potential`` is an array,
    a ``.npy`` or cube file, or a function of the coordinates x, y, z. The orbitals are V/√dV, and
    the density is 2ρ/dV, where dV is the volume of a grid cell.
    """

    energy_scale = 4.0
    occupation = 2.0

    def __init__(
        self,
        electrons: int,
        grid: Any,
        box: Any,
        *,
        trap: Any = None,
        potential: Any = None,
        order: int = 8,
        comm: Comm | None = None,
    ) -> None:
        if whole("electrons", electrons) % 2:
            raise InputError(f"a closed shell needs an even number of electrons, not {electrons}")
        super().__init__(make_grid(comm, 3, grid, box), electrons // 2, order, 0.5, fields=34)
        self.confine(trap, potential)
        self.to_density = self.occupation / self.grid.volume

    @cached_property
    def _poisson(self) -> poisson.Solve:
        return poisson.free_space(self.grid)

    def hartree(self, rho: Array, exact: bool = True) -> Array:
        return self._poisson(self.to_density * rho)

    def pointwise(self, rho: Array) -> tuple[Array, Array, Array]:
        n = self.to_density * rho
        u, v, kernel = (x + c for x, c in zip(exchange(n), correlation(n), strict=True))
        return u / self.to_density, v, kernel * self.to_density

    def on_grid(self, grid: Grid, external: Array | None) -> GridProblem:
        return DFT(2 * self.k, grid, grid.box, potential=lambda *_: external, order=self.order)

    def evaluate(self, V: Block) -> GridEvaluation:
        return _Evaluation(self, V)


class _Evaluation(GridEvaluation):
    problem: DFT

    def details(self) -> dict[str, Any]:
        problem = self.problem
        parts = {name: problem.occupation * value for name, value in self.parts.items()}
        local = exchange(problem.to_density * self.rho)[0].sum()
        parts["exchange"] = problem.layout.sum(local) * problem.grid.volume
        parts["correlation"] = parts.pop("pointwise") - parts["exchange"]
        return {"energy_parts": parts, "notes": problem.edge_notes(self.rho)}
