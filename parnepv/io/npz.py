"""``.npz`` archives: a SciPy sparse matrix or one NumPy array, streamed and never unpickled."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

import numpy as np

from . import npy
from .source import FileFault, FilePath, quote, unpacked_limit
from .stored import CHUNK, Entries, Stored, checked_shape, dense_entries

_Shape = tuple[int, int]


class _Member:
    """One array of an archive, read from front to back."""

    def __init__(self, stream: IO[bytes], length: int) -> None:
        self._stream = stream
        self.shape, self.fortran, self.dtype = npy.read_header(stream)
        self.size = self._left = math.prod(self.shape)
        npy.check_length(self.shape, self.dtype, length - stream.tell())

    def take(self, count: int) -> np.ndarray:
        """The next ``count`` values."""
        if count > self._left:
            raise FileFault("the sparse matrix is damaged: its arrays differ in length")
        self._left -= count
        data = self._stream.read(count * self.dtype.itemsize)
        npy.check_length((count,), self.dtype, len(data))
        return np.frombuffer(data, self.dtype)

    def chunks(self) -> Iterator[tuple[int, np.ndarray]]:
        """All values, each chunk with the position of its first."""
        for first in range(0, self.size, CHUNK):
            yield first, self.take(min(CHUNK, self.size - first))


class _Archive:
    """The arrays of an archive, by name."""

    def __init__(self, archive: zipfile.ZipFile, stack: ExitStack) -> None:
        self._archive, self._stack = archive, stack
        self.members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}

    def member(self, name: str) -> _Member:
        if name not in self.members:
            raise FileFault(f"the sparse matrix is damaged: it has no array {quote(name)}")
        info = self.members[name]
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise FileFault("the archive uses a compression method that NumPy does not write")
        return _Member(self._stack.enter_context(self._archive.open(info)), info.file_size)

    def reals(self, name: str) -> _Member:
        member = self.member(name)
        npy.check_real(member.dtype)
        return member

    def integers(self, name: str, size: int | None = None) -> _Member:
        member = self.member(name)
        if member.dtype.kind not in "iu" or len(member.shape) != 1:
            raise FileFault(
                f"the sparse matrix is damaged: {quote(name)} is not a list of integers"
            )
        if size not in (None, member.size):
            raise FileFault(f"{quote(name)} has length {member.size}; this matrix needs {size}")
        return member


@contextmanager
def _open_archive(path: FilePath) -> Iterator[_Archive]:
    try:
        with zipfile.ZipFile(path) as archive, ExitStack() as stack:
            unpacked, limit = sum(i.file_size for i in archive.infolist()), unpacked_limit(path)
            if unpacked > limit:
                raise FileFault(
                    f"would unpack to {unpacked} bytes, over the limit of {limit} "
                    "for a file of its size; save it uncompressed"
                )
            yield _Archive(archive, stack)
    except (RuntimeError, UnicodeError):  # how zipfile reports passwords and unknown features
        raise FileFault("the zip archive is encrypted or damaged") from None


def open_npz(path: FilePath) -> Stored:
    """Read the headers in a ``.npz`` file."""
    with _open_archive(path) as archive:
        if len(archive.members) == 1:
            values = archive.reals(*archive.members)
            shape, read = npy.matrix_shape(values.shape), _dense
        elif "format" in archive.members:
            values = archive.reals("data")
            shape = checked_shape(*archive.integers("shape", 2).take(2).tolist())
            read = _sparse_reader(archive.member("format"))
        else:
            raise FileFault(
                f"holds {len(archive.members)} arrays; expected one, or a SciPy sparse matrix"
            )

    def scan(start: int, stop: int) -> Iterator[Entries]:
        with _open_archive(path) as archive:
            yield from read(archive, shape)

    return Stored(shape, values.size, scan)


def _sparse_reader(member: _Member) -> Callable[..., Iterator[Entries]]:
    readers = {"csr": _csr, "csc": _csc, "bsr": _csr, "coo": _coo, "dia": _dia}
    is_name = member.dtype.kind in "SU" and 0 < member.dtype.itemsize <= 64
    name = member.take(1).tobytes().replace(b"\0", b"").decode("latin-1") if is_name else ""
    if name not in readers:
        raise FileFault(f"unknown sparse format {quote(name)}")
    return readers[name]


def _dense(archive: _Archive, shape: _Shape) -> Iterator[Entries]:
    array = archive.reals(*archive.members)
    for first, values in array.chunks():
        yield dense_entries(values, first, shape, array.fortran)


def _coo(archive: _Archive, shape: _Shape) -> Iterator[Entries]:
    data = archive.reals("data")
    rows, columns = archive.integers("row", data.size), archive.integers("col", data.size)
    for _, values in data.chunks():
        yield rows.take(values.size), columns.take(values.size), values


def _csr(archive: _Archive, shape: _Shape) -> Iterator[Entries]:
    """Compressed rows of r x c blocks; plain CSR has blocks of 1 x 1."""
    data = archive.reals("data")
    r, c = data.shape[1:] if len(data.shape) == 3 else (1, 1)
    if r * c == 0 or shape[0] % r or shape[1] % c or data.fortran:
        raise FileFault("the blocks of the sparse matrix do not tile it in C order")
    indices = archive.integers("indices", data.size // (r * c))
    pointers = archive.integers("indptr", shape[0] // r + 1)
    i, j = np.divmod(np.arange(min(r * c, data.size)), c)
    for rows in _expand(pointers, indices.size, step=max(1, CHUNK // (r * c))):
        columns = indices.take(rows.size).astype(np.int64).clip(-(2**31), 2**31)
        values = data.take(rows.size * r * c)
        yield (r * rows[:, None] + i).ravel(), (c * columns[:, None] + j).ravel(), values


def _csc(archive: _Archive, shape: _Shape) -> Iterator[Entries]:
    for columns, rows, values in _csr(archive, shape[::-1]):
        yield rows, columns, values


def _expand(pointers: _Member, entries: int, step: int) -> Iterator[np.ndarray]:
    """The row of each entry, ``step`` entries at a time, from row pointers."""
    damaged = FileFault(f"the sparse matrix is damaged: 'indptr' must rise from 0 to {entries}")
    done = 0
    for first, chunk in pointers.chunks():
        ends = chunk.astype(np.int64)
        if (first == 0 and ends[0]) or ends[0] < done or ends[-1] > entries:
            raise damaged
        if (ends[1:] < ends[:-1]).any():
            raise damaged
        for low in range(done, ends[-1], step):
            positions = np.arange(low, min(low + step, ends[-1]))
            yield first - 1 + np.searchsorted(ends, positions, side="right")
        done = int(ends[-1])
    if done != entries:
        raise damaged


def _dia(archive: _Archive, shape: _Shape) -> Iterator[Entries]:
    """Diagonals: data[d, j] lies at (j - offsets[d], j), and is padding if that is outside."""
    data = archive.reals("data")
    if len(data.shape) != 2 or data.shape[0] > sum(shape):
        raise FileFault("the sparse matrix is damaged: 'data' is not a list of its diagonals")
    count, length = data.shape
    offsets = archive.integers("offsets", count).take(count).astype(np.int64)
    for first, chunk in data.chunks():
        diagonals, columns, values = dense_entries(chunk, first, (count, length), data.fortran)
        rows = columns - offsets[diagonals]
        inside = (rows >= 0) & (rows < shape[0]) & (columns < shape[1])
        yield rows[inside], columns[inside], values[inside]
