"""Structures, read by ASE, and the tests that an isolated molecule must pass."""

from __future__ import annotations

import codecs
import io
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ..runtime.errors import InputError
from .source import FileFault, FilePath, escape, first_bytes, quote, reading
from .text import read_text
from .units import BOHR_IN_ANGSTROM

CLOSEST = 0.3  # ångström; the shortest bond, that of H₂, has 0.74
BONDED = 1.25  # times the sum of two covalent radii
FARTHEST = 1e6  # ångström from the origin, beyond which positions have lost digits that matter


@dataclass(frozen=True, eq=False)
class Structure:
    """Positions are in bohr, in the frame and the order of the file."""

    symbols: tuple[str, ...]
    numbers: np.ndarray
    positions: np.ndarray
    notes: tuple[str, ...] = ()

    def as_atoms(self) -> Atoms:
        return Atoms(self.symbols, self.positions * BOHR_IN_ANGSTROM)


def structure_of(source: Any) -> Structure:
    """From ASE's atoms, or from a file that ASE reads. This does not communicate."""
    if isinstance(source, str | os.PathLike):
        with reading(source):
            return _isolated(_read(source))
    if not isinstance(source, Atoms):
        raise InputError(f"a molecule needs ASE's Atoms or a path, not {type(source).__name__}")
    try:
        return _isolated(source)
    except FileFault as fault:
        raise InputError(str(fault)) from None


def xyz_text(structure: Structure, comment: str) -> str:
    rows = zip(structure.symbols, structure.positions * BOHR_IN_ANGSTROM, strict=True)
    lines = [f"{symbol:<2} {x:16.10f} {y:16.10f} {z:16.10f}" for symbol, (x, y, z) in rows]
    return "\n".join([str(len(lines)), comment, *lines, ""])


def _read(path: FilePath) -> Atoms:
    """The last structure in the file."""
    import ase.io

    first_bytes(path)
    name = os.fspath(path)
    try:
        if name.lower().endswith((".xyz", ".extxyz")):
            text = _tidy_xyz(read_text(path, "latin-1"))
            extended = re.search(r"(?i)\b(Lattice|Properties)\s*=", text) is not None
            kind = "extxyz" if extended else "xyz"
            return ase.io.read(io.StringIO(text), format=kind, parallel=False)
        with _without_marks(path) as plain:
            return ase.io.read(plain, parallel=False, do_not_split_by_at_sign=True)
    except (FileFault, MemoryError):
        raise
    except KeyError as error:
        raise FileFault(f"ASE cannot read it: {error} is no element or keyword it knows") from None
    except Exception as error:  # ASE's many readers fail in many ways
        cause = escape(" ".join(str(error).split())) or type(error).__name__
        raise FileFault(f"ASE cannot read it as a structure ({cause})") from None


@contextmanager
def _without_marks(path: FilePath) -> Iterator[str]:
    """The file, or if it has a byte-order mark, a copy without that under the same name."""
    marks = codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
    if not first_bytes(path).startswith(marks):
        yield os.fspath(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, Path(path).name)
        copy.write_text(read_text(path), "utf-8")
        yield str(copy)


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


def _isolated(atoms: Atoms) -> Structure:
    positions, symbols = np.array(atoms.positions), tuple(atoms.get_chemical_symbols())
    if not symbols:
        raise FileFault("the structure has no atoms")
    if not (np.abs(positions) < FARTHEST).all():
        raise FileFault(
            f"the structure has a position that is not finite, or beyond {FARTHEST:g} Å"
        )

    def pair(i: int, j: int) -> str:
        return f"atoms {i + 1} ({symbols[i]}) and {j + 1} ({symbols[j]})"

    for j in range(1, len(symbols)):
        distances = np.linalg.norm(positions[:j] - positions[j], axis=1)
        if distances.min() < CLOSEST:
            atoms_named = pair(int(distances.argmin()), j)
            raise FileFault(
                f"{atoms_named} are on top of each other, {distances.min():.3f} angstrom apart"
            )
    notes: tuple[str, ...] = ()
    if (atoms.pbc & atoms.cell.any(axis=1)).any():
        if bond := _bond_across_cell(atoms):
            raise FileFault(
                f"the structure is periodic, and {pair(*bond)} bond across its cell; only isolated "
                "molecules can be solved, so unwrap this one or cut a cluster"
            )
        notes = ("The structure's periodic cell was ignored: the system is isolated.",)
    return Structure(symbols, np.array(atoms.numbers), positions / BOHR_IN_ANGSTROM, notes)


def _bond_across_cell(atoms: Atoms) -> tuple[int, int] | None:
    from ase.neighborlist import neighbor_list

    atoms = atoms.copy()
    atoms.pbc &= atoms.cell.any(axis=1)
    first, second, shifts = neighbor_list("ijS", atoms, BONDED * covalent_radii[atoms.numbers])
    across = np.flatnonzero(shifts.any(axis=1))
    return (int(first[across[0]]), int(second[across[0]])) if len(across) else None
