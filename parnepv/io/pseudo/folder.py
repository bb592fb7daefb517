"""Find each element's pseudopotential in a folder, by what the files hold and not by name."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from ...runtime.errors import InputError
from ..source import FileFault, FilePath, escape, reading
from ..text import read_ascii
from . import psp8, upf
from .potential import Pseudopotential

_LARGEST = 2**25  # bytes; the largest pseudopotentials, PAW data sets, have a tenth of this


def read_pseudopotential(path: FilePath) -> Pseudopotential:
    with reading(path):
        text = read_ascii(path)
        return _format(text).read(text)


def _format(text: str) -> ModuleType:
    if upf.is_upf(text):
        return upf
    if psp8.is_abinit(text):
        return psp8
    raise FileFault("is neither UPF nor psp8")


def find_files(folder: FilePath, elements: Iterable[str]) -> dict[str, Path]:
    """The one file of each element. Other files may be anything, and subfolders do not count."""
    name = escape(os.fspath(folder))
    if not os.path.isdir(folder):
        raise InputError(f"{name}: no such folder of pseudopotentials")
    with reading(folder):
        files = sorted(p for p in Path(folder).iterdir() if p.is_file() and p.name[0] != ".")
    found: dict[str, list[Path]] = {element: [] for element in elements}
    unread: list[tuple[Path, InputError]] = []
    for path in files:
        try:
            found.get(_element(path), []).append(path)
        except InputError as error:
            unread.append((path, error))
    for element, paths in found.items():
        if len(paths) > 1:
            names = ", ".join(escape(path.name) for path in paths)
            raise InputError(
                f"{name} holds {len(paths)} pseudopotentials for {element} ({names}): keep one"
            )
        if not paths:
            raise InputError(
                f"{name} holds no pseudopotential for {element}{_hint(element, unread)}"
            )
    return {element: paths[0] for element, paths in found.items()}


def _element(path: Path) -> str:
    with reading(path):
        if path.stat().st_size > _LARGEST:
            raise FileFault("is too large to be a pseudopotential")
        text = read_ascii(path)
        return _format(text).element(text)


def _hint(element: str, unread: list[tuple[Path, InputError]]) -> str:
    """The fault of the file that was most likely meant for this element."""
    for path, error in unread:
        name = path.name.lower()
        if name.startswith(element.lower()) and not name[len(element) :][:1].isalpha():
            return f" that can be read; {error}"
    for _, error in unread:
        if "truncated" in str(error):
            return f" that can be read; {error}"
    return ""
