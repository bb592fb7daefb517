"""The layout of a table as people save it: its separator, titles, header and rows of data."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import dropwhile, islice, takewhile
from typing import NamedTuple

from .arff import as_csv, is_arff
from .cells import is_missing, is_number, is_numeric, is_text, key
from .source import FileFault, quote
from .text import CHUNK

_SAMPLE = 200  # rows from which the layout is judged
_LEADING = 500  # lines of a long table, and as many from the rest, that show what its columns are
_LABEL_NAMES = frozenset({"label", "class", "target", "category", "group", "outcome", "y"})
_NUMBER_LIKE = re.compile(r"[-+]?[.,]?\d")


class Row(NamedTuple):
    """The cells of a row, and the line of the file on which it begins."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    """Rows of data of one width, and the header above them if there is one.

    Of a long table, ``rows`` has only the ``leading`` ones and then a sample of the ``rest``.
    """

    header: list[str] | None
    rows: list[Row]
    separator: str
    leading: int
    rest: Callable[[], Iterator[tuple[int, str]]]  # in chunks, each with its first line
    label_is_last: bool  # by the custom of the format
    _layout: _Layout

    @property
    def width(self) -> int:
        """The number of cells in each row."""
        return len(self.rows[0].cells)

    def column(self, index: int) -> list[str]:
        """The cells of one column, without its name."""
        return [row.cells[index] for row in self.rows]

    def title(self, index: int) -> str | int:
        """A column's name, or else its number from 1."""
        return (self.header and self.header[index]) or index + 1

    def used_columns(self, row_numbers: bool = False) -> list[int]:
        """All but empty columns at the sides, and the ``row_numbers`` that pandas and R add."""
        names = self.header or [""] * self.width
        filled = [c for c in range(self.width) if names[c] or any(self.column(c))]
        first = self.column(filled[0])
        numbered = all(map(str.isdigit, first)) and len(set(first)) == len(first)
        skipped = bool(self.header and not names[filled[0]] and numbered and not row_numbers)
        return list(range(filled[0] + skipped, filled[-1] + 1))

    def split(self, line: int, text: str) -> list[Row]:
        """The rows in a chunk that begins on this line."""
        return [self._layout.checked(row) for row in _split(text, self.separator, line)]

    def fault(self, row: Row, column: int, cause: str) -> FileFault:
        name = f" ({quote(self.header[column])})" if self.header else ""
        cell = quote(row.cells[column]) if row.cells[column] else "the empty cell"
        return FileFault(f"row on line {row.line}, column {column + 1}{name}: {cell} {cause}")


def parse_sheet(text: str, expected: Sequence[str] = ()) -> Sheet:
    """Find the table in a text. A row that holds all the ``expected`` names is its header."""
    from_weka = is_arff(text)
    text = as_csv(text) if from_weka else text
    end = _end_of_head(text)
    head = text[:end]
    if declared := re.match(r'\s*"?sep=(.)"?[,;\t ]*$', head, re.IGNORECASE | re.MULTILINE):
        separator, head = declared[1], "\n" * declared[0].count("\n") + head[declared.end() :]
    else:
        separator = _find_separator(head)
    if separator == '"':
        raise FileFault("the sep= line makes a quote the separator")
    rows = list(_split(head, separator))
    if not rows:
        raise FileFault("the file is empty")
    layout = _Layout(rows, expected, text.count("\n") + 1)
    names, body = layout.header_and_body(rows)
    if not body:
        raise FileFault("has a header or a title, but no rows of data")
    later = [row for line, some in _sample(text, end) for row in _split(some, separator, line)]
    checked = [layout.checked(row) for row in body + later]
    rest = partial(_chunks, text, end, CHUNK)
    return Sheet(names, checked, separator, len(body), rest, from_weka, layout)


def _end_of_head(text: str) -> int:
    """Where the lines end that are read cell by cell, to judge the table by."""
    if len(text) <= CHUNK:
        return len(text)
    end = 0
    for _ in range(_LEADING):
        end = text.find("\n", end) + 1 or len(text)
    return end


