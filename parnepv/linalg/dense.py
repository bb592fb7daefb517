"""Eigenproblems that are too small for an iterative solver."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..runtime.backend import MPI, PETSc, SLEPc
from ..runtime.parallel import Array
from .blocks import Layout, Operator, symmetric
from .shell import Shells

SMALL = 400  # the largest n for which n×n matrices are formed


def tabulate(layout: Layout, A: Operator) -> Array:
    """The symmetric matrix of an operator on columns, on every rank."""
    identity = layout.holding(np.eye(layout.size, layout.n, layout.rows.start))
    rows = layout.image(A, identity).local
    layout.require_finite(rows)
    return symmetric(layout.gather(rows))


def lowest_of_pencil(A: Array, B: Array | None, count: int, prefix: str) -> tuple[Array, Array]:
    """Up to ``count`` lowest finite eigenvalues of A x = λ B x, and their vectors.

    The null space of B is eliminated first, by its Schur complement in A.
    """
    if B is None:
        return _lowest(A, count, prefix)
    b, U = np.linalg.eigh(B)
    null = np.abs(b) <= 1e-13 * np.abs(b).max()
    N, T = U[:, null], U[:, ~null] / np.sqrt(np.abs(b[~null]))
    if null.all():
        return np.empty(0), T
    if null.any():
        T -= N @ np.linalg.lstsq(N.T @ A @ N, N.T @ A @ T, rcond=None)[0]
    reduced, signs = symmetric(T.T @ A @ T), np.sign(b[~null])
    if (signs > 0).all():
        values, Y = _lowest(reduced, count, prefix)
        return values, T @ Y
    values, Y = scipy.linalg.eig(signs[:, None] * reduced)
    order = np.argsort(values.real)[:count]
    if np.abs(values[order].imag).max() > 1e-8 * np.abs(values[order]).max():
        raise np.linalg.LinAlgError("the wanted eigenvalues of the pencil are complex")
    return values[order].real, T @ (Y[:, order].real + Y[:, order].imag)


def _lowest(A: Array, count: int, prefix: str) -> tuple[Array, Array]:
    n = len(A)
    with Shells(MPI.COMM_SELF, n) as shells:
        matrix = shells.own(PETSc.Mat().createDense((n, n), array=A.ravel(), comm=shells.comm))
        matrix.assemble()
        eps = shells.own(SLEPc.EPS().create(shells.comm))
        eps.setOptionsPrefix(prefix)
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        eps.setType(SLEPc.EPS.Type.LAPACK)
        eps.solve()
        vectors = np.empty((min(count, n), n))
        values = [eps.getEigenpair(j, shells.vector(x)).real for j, x in enumerate(vectors)]
    return np.array(values), vectors.T
