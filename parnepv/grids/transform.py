"""Fast diagonalisation: y = Q S Qᵀ x with Q = Qx ⊗ Qy ⊗ Qz and a diagonal S.

Each factor is applied along its axis by one matrix product, on whole lines. Between the products
the ranks exchange data: once each way for slabs, twice for pencils, never on one rank.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..parallel import Array, Comm
from .grid import Grid, split

_CACHE_BYTES = 2**18  # the last product and its inverse run on pieces of this size


class Transpose:
    """Takes a matrix from a split by rows to a split by columns among ``peers``, and back."""

    def __init__(
        self, comm: Comm, peers: Sequence[int], rows: int, columns: int, dtype: type, active: bool
    ) -> None:
        self.comm, self.needed = comm, len(peers) > 1
        me = list(peers).index(comm.rank) if active else 0
        r, c = split(rows, len(peers)), split(columns, len(peers))
        self.rows, self.columns = range(r[me], r[me + 1]), range(c[me], c[me + 1])
        height, width = len(self.rows), len(self.columns)
        self.wide: Array = np.empty((height, columns), dtype)
        self.tall: Array = np.empty((rows, width), dtype) if self.needed else self.wide
        self._buffer: Array = np.empty(height * (columns - width), dtype)
        self._packed, self._placed = np.zeros((2, 2, comm.size), dtype=np.intc)  # counts, offsets
        self._parts: list[tuple[Array, Array]] = []
        used = 0
        for i, peer in enumerate(peers if active else ()):
            part = self.wide[:, c[i] : c[i + 1]]
            if i == me:
                self._parts.append((part, self.tall[r[i] : r[i + 1]]))
                continue
            self._parts.append((part, self._buffer[used : used + part.size].reshape(part.shape)))
            self._packed[:, peer] = part.size, used
            self._placed[:, peer] = (r[i + 1] - r[i]) * width, r[i] * width
            used += part.size

    def forward(self) -> None:
        """From ``wide`` to ``tall``."""
        if self.needed:
            for part, packed in self._parts:
                packed[...] = part
            self.comm.Alltoallv(
                (self._buffer, tuple(self._packed)), (self.tall, tuple(self._placed))
            )

    def backward(self) -> None:
        if self.needed:
            self.comm.Alltoallv(
                (self.tall, tuple(self._placed)), (self._buffer, tuple(self._packed))
            )
            for part, packed in self._parts:
                part[...] = packed


class Transform:
    """The buffers and exchanges for bases with these numbers of modes along x, y and z.

    It takes ``batch`` vectors at once, as the columns of its argument. After the product along z
    they pass as further z modes, and share the products and messages that follow.
    """

    def __init__(self, grid: Grid, modes: Sequence[int], dtype: type, batch: int = 1) -> None:
        (Mx, My, Mz), (Nx, Ny, Nz), active = grid.cube, modes, not grid.idle
        self.batch, self._shape = batch, (batch, len(grid.lines), Mz)
        mates = range(grid.group * grid.members, (grid.group + 1) * grid.members)
        across = range(grid.member, grid.groups * grid.members, grid.members)
        self._zy = Transpose(grid.comm, mates, len(grid.planes) * My, batch * Nz, dtype, active)
        self._after_z = self._zy.wide.reshape(len(grid.lines), batch, Nz).swapaxes(0, 1)
        depth = len(self._zy.columns) * active
        self._yx = Transpose(grid.comm, across, Mx, Ny * depth, dtype, active)
        self._before_y = self._zy.tall.reshape(len(grid.planes), My, len(self._zy.columns))[
            ..., :depth
        ]
        self._after_y = self._yx.wide.reshape(len(grid.planes), Ny, depth)
        self._cast: Array | None = None if dtype is np.float64 else np.empty(self._shape, dtype)
        mine = self._yx.columns
        self._y_modes, z = np.divmod(np.arange(mine.start, mine.stop), max(depth, 1))
        self._vectors, self._z_modes = np.divmod(z + self._zy.columns.start, Nz)
        step = max(_CACHE_BYTES // (Nx * np.dtype(dtype).itemsize), 64)
        self.pieces = [slice(i, min(i + step, len(mine))) for i in range(0, len(mine), step)]
        self._work: Array = np.empty(Nx * step, dtype)

    def local_modes(self, piece: slice) -> tuple[Array, Array]:
        """The y and z mode numbers of a piece's columns. Its rows are all the x modes."""
        return self._y_modes[piece], self._z_modes[piece]

    def local_vectors(self, piece: slice) -> Array:
        """To which vector of the batch each of a piece's columns belongs."""
        return self._vectors[piece]

    @property
    def x_lines(self) -> Array:
        """Whole lines along x, one for each of this rank's pairs of y and z modes."""
        return self._yx.tall

    def analyze(self, Q: Sequence[Array], x: Array) -> None:
        """Fill ``x_lines`` with (I ⊗ Qy ⊗ Qz)ᵀ x."""
        x = x.T.reshape(self._shape)
        if self._cast is not None:
            self._cast[...] = x
        np.matmul(x if self._cast is None else self._cast, Q[2], out=self._after_z)
        self._zy.forward()
        np.matmul(Q[1].T, self._before_y, out=self._after_y)
        self._yx.forward()

    def synthesize(self, Q: Sequence[Array], y: Array) -> None:
        """Write y = (I ⊗ Qy ⊗ Qz) ``x_lines``."""
        y = y.T.reshape(self._shape)
        self._yx.backward()
        np.matmul(Q[1], self._after_y, out=self._before_y)
        self._zy.backward()
        np.matmul(self._after_z, Q[2].T, out=y if self._cast is None else self._cast)
        if self._cast is not None:
            y[...] = self._cast

    def apply(
        self, Q: Sequence[Array], scale: Callable[[int, Array], object], x: Array, y: Array
    ) -> None:
        """Write y. ``scale(i, T)`` multiplies T, the coefficients of piece i, by S in place."""
        self.analyze(Q, x)
        for i, piece in enumerate(self.pieces):
            lines = self.x_lines[:, piece]
            T = self._work[: Q[0].shape[1] * lines.shape[1]].reshape(-1, lines.shape[1])
            np.matmul(Q[0].T, lines, out=T)
            scale(i, T)
            np.matmul(Q[0], T, out=lines)
        self.synthesize(Q, y)
