"""A grid of half as many points along each axis, and the maps between the two."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..linalg.blocks import Block
from ..parallel import Array
from .grid import Grid
from .poisson import sine_modes
from .transform import Transform

COARSEST = 12  # points along an axis


def can_coarsen(grid: Grid, k: int) -> bool:
    """Whether the coarser grid would still resolve k orbitals."""
    shape = [m // 2 for m in grid.shape]
    return min(shape) >= COARSEST and math.prod(shape) >= 100 * k


class Levels:
    """Orbitals pass by their sine series, which keeps norms, and potentials by local cubics."""

    def __init__(self, fine: Grid) -> None:
        shape = [m // 2 for m in fine.shape]
        self.fine, self.coarse = fine, Grid(fine.comm, shape, fine.box, (fine.groups, fine.members))
        modes = self.coarse.cube
        self._sines = [
            sine_modes(m)[1][:, :c] @ sine_modes(c)[1]
            for m, c in zip(fine.cube, modes, strict=True)
        ]
        self._same = [np.eye(c) for c in modes]
        self._big, self._small = (Transform(g, modes, np.float64) for g in (fine, self.coarse))

    def _down(self, Q: Sequence[Array], x: Array, y: Array) -> None:
        self._big.analyze(Q, x)
        np.matmul(Q[0].T, self._big.x_lines, out=self._small.x_lines)
        self._small.synthesize(self._same, y)

    def restrict(self, X: Block, Y: Block) -> None:
        for x, y in zip(X.local.T, Y.local.T, strict=True):
            self._down(self._sines, x, y)

    def prolong(self, X: Block, Y: Block) -> None:
        for x, y in zip(X.local.T, Y.local.T, strict=True):
            self._small.analyze(self._same, x)
            np.matmul(self._sines[0], self._small.x_lines, out=self._big.x_lines)
            self._big.synthesize(self._sines, y)

    def sample(self, field: Array) -> Array:
        values = np.empty(self.coarse.local_rows)
        self._down(list(map(_cubic, self.fine.cube, self.coarse.cube)), field, values)
        return values


def _cubic(m: int, c: int) -> Array:
    """The m×c weights that interpolate from m points to c points of the same box."""
    if m == 1:
        return np.ones((1, 1))
    weights = np.zeros((m, c))
    for j, place in enumerate(np.arange(1, c + 1) * (m + 1) / (c + 1) - 1):
        nodes = min(max(int(place) - 1, 0), m - 4) + np.arange(4)
        weights[nodes, j] = np.linalg.inv(np.vander(nodes - place))[-1]
    return weights
