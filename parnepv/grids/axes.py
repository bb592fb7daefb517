"""A dense matrix applied along one axis of a three-dimensional grid."""

from __future__ import annotations

import numpy as np

from ..linalg.blocks import routine
from ..runtime.parallel import Array
from .grid import Grid
from .transpose import transposes


class Axes:
    """Works in the precision of its arguments, and keeps buffers for each that it meets."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._lines: dict[type, _Lines] = {}

    def add_product(self, axis: int, A: Array, x: Array, y: Array) -> None:
        """y += A x along the axis, for contiguous local rows x and y. Collective."""
        dtype = x.dtype.type
        if dtype not in self._lines:
            self._lines[dtype] = _Lines(self.grid, dtype)
        lines = self._lines[dtype]
        if axis == 2:
            lines.add_along_z(A, x, y)
        else:
            lines.add_across_z(axis, A, x, y)


class _Lines:
    def __init__(self, grid: Grid, dtype: type) -> None:
        _, My, Mz = grid.cube
        self.zy, self.yx = transposes(grid, My, Mz, dtype)
        self.z_lines = (len(grid.lines), Mz)
        self.y_lines = (len(grid.planes), My, len(self.zy.columns) * (not grid.idle))
        self.work: Array = np.empty(self.y_lines, dtype)
        self.zy_tall: Array = np.zeros((2, *self.zy.tall_shape), dtype)  # argument and image
        self.yx_tall: Array = np.zeros((2, *self.yx.tall_shape), dtype)

    def add_along_z(self, A: Array, x: Array, y: Array) -> None:
        _add_product(x.reshape(self.z_lines), A.T, y.reshape(self.z_lines))

    def add_across_z(self, axis: int, A: Array, x: Array, y: Array) -> None:
        add = self._add_along_y if axis == 1 else self._add_along_x
        if not self.zy.needed:
            return add(A, x, y)
        argument, image = self.zy_tall
        self.zy.forward(x.reshape(self.z_lines), argument)
        image[...] = 0.0
        add(A, argument, image)
        self.zy.backward(y.reshape(self.z_lines), image, add=True)

    def _add_along_y(self, A: Array, x: Array, y: Array) -> None:
        np.matmul(A, x.reshape(self.y_lines), out=self.work)
        y += self.work.reshape(y.shape)

    def _add_along_x(self, A: Array, x: Array, y: Array) -> None:
        x, y = x.reshape(self.yx.wide_shape), y.reshape(self.yx.wide_shape)
        if not self.yx.needed:
            return _add_product(A, x, y)
        argument, image = self.yx_tall
        self.yx.forward(x, argument)
        np.matmul(A, argument, out=image)
        self.yx.backward(y, image, add=True)


def _add_product(A: Array, B: Array, C: Array) -> None:
    """C += A B, for a C in C order."""
    if C.size:
        routine("gemm", C)(1.0, B.T, A.T, 1.0, C.T, overwrite_c=True)
