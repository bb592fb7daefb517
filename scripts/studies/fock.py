"""Fock and response builds for Hartree–Fock in a Gaussian basis, against PySCF's own solvers."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
from verdicts import verdict

from parnepv import Problem, Result, solve, solve_pyscf

TOL = 1e-6
_RING = [(np.cos(a), np.sin(a), 0.0) for a in np.arange(6) * np.pi / 3]
BENZENE = [(name, r * np.array(at)) for name, r in (("C", 1.396), ("H", 2.479)) for at in _RING]
MOLECULES: dict[str, dict[str, Any]] = {
    "water": {"atom": "O 0 0 0; H 0 .757 .587; H 0 -.757 .587", "basis": "cc-pvdz"},
    "benzene": {"atom": BENZENE, "basis": "6-31g"},
    "N2": {"atom": "N 0 0 0; N 0 0 2.2", "basis": "cc-pvdz"},
    "Cr2": {"atom": "Cr 0 0 0; Cr 0 0 1.68", "basis": "3-21g"},
    "O2": {"atom": "O 0 0 0; O 0 0 1.208", "basis": "6-31g", "spin": 2},
}


def counted(name: str) -> tuple[Any, list[int]]:
    """A Hartree–Fock object, and a list that gets an entry for each density that it contracts."""
    from pyscf import gto, scf

    mf, builds = scf.HF(gto.M(**MOLECULES[name], verbose=0)), []
    get_jk, spins = mf.get_jk, 2 if mf.mol.spin else 1

    def counting(mol: Any, dm: Any, *arguments: Any, **keywords: Any) -> Any:
        builds.extend([1] * (np.size(dm) // mf.mol.nao**2 // spins))
        return get_jk(mol, dm, *arguments, **keywords)

    mf.get_jk, mf.conv_tol, mf.conv_tol_grad = counting, 1e-10, 2 * TOL  # its gradient is 2 R
    return mf, builds


def by_diis(mf: Any) -> None:
    mf.kernel()


def by_second_order(mf: Any) -> None:
    """With the stability loop: it starts again along each instability."""
    solver = mf.newton()
    solver.kernel()
    while not (found := solver.stability(return_status=True))[2]:
        solver.kernel(found[0], solver.mo_occ)
    mf.e_tot = solver.e_tot


def bare(mf: Any, **options: Any) -> Result:
    """A closed shell as H(V) alone, from the same guess."""
    h, S, k = mf.get_hcore(), mf.get_ovlp(), mf.mol.nelectron // 2
    start = scipy.linalg.eigh(h + mf.get_veff(mf.mol, mf.get_init_guess()), S)[1][:, :k]
    problem = Problem.from_function(
        lambda V: h + mf.get_veff(mf.mol, 2 * V @ V.T), len(S), k, mass=S
    )
    return solve(problem, initial=start, tol=TOL, **options)


# PySCF's builds with DIIS, and with second-order SCF and the stability loop, in another
# measurement. The benchmark compares with these or with its own, if fewer.
FEWEST = {"water": (12, 36), "benzene": (10, 43), "N2": (10, 71)}


def builds_of(name: str, way: Any, **options: Any) -> int:
    mf, builds = counted(name)
    result = way(mf, **options)
    assert result is None or (result.converged and (result.stable or options))
    return len(builds)


def fock_builds(scale: int) -> None:
    """Hartree-Fock from PySCF's guess to a residual of 1e-6: Fock and response builds"""
    for name in ("water", "benzene", "N2") if scale == 1 else ("water",):
        diis, second_order = builds_of(name, by_diis), builds_of(name, by_second_order)
        print(f"  {name}: PySCF's DIIS {diis}, its second-order SCF and stability {second_order}")
        diis, second_order = map(min, (diis, second_order), FEWEST[name])
        for label, way, most in (("solve_pyscf", solve_pyscf, 1.5), ("H(V) alone", bare, 2.5)):
            count = builds_of(name, way)
            verdict(f"{label}, {count} / second-order SCF", count / second_order, "<=", most)
            if name != "N2":  # where DIIS stops at a saddle
                count = builds_of(name, way, check=False, verify=False)
                verdict(f"{label}, unchecked, {count} / DIIS", count / diis, "<=", 2)
