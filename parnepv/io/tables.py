"""Labelled tables in, and CSV that is safe to open in a spreadsheet out."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .cells import is_missing, is_number, key
from .columns import COLUMN_NUMBER, Roles, assign
from .foreign import refuse_as_text
from .matlab import is_matlab, split_variable
from .sheet import Sheet, parse_sheet
from .source import FileFault, FilePath, first_bytes, quote, reading
from .text import read_text
from .values import Reader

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
    roles: Roles
    titles: list[str | int]  # of all columns: a name, or a number


def read_table(
    path: FilePath,
    *,
    label: str | None = None,
    ignore: Sequence[str] = (),
    drop_missing: bool = False,
    encoding: str | None = None,
) -> Table:
    """Read a table of features and one column of labels.

    ``label`` and each entry of ``ignore`` is a column's name, or its number counted from 1 or from
    -1 at the end. ``columns.py`` decides on the others.
    """
    with reading(path):
        named = [label] if label and not COLUMN_NUMBER.fullmatch(label) else []
        if is_matlab(path):
            refuse_as_text(first_bytes(split_variable(path)[0]))
        text = read_text(path, encoding)
        sheet = parse_sheet(text, named)
        roles = assign(sheet, label, ignore)
        last = sheet.used_columns()[-1]
        if roles.label == last and not text.endswith("\n"):
            _check_last_label(sheet, last)
        return _build(Reader(sheet, roles), drop_missing)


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
        places = dict(zip(like.roles.features, features, strict=True))
        codes = {places[c]: code for c, code in like.roles.codes.items()}
        reader = Reader(sheet, Roles(target, features, codes), needs_label=False)
        table = _build(reader, drop_missing, like.labels or ())
        labels = set() if target is None else {*sheet.column(target), *(table.labels or ())}
        if any(map(is_missing, labels)):
            return replace(table, labels=None, label_name=None, roles=Roles(None, features, codes))
        return table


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
    """The feature and label columns: those of ``like``, with or without the ones it left out."""
    features, label, count = like.roles.features, like.roles.label, len(like.roles.features)
    assert label is not None
    whole = sheet.header is None and sheet.width in (count, count + 1)
    columns = list(range(sheet.width)) if whole else sheet.used_columns()
    if len(columns) == count:
        return columns, None
    if len(columns) != count + 1 and sheet.width == len(like.titles) - 1:
        return [c - (c > label) for c in features], None
    if len(columns) == count + 1:
        target = columns.pop(sum(c < label for c in features))
    elif sheet.width == len(like.titles):
        columns, target = features, label
    else:
        raise FileFault(f"has {len(columns)} columns; expected {count}, or one more for the label")
    known = set(map(key, set(like.labels or ())))
    for row in sheet.rows:
        if is_number(row.cells[target]) and key(row.cells[target]) not in known:
            raise sheet.fault(row, target, f"is not a label, and there are only {count} features")
    return columns, target


def _build(reader: Reader, drop_missing: bool, spellings: Sequence[str] = ()) -> Table:
    sheet, roles = reader.sheet, reader.roles
    chunks = list(reader.chunks())
    lines = [line for chunk in chunks for line in chunk.lines]
    if reader.first_gap is not None and not drop_missing:
        count = f"{len(reader.lacking)} of {len(reader.lacking) + len(lines)}"
        cause = f"is a missing value; --drop-missing drops such rows ({count})"
        raise sheet.fault(*reader.first_gap, cause)
    if reader.first_gap is not None and not lines:
        cause = "is a missing value, and --drop-missing leaves no rows"
        raise sheet.fault(*reader.first_gap, cause)
    labels = [label for chunk in chunks for label in chunk.labels]
    return Table(
        features=np.concatenate([chunk.features for chunk in chunks]),
        labels=None if roles.label is None else _unify(labels, spellings),
        names=[sheet.header[c] for c in roles.features] if sheet.header else None,
        label_name=sheet.header[roles.label] if sheet.header and roles.label is not None else None,
        lines=lines,
        dropped=reader.lacking,
        roles=roles,
        titles=list(map(sheet.title, range(sheet.width))),
    )


def _unify(labels: list[str], known: Sequence[str]) -> list[str]:
    """The labels, each spelt as it was first seen."""
    first: dict[str, str] = {}
    seen = dict.fromkeys([*known, *labels])
    spelling = {label: first.setdefault(key(label), label) for label in seen}
    return [spelling[label] for label in labels]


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
