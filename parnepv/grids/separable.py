"""Operators T + u(x) + v(y) + w(z), whose eigenvectors are products of those of three lines.

One that is fitted to a Hamiltonian where its density lives gives a preconditioner, exact for a
harmonic trap and at high frequencies, and the eigenvectors to start from.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..linalg.blocks import Block
from ..parallel import Array, agreed
from .grid import Grid
from .transform import Transform


def fit(grid: Grid, potential: Array, density: Array) -> list[Array]:
    """For each dimension, the potential averaged over the others with the density's marginals.

    They share out its mean, so that their sum is the potential itself if that is separable.
    """
    weights = [line / line.sum() for line in grid.marginals(density)]
    lines = grid.marginals(potential, weights)
    return [line - (1 - 1 / len(lines)) * (weights[0] @ lines[0]) for line in lines]


class Separable:
    def __init__(self, grid: Grid, matrices: Sequence[Array]) -> None:
        self.grid = grid
        pairs = agreed(grid.comm, lambda: [np.linalg.eigh(matrix) for matrix in matrices])
        self.values, self.vectors = zip(*pairs, strict=True)

    def lowest(self, count: int) -> tuple[Array, Array]:
        """The lowest eigenvalues, and for each its mode number in every dimension."""
        values, modes = np.zeros(1), np.zeros((1, 0), dtype=int)
        for line in self.values:
            sums = values[:, None] + line[:count]
            order = np.argsort(sums, axis=None, kind="stable")[:count]
            old, new = np.unravel_index(order, sums.shape)
            values, modes = sums[old, new], np.c_[modes[old], new]
        return values, modes

    def start(self, k: int, seed: int) -> Array:
        """This rank's rows of the k lowest eigenvectors, with every symmetry broken.

        Where k cuts through a level, the choice within that level is random. All columns also get
        a trace of the modes just above.
        """
        values, modes = self.lowest(min(2 * k + 12, self.grid.n))
        level = np.abs(values - values[k - 1]) <= 1e-9 * (np.ptp(values) or 1.0)
        rng = np.random.default_rng(seed)
        first = int(np.argmax(level))
        mixing = np.eye(len(values), k)
        mixing[level, first:] = np.linalg.qr(rng.standard_normal((level.sum(), k - first)))[0]
        mixing += TRACE * rng.standard_normal(mixing.shape) / math.sqrt(len(values))
        signs = [np.where(np.arange(1.0, len(Q) + 1) ** -0.5 @ Q < 0, -1, 1) for Q in self.vectors]
        lines = [
            (Q * sign)[:, mode] for Q, sign, mode in zip(self.vectors, signs, modes.T, strict=True)
        ]
        *across, last = (factor.reshape(-1, len(values)) for factor in self.grid.along(lines))
        if not across:
            return last @ mixing
        by_line = math.prod(across)
        return np.array([((by_line * column) @ last.T).ravel() for column in mixing.T]).T


TRACE = 1e-3


class SeparableInverse:
    """Column j is divided by max(μ − μₖ, 0) + (λₖ − λⱼ) + floor, μ being the model's eigenvalues.

    That is |H − λⱼ| on the unoccupied states, which are all that a projected residual has. Single
    precision is enough, and twice as fast.
    """

    def __init__(self, model: Separable, transform: Transform, k: int, floor: float) -> None:
        self.transform, self.unit = transform, floor
        values, self.Q = [np.zeros(1)] * 3, [np.ones((1, 1), np.float32)] * 3
        for axis, w, Q in zip(model.grid.axes, model.values, model.vectors, strict=True):
            values[axis] = w / floor
            self.Q[axis] = np.where(np.abs(Q) < 1e-10, 0.0, Q).astype(np.float32)  # no subnormals
        wx, wy, wz = values
        x = (wx - model.lowest(k)[0][-1] / floor).astype(np.float32)[:, None]
        columns = (wy[y] + wz[z] for y, z in map(transform.local_modes, transform.pieces))
        self.distances = [np.maximum(x + yz.astype(np.float32), 0) + 1 for yz in columns]

    def __call__(self, R: Block, Z: Block, shifts: Array) -> None:
        for r, z, depth in zip(R.local.T, Z.local.T, shifts.max() - shifts, strict=True):
            offset = np.float32(depth / self.unit)
            self.transform.apply(
                self.Q, lambda i, T, c=offset: np.divide(T, self.distances[i] + c, out=T), r, z
            )
