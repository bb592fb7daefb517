"""Opening a user's file, and turning whatever goes wrong into one line that names it."""

from __future__ import annotations

import os
import stat
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from gzip import BadGzipFile

import numpy as np

from ..runtime.errors import InputError

FilePath = str | os.PathLike[str]

#: A compressed file may unpack to this many bytes, or to MAX_EXPANSION times its size if more.
MAX_UNPACKED = 2**28
MAX_EXPANSION = 100


class FileFault(Exception):
    """What is wrong with the file being read; ``reading`` adds the file's name."""


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Report every fault of the file at ``path`` as an ``InputError``."""
    try:
        with np.errstate(all="ignore"):  # readers check for NaN and infinity themselves
            yield
    except (FileFault, OSError, EOFError, zlib.error, zipfile.BadZipFile, MemoryError) as error:
        raise InputError(f"{escape(os.fspath(path))}: {escape(_cause(error))}") from None


def _cause(error: Exception) -> str:
    match error:
        case FileNotFoundError():
            return "no such file"
        case EOFError():
            return "the compressed data is truncated"
        case BadGzipFile() | zlib.error():
            return "the compressed data is damaged"
        case zipfile.BadZipFile():
            return "the zip archive is truncated or damaged"
        case MemoryError():
            return "too large for the memory available"
        case OSError():
            return f"cannot be read ({error.strerror or error})"
    return str(error)


def first_bytes(path: FilePath) -> bytes:
    """The first bytes of a file, which must be a regular one and not empty."""
    if "\0" in os.fspath(path):
        raise FileNotFoundError
    mode = os.stat(path).st_mode
    if stat.S_ISDIR(mode):
        raise FileFault("is a directory, not a file")
    if not stat.S_ISREG(mode):
        raise FileFault("is a pipe or a device, not a regular file")
    with open(path, "rb") as stream:
        head = stream.read(32)
    if not head:
        raise FileFault("the file is empty")
    return head


def unpacked_limit(path: FilePath) -> int:
    """The most bytes that this compressed file is allowed to unpack to."""
    return max(MAX_UNPACKED, MAX_EXPANSION * os.path.getsize(path))


def check_range(start: int, stop: int, size: int) -> None:
    """Refuse a range that is not within [0, size)."""
    if not 0 <= start <= stop <= size:
        raise FileFault(f"the range [{start}, {stop}) is not within [0, {size})")


def check_finite(values: np.ndarray, start: int, shape: tuple[int, ...]) -> None:
    """Refuse NaN and infinity in values that begin at the C-order flat index ``start``."""
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        index = [int(i) for i in np.unravel_index(start + bad[0], shape)]
        raise FileFault(f"the value at index {index} is not finite ({values[bad[0]]})")


def escape(text: str) -> str:
    """The text on one line, with control characters spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def quote(text: str, length: int = 40) -> str:
    """Text from a file as a message shows it: short, escaped and in quotes."""
    return f"'{escape(text[:length])}{'...' if len(text) > length else ''}'"
