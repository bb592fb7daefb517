"""PETSc matrices: building them from local rows, and applying them to blocks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..runtime.backend import PETSc
from ..runtime.errors import InputError
from ..runtime.parallel import Array
from .blocks import Block, Layout

Mat: TypeAlias = Any


def is_assembled(A: Mat | None) -> bool:
    return A is not None and A.getType().endswith(("aij", "dense"))


def as_general(A: Mat) -> Mat:
    """A in a format that gives all entries of a row, and that multigrid takes."""
    if A.getType() in ("seqaij", "mpiaij", "seqdense", "mpidense"):
        return A
    return A.convert("aij", PETSc.Mat())


def from_csr(layout: Layout, indptr: Array, indices: Array, values: Array) -> Mat:
    """The square matrix with these local rows, whose columns are sorted. It keeps the arrays."""
    sizes, (first, last) = (layout.size, layout.n), (layout.rows.start, layout.rows.stop)
    indptr, indices = np.asarray(indptr, PETSc.IntType), np.asarray(indices, PETSc.IntType)
    csr: Any = indptr, indices, values
    if layout.comm.size > 1:  # PETSc holds the columns of other ranks apart
        near = (first <= indices) & (indices < last)
        far = np.flatnonzero(~near)
        far_indptr = np.searchsorted(far, indptr).astype(indptr.dtype)
        own = indices[near]
        own -= first
        csr = (indptr - far_indptr, own, values[near]), (far_indptr, indices[far], values[far])
    A = PETSc.Mat().createAIJWithArrays((sizes, sizes), csr, comm=layout.comm)
    A.assemble()
    return A


def from_rows(layout: Layout, rows: Any) -> Mat:
    """The square matrix with these local rows, dense or sparse. Its whole diagonal is stored."""
    if not sp.issparse(rows):
        sizes = (layout.size, layout.n)
        A = PETSc.Mat().createDense((sizes, sizes), comm=layout.comm)
        A.setUp()
        A.getDenseArray()[:] = rows
        A.assemble()
        return A
    entries, mine = rows.tocoo(), np.arange(layout.size)
    places = np.r_[entries.row, mine], np.r_[entries.col, mine + layout.rows.start]
    csr = sp.csr_matrix((np.r_[entries.data, np.zeros(layout.size)], places), shape=rows.shape)
    csr.sum_duplicates()
    return from_csr(layout, csr.indptr, csr.indices, csr.data)


@contextmanager
def as_vector(A: Mat, values: Array) -> Iterator[Any]:
    """Lend a PETSc vector that shares memory with these local rows of a column."""
    vector = PETSc.Vec().createWithArray(values, (len(values), A.getSize()[0]), comm=A.comm)
    yield vector
    vector.destroy()


def diagonal(A: Mat) -> Array:
    values = np.empty(A.getLocalSize()[0])
    with as_vector(A, values) as vector:
        A.getDiagonal(vector)
    return values


def set_diagonal(A: Mat, values: Array) -> None:
    with as_vector(A, values) as vector:
        A.setDiagonal(vector)


def gershgorin(layout: Layout, A: Mat, sign: float) -> float:
    """A lower bound on the eigenvalues of sign × A."""
    if A.getType().endswith("dense"):
        sums = np.abs(A.getDenseArray()).sum(axis=1)
    else:
        indptr, _, values = A.getValuesCSR()
        sums = np.bincount(
            np.repeat(np.arange(layout.size), np.diff(indptr)), np.abs(values), layout.size
        )
    d = diagonal(A)
    return -layout.max(sums - np.abs(d) - sign * d)


def multiply(A: Mat | None, X: Block, Y: Block, name: str = "A") -> None:
    """Y = A X."""
    if not isinstance(A, PETSc.Mat):
        raise InputError(f"an Evaluation needs {name} as a PETSc matrix, not {type(A).__name__}")
    sizes, columns = X.getSizes()
    if A.getSizes() != (sizes, sizes):
        raise InputError(
            f"{name} has the (local, global) sizes {A.getSizes()}, where {sizes} are expected"
        )
    if columns > 1 and _has_short_rows(A):
        X.setMatMultMethod(X.MatMultType.MAT)
        X.matMult(A, Y)
        return
    for j in range(columns):
        x, y = X.getColumn(j), Y.getColumn(j)
        try:
            A.mult(x, y)
        finally:
            X.restoreColumn(j, x)
            Y.restoreColumn(j, y)


def _has_short_rows(A: Mat) -> bool:
    """Whether one sparse-dense product will beat a product for each column. Collective.

    Measured, it gains 40% with seven entries a row, and loses as much with 25.
    """
    if A.getAttr("short_rows") is None:
        sparse = A.getType() in ("seqaij", "mpiaij")
        entries = A.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] if sparse else np.inf
        A.setAttr("short_rows", entries <= 15 * A.getSize()[0])
    return A.getAttr("short_rows")


def require_symmetric(layout: Layout, A: Mat, name: str) -> None:
    X = layout.random(2, 0)
    AX = layout.image(lambda X, Y: multiply(A, X, Y), X)
    if asymmetry(layout, X, AX) > 1e-10:
        raise InputError(f"{name} is not symmetric")


def asymmetry(layout: Layout, X: Block, AX: Block) -> float:
    """An estimate of ‖A − Aᵀ‖ / ‖A‖ from the image of a block of noise."""
    S = layout.gram(X, AX)
    return float(np.linalg.norm(S - S.T) * np.sqrt(layout.n) / (layout.norm(AX) or 1.0))
