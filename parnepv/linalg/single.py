"""Blocks in single precision: half the memory and twice the speed, where a few digits will do."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ..runtime.parallel import Array
from .blocks import Block, Layout, as_block

EPS_SINGLE = float(np.finfo(np.float32).eps)


class SingleLayout(Layout):
    """The rows of another layout, with blocks in single precision.

    They are no BVs, since PETSc is built for one precision. Those of k columns are halves of
    that layout's blocks, so that one pool of memory serves both.
    """

    def __init__(self, double: Layout, k: int) -> None:
        self.comm, self.n, self.size = double.comm, double.n, double.size
        self.counts, self.rows = double.counts, double.rows
        self.is_complex, self.reals_a_row = False, 1
        self._spare, self._pool = defaultdict(list), []
        self._double, self._k = double, k
        self._halves: list[Array] = []

    def block(self, columns: int) -> Block:
        if columns != self._k:
            return as_block(np.empty((self.size, columns), np.float32, order="F"))
        if not self._halves:
            self._halves = np.split(self._double.block(columns).flat.view(np.float32), 2)
        return as_block(self._halves.pop().reshape((self.size, columns), order="F"))

    def reclaim(self) -> None:
        super().reclaim()
        self._halves.clear()
