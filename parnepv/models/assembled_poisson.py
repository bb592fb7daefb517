"""Poisson's equation with the user's matrix, by multigrid CG, and no more exactly than needed."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..linalg.blocks import Layout
from ..linalg.cg import truncated_cg
from ..linalg.geometry import Geometry, Tangent
from ..linalg.matrices import Mat, multiply
from ..linalg.multigrid import MAX_ITER, Inverse
from ..runtime.errors import InputError
from ..runtime.parallel import Array

EXACT = 1e-14  # which leaves H(V) right to round-off
FOR_A_VERDICT = 1e-8  # in the kernel: CG's error enters a curvature squared
LOOSEST = 0.3  # which one iteration reaches


class AssembledPoisson:
    def __init__(self, layout: Layout, L: Mat, name: str) -> None:
        self.layout, self.L, self.name = layout, partial(multiply, L), name
        self._inverse, self._last = Inverse(L, "poisson_", EXACT), np.zeros(layout.size)
        self._cycle = self._inverse.as_cycle(layout)
        self._pace = math.inf  # iterations for a factor of e, in the last solve from zero

    def of_density(self, rho: Array) -> Array:
        """It starts from the last potential, if that is nearer than zero."""
        layout = self.layout
        rest = rho - layout.image(self.L, layout.holding(self._last[:, None])).local[:, 0]
        whole, left = self._norm(rho), self._norm(rest)
        if left >= whole:
            self._last, iterations = self._solve(rho, EXACT)
            self._pace = iterations / -math.log(EXACT)
        elif left > EXACT * whole:
            self._last = self._last + self._solve(rest, EXACT * whole / left)[0]
        return self._last

    def of_change(self, change: Array) -> Array:
        return self._solve(change, FOR_A_VERDICT)[0]

    def for_one_step(self, rtol: float) -> Callable[[Array], Array]:
        """The kernel, to this share of the largest change that it has been given.

        CG's later directions are short, and so need few digits. Those are counted in iterations,
        since the residual is slow to show how small the error already is.
        """
        largest = 0.0

        def solve(change: Array) -> Array:
            nonlocal largest
            size = self._norm(change)
            largest = max(largest, size)
            share = min(max(rtol * largest / (size or 1.0), FOR_A_VERDICT), LOOSEST)
            enough = min(-math.log(share) * self._pace, MAX_ITER)
            return self._solve(change, share, max(round(enough), 1))[0]

        return solve

    def _solve(self, rho: Array, rtol: float, enough: int = MAX_ITER) -> tuple[Array, int]:
        """The potential, and the iterations."""
        layout = self.layout
        if self._cycle is None:
            potential = np.empty_like(rho)
            if not self._inverse.solve(rho, potential, rtol):
                raise self._failure(self._inverse.reason)
            return potential, self._inverse.ksp.getIterationNumber()
        with layout.scratch(1, 2) as (G, S):
            G.local[:, 0] = -rho
            space, tol = Tangent(Geometry(layout)), rtol * layout.norm(G)
            found = truncated_cg(space, self.L, G, S, [self._cycle], tol=tol, max_iter=enough)
            if found.on_boundary or found.iterations >= MAX_ITER:
                raise self._failure("CG did not converge")
            return S.local[:, 0].copy(), found.iterations

    def _norm(self, x: Array) -> float:
        return math.sqrt(self.layout.sum(x @ x))

    def _failure(self, reason: str) -> InputError:
        return InputError(
            f"the Poisson solve failed ({reason}): {self.name} is not positive definite, or needs "
            "another preconditioner (-poisson_pc_type)"
        )
