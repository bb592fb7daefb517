"""Labelled tables in, and CSV that is safe to open in a spreadsheet out."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .cells import Notation, is_missing, is_number, is_numeric, is_text, key
from .sheet import Row, Sheet, parse_sheet
from .source import FileFault, FilePath, quote, reading
from .text import read_text

_COLUMN_NUMBER = re.compile(r"\s*[-+]?\d{1,9}\s*")
_PLAIN_NUMBER = re.compile(r"[-+](\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of features with their labels, and the lines of the file that they came from."""

    features: np.ndarray
    labels: list[str] | None
    names: list[str] | None
    label_name: str | None
    lines: list[int]
    dropped: list[int]
    label_position: int | None = None  # how many feature columns precede the label


def read_table(
    path: FilePath,
    *,
    label: str | None = None,
    drop_missing: bool = False,
    encoding: str | None = None,
) -> Table:
    """Read a table of numeric features and one column of labels.

    ``label`` is a column's name, or its number counted from 1 or from -1 at the end. By default it
    is the only column that is not numeric, or else the last.
    """
    with reading(path):
        named = [label] if label and not _COLUMN_NUMBER.fullmatch(label) else []
        text = read_text(path, encoding)
        sheet = parse_sheet(text, named)
        columns = sheet.used_columns()
        if len(columns) < 2:
            raise FileFault("has only one column; it needs features and a label")
        target = _default_label(sheet, columns) if label is None else _find(sheet, columns, label)
        features = [c for c in columns if c != target]
        _check_numeric(sheet, features, target)
        if target == columns[-1] and not text.endswith("\n"):
            _check_last_label(sheet, target)
        table = _build(sheet, features, target, drop_missing)
        return replace(table, label_position=sum(c < target for c in features))


def read_features(
    path: FilePath, *, like: Table, drop_missing: bool = False, encoding: str | None = None
) -> Table:
    """Read rows to predict, which have the feature columns of ``like``.

    The result has labels, spelt as in ``like``, only if the file gives one for every row.
    """
    with reading(path):
        sheet = parse_sheet(read_text(path, encoding), like.names or ())
        if sheet.header and like.names:
            features, target = _match_names(sheet.header, like.names, like.label_name)
        else:
            features, target = _match_positions(sheet, like)
        if target is not None and any(map(is_missing, sheet.column(target))):
            target = None
        return _build(sheet, features, target, drop_missing, like.labels or ())


def _default_label(sheet: Sheet, columns: list[int]) -> int:
    textual = [c for c in columns if not is_numeric(sheet.column(c))]
    return textual[0] if len(textual) == 1 else columns[-1]


def _find(sheet: Sheet, columns: list[int], label: str) -> int:
    """The column that ``--label`` means."""
    if _COLUMN_NUMBER.fullmatch(label):
        index = int(label) - 1 if int(label) >= 0 else columns[-1] + 1 + int(label)
        if index in columns:
            return index
    named = _named(sheet.header or [], label)
    if len(named) == 1:
        return named[0]
    if named:
        raise FileFault(f"--label {quote(label)} names {len(named)} columns; give its number")
    names = f"names {quote(', '.join(sheet.header), 80)}" if sheet.header else "no header"
    raise FileFault(f"--label {quote(label)} is none of the {len(columns)} columns, with {names}")


def _named(header: list[str], name: str) -> list[int]:
    wanted = key(name)
    return [c for c, cell in enumerate(header) if key(cell) == wanted]


def _check_numeric(sheet: Sheet, features: list[int], target: int) -> None:
    """Refuse a column of text, such as ids or notes, beside the label."""
    for c in features:
        if not is_numeric(sheet.column(c)):
            row = next(row for row in sheet.rows if is_text(row.cells[c]))
            advice = f"only the label (column {target + 1}, see --label) may be a column of text"
            raise _fault(sheet, row, c, f"is not a number; {advice}")


def _check_last_label(sheet: Sheet, target: int) -> None:
    """Refuse a file that ends part-way through its last label."""
    *others, last = (cell.casefold() for cell in sheet.column(target))
    is_new = len(set(others)) > 1 and key(last) not in map(key, others)
    if last and is_new and any(other.startswith(last) for other in others):
        raise FileFault(f"line {sheet.rows[-1].line} is truncated: it ends in {quote(last)}")


