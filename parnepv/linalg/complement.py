"""The lowest eigenvalue of a symmetric operator outside a subspace, to compare with a bound.

A small residual shows only that a value is near some eigenvalue, and noise holds just 1/√N of the
lowest mode. So CG first solves (A − bound) X = noise. While it meets no negative curvature, its
residual keeps all that the noise has of any mode below the bound; once that residual is well under
1/√N, there is no such mode. Either way X is rich in the lowest modes, and an eigensolver goes on
from it: SLEPc's RQCG, or ours if the blocks are in single precision.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .blocks import Block, Layout, Operator, add_product, axpy, identity
from .cg import UNBOUNDED, Descent, truncated_cg
from .eps import Eigenpairs, EigensolverError
from .mode import lowest_mode
from .rayleigh import lowest_by_descent
from .single import SingleLayout

MAX_ITER = 3000
UNBOUNDED_SINGLE = 1e14  # a radius whose square single precision can hold
EARLY = 6  # iterations, too few to have amplified a mode that the noise happens to lack

# The tolerances by the number of unknowns: digits that a verdict does not need are cheap only in
# small problems. CG's is in units of 1/√N, and RQCG's relative to the distance from the bound.
CG_TOL = (1e4, 2.5e5), (0.01, 0.3)
RTOL = (1e4, 1e5, 2e6), (0.005, 0.02, 0.6)


@dataclass
class Complement:
    """A, with the preconditioner K, on blocks of ``columns`` that are orthogonal to ``normal``."""

    layout: Layout
    normal: Block
    columns: int
    A: Operator
    K: Operator
    exact: bool = True  # finite differences leave too much noise for a tolerance below 2%
    loosest: float = 1.0  # of the eigensolver's tolerances, for a value that should be sharp

    @property
    def _in_single(self) -> bool:
        return isinstance(self.layout, SingleLayout)

    def lowest(
        self, bound: float, prefix: str, seed: int, poll: Callable[[], None]
    ) -> tuple[float, Block]:
        layout, size = self.layout, self.layout.n * self.columns
        tol = np.interp(size, *CG_TOL) / math.sqrt(layout.n)
        start, found = self._solve_for_noise(bound, tol, seed, poll)
        layout.reclaim()
        with layout.scratch(self.columns, 2) as (W, _):  # both are kept for the eigensolver
            W.local[:] = start.local / (layout.norm(start) or 1.0)
            if found.on_boundary:
                start.local[:] = W.local
            else:
                self._precondition(W, start)
                start.local[:] /= layout.norm(start)
        limits = 0.0 if self.exact else 0.02, 0.2 if found.on_boundary else 1.0
        rtol = min(float(np.clip(np.interp(size, *RTOL), *limits)), self.loosest)
        mode = self._refined(start, bound, rtol, prefix, poll)
        if mode.values[0] > 0 and found.iterations >= MAX_ITER:
            raise EigensolverError(f"CG ran out of iterations after {MAX_ITER}")
        self._project(mode.vectors)
        return float(mode.values[0] + bound), mode.vectors

    def _refined(
        self, start: Block, bound: float, rtol: float, prefix: str, poll: Callable[[], None]
    ) -> Eigenpairs:
        layout, K = self.layout, self._precondition
        if self._in_single:
            A = self._shifted(bound)
            return lowest_by_descent(layout, A, K, self._project, start, rtol=rtol, poll=poll)
        A = self._lifted(bound)
        return lowest_mode(
            layout, A, K, start, rtol=rtol, prefix=prefix, max_iter=MAX_ITER, poll=poll
        )

    def _project(self, X: Block) -> None:
        self.layout.project(X, self.normal)

    def _precondition(self, R: Block, Z: Block) -> None:
        self.K(R, Z)
        self._project(Z)

    def _shifted(self, bound: float) -> Operator:
        def apply(E: Block, Y: Block) -> None:
            self.A(E, Y)
            axpy(Y, -bound, E)

        return apply

    def _solve_for_noise(
        self, bound: float, tol: float, seed: int, poll: Callable[[], None]
    ) -> tuple[Block, Descent]:
        """The solution, or a direction of negative curvature. An indefinite K is given up."""
        noise, X = self.layout.random(self.columns, seed, 4), self.layout.block(self.columns)
        self._project(noise)
        while True:
            found = truncated_cg(
                self.layout,
                self._shifted(bound),
                noise,
                X,
                sign=1.0,
                project=self._project,
                K=self.K,
                radius=UNBOUNDED_SINGLE if self._in_single else UNBOUNDED,
                tol=tol,
                max_iter=MAX_ITER,
                poll=poll,
                early=EARLY,
            )
            if found.definite or self.K is identity:
                return X, found
            self.K = identity

    def _lifted(self, bound: float) -> Operator:
        """A − bound on all blocks, with span ``normal`` above the first one's Rayleigh quotient."""
        layout, normal, shifted, height = self.layout, self.normal, self._shifted(bound), 0.0

        def apply(E: Block, Y: Block) -> None:
            nonlocal height
            inside = layout.gram(normal, E)
            if np.abs(inside).max() > 1e-12:  # seldom, since the preconditioner projects
                add_product(E, normal, -inside)
            shifted(E, Y)
            height = height or 2 * layout.norm(Y) / layout.norm(E)
            add_product(Y, normal, height * inside - layout.gram(normal, Y))

        return apply
