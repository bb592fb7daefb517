"""Weka's ARFF, which is CSV below a list of attributes."""

from __future__ import annotations

import re

from .source import FileFault

_DATA = re.compile(r"^[ \t]*@data[ \t]*$", re.IGNORECASE | re.MULTILINE)
_OPENING = re.compile(r"(?:[ \t]*(?:%.*)?\n)*[ \t]*@relation\b", re.IGNORECASE)
_QUOTED = re.compile(r"""(['"])((?:\\.|(?!\1)[^\\\n])*)\1""")
_ATTRIBUTE = re.compile(r"""^[ \t]*@attribute\s+('.*?'|".*?"|[^\s{]+)""", re.I | re.MULTILINE)


def is_arff(text: str) -> bool:
    return _OPENING.match(text) is not None


def as_csv(text: str) -> str:
    """With a header, and on the same lines."""
    data = _DATA.search(text)
    if data is None:
        raise FileFault("is ARFF with no line @data")
    head, body = text[: data.start()], re.sub(r"(?m)^[ \t]*%.*", "", text[data.end() :])
    if body.lstrip().startswith("{"):
        raise FileFault("is sparse ARFF; save it as CSV in Weka")
    separator = "\t" if re.match(r"\s*[^,\t\n]+\t", body) else ","
    names = separator.join('"' + name.strip("'\"") + '"' for name in _ATTRIBUTE.findall(head))
    return "\n" * head.count("\n") + names + _QUOTED.sub(_requoted, body)


def _requoted(cell: re.Match[str]) -> str:
    return '"' + re.sub(r"\\(.)", r"\1", cell[2]).replace('"', '""') + '"'
