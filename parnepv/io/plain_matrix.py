"""A matrix as plain text: all its rows, or a line "row column value" for each entry."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from .cells import is_number
from .source import FileFault, FilePath, quote
from .stored import checked_shape
from .text import parse_numbers, read_ascii

Line = tuple[int, str]
"""A line's number, and its text."""

_HARWELL_BOEING = re.compile(r"\A.*\n.*\n[RCPI][SUHZR][AE] +\d+ +\d+ +\d+", re.IGNORECASE)
# A spreadsheet's #DIV/0! or #N/A is no comment, but a value that is missing.
_COMMENT = re.compile(r'(?!#(N/A|[A-Z/0]+[!?]))[#%].*|\A\s*"?sep=.*')
_BANNER = re.compile(r"^%+\s*matrixmarket\s+matrix", re.IGNORECASE | re.MULTILINE)
_BLANK_CORNER = re.compile(r' *("")?[,;\t]|"" ')
_ROW_NAME = re.compile(r'^\s*("[^"]*"|[^\s,;]+)\s*[,;]?')
_EMPTY_CELL = re.compile(r"^[ \t]*[,;]|[,;][ \t]*[,;]", re.MULTILINE)


def read_plain(path: FilePath, shape: tuple[int, int] | None = None) -> Any:
    """An array or a sparse matrix. ``shape`` is the one expected, and None stands for a square."""
    text = read_ascii(path)
    if _HARWELL_BOEING.match(text):
        raise FileFault(
            "is in Harwell-Boeing or Rutherford-Boeing format; take the Matrix Market version of "
            "it, or convert it with scipy.io.hb_read and scipy.io.mmwrite"
        )
    if _BANNER.search(text):
        raise FileFault("is in Matrix Market format, but its banner must be the first line")
    lines = _without_names(_lines(text))
    rows = _rows(lines)
    wanted = shape or (rows.shape[1],) * 2
    if rows[1:].shape == wanted and _are_of_pandas(_cells(lines[0][1])):
        return rows[1:]
    is_block = wanted[0] != wanted[1]
    if rows.shape == shape or not _are_triplets(rows, may_repeat=not is_block):
        return rows
    return _from_triplets(rows, shape)


def _are_triplets(rows: np.ndarray, may_repeat: bool) -> bool:
    """Three rows of whole numbers are a dense matrix, unless they spell a diagonal one."""
    indices = rows[:, :2]
    if rows.shape[1] != 3 or not ((indices >= 0) & (indices < 2**53) & (indices % 1 == 0)).all():
        return False
    if not may_repeat and len(np.unique(indices, axis=0)) < len(rows):
        return False
    return len(rows) != 3 or indices.tolist() == [[1, 1], [2, 2], [3, 3]]


def _from_triplets(rows: np.ndarray, shape: tuple[int, int] | None) -> Any:
    """They may stand below a line with the numbers of rows, columns and entries."""
    indices = rows[:, :2].astype(np.int64)
    if rows[0, 2] == len(rows) - 1 > 0 and (indices[1:] <= indices[0]).all():
        shape, indices, rows = checked_shape(*indices[0].tolist()), indices[1:], rows[1:]
    indices -= min(indices.min(), 1)  # a zero shows that they count from there
    size = int(indices.max()) + 1
    if shape is None or (indices.max(axis=0) >= shape).any():
        shape = checked_shape(size, size)
    return sp.coo_matrix((rows[:, 2], indices.T), shape)


def _lines(text: str) -> list[Line]:
    lines = enumerate(_COMMENT.sub("", text).split("\n"), 1)
    return [(number, line) for number, line in lines if line.strip(' \t,;"')]


def _without_names(lines: list[Line]) -> list[Line]:
    """Those of the columns, and those of the rows if pandas or R has left no name above them."""
    if len(lines) > 1:
        (_, head), (_, first) = lines[:2]
        names, blank_corner = _cells(head), _BLANK_CORNER.match(head)
        is_wider = len(_cells(first)) > len(names)
        if _are_names(names) or (blank_corner and is_wider and _are_of_pandas(names)):
            lines = lines[1:]
            if is_wider and (blank_corner or head.startswith('"')):
                lines = [(number, _ROW_NAME.sub("", line)) for number, line in lines]
    return [(number, line.replace('"', "")) for number, line in lines]


def _rows(lines: list[Line]) -> np.ndarray:
    if not lines:
        raise FileFault("holds no numbers")
    # Beside semicolons or tabs, a comma within a number is its decimal mark.
    body = "\n".join(line.rstrip(" \t,;") for _, line in lines)
    decimal = "." not in body and re.search(r"\d[;\t] *[-+]?\d", body) and re.search(r"\d,\d", body)
    spaces = str.maketrans({";": " ", ",": "." if decimal else " "})
    columns = len(lines[0][1].translate(spaces).split())
    if not _EMPTY_CELL.search(body):
        with suppress(ValueError):
            return parse_numbers(body.translate(spaces), columns)
    faulty = (pair for pair in lines if not _reads(pair[1], spaces, columns))
    number, line = next(faulty, lines[0])
    cause = f"line {number} should hold {columns} real numbers, not {quote(line.strip())}"
    if number == lines[0][0]:
        cause = (
            "not a matrix as plain numbers, or in Matrix Market, MATLAB, PETSc binary, .npy or "
            f".npz format; line {number} is {quote(line.strip(), 20)}"
        )
    raise FileFault(cause)


def _are_names(cells: list[str]) -> bool:
    return not any(is_number(cell) or cell.lower() in ("nan", "inf") for cell in cells)


def _are_of_pandas(cells: list[str]) -> bool:
    """Its names for columns are 0, 1, 2, ..."""
    return cells == list(map(str, range(len(cells))))


def _cells(line: str) -> list[str]:
    return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^\s,;]+', line) if cell != '""']


def _reads(line: str, spaces: dict[int, str], columns: int) -> bool:
    try:
        parse_numbers(line.translate(spaces), columns)
    except ValueError:
        return False
    return not _EMPTY_CELL.search(line.rstrip(" \t,;"))
