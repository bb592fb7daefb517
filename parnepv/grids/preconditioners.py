"""Preconditioners for T + v − λ on a grid, whose quality does not depend on the mesh width."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from ..linalg.blocks import Block, Layout
from ..linalg.matrices import diagonal, set_diagonal
from ..linalg.multigrid import PRECONDITIONER_PREFIX, Inverse
from ..parallel import Array
from .grid import Grid
from .separable import Separable, fit
from .stencils import laplacian
from .transform import Transform

Preconditioner: TypeAlias = Callable[[Block, Block, Array], None]
WORST_FIT = 1000  # the condition number at which multigrid's dearer iterations begin to pay


class Preconditioners:
    """The inverse of a separable model of the operator, or multigrid if no such model fits.

    On a line it is always multigrid, since a transform there would cost n².
    """

    def __init__(self, grid: Grid, layout: Layout, k: int, order: int, factor: float) -> None:
        self.grid, self.layout, self.k, self.order, self.factor = grid, layout, k, order, factor

    @cached_property
    def _transform(self) -> Transform:
        return Transform(self.grid, self.grid.cube, np.float32)

    def build(self, height: Array, density: Array, excitation: float) -> Preconditioner:
        """``height`` is v − λ, and ``excitation`` the scale of the lowest eigenvalues. Collective."""
        grid = self.grid
        true = np.maximum(height, 0.0) + excitation
        if len(grid.shape) > 1:
            lines = fit(grid, height, density)
            ratio = (np.maximum(sum(grid.along(lines)), 0.0) + excitation).ravel() / true
            if self.layout.max(ratio) * self.layout.max(1 / ratio) < WORST_FIT:
                model = Separable(grid, self.order, self.factor, lines)
                return SeparableInverse(model, self._transform, self.k, 0.1 * excitation)
        A = laplacian(grid, self.layout, 2, self.factor)
        set_diagonal(A, diagonal(A) + true - 0.9 * excitation)
        return Inverse(A, PRECONDITIONER_PREFIX).precondition


class SeparableInverse:
    """Column j is divided by max(μ − μₖ, 0) + (λₖ − λⱼ) + floor, μ being the model's eigenvalues.

    That is |H − λⱼ| on the unoccupied states, which are all that a projected residual has. Single
    precision is enough, and twice as fast.
    """

    def __init__(self, model: Separable, transform: Transform, k: int, floor: float) -> None:
        self.transform = transform
        values: list[Array] = [np.zeros(1)] * 3
        self.Q: list[Array] = [np.ones((1, 1), np.float32)] * 3
        for axis, w, Q in zip(model.grid.axes, model.values, model.vectors, strict=True):
            values[axis] = w - w[0]
            self.Q[axis] = np.where(np.abs(Q) < 1e-10, 0.0, Q).astype(np.float32)  # no subnormals
        wx, wy, wz = values
        x = (wx - np.ptp(model.lowest(k)[0]) + floor).astype(np.float32)[:, None]
        columns = (wy[y] + wz[z] for y, z in map(transform.local_modes, transform.pieces))
        self.distances = [
            np.maximum(x + yz.astype(np.float32), np.float32(floor)) for yz in columns
        ]

    def __call__(self, R: Block, Z: Block, shifts: Array) -> None:
        for r, z, depth in zip(R.local.T, Z.local.T, shifts.max() - shifts, strict=True):
            self.transform.apply(self.Q, partial(self._divide, np.float32(depth)), r, z)

    def _divide(self, depth: np.float32, piece: int, T: Array) -> None:
        T /= self.distances[piece] + depth