def _match_names(
    header: list[str], names: list[str], label_name: str | None
) -> tuple[list[int], int | None]:
    """The feature and label columns, by name; columns that share a name keep their order."""
    unused: dict[str, list[int]] = {}
    for c, name in enumerate(header):
        unused.setdefault(key(name), []).append(c)
    features = []
    for name in names:
        if not unused.get(key(name)):
            raise FileFault(f"has no column {quote(name)}, which the training table has")
        features.append(unused[key(name)].pop(0))
    targets = unused.get(key(label_name)) if label_name else None
    return features, targets[0] if targets else None


def _match_positions(sheet: Sheet, like: Table) -> tuple[list[int], int | None]:
    """The feature and label columns, in the order that ``like`` had them."""
    count = like.features.shape[1]
    whole = sheet.header is None and sheet.width in (count, count + 1)
    columns = list(range(sheet.width)) if whole else sheet.used_columns()
    if len(columns) == count:
        return columns, None
    if len(columns) != count + 1:
        raise FileFault(f"has {len(columns)} columns; expected {count}, or one more for the label")
    target = columns.pop(count if like.label_position is None else like.label_position)
    known = set(map(key, like.labels or ()))
    for row in sheet.rows:
        if is_number(row.cells[target]) and key(row.cells[target]) not in known:
            raise _fault(sheet, row, target, f"is not a label, and there are only {count} features")
    return columns, target


def _build(
    sheet: Sheet,
    features: list[int],
    target: int | None,
    drop_missing: bool,
    spellings: Sequence[str] = (),
) -> Table:
    needed = features if target is None else sorted([*features, target])
    rows, dropped = _complete_rows(sheet, needed, drop_missing)
    labels = None if target is None else _unify([row.cells[target] for row in rows], spellings)
    return Table(
        features=_numbers(sheet, rows, features),
        labels=labels,
        names=[sheet.header[c] for c in features] if sheet.header else None,
        label_name=sheet.header[target] if sheet.header and target is not None else None,
        lines=[row.line for row in rows],
        dropped=dropped,
    )


def _complete_rows(
    sheet: Sheet, columns: list[int], drop_missing: bool
) -> tuple[list[Row], list[int]]:
    """The rows that have a value in all these columns, and the lines of the others."""
    gaps = [
        (row, next((c for c in columns if is_missing(row.cells[c])), None)) for row in sheet.rows
    ]
    kept = [row for row, gap in gaps if gap is None]
    lacking = [(row, gap) for row, gap in gaps if gap is not None]
    if lacking and not drop_missing:
        count = f"{len(lacking)} of {len(gaps)}"
        raise _fault(
            sheet, *lacking[0], f"is a missing value; --drop-missing drops such rows ({count})"
        )
    if not kept:
        raise _fault(sheet, *lacking[0], "is a missing value, and --drop-missing leaves no rows")
    return kept, [row.line for row, _ in lacking]


def _numbers(sheet: Sheet, rows: list[Row], columns: list[int]) -> np.ndarray:
    notation = Notation([row.cells[c] for row in rows for c in columns], sheet.separator)

    def value(row: Row, column: int) -> float:
        try:
            return notation.value(row.cells[column])
        except ValueError as cause:
            raise _fault(sheet, row, column, str(cause)) from None

    return np.array([[value(row, c) for c in columns] for row in rows])


def _unify(labels: list[str], known: Sequence[str]) -> list[str]:
    """The labels, each spelt as it was first seen."""
    spelling = {key(label): label for label in reversed([*known, *labels])}
    return [spelling[key(label)] for label in labels]


def _fault(sheet: Sheet, row: Row, column: int, cause: str) -> FileFault:
    name = f" ({quote(sheet.header[column])})" if sheet.header else ""
    cell = quote(row.cells[column]) if row.cells[column] else "the empty cell"
    return FileFault(f"row on line {row.line}, column {column + 1}{name}: {cell} {cause}")


def spreadsheet_safe(text: str) -> str:
    """The text, after an apostrophe if a spreadsheet would otherwise run it as a formula."""
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if risky and not _PLAIN_NUMBER.fullmatch(text) else text


def to_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Comma-separated text in which no cell is a formula. ``None`` becomes an empty cell."""
    return "".join(",".join(map(_csv_cell, row)) + "\n" for row in (header, *rows))


def _csv_cell(value: object) -> str:
    """Semicolons and tabs are quoted too, since some spreadsheets split at them."""
    text = spreadsheet_safe("" if value is None else str(value))
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text
