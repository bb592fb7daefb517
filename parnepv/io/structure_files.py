"""Files of atoms, read by ASE, also where they were typed less tidily than it expects."""

from __future__ import annotations

import io
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import ase.io
from ase import Atoms
from ase.data import chemical_symbols

from .source import FileFault, FilePath, escape, first_bytes, quote
from .text import read_ascii

_SHORT_WORD = re.compile(r"(?<!\S)[A-Za-z]{1,2}(?!\S)")


def read_atoms(path: FilePath) -> Atoms:
    """The last structure in the file."""
    first_bytes(path)
    is_xyz = os.fspath(path).lower().endswith((".xyz", ".extxyz"))
    try:
        return _from_xyz(path) if is_xyz else _first_readable(path)
    except (FileFault, MemoryError):
        raise
    except KeyError as error:
        raise FileFault(f"ASE cannot read it: {error} is no element or keyword it knows") from None
    except Exception as error:  # ASE's many readers fail in many ways
        cause = escape(" ".join(str(error).split())) or type(error).__name__
        raise FileFault(f"ASE cannot read it as a structure ({cause})") from None


def _from_xyz(path: FilePath) -> Atoms:
    text = _tidy_xyz(read_ascii(path))
    extended = re.search(r"(?i)\b(Lattice|Properties)\s*=", text) is not None
    return ase.io.read(io.StringIO(text), format="extxyz" if extended else "xyz", parallel=False)


def _first_readable(path: FilePath) -> Atoms:
    errors = []
    with tempfile.TemporaryDirectory() as folder:
        for version in _versions(Path(path), Path(folder)):
            try:
                return ase.io.read(str(version), parallel=False, do_not_split_by_at_sign=True)
            except Exception as error:
                errors.append(error)
    raise errors[0]


def _versions(path: Path, folder: Path) -> Iterator[Path]:
    """Ever tidier copies of a text file, which keep its name since ASE goes by that."""
    copy = folder / path.name.removesuffix(".gz")
    with suppress(FileFault):  # a binary format
        text = read_ascii(path).encode("ascii", errors="replace").decode()
        respelt = _SHORT_WORD.sub(_as_element, text)
        compact = "".join(line for line in respelt.splitlines(keepends=True) if line.strip())
        untitled = "\n" + compact
        # In a CIF, ASE would take CL for carbon without a word.
        first = respelt if "_atom_site_type_symbol" in text else text
        for version in dict.fromkeys([first, respelt, compact, untitled]):
            copy.write_text(version, "ascii")
            yield copy
    yield path  # some formats need the files beside them


def _as_element(word: re.Match[str]) -> str:
    return word[0].capitalize() if word[0].capitalize() in chemical_symbols[1:] else word[0]


def _tidy_xyz(text: str) -> str:
    """The last frame without its blank lines, where ASE would stop, and with its count checked."""
    lines, frame = iter(text.split("\n")), None
    for line in filter(str.strip, lines):
        if not line.strip().isdecimal():
            expected = "the number of atoms" if frame is None else "no more atoms than it announces"
            raise FileFault(f"expected {expected}, but found {quote(line.strip())}")
        count, comment, rows = int(line), next(lines, ""), filter(str.strip, lines)
        atoms = [row for _, row in zip(range(count), rows, strict=False)]
        if len(atoms) < count:
            raise FileFault(f"truncated: it holds {len(atoms)} of the {count} atoms it announces")
        frame = [str(count), comment, *atoms, ""]
    if frame is None:
        raise FileFault("the file is empty")
    return "\n".join(frame)
