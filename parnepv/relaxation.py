"""Move a molecule's atoms to a minimum of the energy, with ASE's BFGS."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from .io.journal import Journal
from .io.units import BOHR_IN_ANGSTROM, HARTREE_IN_EV
from .models.molecule.problem import Molecule
from .options import Options
from .parallel import Array
from .result import Reason, Result
from .solver import compute
from .validation import positive, whole

FORCE_TOL = 4e-4  # Hartree/bohr, or 0.02 eV/Å: about what the mesh of accuracy "high" can resolve
MAX_GEOMETRIES = 200


@dataclass(frozen=True)
class Geometry:
    """One solved geometry of a relaxation."""

    geometry: int
    energy: float | None
    largest_force: float
    inner: int
    seconds: float


class Relaxation:
    """``molecule`` follows the atoms. The first geometry and the last are verified."""

    def __init__(
        self,
        molecule: Molecule,
        force_tol: float | None = None,
        max_geometries: int | None = None,
        progress: Callable[[Geometry], None] = lambda geometry: None,
    ) -> None:
        self.molecule, self.progress = molecule, progress
        self.force_tol = FORCE_TOL if force_tol is None else positive("force_tol", force_tol)
        self.limit = MAX_GEOMETRIES
        if max_geometries is not None:
            self.limit = whole("max_geometries", max_geometries)
        self._optimiser = _Optimiser(molecule)
        self._moves: list[dict[str, Any]] = []  # for each geometry that was left: why, and whither

    def run(self, options: Options, started: float) -> Result:
        """The result at the last geometry. It is converged only if the forces are small too."""
        journal = Journal(options.checkpoint, self.molecule)
        for move in journal.read():
            self._optimiser.step(np.array(move["forces"]))
            self._move(move, None)
        resumed, verify_seconds = len(self._moves), 0.0
        while True:
            result, geometry = self._solve(options, journal, started)
            verify_seconds += result.verify_seconds
            if not result.converged:
                break
            self.progress(geometry)
            if geometry.largest_force <= self.force_tol:
                break
            if geometry.geometry >= self.limit:
                message = (
                    f"the largest force is still {geometry.largest_force:.1e} Hartree/bohr at the "
                    f"limit of {self.limit} geometries"
                )
                result = replace(
                    result, converged=False, reason=Reason.MAX_ITERATIONS, message=message
                )
                break
            positions = self._optimiser.step(result.forces)
            move = {
                "at": asdict(geometry),
                "forces": result.forces.tolist(),
                "to": positions.tolist(),
            }
            self._move(move, result.local)
            del result  # whose orbitals would take room in the next solve
            journal.write(self._moves)
        path = [move["at"] for move in self._moves] + [asdict(geometry)] * result.converged
        notes = [f"Resumed the relaxation at geometry {resumed + 1}."] if resumed else []
        return replace(
            result,
            details=result.details | {"relaxation": path},
            notes=result.notes + notes,
            verify_seconds=verify_seconds,
        )

    def _move(self, move: dict[str, Any], V: Array | None) -> None:
        self._moves.append(move)
        self._optimiser.atoms.positions = move["to"]
        self.molecule = self.molecule.moved(self._optimiser.atoms, V)

    def _solve(self, options: Options, journal: Journal, started: float) -> tuple[Result, Geometry]:
        molecule, number, began = self.molecule, len(self._moves) + 1, time.perf_counter()
        options = replace(options, checkpoint=journal.folder_of(number))
        if number > 1:
            options = replace(options, initial=None, starts=1)
        verified = options.verify and not molecule.warm
        result = compute(molecule, replace(options, verify=verified), started)
        inner = sum(step.inner for step in result.history)
        is_last = result.converged and _largest(result.forces) <= self.force_tol
        if is_last and options.verify and not verified:
            again = compute(molecule, replace(options, initial=result, checkpoint=None), started)
            result = replace(again, history=result.history + again.history)
        seconds = molecule.comm.bcast(time.perf_counter() - began)
        force = _largest(result.forces) if result.converged else np.nan
        return result, Geometry(number, result.energy, force, inner, seconds)


def _largest(forces: Array) -> float:
    return float(np.linalg.norm(forces, axis=1).max())


class _Optimiser:
    """BFGS, a step at a time. Its state follows from the forces that it has been given."""

    def __init__(self, molecule: Molecule) -> None:
        from ase.optimize import BFGS

        self.comm, self.atoms = molecule.comm, molecule.structure.as_atoms()
        self._give(np.zeros((len(self.atoms), 3)))  # some releases ask for an energy at once
        self._bfgs = BFGS(self.atoms, logfile=None)

    def _give(self, forces: Array) -> None:
        from ase.calculators.singlepoint import SinglePointCalculator

        forces = forces * HARTREE_IN_EV / BOHR_IN_ANGSTROM
        self.atoms.calc = SinglePointCalculator(self.atoms, energy=0.0, forces=forces)

    def step(self, forces: Array) -> Array:
        """The next positions, in ångström: rank 0's, on every rank."""
        self._give(forces)
        self._bfgs.step()
        return self.comm.bcast(self.atoms.get_positions())
