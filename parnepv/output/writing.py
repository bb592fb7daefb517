"""Files that all ranks write at once, and that appear whole or not at all."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from ..linalg.blocks import Layout
from ..linalg.hashing import checksum
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Comm, agreed, together

Pieces = Iterable[tuple[int, bytes]]
"""Bytes, each with its offset in the file."""
_PIECE = 2**19  # values that are converted and written at a time


def require_writable(comm: Comm, path: Path, *, make_folder: bool = False) -> None:
    """Find out before the solve whether the file could be written after it."""

    def probe() -> None:
        if make_folder:
            path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        trial = _temporary(path)
        trial.write_bytes(b"\0")
        trial.unlink()

    try:
        agreed(comm, probe)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _temporary(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")


@contextmanager
def staged(comm: Comm, path: Path, pieces: Pieces) -> Iterator[None]:
    """Write every rank's pieces to a new file, and on leaving put that in the place of ``path``."""

    def create() -> Path:
        for stale in path.parent.iterdir():  # left by a job that was killed
            if stale.name.startswith(f".{path.name}.") and stale.suffix == ".part":
                stale.unlink(missing_ok=True)
        part = _temporary(path)
        part.touch(exist_ok=False)
        return part

    part = agreed(comm, create)
    try:
        with together(comm), open(part, "r+b") as stream:
            for offset, data in pieces:
                stream.seek(offset)
                stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        yield
        agreed(comm, lambda: _replace(part, path))
    finally:
        if comm.rank == 0:
            part.unlink(missing_ok=True)


def _replace(part: Path, path: Path) -> None:
    os.replace(part, path)
    with suppress(OSError):  # not every file system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write(comm: Comm, path: Path, pieces: Pieces) -> None:
    with staged(comm, path, pieces):
        pass


def from_root(comm: Comm, data: bytes) -> Pieces:
    """The head of a file, which rank 0 alone writes."""
    return [(0, data)] if comm.rank == 0 else []


def _row_pieces(layout: Layout, local: Array) -> Iterator[tuple[int, Array]]:
    """The local rows as little-endian doubles in C order, in parts, each with its flat index.

    A complex entry is two of them.
    """
    width, kind = (2, "<c16") if np.iscomplexobj(local) else (1, "<f8")
    step = max(_PIECE // local.shape[1], 1)
    for start in range(0, layout.size, step):
        index = (layout.rows.start + start) * local.shape[1] * width
        yield index, np.ascontiguousarray(local[start : start + step], kind).view("<f8")


def rows_at(layout: Layout, local: Array, offset: int) -> Pieces:
    return ((offset + 8 * index, part.tobytes()) for index, part in _row_pieces(layout, local))


def rows_checksum(layout: Layout, local: Array) -> str:
    """The same on any number of ranks. Collective."""
    mine = sum(checksum(part, index) for index, part in _row_pieces(layout, local))
    return f"{layout.comm.allreduce(mine) % 2**64:016x}"
