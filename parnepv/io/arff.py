"""Weka's ARFF, which is CSV below a list of attributes."""

from __future__ import annotations

import re

from .source import FileFault

_DATA = re.compile(r"^[ \t]*@data[ \t]*$", re.IGNORECASE | re.MULTILINE)
_OPENING = re.compile(r"(?:[ \t]*(?:%.*)?\n)*[ \t]*@relation\b", re.IGNORECASE)
_ATTRIBUTE = re.compile(r"""^[ \t]*@attribute\s+('.*?'|".*?"|[^\s{]+)""", re.I | re.MULTILINE)


def as_csv(text: str) -> str:
    """ARFF as CSV with a header, on the same lines. Any other text stays as it is."""
    if not _OPENING.match(text):
        return text
    data = _DATA.search(text)
    if data is None:
        raise FileFault("is ARFF with no line @data")
    head, body = text[: data.start()], re.sub(r"(?m)^[ \t]*%.*", "", text[data.end() :])
    if body.lstrip().startswith("{"):
        raise FileFault("is sparse ARFF; save it as CSV in Weka")
    names = ",".join('"' + name.strip("'\"") + '"' for name in _ATTRIBUTE.findall(head))
    return "\n" * head.count("\n") + names + re.sub(r"'([^'\n]*)'", r'"\1"', body)
