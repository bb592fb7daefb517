"""Solve and verify a mean-field object of PySCF in one line."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from .result import Result
from .runtime.parallel import Array, Comm, agreed
from .solver import solve


def solve_pyscf(mf: Any, *, comm: Comm | None = None, **options: Any) -> Result:
    """Do what ``mf.kernel()`` does, but go on to a stable solution and say whether it is one.

    ``mf`` is an RHF, RKS, UHF or UKS object, and the keywords are those of ``solve``. The orbitals,
    their energies and occupations, ``e_tot`` and ``converged`` are written back to it.
    """
    from .models.mean_field import MeanField  # which needs PySCF

    problem = MeanField(mf, comm)
    result = solve(problem, **options)
    pairs = zip(problem.final_fock, problem.by_spin(result.gather()), strict=True)
    spins = agreed(problem.comm, lambda: [_canonical(F, problem.overlap, V) for F, V in pairs])
    mf.mo_energy = problem.stacked([energies for energies, _ in spins])
    mf.mo_coeff = problem.stacked([orbitals for _, orbitals in spins])
    filled = [problem.occupation * (np.arange(problem.n) < count) for count in problem.electrons]
    mf.mo_occ, mf.e_tot, mf.converged = problem.stacked(filled), result.energy, result.converged
    if mf.chkfile and problem.comm.size == 1:
        mf.dump_chk(vars(mf))
    return result


def _canonical(F: Array, S: Array, V: Array) -> tuple[Array, Array]:
    """The levels and the orbitals of F within span V, and then outside it."""
    L = np.linalg.cholesky(S)
    basis = scipy.linalg.solve_triangular(L.T, np.linalg.qr(L.T @ V, "complete")[0])
    spaces = np.hsplit(basis, [V.shape[1]])
    pairs = [np.linalg.eigh(C.T @ F @ C) for C in spaces]
    orbitals = [C @ U for C, (_, U) in zip(spaces, pairs, strict=True)]
    return np.concatenate([levels for levels, _ in pairs]), np.hstack(orbitals)
