"""The features and the labels in a table's rows.

A chunk of plain numbers is read by NumPy at once. Any other is read cell by cell, which also finds
the place and the cause of a fault.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .cells import Notation, is_missing, key
from .columns import Roles
from .sheet import Row, Sheet


@dataclass(frozen=True)
class Values:
    features: np.ndarray
    labels: Sequence[str]  # none if there is no column of labels
    lines: Sequence[int]


class Reader:
    def __init__(self, sheet: Sheet, roles: Roles, needs_label: bool = True) -> None:
        self.sheet, self.roles = sheet, roles
        self._numeric = [c for c in roles.features if c not in roles.codes]
        label = [roles.label] if needs_label and roles.label is not None else []
        self._needed = sorted(roles.features + label)
        cells = [row.cells[c] for row in sheet.rows for c in self._numeric]
        self._notation = Notation(cells, sheet.separator)
        self.lacking: list[int] = []  # the lines of the rows that miss a value
        self.first_gap: tuple[Row, int] | None = None

    def chunks(self) -> Iterator[Values]:
        """The complete rows."""
        yield self._by_cells(self.sheet.rows[: self.sheet.leading])
        for line, text in self.sheet.rest():
            yield self._at_once(line, text) or self._by_cells(self.sheet.split(line, text))

    def _by_cells(self, rows: list[Row]) -> Values:
        kept = []
        for row in rows:
            gap = next((c for c in self._needed if is_missing(row.cells[c])), None)
            if gap is None:
                kept.append(row)
            else:
                self.lacking.append(row.line)
                self.first_gap = self.first_gap or (row, gap)
        columns, label = self.roles.features, self.roles.label
        features = np.array([[self._value(row, c) for c in columns] for row in kept])
        labels = [] if label is None else [row.cells[label] for row in kept]
        return Values(features.reshape(-1, len(columns)), labels, [row.line for row in kept])

    def _value(self, row: Row, column: int) -> float:
        cell, code = row.cells[column], self.roles.codes.get(column)
        if code is not None and key(cell) in code:
            return code[key(cell)]
        if code is not None and key(cell) not in ("0.0", "1.0"):
            raise self.sheet.fault(row, column, f"is none of {', '.join(code)}")
        try:
            return self._notation.value(cell)
        except ValueError as cause:
            raise self.sheet.fault(row, column, str(cause)) from None

    def _at_once(self, first: int, text: str) -> Values | None:
        sheet, roles, lines = self.sheet, self.roles, text.removesuffix("\n").split("\n")
        if not self._notation.has_points or not text.strip():
            return None
        numeric = set(self._numeric)
        kinds = [(str(c), float if c in numeric else object) for c in range(sheet.width)]
        try:
            separator = sheet.separator.strip(" ") or None
            rows = np.loadtxt(lines, kinds, None, separator, quotechar='"', ndmin=1)
            features = np.column_stack([self._column(rows[str(c)], c) for c in roles.features])
        except (ValueError, KeyError):
            return None
        labels = [] if roles.label is None else rows[str(roles.label)].tolist()
        spelt = {label: label.strip(" \t") for label in set(labels)}
        doubtful = any(is_missing(label) or '"' in label for label in spelt.values())
        if doubtful or len(rows) != len(lines) or not np.isfinite(features).all():
            return None
        return Values(features, [spelt[each] for each in labels], range(first, first + len(rows)))

    def _column(self, cells: np.ndarray, column: int) -> np.ndarray:
        if column not in self.roles.codes:
            return cells
        numbers = {cell: self.roles.codes[column][key(cell)] for cell in set(cells)}
        return np.array([numbers[cell] for cell in cells])
