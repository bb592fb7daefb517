"""What one cell of a table means: a missing value, a number in either convention, or text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

_MISSING = frozenset({"", "?", "na", "nan", "n/a", "#n/a", "<na>", "null"})
TRUTH = {"false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0}
_OTHER = {".": ",", ",": "."}


def _pattern(mark: str) -> re.Pattern[str]:
    """Numbers with this decimal mark; the other mark, a space or an apostrophe groups digits."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER[mark]} '\u2019]\d{{3}})+(?:[{mark}]\d+)?"
    fraction = r"\.\d*" if mark == "." else r",\d+"
    digits = rf"(?:\d+(?:{fraction})?|[{mark}]\d+)(?:[ed][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{digits}|{grouped})", re.ASCII | re.IGNORECASE)


_NUMBER = {mark: _pattern(mark) for mark in _OTHER}
_TO_PYTHON = {mark: str.maketrans(f"{mark}dD", ".ee", f"{_OTHER[mark]} '\u2019") for mark in _OTHER}


def is_missing(cell: str) -> bool:
    """Whether the cell is one of the usual ways to say that there is no value."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number with a decimal point or a decimal comma."""
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_text(cell: str) -> bool:
    """Whether the cell is neither a number nor missing."""
    return not is_number(cell) and not is_missing(cell)


def is_numeric(column: Sequence[str]) -> bool:
    """Whether a column holds numbers, allowing for missing values and some typos."""
    return sum(map(is_number, column)) >= sum(map(is_text, column))


def to_number(cell: str, mark: str) -> float | None:
    """The cell's value with this decimal mark, if it has one."""
    return float(cell.translate(_TO_PYTHON[mark])) if _NUMBER[mark].fullmatch(cell) else None


def key(cell: str) -> str:
    """What spellings of one name or label share, whatever their case, spacing or number format."""
    for mark in ",." if "," in cell else ".":
        if (value := to_number(cell, mark)) is not None:
            return repr(value + 0.0)
    return " ".join(unicodedata.normalize("NFKC", cell).casefold().split())


class Notation:
    """How a table writes numbers, judged from all of them: 1,234 alone could be either way."""

    def __init__(self, cells: Sequence[str], separator: str) -> None:
        point = [c for c in cells if _NUMBER["."].fullmatch(c) and not _NUMBER[","].fullmatch(c)]
        comma = [c for c in cells if "," in c and is_number(c) and not _NUMBER["."].fullmatch(c)]
        comma += [c for c in cells if c.count(".") > 1 and "," not in c and is_number(c)]
        if point or comma:
            self._mark = "." if len(point) >= len(comma) else ","
        else:
            self._mark = "," if separator == ";" and any("," in c for c in cells) else "."
        proof = point if self._mark == "." else comma
        self._groups = any(_OTHER[self._mark] in c for c in proof) or bool(
            point and separator == ","
        )

    @property
    def has_points(self) -> bool:
        return self._mark == "."

    def value(self, cell: str) -> float:
        """The cell's value, or a ``ValueError`` that says why it has none."""
        value = to_number(cell, self._mark)
        if value is None and is_number(cell):
            raise ValueError("mixes decimal points with decimal commas; use one throughout")
        if value is None or abs(value) == float("inf"):
            raise ValueError("is not a finite number")
        if _OTHER[self._mark] in cell and not self._groups:
            raise ValueError(
                f"is ambiguous: '{_OTHER[self._mark]}' may mark decimals or thousands; "
                "use decimal points and no thousands separators"
            )
        return value
