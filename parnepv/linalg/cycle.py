"""A V-cycle on whole blocks, with the levels that PETSc's multigrid has built.

PETSc applies its cycle to one column at a time, and so reads every matrix once for each. Here each
level is scaled by the roots of Jacobi's weights. A step of Jacobi then leaves the residual U B with
U = I − A, and a cycle is two products with U, the coarser levels, and two sums.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..runtime.backend import PETSc
from ..runtime.parallel import Array, agreed
from .blocks import Block, Layout, Operator, axpy
from .geometry import Tangent, WeightedGeometry
from .matrices import Mat, diagonal, from_csr, multiply_at_once, row_sums, scale
from .operators import negated, shifted
from .sweeps import swept

COARSEST = 800  # rows, at most, of the level that is inverted as a dense matrix
# Jacobi's weight, over a row's absolute sum. Below 2 the cycle is positive definite for every A.
DAMPING = 1.8
ROWS_A_MODE, ROWS_A_SWEEP = 2, 4  # at least, of a coarse space
SWEEPS = 4  # of LOBPCG, on a level in between


@dataclass
class _Level:
    layout: Layout
    below: Layout
    U: Mat
    prolong: Mat
    restrict: Mat


class Cycle:
    """It is positive definite, whatever the matrix and its levels are."""

    def __init__(self, layout: Layout, matrices: list[Mat], interpolations: list[Mat]) -> None:
        """From the finest level down. Raises LinAlgError if the coarsest is not definite."""
        sizes = ((A.getSize()[0], A.getLocalSize()[0]) for A in matrices[1:])
        layouts = [layout, *(Layout(layout.comm, *size) for size in sizes)]
        roots = [np.sqrt(DAMPING / row_sums(*each)) for each in zip(layouts, matrices, strict=True)]
        self._scales, self._coarsest = roots[0][:, None], layouts[-1]
        self._levels: list[_Level] = []
        for i, P in enumerate(interpolations):
            U, P = matrices[i].copy(), P.copy()
            scale(U, -roots[i], roots[i])
            U.shift(1.0)
            scale(P, 1 / roots[i], roots[i + 1])
            self._levels.append(_Level(layouts[i], layouts[i + 1], U, P, P.transpose(PETSc.Mat())))
        last, A = self._coarsest, matrices[-1].copy()
        scale(A, roots[-1], roots[-1])
        self._matrix = _whole(last, A)
        self._inverse = agreed(last.comm, lambda: _inverse(self._matrix))[last.rows]

    @staticmethod
    def of(layout: Layout, pc: Any) -> Cycle | None:
        """None unless the PC is multigrid, and has come down to a level that is small enough."""
        if pc.getType() != PETSc.PC.Type.GAMG:
            return None
        pc.setUp()
        matrices, interpolations = [pc.getOperators()[1]], []
        for number in range(pc.getMGLevels() - 1, 0, -1):
            interpolations.append(pc.getMGInterpolation(number))
            matrices.append(pc.getMGSmoother(number - 1).getOperators()[1])
            if matrices[-1].getSize()[0] <= COARSEST:
                try:
                    return Cycle(layout, matrices, interpolations)
                except np.linalg.LinAlgError:
                    break
        return None

    def rescale(self, scales: Array) -> None:
        """Let it stand for the matrix that gives A if its rows and columns are so scaled."""
        self._scales = self._scales * scales[:, None]

    def __call__(self, R: Block, Z: Block) -> None:
        """Z ≈ A⁻¹R. The blocks may be complex, if A acts on their interleaved rows."""
        with self._levels[0].layout.scratch(R.local.shape[1], 2) as (B, X):
            np.multiply(R.reals, self._scales, out=B.local)
            self._from(0, B, X)
            np.multiply(X.local, self._scales, out=Z.reals)

    def _from(self, depth: int, B: Block, X: Block) -> None:
        if depth == len(self._levels):
            X.local[:] = self._inverse @ self._coarsest.gather(B.local)
            return
        level, columns = self._levels[depth], B.local.shape[1]
        with level.layout.scratch(columns) as (W,), level.below.scratch(columns, 2) as (b, x):
            multiply_at_once(level.U, B, W)
            multiply_at_once(level.restrict, W, b)
            self._from(depth + 1, b, x)
            multiply_at_once(level.prolong, x, W)
            axpy(W, 1.0, B)
            multiply_at_once(level.U, W, X)
            axpy(X, 1.0, B)

    def lowest_modes(self, masses: Array, count: int, poll: Callable[[], None]) -> Block:
        """Rough, lowest eigenvectors of A x = λ Diag(masses) x, from the coarser levels alone.

        The coarsest is solved exactly. If it has too few rows for so many, smooth noise joins them
        on the first level that has enough. Raises LinAlgError.
        """
        fine, last = self._levels[0].layout, self._coarsest
        rows = np.arange(fine.size + 1)
        M = [from_csr(fine, rows, rows[:-1] + fine.rows.start, masses * self._scales[:, 0] ** 2)]
        for level in self._levels:
            M.append(level.restrict.matMult(M[-1].matMult(level.prolong)))
        mass, known = _whole(last, M[-1]), min(count, max(last.n // ROWS_A_MODE, 1))
        X = last.holding(agreed(last.comm, lambda: _modes(self._matrix, mass, known))[last.rows])
        for depth, level in reversed(list(enumerate(self._levels))):
            layout, K = level.layout, partial(self._from, depth)
            for A in (level.prolong, level.U):
                X = layout.image(partial(multiply_at_once, A), X)
            missing = count - X.local.shape[1]
            if missing and (not depth or layout.n >= ROWS_A_SWEEP * count):
                smooth = layout.image(K, layout.random(missing, 0, 23))
                X = layout.holding(np.hstack([X.local, smooth.local]))
                if depth:
                    X = _swept(level, M[depth], K, X, poll)
        X.local[:] *= self._scales
        return X


def _swept(level: _Level, M: Mat, K: Operator, X: Block, poll: Callable[[], None]) -> Block:
    layout = level.layout
    geometry = WeightedGeometry(layout, partial(multiply_at_once, M), diagonal(M))
    A = negated(shifted(layout, partial(multiply_at_once, level.U), None, 1.0))
    return swept(Tangent(geometry), A, K, X, SWEEPS, poll).vectors


def _whole(layout: Layout, A: Mat) -> Array:
    return layout.gather(sp.csr_matrix(A.getValuesCSR()[::-1], (layout.size, layout.n)).toarray())


def _modes(A: Array, M: Array, count: int) -> Array:
    """The lowest first. M need not be definite to round-off, so the pencil is turned round."""
    return scipy.linalg.eigh(M, A, subset_by_index=(len(A) - count, len(A) - 1))[1][:, ::-1]


def _inverse(A: Array) -> Array:
    lower = scipy.linalg.lapack.dpotri(np.linalg.cholesky(A), lower=True)[0]
    return lower + np.tril(lower, -1).T
