"""A Hartree–Fock or Kohn–Sham object of PySCF as a problem.

V holds the occupied orbitals, the overlap matrix is its mass, and H(V) is the Fock matrix of the
density VVᵀ times the occupation. An unrestricted object has a part for each spin. Every rank builds
the whole matrices, and keeps its own rows.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from ..evaluation import Evaluation
from ..linalg.blocks import Block, symmetric
from ..operands import Rows
from ..problem import Problem
from ..runtime.errors import InputError, InstallationError
from ..runtime.parallel import Array, Comm, agreed

try:
    from pyscf import lib, scf
except ImportError as error:
    raise InstallationError(f"cannot import PySCF ({error}): pip install pyscf") from None

# The response function is compared with a difference of Fock matrices over this step, whose own
# error is about as large. A solvent that it leaves out is far above the limit.
TEST_STEP, MISMATCH = 1e-6, 1e-4


class MeanField(Problem):
    default_tol = 1e-6  # PySCF's own default asks for about as much
    default_diis = 8

    def __init__(self, mf: Any, comm: Comm | None = None) -> None:
        self.mf, self._threads = mf, lib.num_threads()
        self.restricted = _is_restricted(mf)
        self.occupation = 2.0 if self.restricted else 1.0
        self.energy_scale = 2 * self.occupation
        self.electrons = [mf.mol.nelectron // 2] if self.restricted else list(mf.nelec)
        mf.build()
        self.overlap, self._core = mf.get_ovlp(), mf.get_hcore()
        if np.iscomplexobj(self._core) or np.iscomplexobj(mf.mo_coeff):
            raise InputError("the PySCF object is complex; only real orbitals are supported")
        n, k = len(self.overlap), self.electrons[0] if self.restricted else tuple(self.electrons)
        if not 0 < max(self.electrons) < n:
            raise InputError(
                f"there is nothing to solve for {max(self.electrons)} occupied orbitals in a basis "
                f"of {n} functions"
            )
        super().__init__(n, k, mass=self.overlap, comm=comm)
        self.response_is_exact: bool | None = None  # until a derivative is first wanted
        self.final_fock: list[Array] = []  # at the V that a solve returns

    def evaluate(self, V: Block) -> Evaluation:
        return MeanFieldAt(self, self.by_spin(self.layout.gather(V.local)))

    def start(self, seed: int) -> Array:
        """The orbitals that the object has, or else those of its initial guess."""
        mf = self.mf
        if mf.mo_coeff is not None and mf.mo_occ is not None:
            pairs = zip(self._listed(mf.mo_coeff), self._listed(mf.mo_occ), strict=True)
            orbitals = [C[:, occupied > 0] for C, occupied in pairs]
            if [C.shape for C in orbitals] == [(self.n, count) for count in self.electrons]:
                return agreed(self.comm, lambda: np.hstack(orbitals))[self.rows]
        self._internals.counts.evaluations += 1
        fock = self.fock(self.threaded(mf.get_init_guess, mf.mol, mf.init_guess))[0]

        def lowest() -> Array:
            pairs = zip(fock, self.electrons, strict=True)
            return np.hstack([scipy.linalg.eigh(F, self.overlap)[1][:, :k] for F, k in pairs])

        return agreed(self.comm, lowest)[self.rows]

    def by_spin(self, X: Array) -> list[Array]:
        return np.hsplit(X, np.cumsum(self.electrons)[:-1])

    def stacked(self, spins: list[Array]) -> Array:
        """One array for each spin, as PySCF takes them."""
        return spins[0] if self.restricted else np.array(spins)

    def _listed(self, value: Any) -> list[Array]:
        return [np.asarray(each) for each in ([value] if self.restricted else value)]

    def threaded(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """Call PySCF with the threads that it had before the solve, if there is only one rank."""
        with lib.with_omp_threads(self._threads if self.comm.size == 1 else None):
            return function(*arguments, **keywords)

    def fock(self, density: Array) -> tuple[list[Array], float]:
        """The Fock matrix of each spin, and the total energy: one build."""
        mf = self.mf
        potential = self.threaded(mf.get_veff, mf.mol, density)
        fock = mf.get_fock(self._core, self.overlap, potential, density)
        energy = mf.energy_tot(density, self._core, potential)
        return [symmetric(F) for F in self._listed(fock)], float(energy)

    def response(self, orbitals: list[Array]) -> Callable[[Array], list[Array]]:
        """The change in each Fock matrix for a change in the density: one build a call."""
        function = self.threaded(self.mf.gen_response, *self.padded(orbitals), hermi=1)
        return lambda change: self._listed(self.threaded(function, change))

    def padded(self, orbitals: list[Array]) -> tuple[Array, Array]:
        """Coefficients and occupations, with empty orbitals that make the spins equally wide."""
        widest = max(self.electrons)
        columns = [np.pad(C, ((0, 0), (0, widest - C.shape[1]))) for C in orbitals]
        filled = [self.occupation * (np.arange(widest) < count) for count in self.electrons]
        return self.stacked(columns), self.stacked(filled)


def _is_restricted(mf: Any) -> bool:
    """Refuses what is neither that nor unrestricted, with one whole occupation for all orbitals."""
    if not isinstance(mf, scf.hf.SCF):
        raise InputError(f"a mean-field object of PySCF is needed, not {type(mf).__name__}")
    if hasattr(mf.mol, "lattice_vectors"):
        raise InputError("periodic cells are not supported")
    if isinstance(mf, scf.rohf.ROHF) or not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        raise InputError(f"{type(mf).__name__} is not supported: use RHF, RKS, UHF or UKS")
    if getattr(mf, "sigma", None) or "get_occ" in vars(mf) or getattr(mf, "irrep_nelec", None):
        raise InputError("smearing, irrep_nelec and a get_occ of your own are not supported")
    if isinstance(mf, scf.hf.RHF) and mf.mol.spin:
        raise InputError(f"{type(mf).__name__} needs a closed shell: use UHF or UKS")
    return isinstance(mf, scf.hf.RHF)


class MeanFieldAt(Evaluation):
    def __init__(self, problem: MeanField, orbitals: list[Array]) -> None:
        self.problem, self.orbitals = problem, orbitals
        self.fock, self._energy = self._build(orbitals)
        self._rows = [Rows(problem.layout, F) for F in self.fock]

    def _build(self, orbitals: list[Array]) -> tuple[list[Array], float]:
        return self.problem.fock(self.problem.mf.make_rdm1(*self.problem.padded(orbitals)))

    def part(self, index: int) -> Evaluation:
        return self._rows[index]

    def offers(self, name: str) -> bool:
        if name in ("derivative", "adjoint"):
            if self.problem.response_is_exact is None:
                self.problem.response_is_exact = self._test_response()
            return self.problem.response_is_exact
        return name != "apply" and super().offers(name)  # with parts, each has its own

    def apply(self, X: Block, Y: Block) -> None:
        self._rows[0].apply(X, Y)

    def matrix(self) -> Any:
        return self._rows[0].matrix()

    def energy(self) -> float:
        return self._energy

    def details(self) -> dict[str, Any]:
        problem, notes = self.problem, []
        problem.final_fock = self.fock
        if problem.response_is_exact is False:
            notes.append("PySCF's response function is not exact here, so differences replaced it.")
        if problem.mf.mol.symmetry:
            notes.append("The point group was not imposed, and the orbitals need not follow it.")
        return {"notes": notes}

    def derivative(self, E: Block, Y: Block) -> None:
        layout = self.problem.layout
        Y.local[:] = self._derivative(layout.gather(E.local))[layout.rows]

    def adjoint(self, W: Block, Y: Block) -> None:
        self.derivative(W, Y)

    @cached_property
    def _response(self) -> Callable[[Array], list[Array]]:
        return self.problem.response(self.orbitals)

    def _derivative(self, E: Array) -> Array:
        """PySCF drops integrals by the absolute size of a density, so it gets one of size 1."""
        problem, size = self.problem, float(np.abs(E).max()) or 1.0
        pairs = zip(problem.by_spin(E / size), self.orbitals, strict=True)
        change = [2 * problem.occupation * symmetric(X @ V.T) for X, V in pairs]
        return size * self._on_orbitals(self._response(problem.stacked(change)))

    def _on_orbitals(self, matrices: list[Array]) -> Array:
        return np.hstack([A @ V for A, V in zip(matrices, self.orbitals, strict=True)])

    def _test_response(self) -> bool:
        """PySCF's leaves out a solvent, and may use a coarser grid. Differences then replace it."""
        problem = self.problem
        problem._internals.counts.evaluations += 1
        problem._internals.counts.derivatives += 1
        E = np.random.default_rng(0).standard_normal((problem.n, problem.k))
        E /= np.sqrt(np.vdot(E, problem.overlap @ E) / problem.k)
        moved = self._build(problem.by_spin(np.hstack(self.orbitals) + TEST_STEP * E))[0]
        expected = (self._on_orbitals(moved) - self._on_orbitals(self.fock)) / TEST_STEP
        try:
            error = np.linalg.norm(self._derivative(E) - expected)
        except NotImplementedError:
            return False
        return agreed(problem.comm, lambda: bool(error <= MISMATCH * np.linalg.norm(expected)))
