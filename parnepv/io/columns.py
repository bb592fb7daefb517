"""What each column of a table is: the label, a feature, or something to leave out."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from .cells import TRUTH, is_missing, is_numeric, is_text, key
from .sheet import Sheet
from .source import FileFault, quote

COLUMN_NUMBER = re.compile(r"\s*[-+]?\d{1,9}\s*")
# The names of a label, the likeliest first. The later ones count only for a column of two values,
# and the last ones only if no column holds text.
_LABELS = ("label", "labels", "target", "class", "classes")
_LIKELY_LABELS = ("y", "outcome", "diagnosis", "response")
_POSSIBLE_LABELS = ("group", "category")
_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?(id|uid|uuid)|id[\W_].*|(row|sample|subject|patient|case)[\W_]?(id|no|num\w*))"
    r"|.*[a-z](ID|Id)"
)
_INDEX = ("", "unnamed: 0")
_NUMBERING = re.compile(r"(?i)|unnamed: 0|index|idx|rows?|row.?names|no\.?|nr\.?|#|sample|case")
_NO_FRACTION = re.compile(r"(?<=\d)[.,]0$")  # as pandas writes whole numbers beside a gap
FEWEST_NUMBERED = 10  # rows that count 1, 2, 3, ... under any name; fewer may do so by chance


@dataclass(frozen=True)
class Roles:
    """Columns are counted from 0."""

    label: int | None
    features: list[int]
    codes: dict[int, dict[str, float]] = field(default_factory=dict)  # of features that are words
    notes: list[str] = field(default_factory=list)


def assign(sheet: Sheet, label: str | None, ignore: Sequence[str]) -> Roles:
    columns = sheet.used_columns(row_numbers=True)
    target = None if label is None else _find(sheet, columns, "--label", label)
    ignored = {_find(sheet, columns, "--ignore", name) for name in ignore}
    if target in ignored:
        raise FileFault("--ignore names the column of --label")
    reasons = {c: _why_left_out(sheet, c) for c in columns if c != target and c not in ignored}
    kept = [c for c in columns if c not in ignored and not reasons.get(c)]
    notes = [f"Column {_name(sheet, c)} was left out: {why}." for c, why in reasons.items() if why]
    if len(kept) < 2:
        only = "only one column" if kept else "no column"
        raise FileFault(" ".join([f"has {only} to use; it needs features and a label.", *notes]))
    target = _default_label(sheet, kept) if target is None else target
    features = [c for c in kept if c != target]
    codes = {c: _code(sheet, c, target) for c in features if not is_numeric(sheet.column(c))}
    for c, code in codes.items():
        if code is not TRUTH:
            spelling = {key(cell): cell for cell in sheet.column(c)}
            first, second = (quote(spelling[word]) for word in code)
            notes.append(f"Column {_name(sheet, c)} counts as 0 for {first} and 1 for {second}.")
    return Roles(target, features, codes, notes)


def _name(sheet: Sheet, column: int) -> str:
    title = sheet.title(column)
    return quote(title) if isinstance(title, str) else str(title)


def _find(sheet: Sheet, columns: list[int], flag: str, name: str) -> int:
    if COLUMN_NUMBER.fullmatch(name):
        index = int(name) - 1 if int(name) >= 0 else columns[-1] + 1 + int(name)
        if index in columns:
            return index
    named = _named(sheet, columns, [name])
    if len(named) == 1:
        return named[0]
    if named:
        raise FileFault(f"{flag} {quote(name)} names {len(named)} columns; give its number")
    names = f"names {quote(', '.join(sheet.header), 80)}" if sheet.header else "no header"
    raise FileFault(f"{flag} {quote(name)} is none of the {len(columns)} columns, with {names}")


def _named(sheet: Sheet, columns: list[int], names: Sequence[str]) -> list[int]:
    header = list(map(key, sheet.header or ()))
    return [c for name in map(key, names) for c in columns if header and header[c] == name]


def _values(sheet: Sheet, column: int) -> set[str]:
    return {key(cell) for cell in set(sheet.column(column)) if not is_missing(cell)}


def _why_left_out(sheet: Sheet, column: int) -> str:
    cells, name = sheet.column(column), sheet.header[column] if sheet.header else None
    if all(map(is_missing, cells)):
        return "" if key(name or "") in _LABELS else "it is empty"
    cells = [_NO_FRACTION.sub("", cell) for cell in cells]
    filled = [cell for cell in cells if not is_missing(cell)]
    whole, distinct = all(map(str.isdecimal, filled)), len(set(cells)) == len(cells)
    if whole and distinct and name is not None and _NUMBERING.fullmatch(name):
        return "it numbers the rows"
    if column == 0 and name is not None and key(name) in _INDEX and len(set(cells)) > 2:
        return "it has no name, and so is the index that pandas and R add"
    if whole and distinct and _counts_the_rows(cells[: sheet.leading]):
        return "it numbers the rows"
    textual = not is_numeric(cells)
    if name and _IDENTIFIER.fullmatch(name) and (whole or textual) and len(set(cells)) > 2:
        return "its name is that of an identifier"
    if textual and distinct and len(cells) > 2:
        return "it holds another text in every row"
    return ""


def _counts_the_rows(cells: list[str]) -> bool:
    from_0_and_1 = ([str(first + i) for i in range(len(cells))] for first in (0, 1))
    return len(cells) >= FEWEST_NUMBERED and cells in from_0_and_1


def _default_label(sheet: Sheet, columns: list[int]) -> int:
    def of_two_values(names: Sequence[str]) -> list[int]:
        return [c for c in _named(sheet, columns, names) if len(_values(sheet, c)) <= 2]

    named = of_two_values(_LABELS) or _named(sheet, columns, _LABELS)
    if named := named or of_two_values(_LIKELY_LABELS):
        return named[0]
    if sheet.label_is_last:
        return columns[-1]
    words = [c for c in columns if not is_numeric(sheet.column(c))]
    texts = [c for c in words if c == columns[-1] or _values(sheet, c) - TRUTH.keys()] or words
    if len(texts) > 1:
        listed = " and ".join(_name(sheet, c) for c in texts[:2])
        raise FileFault(f"the columns {listed} both hold text; say with --label which is the label")
    return (texts or of_two_values(_POSSIBLE_LABELS) or columns[-1:])[0]


def _code(sheet: Sheet, column: int, label: int) -> dict[str, float]:
    values = _values(sheet, column)
    if values <= TRUTH.keys():
        return TRUTH
    if len(values) == 2:
        return dict(zip(sorted(values), (0.0, 1.0), strict=True))
    row = next(row for row in sheet.rows if is_text(row.cells[column]))
    advice = f"the label is column {label + 1} (see --label), and --ignore leaves a column out"
    raise sheet.fault(row, column, f"is not a number; {advice}")
