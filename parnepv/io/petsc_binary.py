"""PETSc's binary matrix format, which is big-endian.

Four integers of 32 or 64 bits give a class id, rows, columns and entries. An AIJ matrix goes on
with row lengths, column indices and values. A dense one has -1 entries, then its values by rows.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial

import numpy as np

from .npy import ArrayFile, dense_matrix
from .source import FileFault, FilePath
from .stored import Entries, Stored, checked_shape

_MATRIX_ID = 1211216
_CLASS_IDS = range(1211200, 1211300)
_SCALAR = np.dtype(">f8")


def index_bytes(head: bytes) -> int | None:
    """The size of the integers, if these bytes begin a PETSc object."""
    return next((size for size in (4, 8) if int.from_bytes(head[:size], "big") in _CLASS_IDS), None)


def open_petsc(path: FilePath, width: int) -> Stored:
    """Read the header of the first object in a PETSc file whose integers have ``width`` bytes."""
    index = np.dtype(f">i{width}")
    header = np.fromfile(path, index, count=4).tolist()
    if len(header) < 4:
        raise FileFault("truncated: the file ends within its header")
    class_id, m, n, entries = header
    if class_id != _MATRIX_ID:
        raise FileFault("the PETSc file begins with a vector or another object, not a matrix")
    shape = checked_shape(m, n)
    if entries == -1:
        _check_scalars(path, 4 * width, m * n)
        return dense_matrix(ArrayFile(path, shape, _SCALAR, fortran=False, offset=4 * width))
    if entries < 0:
        raise FileFault(f"the header is damaged: it claims {entries} entries")
    _check_scalars(path, (4 + m + entries) * width, entries)
    return Stored(shape, entries, partial(_scan, path, index, m, entries))


def _check_scalars(path: FilePath, offset: int, count: int) -> None:
    """The header omits the scalar type: doubles are what ends at the end or at another object."""
    spare = os.path.getsize(path) - offset - 8 * count
    if spare < 0:
        raise FileFault(
            f"truncated, or not in double precision: too short for the {count} entries it claims"
        )
    with open(path, "rb") as stream:
        stream.seek(offset + 8 * count)
        if spare == 0 or index_bytes(stream.read(8)):
            return
    if spare >= 8 * count > 0:
        raise FileFault("the matrix is complex or in quadruple precision, not of real doubles")
    raise FileFault(f"holds more than the {count} entries its header claims")


def _scan(
    path: FilePath, index: np.dtype, m: int, entries: int, start: int, stop: int
) -> Iterator[Entries]:
    integers = np.memmap(path, index, "r", offset=4 * index.itemsize, shape=m + entries)
    lengths, columns = integers[:m], integers[m:]
    if lengths.min() < 0 or lengths.max() > entries or lengths.sum(dtype=np.int64) != entries:
        raise FileFault(f"the row lengths do not add up to the {entries} entries it claims")
    first = int(lengths[:start].sum(dtype=np.int64))
    rows = np.repeat(np.arange(start, stop), lengths[start:stop])
    offset = (4 + m + entries) * index.itemsize + 8 * first
    values = np.fromfile(path, _SCALAR, count=rows.size, offset=offset)
    yield rows, np.array(columns[first : first + rows.size], np.int64), values
