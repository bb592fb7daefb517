"""Gaussian cube files: read in parts, and written in parts at offsets known in advance."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .cells import is_number
from .source import FileFault, FilePath, check_finite, check_range, escape, quote, reading
from .text import Lines, capacity, open_lines, parse_numbers
from .units import BOHR_IN_ANGSTROM

_WIDTH = 15  # leaves a space before -1.234567E+100
_FIELD = b"%15.6E"
_PER_LINE = 6
_TINY = 1e-99


@dataclass(frozen=True, eq=False)
class CubeFile:
    """A field on disk. Point (i, j, k) lies at ``origin + (i, j, k) @ axes``, in bohr."""

    path: FilePath
    shape: tuple[int, int, int]
    origin: np.ndarray
    axes: np.ndarray
    nuclei: np.ndarray  # for each atom, its atomic number, its charge and its position
    has_title: bool  # whether the first lines are other than the rows of a table of numbers

    def read(self, start: int, stop: int) -> np.ndarray:
        """The finite values at C-order flat indices [start, stop).

        The file is parsed no further than needed, so only the last range checks its length.
        """
        size = math.prod(self.shape)
        with reading(self.path), open_lines(self.path) as lines:
            check_range(start, stop, size)
            _read_header(self.path, lines)
            parts, seen = [np.empty(0)], 0
            for chunk in lines.numbers():
                parts.append(chunk[max(start - seen, 0) : max(stop - seen, 0)].copy())
                seen += chunk.size
                if seen > size:
                    raise FileFault(f"holds more than the {size} values its header claims")
                if stop <= seen and stop < size:
                    break
            if seen < stop:
                raise FileFault(f"truncated: holds {seen} of the {size} values it claims")
            values = np.concatenate(parts)
            check_finite(values, start, self.shape)
            return values


def open_cube(path: FilePath) -> CubeFile:
    """Read the header of a cube file."""
    with reading(path), open_lines(path) as lines:
        cube = _read_header(path, lines)
        if 2 * math.prod(cube.shape) > capacity(path):
            raise FileFault(
                f"truncated: the header claims a grid of {cube.shape}, "
                "more than a file of this size may hold"
            )
        return cube


def _read_header(path: FilePath, lines: Lines) -> CubeFile:
    titles = lines.header_line(), lines.header_line()
    loops = "".join(re.findall(r"LOOP:\s*([XYZ])", titles[1].upper()))
    if len(loops) == 3 and loops != "XYZ":
        raise FileFault(f"the values are in the order {loops}; x must vary slowest and z fastest")
    atoms, first = _record(lines, "the atom count and the origin", (3, 4))
    counts, axes = zip(
        *(_record(lines, "a point count and a step", (3,)) for _ in "xyz"), strict=True
    )
    if 0 in counts:
        raise FileFault("the grid is empty")
    records = [_record(lines, "an atom", (3, 4)) for _ in range(abs(atoms))]
    orbitals = _record(lines, "the orbital ids", range(100))[0] if atoms < 0 else 1
    if orbitals != 1 or (first[3:] > 1).any():
        raise FileFault("holds several values a point; write one field to a file")
    unit = 1 / BOHR_IN_ANGSTROM if min(counts) < 0 else 1.0
    nx, ny, nz = map(abs, counts)
    nuclei = [(Z, rest[0] if len(rest) == 4 else Z, *unit * rest[-3:]) for Z, rest in records]
    has_title = not all(title and all(map(is_number, title.split())) for title in titles)
    frame = unit * first[:3], unit * np.array(axes), np.reshape(nuclei, (-1, 5))
    return CubeFile(path, (nx, ny, nz), *frame, has_title)


def _record(lines: Lines, content: str, lengths: Sequence[int]) -> tuple[int, np.ndarray]:
    """A header line: an integer, then any of ``lengths`` further numbers."""
    line = lines.header_line()
    try:
        numbers = parse_numbers(line)
    except ValueError:
        numbers = np.empty(0)
    if numbers.size - 1 not in lengths or not (abs(numbers) < 1e15).all() or numbers[0] % 1:
        raise FileFault(
            f"not a cube file: line {lines.number} should give {content}, not {quote(line)}"
        )
    return int(numbers[0]), numbers[1:]


def header(
    shape: Sequence[int], origin: ArrayLike, spacing: ArrayLike, title: str, nuclei: ArrayLike = ()
) -> bytes:
    """The header, with lengths in bohr. ``spacing`` is one step, one an axis, or the axes.

    ``nuclei`` has a row for each atom: its atomic number, its charge, and its position.
    """
    atoms = np.reshape(nuclei, (-1, 5))
    axes = np.asarray(spacing) if np.ndim(spacing) == 2 else np.diag(np.broadcast_to(spacing, 3))
    vectors = [np.broadcast_to(origin, 3), *axes, *atoms[:, 1:]]
    records = [
        f"{int(count):5d}" + "".join(f" {x:17.12f}" for x in vector)
        for count, vector in zip((len(atoms), *shape, *atoms[:, 0]), vectors, strict=True)
    ]
    lines = [escape(title), "OUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z", *records, ""]
    return "\n".join(lines).encode("ascii", errors="replace")


def offset(shape: Sequence[int], index: int) -> int:
    """The bytes between the header and the value at flat index ``index``."""
    runs, z = divmod(index, shape[2])
    return _WIDTH * index + runs * math.ceil(shape[2] / _PER_LINE) + z // _PER_LINE


def format_values(shape: Sequence[int], start: int, values: ArrayLike) -> bytes:
    """The bytes that belong at ``offset(shape, start)`` for values from flat index ``start`` on."""
    flat = np.asarray(values, dtype=np.float64).ravel()
    flat = np.where(abs(flat) < _TINY, 0.0, flat)
    written = (start + np.arange(flat.size)) % shape[2] + 1
    ends_line = (written % _PER_LINE == 0) | (written == shape[2])
    template = b"".join([_FIELD + b"\n" if end else _FIELD for end in ends_line.tolist()])
    return template % tuple(flat.tolist())
