"""Matrix files of any supported format, from which each rank takes its own rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix

from . import matlab, npy, petsc_binary
from .matrix_market import is_matrix_market, open_matrix_market
from .npz import open_npz
from .plain_matrix import read_plain
from .source import FileFault, FilePath, check_range, first_bytes, reading
from .stored import Entries, Stored

#: The relative difference up to which two stored copies of a symmetric entry are one value.
_SAME = 1e-12


class MatrixFile:
    """A matrix on disk: its ``shape``, and the number of ``entries`` that it claims to store."""

    def __init__(self, path: FilePath, stored: Stored) -> None:
        self.path = path
        self.shape = stored.shape
        self.entries = stored.entries
        self._stored = stored

    def rows(self, start: int, stop: int) -> csr_matrix:
        """Rows [start, stop) in float64, with sorted indices and duplicates summed."""
        with reading(self.path):
            check_range(start, stop, self.shape[0])
            sign = self._stored.mirror
            direct, mirrored = [], []
            for i, j, values in self._checked_entries(start, stop):
                mine = (start <= i) & (i < stop)
                direct.append((i[mine] - start, j[mine], values[mine]))
                if sign:
                    mine = (start <= j) & (j < stop) & (i != j)
                    mirrored.append((j[mine] - start, i[mine], sign * values[mine]))
            shape = (stop - start, self.shape[1])
            matrix = _assemble(direct, shape)
            if sign:
                matrix = _join_triangles(matrix, _assemble(mirrored, shape), start)
            if not np.isfinite(matrix.data).all():
                raise FileFault("entries that share a position add up to infinity")
            return matrix

    def _checked_entries(self, start: int, stop: int) -> Iterator[Entries]:
        m, n = self.shape
        for i, j, values in self._stored.scan(start, stop):
            values = values.astype(np.float64, copy=False)
            outside = (i < 0) | (i >= m) | (j < 0) | (j >= n)
            _refuse(outside, i, j, f"is out of range for a {m} x {n} matrix")
            _refuse(~np.isfinite(values), i, j, "is not finite (NaN or infinity)")
            if self._stored.mirror < 0:
                _refuse((i == j) & (values != 0), i, j, "must be 0 in a skew-symmetric matrix")
            yield i.astype(np.int32), j.astype(np.int32), values


def open_matrix(path: FilePath, shape: tuple[int, int] | None = None) -> MatrixFile:
    """Read the header of a matrix file, or all of a MATLAB file or of plain text.

    Plain text has no header, and so the ``shape`` that is expected helps to tell what it holds.
    """
    with reading(path):
        if matlab.is_matlab(path):
            return MatrixFile(path, _in_memory(matlab.read_variable(path)))
        head = first_bytes(path)
        if head.startswith(npy.MAGIC):
            stored = npy.dense_matrix(npy.open_array(path))
        elif head.startswith(b"PK"):
            stored = open_npz(path)
        elif width := petsc_binary.index_bytes(head):
            stored = petsc_binary.open_petsc(path, width)
        elif is_matrix_market(path):
            stored = open_matrix_market(path)
        else:
            stored = _in_memory(read_plain(path, shape))
        return MatrixFile(path, stored)


def _in_memory(matrix: Any) -> Stored:
    shape, entries = npy.matrix_shape(matrix.shape), coo_matrix(matrix.astype(float))
    return Stored(shape, entries.nnz, lambda *_: iter([(entries.row, entries.col, entries.data)]))


def _refuse(bad: np.ndarray, rows: np.ndarray, columns: np.ndarray, cause: str) -> None:
    if bad.any():
        row, column = int(rows[bad.argmax()]) + 1, int(columns[bad.argmax()]) + 1
        raise FileFault(f"the entry in row {row}, column {column} (counted from 1) {cause}")


def _assemble(chunks: list[Entries], shape: tuple[int, int]) -> csr_matrix:
    if not chunks:
        return csr_matrix(shape)
    rows, columns, values = map(np.concatenate, zip(*chunks, strict=True))
    return csr_matrix((values, (rows, columns)), shape=shape)


def _join_triangles(direct: csr_matrix, mirrored: csr_matrix, start: int) -> csr_matrix:
    """Add the mirror image; an entry that the file stores on both sides counts once."""
    total = direct + mirrored
    both = direct.astype(bool).multiply(mirrored.astype(bool))
    if not both.nnz:
        return total
    twice = total.multiply(both)
    excess = (abs(direct - mirrored).multiply(both) - _SAME * abs(twice)).tocoo()
    cause = "disagrees with its mirror image, though the banner declares a symmetry"
    _refuse(excess.data > 0, excess.row + start, excess.col, cause)
    return total - twice / 2
