"""Structures, and the tests that an isolated molecule must pass."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ..runtime.errors import InputError
from .source import FileFault, reading
from .structure_files import read_atoms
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
    stated: dict[str, float] = field(default_factory=dict)  # the charge and the spin, if they are

    def contradictions(self, **used: float) -> list[str]:
        """A note for each of these that the structure states otherwise."""
        return [
            f"The structure states a {name} of {value:g}, but {used[name]:g} was used: "
            f"pass --{name} {value:g} if you mean it."
            for name, value in self.stated.items()
            if value != used[name]
        ]

    def as_atoms(self) -> Atoms:
        return Atoms(self.symbols, self.positions * BOHR_IN_ANGSTROM)


def structure_of(source: Any) -> Structure:
    """From ASE's atoms, or from a file that ASE reads. This does not communicate."""
    if isinstance(source, str | os.PathLike):
        with reading(source):
            return _isolated(read_atoms(source))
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
    numbers = np.array(atoms.numbers)
    return Structure(symbols, numbers, positions / BOHR_IN_ANGSTROM, notes, _stated(atoms.info))


def _stated(info: dict[str, Any]) -> dict[str, float]:
    keys = ("charge", "charge", 0), ("spin", "multiplicity", 1)
    return {
        name: float(info[key]) - less for name, key, less in keys if isinstance(info.get(key), Real)
    }


def _bond_across_cell(atoms: Atoms) -> tuple[int, int] | None:
    from ase.neighborlist import neighbor_list

    atoms = atoms.copy()
    atoms.pbc &= atoms.cell.any(axis=1)
    first, second, shifts = neighbor_list("ijS", atoms, BONDED * covalent_radii[atoms.numbers])
    across = np.flatnonzero(shifts.any(axis=1))
    return (int(first[across[0]]), int(second[across[0]])) if len(across) else None
