"""The term −Ω L_z of a rotating frame, where L_z = −i (x ∂/∂y − y ∂/∂x)."""

from __future__ import annotations

import numpy as np

from ...grids.axes import Axes
from ...grids.grid import Grid
from ...grids.stencils import slope_matrices
from ...linalg.blocks import Block
from ...runtime.parallel import Array


class Rotation:
    name = "rotation"

    def __init__(self, grid: Grid, order: int, omega: float) -> None:
        self.grid, self.order, self.omega = grid, order, omega
        self._axes, self._slopes = Axes(grid), slope_matrices(grid, order)[:2]
        x, y = map(grid.flat, grid.coordinates()[:2])
        self._levers = -omega * y, omega * x

    def _turn(self, field: Array) -> Array:
        """Ω (x ∂/∂y − y ∂/∂x) of a real field."""
        field, turned = np.ascontiguousarray(field), np.zeros(len(field))
        for axis, D, lever in zip(self.grid.axes, self._slopes, self._levers, strict=False):
            self._axes.add_product(axis, D, lever * field, turned)
        return turned

    def add(self, X: Block, Y: Block) -> None:
        for x, y in zip(X.local.T, Y.local.T, strict=True):
            y.real -= self._turn(x.imag)
            y.imag += self._turn(x.real)

    def energy(self, V: Block) -> float:
        return sum(2 * float(v.imag @ self._turn(v.real)) for v in V.local.T)

    def add_forces(self, V: Block, forces: Array) -> None:
        """It does not depend on any atom."""
