"""A V-cycle on whole blocks, with the levels that PETSc's multigrid has built.

PETSc applies its cycle to one column at a time, and so reads every matrix once for each.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ..runtime.backend import PETSc
from ..runtime.parallel import Array, agreed
from .blocks import Block, Layout, axpy
from .matrices import Mat, multiply, row_sums

COARSEST = 800  # rows, at most, of the level that is inverted as a dense matrix
# Jacobi's weight, over a row's absolute sum. Below 2 the cycle is positive definite for every A.
DAMPING = 1.7


@dataclass
class Level:
    layout: Layout
    A: Mat
    weights: Array
    prolong: Mat  # from the next coarser level
    restrict: Mat


class Cycle:
    """One step of Jacobi before the coarser levels, and one after."""

    def __init__(self, levels: list[Level], layout: Layout, A: Mat) -> None:
        """``layout`` and A are those of the coarsest level."""
        self.levels, self.coarsest = levels, layout
        matrix = layout.gather(A.convert("dense", PETSc.Mat()).getDenseArray())
        inverse = agreed(layout.comm, lambda: scipy.linalg.cho_factor(matrix))
        self._inverse = scipy.linalg.cho_solve(inverse, np.eye(layout.n)[:, layout.rows]).T

    @staticmethod
    def of(layout: Layout, pc: Any) -> Cycle | None:
        """None unless the PC is multigrid, and has come down to a level that is small enough."""
        if pc.getType() != PETSc.PC.Type.GAMG:
            return None
        levels, A = [], pc.getOperators()[1]
        for number in range(pc.getMGLevels() - 1, 0, -1):
            P = pc.getMGInterpolation(number)
            weights = DAMPING / row_sums(layout, A)[:, None]
            levels.append(Level(layout, A, weights, P, P.transpose(PETSc.Mat())))
            A = pc.getMGSmoother(number - 1).getOperators()[1]
            layout = Layout(layout.comm, A.getSize()[0], A.getLocalSize()[0])
            if layout.n <= COARSEST:
                try:
                    return Cycle(levels, layout, A)
                except np.linalg.LinAlgError:
                    break
        return None

    def __call__(self, B: Block, X: Block, depth: int = 0) -> None:
        """X ≈ A⁻¹B."""
        if depth == len(self.levels):
            X.local[:] = self._inverse @ self.coarsest.gather(B.local)
            return
        level, columns = self.levels[depth], B.local.shape[1]
        below = self.levels[depth + 1].layout if depth + 1 < len(self.levels) else self.coarsest
        with level.layout.scratch(columns) as (W,), below.scratch(columns, 2) as (b, x):
            np.multiply(B.local, level.weights, out=X.local)
            multiply(level.A, X, W)
            axpy(W, -1.0, B)
            multiply(level.restrict, W, b)
            self(b, x, depth + 1)
            multiply(level.prolong, x, W)
            axpy(X, -1.0, W)
            multiply(level.A, X, W)
            axpy(W, -1.0, B)
            W.local[:] *= level.weights
            axpy(X, -1.0, W)
