"""Molecules for ASE: ``atoms.calc = parnepv.Calculator(...)``."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from typing import Any

from .io.units import BOHR_IN_ANGSTROM, HARTREE_IN_EV
from .models.molecule.chemistry import require_libraries
from .models.molecule.problem import Molecule
from .options import Options
from .result import Result
from .runtime.errors import InputError
from .runtime.parallel import Comm, as_mpi
from .solver import solve

try:
    from ase.calculators.calculator import Calculator as _Base
    from ase.calculators.calculator import SCFError
except ImportError:  # `from parnepv import *` must work without ASE; the constructor complains
    _Base = object

_MODEL = ("xc", "pseudo", "charge", "spin", "accuracy", "spacing", "vacuum")
_ONE_GEOMETRY = ("initial", "checkpoint", "checkpoint_every")


class Calculator(_Base):
    """Energies in eV, forces in eV/Å and dipoles in eÅ. Every rank must make the same calls.

    The keywords are those of ``models.Molecule``, with ``spacing`` and ``vacuum`` in bohr as there,
    and those of ``solve``. A geometry near the last one starts from its orbitals. Only the others
    are verified, unless ``verify`` is given. ``molecule`` and ``result`` are the latest.
    """

    implemented_properties = ["energy", "free_energy", "forces", "dipole"]  # noqa: RUF012
    default_parameters = {"accuracy": "high"}  # noqa: RUF012
    discard_results_on_any_change = True

    def __init__(self, *, comm: Comm | None = None, **keywords: Any) -> None:
        self.comm = as_mpi(comm)
        require_libraries(self.comm)
        self.molecule: Molecule | None = None
        self.result: Result | None = None
        super().__init__(**keywords)

    def set(self, **keywords: Any) -> dict[str, Any]:
        """Change keywords. After a change to the model, the next geometry starts afresh."""
        for name in _ONE_GEOMETRY:
            if name in keywords:
                raise InputError(f"the calculator takes no {name}, which belongs to one geometry")
        Options.from_keywords(_solver_options(keywords), also=_MODEL)
        changed = super().set(**keywords)
        if changed.keys() & _MODEL:
            self.molecule = self.result = None
        return changed

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """The keywords, as a trajectory file can hold them."""
        given = super().todict(skip_default)
        return {
            name: os.fspath(value) if isinstance(value, os.PathLike) else value
            for name, value in given.items()
            if not callable(value)
        }

    def calculate(
        self, atoms: Any = None, properties: Sequence[str] = (), system_changes: Sequence[str] = ()
    ) -> None:
        self.results: dict[str, Any] = {}
        super().calculate(atoms, properties, system_changes)
        molecule, options = self._next_molecule(), _solver_options(self.parameters)
        if not options.keys() & {"verify", "no_verify"}:
            options["verify"] = not molecule.warm
        self.molecule, self.result = molecule, None  # which frees the last orbitals
        self.result = result = solve(molecule, **options)
        if not result.converged:
            raise SCFError(f"parnepv did not converge: {result.message}")
        if self.comm.rank == 0:
            for note in result.notes:
                warnings.warn(note, stacklevel=1)
        assert result.energy is not None
        self.results = {
            "energy": result.energy * HARTREE_IN_EV,
            "free_energy": result.energy * HARTREE_IN_EV,
            "forces": result.forces * HARTREE_IN_EV / BOHR_IN_ANGSTROM,
            "dipole": result.dipole * BOHR_IN_ANGSTROM,
        }

    def _next_molecule(self) -> Molecule:
        last, result = self.molecule, self.result
        symbols = self.comm.bcast(tuple(self.atoms.symbols))
        if last is not None and last.structure.symbols == symbols:
            return last.moved(self.atoms, result.local if result and result.converged else None)
        model = {name: self.parameters[name] for name in _MODEL if name in self.parameters}
        return Molecule(self.atoms, **model, forces=True, comm=self.comm)


def _solver_options(keywords: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if name not in _MODEL}
