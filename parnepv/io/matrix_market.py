"""The Matrix Market format: a banner, a size line, then coordinates or a column-major array."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .source import FileFault, FilePath, quote
from .stored import Entries, Stored, checked_shape, dense_entries
from .text import Lines, capacity, open_lines

_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_BANNER = re.compile(
    r"%+\s*matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)\s+"
    f"({'|'.join(_MIRROR)})"
)


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    entries: int
    columns: int | None  # numbers a line; None for an array
    mirror: int


def open_matrix_market(path: FilePath) -> Stored:
    """Read the header of a Matrix Market file."""
    with open_lines(path) as lines:
        header = _read_header(lines)
    if 2 * header.entries * (header.columns or 1) > capacity(path):
        raise FileFault(
            f"truncated: the header claims {header.entries} entries, "
            "more than a file of this size may hold"
        )
    return Stored(header.shape, header.entries, lambda start, stop: _scan(path), header.mirror)


def is_matrix_market(path: FilePath) -> bool:
    with open_lines(path) as lines, suppress(FileFault):
        return re.match(r"%+\s*matrixmarket", _first_line(lines).lower()) is not None
    return False


def _first_line(lines: Lines) -> str:
    while not (line := lines.header_line()):
        pass
    return line


def _read_banner(lines: Lines) -> tuple[str, ...]:
    line = _first_line(lines)
    banner = line.lower()
    if "complex" in banner:
        raise FileFault("the matrix is complex; only real matrices are supported")
    match = _BANNER.fullmatch(banner)
    if not match or match.group(1, 2) == ("array", "pattern"):
        raise FileFault(f"unsupported Matrix Market banner {quote(line, 70)}")
    return match.groups()


def _read_header(lines: Lines) -> _Header:
    layout, field, symmetry = _read_banner(lines)
    while not (line := lines.header_line().partition("%")[0]):
        pass
    words = line.split()
    expected = ["rows", "columns"] if layout == "array" else ["rows", "columns", "entries"]
    if len(words) != len(expected) or not all(re.fullmatch(r"\d{1,30}", word) for word in words):
        raise FileFault(
            f"line {lines.number} should give the sizes ({', '.join(expected)}), not {quote(line)}"
        )
    m, n = checked_shape(int(words[0]), int(words[1]))
    mirror = _MIRROR[symmetry]
    if mirror and m != n:
        raise FileFault(f"a {symmetry} matrix must be square, not {m} x {n}")
    if layout == "array":
        return _Header((m, n), n * (n + mirror) // 2 if mirror else m * n, None, mirror)
    return _Header((m, n), int(words[2]), 2 if field == "pattern" else 3, mirror)


def _scan(path: FilePath) -> Iterator[Entries]:
    with open_lines(path) as lines:
        header = _read_header(lines)
        seen = 0
        for numbers in lines.numbers(header.columns):
            if seen + len(numbers) > header.entries:
                raise FileFault(f"holds more than the {header.entries} entries its header claims")
            if header.columns:
                yield _coordinates(numbers, seen)
            elif header.mirror:
                yield _triangle(numbers, seen, header)
            else:
                yield dense_entries(numbers, seen, header.shape, fortran=True)
            seen += len(numbers)
    if seen < header.entries:
        raise FileFault(f"truncated: holds {seen} of the {header.entries} entries it claims")


def _coordinates(numbers: np.ndarray, first: int) -> Entries:
    indices = numbers[:, :2].astype(np.int64)
    if (bad := np.flatnonzero(indices != numbers[:, :2])).size:
        raise FileFault(f"entry {first + bad[0] // 2 + 1} has an index that is not a valid integer")
    values = numbers[:, 2] if numbers.shape[1] == 3 else np.ones(len(numbers))
    return indices[:, 0] - 1, indices[:, 1] - 1, values


def _triangle(values: np.ndarray, first: int, header: _Header) -> Entries:
    """Place values of the lower triangle, stored by columns and without a skew diagonal."""
    n = header.shape[0]
    ends = np.cumsum(np.arange(n - (header.mirror < 0), 0, -1))
    kept = np.flatnonzero(values)
    columns = np.searchsorted(ends, first + kept, side="right")
    return n - (ends[columns] - first - kept), columns, values[kept]
