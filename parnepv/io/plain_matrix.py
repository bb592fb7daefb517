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

_HARWELL_BOEING = re.compile(r"\A.*\n.*\n[RCPI][SUHZR][AE] +\d+ +\d+ +\d+", re.IGNORECASE)
# A spreadsheet's #DIV/0! or #N/A is no comment, but a value that is missing.
_COMMENT = re.compile(r'(?!#(N/A|[A-Z/0]+[!?]))[#%].*|\A\s*"?sep=.*')
_EMPTY_CELL = re.compile(r"^[ \t]*[,;]|[,;][ \t]*[,;]", re.MULTILINE)


def read_plain(path: FilePath, shape: tuple[int, int] | None = None) -> Any:
    """An array or a sparse matrix. Rows that have the expected ``shape`` are never triplets."""
    text = read_ascii(path)
    if _HARWELL_BOEING.match(text):
        raise FileFault(
            "is in Harwell-Boeing or Rutherford-Boeing format; take the Matrix Market version of "
            "it, or convert it with scipy.io.hb_read and scipy.io.mmwrite"
        )
    rows = _rows(text)
    if rows.shape == shape or not _are_triplets(rows):
        return rows
    indices = rows[:, :2].astype(np.int64)
    indices -= min(indices.min(), 1)  # a zero shows that they count from there
    size = int(indices.max()) + 1
    if shape is None or (indices.max(axis=0) >= shape).any():
        shape = checked_shape(size, size)
    return sp.coo_matrix((rows[:, 2], indices.T), shape)


def _are_triplets(rows: np.ndarray) -> bool:
    """Three rows of whole numbers are a dense matrix, unless they spell a diagonal one."""
    indices = rows[:, :2]
    if rows.shape[1] != 3 or not ((indices >= 0) & (indices < 2**53) & (indices % 1 == 0)).all():
        return False
    return len(rows) != 3 or indices.tolist() == [[1, 1], [2, 2], [3, 3]]


def _rows(text: str) -> np.ndarray:
    text = _COMMENT.sub("", text).replace('"', "")
    lines = [
        (number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;")
    ]
    if len(lines) > 1 and _are_names(lines[0][1]):
        del lines[0]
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


def _are_names(line: str) -> bool:
    return not any(is_number(cell) or cell.lower() in ("nan", "inf") for cell in _cells(line))


def _cells(line: str) -> list[str]:
    return re.split(r"[\s,;]+", line.strip())


def _reads(line: str, spaces: dict[int, str], columns: int) -> bool:
    try:
        parse_numbers(line.translate(spaces), columns)
    except ValueError:
        return False
    return not _EMPTY_CELL.search(line.rstrip(" \t,;"))
