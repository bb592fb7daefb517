"""What every matrix format provides: a shape, and its entries as a stream of bounded chunks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .source import FileFault

#: The most rows, or columns, of a matrix. Its row pointers alone then take 400 MB.
MAX_ROWS = 10**8

#: Entries read at a time.
CHUNK = 2**18

#: Rows and columns, counted from 0 and not yet checked, and values.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Stored:
    """A matrix as its file stores it.

    ``scan(start, stop)`` yields at least the entries that rows [start, stop) need. If ``mirror``
    is 1 or -1, an entry (i, j) stands for (j, i) too, with that sign.
    """

    shape: tuple[int, int]
    entries: int
    scan: Callable[[int, int], Iterator[Entries]]
    mirror: int = 0


def checked_shape(rows: int, columns: int) -> tuple[int, int]:
    """The shape that a header claims, unless it is empty or over the limit."""
    if min(rows, columns) < 1:
        raise FileFault(f"the matrix is empty: its header says {rows} x {columns}")
    if max(rows, columns) > MAX_ROWS:
        raise FileFault(
            f"the header claims a {rows} x {columns} matrix; "
            f"the limit is {MAX_ROWS} rows or columns"
        )
    return rows, columns


def dense_entries(values: np.ndarray, first: int, shape: tuple[int, int], fortran: bool) -> Entries:
    """The non-zeros among consecutive values of a dense matrix, from flat position ``first``."""
    kept = np.flatnonzero(values)
    rows, columns = np.unravel_index(first + kept, shape, order="F" if fortran else "C")
    return rows, columns, values[kept]
