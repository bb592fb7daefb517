"""Move a molecule's atoms to a minimum of the energy, with ASE's BFGS."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np

from .io.units import BOHR_IN_ANGSTROM, HARTREE_IN_EV
from .models.molecule.problem import Molecule
from .options import Options
from .output.journal import Journal
from .result import Reason, Result
from .runtime.parallel import Array
from .runtime.validation import positive, whole
from .solver import compute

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

    def run(self, options: Options, started: float) -> Result:
        """The result at the last geometry. It is converged only if the forces are small too."""
        journal = Journal(options.checkpoint, self.molecule)
        moves = journal.read()
        for move in moves:
            self._optimiser.step(np.array(move["forces"]))
            self._go_to(move["to"], None)
        path = [Geometry(**move["at"]) for move in moves]
        notes = [f"Resumed the relaxation at geometry {len(moves) + 1}."] if moves else []
        verify_seconds = 0.0
        while True:
            number, began = len(moves) + 1, time.perf_counter()
            result = self._solve(_for_geometry(number, options, journal), started)
            verify_seconds += result.verify_seconds
            if not result.converged or result.reason.resumable:
                result = replace(result, converged=False)
                break
            path.append(self._geometry(number, result, began))
            self.progress(path[-1])
            if path[-1].largest_force <= self.force_tol:
                break
            if number >= self.limit:
                result = self._given_up(result)
                break
            positions = self._optimiser.step(result.forces).tolist()
            moves.append(
                {"at": asdict(path[-1]), "forces": result.forces.tolist(), "to": positions}
            )
            journal.write(moves)
            self._go_to(positions, result.local)
            del result  # whose orbitals would take room in the next solve
        details = result.details | {"relaxation": list(map(asdict, path))}
        return replace(
            result, details=details, notes=result.notes + notes, verify_seconds=verify_seconds
        )

    def _go_to(self, positions: list[list[float]], V: Array | None) -> None:
        self._optimiser.atoms.positions = positions
        self.molecule = self.molecule.moved(self._optimiser.atoms, V)

    def _solve(self, options: Options, started: float) -> Result:
        """A warm start is verified only if it proves to be the last geometry."""
        put_off = options.verify and self.molecule.warm
        first = replace(options, verify=False) if put_off else options
        result = compute(self.molecule, first, started)
        if put_off and result.converged and _largest(result.forces) <= self.force_tol:
            again = replace(options, initial=result, checkpoint=None)
            verified = compute(self.molecule, again, started)
            return replace(verified, history=result.history + verified.history)
        return result

    def _geometry(self, number: int, result: Result, began: float) -> Geometry:
        seconds = self.molecule.comm.bcast(time.perf_counter() - began)
        inner = sum(step.inner for step in result.history)
        return Geometry(number, result.energy, _largest(result.forces), inner, seconds)

    def _given_up(self, result: Result) -> Result:
        message = (
            f"the largest force is still {_largest(result.forces):.1e} Hartree/bohr at the limit "
            f"of {self.limit} geometries"
        )
        return replace(result, converged=False, reason=Reason.MAX_ITERATIONS, message=message)


def _for_geometry(number: int, options: Options, journal: Journal) -> Options:
    """The user's start, and the search from further starts, belong to the first geometry."""
    options = replace(options, checkpoint=journal.folder_of(number))
    return options if number == 1 else replace(options, initial=None, starts=1)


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