def _chunks(text: str, start: int, size: int) -> Iterator[tuple[int, str]]:
    line = text.count("\n", 0, start) + 1
    while start < len(text):
        end = text.find("\n", start + size) + 1 or len(text)
        yield line, text[start:end]
        line, start = line + text.count("\n", start, end), end


def _sample(text: str, start: int) -> Iterator[tuple[int, str]]:
    """Lines from all over the rest, the last among them. A table may be sorted by its label."""
    for line, chunk in _chunks(text, start, (len(text) - start) // _LEADING):
        before, _, last = chunk.removesuffix("\n").rpartition("\n")
        yield line + before.count("\n") + bool(before), last


def _split(text: str, separator: str, first: int = 1) -> Iterator[Row]:
    """The rows that are not blank. A separator of one space stands for any run of them."""
    lines: Iterator[str] = io.StringIO(text + "\n")
    if separator == " ":
        lines = (re.sub(r"^# +(?=[^\W\d])", "", " ".join(line.split())) + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            if any(cell.strip(" \t,;") for cell in cells):
                yield Row(line, [cell.strip(" \t") for cell in cells])
            line = reader.line_num + first
    except csv.Error:
        raise FileFault(
            f"line {line} has an overlong cell, or a quote that is not closed"
        ) from None


def _find_separator(text: str) -> str:
    """The separator that makes the largest share of the cells numbers."""

    def score(separator: str) -> tuple[float, bool]:
        try:
            rows = list(islice(_split(text, separator), _SAMPLE))
        except FileFault:
            return 0, False
        filled = [[cell for cell in row.cells if cell] for row in rows]
        share = sum(sum(map(is_number, cells)) / len(cells) for cells in filled)
        splits = sum(len(row.cells) > 1 for row in rows)
        return share / max(len(rows), 1), 2 * splits > len(rows)

    scores = {separator: score(separator) for separator in "\t;,| "}
    if scores["\t"][0] > 0 and scores["\t"][1]:
        del scores[" "]  # spaces would split at the tabs too, and also within labels
    return max(scores, key=scores.__getitem__)


def _check_quotes(row: Row) -> None:
    if any("\n" in cell for cell in row.cells):
        raise FileFault(f"line {row.line} has a quote that is not closed on that line")


def _extent(row: Row) -> int:
    return max(index for index, cell in enumerate(row.cells) if cell) + 1


class _Layout:
    """What the rows of numbers have in common, by which titles and the header are told from them.

    A doubtful row counts as data, so that its fault is reported and the row not lost.
    """

    def __init__(self, rows: list[Row], expected: Sequence[str], unended: int) -> None:
        """``unended`` is the number of the line that has no end, if it holds anything."""
        self._unended = unended
        sample = list(islice((row for row in rows if any(map(is_number, row.cells))), _SAMPLE))
        if not sample:
            _check_quotes(rows[-1])
            raise FileFault("has no rows of numbers between commas, semicolons, tabs or spaces")
        widths = Counter(len(row.cells) for row in sample)
        self._width = max(widths, key=lambda width: (widths[width], width))
        self._sample = [row for row in sample if len(row.cells) == self._width]
        self._needed = max(map(_extent, self._sample))
        self._columns = list(zip(*(row.cells for row in self._sample), strict=True))
        self._numeric = [
            c for c, cells in enumerate(self._columns) if any(cells) and is_numeric(cells)
        ]
        self._expected = set(map(key, expected))

    def header_and_body(self, rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
        above = list(takewhile(lambda row: not self.is_data(row), rows))
        if headers := [row for row in above if self.is_header(row)]:
            header = max(reversed(headers), key=lambda row: sum(map(bool, row.cells)))
            cells, body = self.pad(header).cells, rows[rows.index(headers[-1]) + 1 :]
        elif above and self._is_over_row_names(above[-1]):
            cells, body = ["", *above[-1].cells], rows[len(above) :]
        else:
            return None, list(dropwhile(self.is_title, rows))
        return [" ".join(name.split()).removeprefix("# ") for name in cells], body

    def _is_over_row_names(self, row: Row) -> bool:
        """R gives its column of row names no name, not even an empty one."""
        first = self._columns[0]
        numbers = 2 * sum(map(str.isdecimal, first)) > len(first)  # a row drawn twice is 11.1
        named = len(set(first)) == len(first) and (numbers or all(map(is_text, first)))
        return named and len(row.cells) == self._width - 1 > 1 and all(map(is_text, row.cells))

    def _fits(self, row: Row) -> bool:
        return len(row.cells) >= self._needed and _extent(row) <= self._width

    def pad(self, row: Row) -> Row:
        return Row(row.line, (row.cells + [""] * self._width)[: self._width])

    def checked(self, row: Row) -> Row:
        _check_quotes(row)
        if not self._fits(row):
            short = "is truncated or incomplete" if row.line == self._unended else "is incomplete"
            cause = short if len(row.cells) < self._width else "is too long"
            raise FileFault(
                f"line {row.line} {cause}: it has {len(row.cells)} of {self._width} columns"
            )
        return self.pad(row)

    def is_data(self, row: Row) -> bool:
        return self._fits(row) and not self.is_header(row) and not self.is_title(row)

    def _has_label(self, row: Row) -> bool:
        """Whether some text in the row is also found in another row of numbers."""
        texts = {key(cell) for cell in row.cells if is_text(cell)}
        others = (cell for other in self._sample if other.line != row.line for cell in other.cells)
        return any(is_text(cell) and key(cell) in texts for cell in others)

    def is_title(self, row: Row) -> bool:
        """A few words on one line, with fewer numbers than a row of data has."""
        filled = [cell for cell in row.cells if cell]
        numbers = sum(map(is_number, re.split(r"[;\s]+", " ".join(filled))))
        few = max(1, self._needed // 2) if self._fits(row) else max(2, self._needed - 2)
        return (
            self._width > 1
            and len(filled) <= few
            and numbers < max(2, self._needed - 1)
            and is_text(filled[0])
            and not _NUMBER_LIKE.match(filled[0])
            and not any("\n" in cell for cell in filled)
            and not self._has_label(row)
        )

    def is_header(self, row: Row) -> bool:
        """Names stand above most columns of numbers."""
        if not self._fits(row) or self.is_title(row):
            return False
        cells = self.pad(row).cells
        texts = {cells[c] for c in self._numeric if is_text(cells[c])}
        words = {text for text in texts if any(map(str.isalpha, text))}
        names = {word for word in words if not _NUMBER_LIKE.match(word)}
        mostly_names = 2 * len(names) > len(self._numeric)
        if mostly_names and len(names) > 1:
            return True
        return not self._has_label(row) and (
            mostly_names
            or len(words) == len(self._numeric) > 1
            or bool(self._expected and self._expected <= set(map(key, cells)))
            or self._is_numbered_header(cells)
            or self._is_of_pandas(cells)
        )

    def _is_of_pandas(self, cells: list[str]) -> bool:
        """Names such as 0, 1, 2, 0 above fractions, where a frame has been joined to its labels."""
        *features, label = (c for c, cell in enumerate(cells) if cell)
        numbered = [cells[c] for c in features] == list(map(str, range(len(features))))
        fractions = (
            2 * sum(map(str.isdecimal, self._columns[c])) < len(self._sample) for c in features
        )
        return numbered and len(features) > 1 and cells[label] == "0" and all(fractions)

    def _is_numbered_header(self, cells: list[str]) -> bool:
        """Names such as 400, 410, class or 0, 1, 2, where the label's is not one of the labels."""
        filled = [c for c, cell in enumerate(cells) if not is_missing(cell)]
        label = [c for c in filled if key(cells[c]) in _LABEL_NAMES]
        if len(filled) > 2 and [cells[c] for c in filled] == list(map(str, range(len(filled)))):
            label = [filled[0], filled[-1]]
        counts = [(Counter(map(key, self._columns[c])), key(cells[c])) for c in label]
        return any(
            len(count) == 3 and count[name] == 1 < len(self._sample) - 2 for count, name in counts
        )
