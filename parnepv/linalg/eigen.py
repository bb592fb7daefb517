"""A block of lowest eigenpairs of a symmetric operator or pencil, by SLEPc's LOBPCG.

It keeps all copies of a repeated eigenvalue, where Krylov–Schur and Davidson drop some.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.backend import SLEPc
from ..runtime.parallel import agreed
from . import dense
from .blocks import Block, Layout, Operator, axpy, symmetric
from .cg import meets_negative_curvature
from .eps import Eigenpairs, EigensolverError, create, on_columns, solve_for
from .shell import Shells

RETRIES = 3
ANYTHING = 1e100  # a tolerance that every pair meets


def is_small(n: int, columns: int) -> bool:
    return n <= max(dense.SMALL, 6 * columns)  # LOBPCG needs five blocks of room


def lowest_pairs(
    layout: Layout,
    A: Operator,
    B: Operator | None,
    K: Operator,
    start: Block,
    wanted: int,
    *,
    tol: float,
    prefix: str,
    min_iter: int = 0,
    max_iter: int = 200,
    poll: Callable[[], None] = lambda: None,
) -> Eigenpairs:
    """The ``wanted`` lowest finite pairs of A x = λ B x, with ‖A x − λ B x‖ ≤ tol ‖x‖.

    Further columns of ``start`` are guards, which come back improved but not converged. K gets the
    trailing columns that are still active. B may be singular.
    """
    columns = start.local.shape[1]
    if is_small(layout.n, columns):
        return _small_pairs(layout, A, B, columns, wanted, prefix)

    def solve(A: Operator, B: Operator | None, tol: float) -> Eigenpairs:
        """LOBPCG breaks down when its basis becomes dependent. At once, that comes from a start
        with exact eigenvectors, which noise cures; later from round-off, so stop short of it."""
        X, limits = start, _Limits(wanted, min_iter, max_iter, poll)
        for attempt in range(RETRIES):
            with suppress(EigensolverError):
                return _lobpcg(layout, _watched(layout, A), B, K, X, tol, prefix, limits)
            if limits.reached > 3:
                limits = _Limits(wanted, 0, limits.reached - 2, poll)
            else:
                X, limits = (
                    layout.random(columns, attempt),
                    _Limits(wanted, min_iter, max_iter, poll),
                )
                X.local[:] = start.local + 1e-3 * X.local
        return _lobpcg(layout, _watched(layout, A), B, K, X, tol, prefix, limits)

    if B is None:
        return solve(A, None, tol)
    # B x = μ (A − σB) x, with σ below the spectrum, is definite whatever the rank of B.
    sigma = _below_spectrum(layout, A, B, K, start, prefix, poll)
    definite = shifted(layout, A, B, sigma)
    size = np.diag(layout.gram(start, layout.image(definite, start)))[:wanted]
    mu = np.diag(layout.gram(start, layout.image(B, start)))[:wanted] / size
    pairs = solve(negated(B), definite, tol * max(np.min(mu / np.sqrt(size)), 1e-300))
    if pairs.values[wanted - 1] >= 1e-12 * pairs.values[0]:
        raise EigensolverError(f"the pencil has fewer than {wanted} finite eigenvalues")
    values = sigma - 1 / np.minimum(pairs.values, -1e-300)
    return Eigenpairs(values, pairs.vectors, pairs.iterations, pairs.converged)


def negated(A: Operator) -> Operator:
    def apply(X: Block, Y: Block) -> None:
        A(X, Y)
        np.negative(Y.local, out=Y.local)

    return apply


def shifted(layout: Layout, A: Operator, B: Operator, sigma: float) -> Operator:
    """A − σB."""

    def apply(X: Block, Y: Block) -> None:
        with layout.scratch(X.local.shape[1]) as (BX,):
            A(X, Y)
            B(X, BX)
            axpy(Y, -sigma, BX)

    return apply


def _watched(layout: Layout, A: Operator) -> Operator:
    """A, raising on NaN, which SLEPc would take for a breakdown."""

    def apply(X: Block, Y: Block) -> None:
        A(X, Y)
        layout.require_finite(Y.flat)

    return apply


def _below_spectrum(
    layout: Layout,
    A: Operator,
    B: Operator,
    K: Operator,
    start: Block,
    prefix: str,
    poll: Callable[[], None],
) -> float:
    """A σ for which A − σB is positive definite."""
    a, b = (symmetric(layout.gram(start, layout.image(C, start))) for C in (A, B))
    ritz = agreed(layout.comm, lambda: dense.lowest_of_pencil(a, b, len(a), prefix)[0])
    if len(ritz):
        margin = max(np.median(ritz) - ritz[0], 0.1 * abs(ritz[0])) or 1.0
        for attempt in range(12):
            sigma = float(min(ritz[0], 0.0) - margin * 4**attempt)
            if not meets_negative_curvature(layout, shifted(layout, A, B, sigma), K, poll):
                return sigma
    raise EigensolverError(
        "no shift makes the pencil definite: G must be positive semidefinite, and on its null "
        "space H must be positive for the smallest eigenvalues and negative for the largest"
    )


def _small_pairs(
    layout: Layout, A: Operator, B: Operator | None, columns: int, wanted: int, prefix: str
) -> Eigenpairs:
    a, b = dense.tabulate(layout, A), B and dense.tabulate(layout, B)
    try:
        values, X = agreed(layout.comm, lambda: dense.lowest_of_pencil(a, b, columns, prefix))
    except np.linalg.LinAlgError as error:
        raise EigensolverError(str(error)) from None
    if len(values) < wanted:
        raise EigensolverError(f"the pencil has fewer than {wanted} finite eigenvalues")
    return Eigenpairs(values, layout.holding(X[layout.rows]), 1)


@dataclass
class _Limits:
    """When to stop. SLEPc returns converged pairs alone, so the tolerance is lifted at the end."""

    wanted: int
    min_iter: int
    max_iter: int
    poll: Callable[[], None]
    converged: bool = False
    lifted: bool = False
    reached: int = 0

    def test(
        self, eps: Any, iteration: int, max_it: int, found: int, nev: int, shells: Shells
    ) -> int:
        reasons = SLEPc.EPS.ConvergedReason
        self.reached = iteration
        self.converged |= found >= self.wanted and not self.lifted
        if found >= nev:
            return reasons.CONVERGED_TOL
        if not shells.attempt(self.poll) or iteration > max_it + 5:
            return reasons.CONVERGED_USER
        if iteration >= (self.min_iter if self.converged else max_it):
            eps.setTolerances(ANYTHING, max_it)
            self.lifted = True
        return reasons.CONVERGED_ITERATING


def _lobpcg(
    layout: Layout,
    A: Operator,
    B: Operator | None,
    K: Operator,
    start: Block,
    tol: float,
    prefix: str,
    limits: _Limits,
) -> Eigenpairs:
    columns = start.local.shape[1]
    with Shells(layout.comm, layout.size) as shells:
        matrices = [shells.matrix(on_columns(layout, C)) for C in (A, B) if C is not None]
        eps = create(shells, SLEPc.EPS.Type.LOBPCG, matrices, on_columns(layout, K), prefix)
        eps.setDimensions(columns)
        eps.setLOBPCGBlockSize(columns)
        eps.setLOBPCGRestart(1.0)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        eps.setTolerances(tol, limits.max_iter)
        eps.setStoppingTest(limits.test, (shells,))
        eps.setInitialSpace([shells.vector(column) for column in start.local.T])
        solve_for(eps, columns)
        X = layout.block(columns)
        values = [eps.getEigenpair(j, shells.vector(x)).real for j, x in enumerate(X.local.T)]
        return Eigenpairs(np.array(values), X, eps.getIterationNumber(), limits.converged)
