"""Solves with an assembled positive definite matrix, through PETSc's KSP and PC."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..runtime.backend import PETSc
from ..runtime.parallel import Array
from .blocks import Block, Layout
from .matrices import Mat, as_vector, diagonal

DIRECT = 3000  # the largest n that is factorised
PRECONDITIONER_PREFIX = "precond_"


class Inverse:
    """A⁻¹ to ``rtol`` by CG, or with no ``rtol`` one application of the preconditioner.

    That is LU for a small matrix, and else algebraic multigrid (Jacobi if the matrix is dense),
    unless the PETSc options with this prefix say otherwise.
    """

    def __init__(self, A: Mat, prefix: str, rtol: float | None = None) -> None:
        self._x, self._b = A.createVecs()
        self.ksp = PETSc.KSP().create(A.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(A)
        self.ksp.setType(PETSc.KSP.Type.PREONLY if rtol is None else PETSc.KSP.Type.CG)
        self.ksp.setTolerances(rtol=rtol, atol=0.0, max_it=2000)
        large = PETSc.PC.Type.JACOBI if A.getType().endswith("dense") else PETSc.PC.Type.GAMG
        self.ksp.getPC().setType(PETSc.PC.Type.REDUNDANT if A.getSize()[0] <= DIRECT else large)
        self.ksp.setFromOptions()
        self._rtol = self.ksp.rtol

    def solve(self, b: Array, x: Array, rtol: float | None = None) -> bool:
        """Write this rank's rows of x, perhaps to a looser tolerance, and say whether it worked."""
        self.ksp.rtol = max(self._rtol, rtol or 0.0)
        self._b.array_w[:] = b  # copied, since the KSP holds on to the vectors that it last had
        self.ksp.solve(self._b, self._x)
        x[:] = self._x.array_r
        return self.ksp.getConvergedReason() > 0

    def precondition(self, R: Block, Z: Block, shifts: Array) -> None:
        """Solve for each column, whatever its shift."""
        for r, z in zip(R.local.T, Z.local.T, strict=True):
            self.solve(r, z)

    @property
    def reason(self) -> str:
        names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
        return names[self.ksp.getConvergedReason()]


def is_definite(layout: Layout, A: Mat, steps: int = 2000) -> bool:
    """Whether the symmetric A is positive definite, as far as so many steps of CG can tell.

    With a definite preconditioner and a random right side, CG cannot converge on an indefinite
    matrix without meeting negative curvature, and on a singular one its iterates blow up.
    """
    d = diagonal(A)
    if layout.max(-d) >= 0:
        return False
    b, x = layout.random(1, 0).flat * np.sqrt(d), np.zeros(layout.size)
    ksp: Any = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType(PETSc.KSP.Type.CG)
    ksp.getPC().setType(PETSc.PC.Type.JACOBI)
    ksp.setTolerances(rtol=1e-10, atol=0.0, divtol=1e10, max_it=steps)
    with as_vector(A, b) as right, as_vector(A, x) as left:
        ksp.solve(right, left)
    reason = ksp.getConvergedReason()
    ksp.destroy()
    if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
        return False
    return layout.sum(x @ b) > 1e-14 * layout.sum(x @ (d * x))
