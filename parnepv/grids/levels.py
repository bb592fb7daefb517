"""Maps between grids, and the grid of half as many points along each axis."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..linalg.blocks import Block
from ..runtime.parallel import Array
from .grid import Grid
from .poisson import sine_modes
from .transform import Transform

COARSEST = 12  # points along an axis


def can_coarsen(grid: Grid, k: int) -> bool:
    """Whether the coarser grid would still resolve k orbitals."""
    shape = [m // 2 for m in grid.shape]
    return min(shape) >= COARSEST and math.prod(shape) >= 100 * k


class Transfer:
    """Linear maps between two grids with the same process grid, by one matrix for each axis.

    Each matrix has a row for each point of the source, and a column for each of the target.
    """

    def __init__(self, source: Grid, shape: Sequence[int], box: Sequence[float]) -> None:
        self.target = Grid(source.comm, shape, box, (source.groups, source.members))
        modes = self.target.cube
        self._same = [np.eye(c) for c in modes]
        self._from, self._to = (Transform(g, modes, np.float64) for g in (source, self.target))

    def forward(self, Q: Sequence[Array], x: Array, y: Array) -> None:
        self._from.analyze(Q, x)
        np.matmul(Q[0].T, self._from.x_lines, out=self._to.x_lines)
        self._to.synthesize(self._same, y)

    def backward(self, Q: Sequence[Array], y: Array, x: Array) -> None:
        """The transposed map."""
        self._to.analyze(self._same, y)
        np.matmul(Q[0], self._to.x_lines, out=self._from.x_lines)
        self._from.synthesize(Q, x)


class Levels:
    """Orbitals pass by their sine series, which keeps norms, and potentials by local cubics."""

    def __init__(self, fine: Grid) -> None:
        self._transfer = Transfer(fine, [m // 2 for m in fine.shape], fine.box)
        self.fine, self.coarse = fine, self._transfer.target
        self._sines = [
            sine_modes(m)[1][:, :c] @ sine_modes(c)[1]
            for m, c in zip(fine.cube, self.coarse.cube, strict=True)
        ]

    def restrict(self, X: Block, Y: Block) -> None:
        for x, y in zip(X.local.T, Y.local.T, strict=True):
            self._transfer.forward(self._sines, x, y)

    def prolong(self, X: Block, Y: Block) -> None:
        for x, y in zip(X.local.T, Y.local.T, strict=True):
            self._transfer.backward(self._sines, x, y)

    def sample(self, field: Array) -> Array:
        values = np.empty(self.coarse.local_rows)
        self._transfer.forward(list(map(_cubic, self.fine.cube, self.coarse.cube)), field, values)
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
