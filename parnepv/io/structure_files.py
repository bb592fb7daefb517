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
from .units import BOHR_IN_ANGSTROM

_IN_BOHR = re.compile(r"\bunits?\s*[=(][\w(,]*?(au|bohrs?)\b", re.IGNORECASE)
_CHARGE_LINE = re.compile(r"\n[ \t]*\n[ \t]*([-+]?\d+)[ \t,]+(\d+)[ \t]*\n")
_ATOM_LINE = re.compile(r"\s*\w{1,3}(\s+[-+]?[\d.]+([eE][-+]?\d+)?){3}\s*")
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
        said = " ".join(map(str, error.args)) if len(error.args) > 1 else str(error)
        cause = escape(" ".join(said.split())) or type(error).__name__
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
                atoms = ase.io.read(str(version), parallel=False, do_not_split_by_at_sign=True)
            except Exception as error:
                errors.append(error)
            else:
                if version.name.lower().endswith((".com", ".gjf")):
                    _heed_gaussian(atoms, read_ascii(version))
                return atoms
    raise errors[0]


def _heed_gaussian(atoms: Atoms, text: str) -> None:
    """ASE passes over the units of Gaussian's input, and over its charge and multiplicity."""
    if _IN_BOHR.search(text.partition("\n\n")[0]):
        atoms.positions *= BOHR_IN_ANGSTROM
    if stated := _CHARGE_LINE.search(text):
        atoms.info.update(charge=int(stated[1]), multiplicity=int(stated[2]))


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


def _with_symbol(row: str) -> str:
    """In place of an atomic number."""
    first, *rest = row.split()
    is_number = first.isdecimal() and 0 < int(first) < len(chemical_symbols)
    return " ".join([chemical_symbols[int(first)], *rest]) if is_number else row


def _tidy_xyz(text: str) -> str:
    """The last frame without its blank lines, where ASE would stop, and with its count checked."""
    lines, frame = iter(text.split("\n")), None
    for line in filter(str.strip, lines):
        if not line.strip().isdecimal():
            expected = "the number of atoms" if frame is None else "no more atoms than it announces"
            raise FileFault(f"expected {expected}, but found {quote(line.strip())}")
        count, comment, rows = int(line), next(lines, ""), filter(str.strip, lines)
        atoms = [row for _, row in zip(range(count), rows, strict=False)]
        if len(atoms) == count - 1 and _ATOM_LINE.fullmatch(comment):
            raise FileFault("lacks the line for a comment below the number of atoms, or one atom")
        if len(atoms) < count:
            raise FileFault(f"truncated: it holds {len(atoms)} of the {count} atoms it announces")
        frame = [str(count), comment, *map(_with_symbol, atoms), ""]
    if frame is None:
        raise FileFault("the file is empty")
    return "\n".join(frame)
