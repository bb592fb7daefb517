"""The lowest eigenvalue of a symmetric operator outside a subspace, to compare with a bound.

A small residual shows only that a value is near some eigenvalue, and noise holds little of the
lowest mode. So the test of ``definite.py`` first settles whether A − bound is positive. An
eigensolver goes on from its result: SLEPc's RQCG, or ours in single precision or with a metric.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from . import dense
from .blocks import Block, Operator, add_product
from .definite import solve_for_noise
from .eps import Eigenpairs, option
from .geometry import Tangent
from .mode import lowest_mode
from .operators import shifted
from .rayleigh import lowest_by_descent

MAX_ITER = 3000
MAX_ITER_SINGLE = 200  # after which double precision is the better way

# The tolerances by the number of unknowns: digits that a verdict does not need are cheap only in
# small problems. CG's is in units of 1/√N, and RQCG's relative to the distance from the bound.
CG_TOL = (1e4, 2.5e5), (0.01, 0.3)
RTOL = (1e4, 1e5, 2e6), (0.005, 0.02, 0.6)
RTOL_SMALL = 3e-4  # where few eigenvalues lie far apart, so as not to stop at the second
RTOL_BELOW = 0.2  # at most, for a mode below the bound, since a step will follow it
STRAYED = 1e-12  # a part in span V that is more than a projection's round-off


@dataclass(frozen=True)
class Lowest:
    """An upper bound on the lowest eigenvalue, and the vector whose Rayleigh quotient it is."""

    value: float
    vector: Block
    certain: bool  # whether the eigenvalue is known to lie on the same side of the bound
    sharp: bool  # whether the eigensolver has converged


@dataclass
class Complement:
    """A on the blocks of ``columns`` in a tangent space, with its preconditioners in turn."""

    space: Tangent
    columns: int
    A: Operator
    preconditioners: Iterable[Operator]
    noise: float  # in A: no residual below it is asked for
    loosest: float = 1.0  # of the eigensolver's tolerances, for a value that should be sharp

    def lowest(self, bound: float, prefix: str, seed: int, poll: Callable[[], None]) -> Lowest:
        geometry, layout = self.space.geometry, self.space.geometry.layout
        size, A = layout.n * self.columns, shifted(layout, self.A, geometry.metric, bound)
        tol = np.interp(size, *CG_TOL) / math.sqrt(layout.n)
        start, found = solve_for_noise(
            self.space,
            A,
            self.columns,
            self.preconditioners,
            tol=tol,
            max_iter=MAX_ITER,
            seed=seed,
            poll=poll,
        )

        def K(R: Block, Z: Block) -> None:
            assert found.K is not None
            found.K(R, Z)
            self.space.project(Z)

        layout.reclaim()
        start.local[:] /= geometry.rough_length(start) or 1.0
        rtol = min(float(np.interp(size, *RTOL)), self.loosest)
        if found.on_boundary:
            rtol = min(rtol, RTOL_BELOW)
        else:
            with layout.scratch(self.columns, 2) as (W, _):  # both are kept for the eigensolver
                W.local[:] = geometry.image(start).local
                self.space.project_residual(W)
                K(W, start)
        start.local[:] /= geometry.length(start) or 1.0
        mode = self._refined(A, K, start, rtol, prefix, poll)
        self.space.project(mode.vectors)
        certain = mode.values[0] <= 0 or found.iterations < MAX_ITER
        return Lowest(float(mode.values[0] + bound), mode.vectors, bool(certain), mode.converged)

    def _refined(
        self,
        A: Operator,
        K: Operator,
        start: Block,
        rtol: float,
        prefix: str,
        poll: Callable[[], None],
    ) -> Eigenpairs:
        space, layout = self.space, self.space.geometry.layout
        in_single = start.local.dtype == np.float32
        if space.MV is space.V and not in_single:
            A = self._lifted(A)
            return lowest_mode(
                layout,
                A,
                K,
                start,
                rtol=rtol,
                atol=self.noise,
                prefix=prefix,
                max_iter=MAX_ITER,
                poll=poll,
            )
        if start.local.shape[1] * layout.n <= dense.SMALL:
            rtol = min(rtol, RTOL_SMALL)
        rtol = option(prefix, "eps_tol", rtol)
        max_iter = int(option(prefix, "eps_max_it", MAX_ITER_SINGLE if in_single else MAX_ITER))
        return lowest_by_descent(
            space, A, K, start, rtol=rtol, atol=self.noise, max_iter=max_iter, poll=poll
        )

    def _lifted(self, A: Operator) -> Operator:
        """A on all blocks, with span V above the first one's Rayleigh quotient."""
        geometry, V, height = self.space.geometry, self.space.V, 0.0
        assert V is not None

        def apply(E: Block, Y: Block) -> None:
            nonlocal height
            inside = geometry.gram(V, E)
            if np.abs(inside).max() > STRAYED:  # seldom, since the preconditioner projects
                add_product(E, V, -inside)
            A(E, Y)
            height = height or 2 * geometry.norm(Y) / geometry.length(E)
            add_product(Y, V, height * inside - geometry.gram(V, Y))

        return apply
