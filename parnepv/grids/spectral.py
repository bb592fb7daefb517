"""−½Δ in the sine basis of a grid, where it is exact, and its shifted inverse."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..linalg.blocks import Block
from ..runtime.parallel import Array
from .grid import Grid
from .poisson import sine_modes
from .transform import Transform


def _modes(grid: Grid) -> list[tuple[Array, Array]]:
    """For each axis, the kinetic energies of its sines, and the sines as columns."""
    return [
        ((np.pi / L * np.arange(1, m + 1)) ** 2 / 2, sine_modes(m)[1])
        for m, L in zip(grid.shape, grid.box, strict=True)
    ]


def kinetic_matrices(grid: Grid) -> list[Array]:
    """For each axis, the dense matrix of −½ d²/dx²."""
    return [(Q * energies) @ Q.T for energies, Q in _modes(grid)]


class KineticInverse:
    """(−½Δ + σⱼ)⁻¹ on column j, in single precision."""

    def __init__(self, grid: Grid) -> None:
        (wx, wy, wz), Q = zip(*_modes(grid), strict=True)
        self._Q = [factor.astype(np.float32) for factor in Q]
        self._transform = Transform(grid, grid.cube, np.float32)
        modes = map(self._transform.local_modes, self._transform.pieces)
        self._energies = [(wx[:, None] + (wy[y] + wz[z])).astype(np.float32) for y, z in modes]

    def __call__(self, R: Block, Z: Block, sigmas: Array) -> None:
        for r, z, sigma in zip(R.local.T, Z.local.T, sigmas.astype(np.float32), strict=True):
            self._transform.apply(self._Q, partial(self._divide, sigma), r, z)

    def _divide(self, sigma: float, piece: int, coefficients: Array) -> None:
        coefficients /= self._energies[piece] + sigma
