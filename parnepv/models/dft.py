"""Closed-shell Kohn–Sham in the local density approximation, in Hartree atomic units."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from ..grids import poisson
from ..grids.grid import Grid
from ..linalg.blocks import Block
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Comm
from ..runtime.validation import whole
from .gridded import GridEvaluation, GridProblem, grid_in_box
from .lda_functional import correlation, exchange
from .terms.hartree import Hartree
from .terms.pointwise import Pointwise
from .terms.term import DensityTerm


class DFT(GridProblem):
    """H = −½Δ + v + v_Hartree + v_xc for an isolated system, with two electrons an orbital.

    ``grid``, ``box`` and ``trap`` take one value, or one for each axis. ``potential`` is an array,
    a file, or a function of x, y and z. A cube file also gives the grid and the box. The orbitals
    are V/√dV, and the density is 2ρ/dV, where dV is the volume of a grid cell.
    """

    energy_scale = 4.0

    def __init__(
        self,
        electrons: int,
        grid: Any = None,
        box: Any = None,
        *,
        trap: Any = None,
        potential: Any = None,
        order: int = 8,
        comm: Comm | None = None,
    ) -> None:
        if whole("electrons", electrons) % 2:
            raise InputError(f"a closed shell needs an even number of electrons, not {electrons}")
        super().__init__(
            grid_in_box(comm, 3, grid, box, potential), electrons // 2, order, 0.5, fields=35
        )
        self.confine(trap, potential)
        self.to_density = 2 / self.grid.volume

    @cached_property
    def terms(self) -> list[DensityTerm]:
        return [
            *self.confinement,
            Hartree(poisson.free_space(self.grid)),
            Pointwise("exchange", exchange),
            Pointwise("correlation", correlation),
        ]

    def on_grid(self, grid: Grid, external: Array | None) -> GridProblem:
        return DFT(2 * self.k, grid, grid.box, potential=lambda *_: external, order=self.order)

    def evaluate(self, V: Block) -> GridEvaluation:
        return _Evaluation(self, V)


class _Evaluation(GridEvaluation):
    def details(self) -> dict[str, Any]:
        return {"energy_parts": self.energy_parts(), "notes": self.problem.mesh_notes(self.density)}
