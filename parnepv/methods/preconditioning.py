"""The preconditioner of an iterate: the problem's own, or a default built from H(V)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..linalg import dense
from ..linalg.blocks import Block, Operator, identity
from ..linalg.matrices import as_general, gershgorin
from ..linalg.multigrid import PRECONDITIONER_PREFIX, Inverse, is_definite
from ..runtime.backend import PETSc, logged
from ..runtime.parallel import Array, agreed, largest
from .iterate import Iterate, Neighbourhood

Shifted: TypeAlias = Callable[[Block, Block, Array], None]


class Preconditioning:
    """Chooses the preconditioner, and keeps one for as long as V or Λ has not moved much."""

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self._kept: Shifted | None = None
        self._source: tuple[Neighbourhood, dict[str, Shifted]] | None = None
        self._built_at, self._margin, self._caution = np.empty(0), 0.0, 1.0

    def for_newton(self, x: Iterate) -> Operator:
        """For the k columns of the Newton equation."""
        if not self.enabled:
            return identity
        if x.evaluation.offers("precondition_newton"):
            return _at(self._nearby(x, "precondition_newton"), np.diag(x.Lambda))
        return _at(self._any(x), np.diag(x.Lambda))

    def for_eigenpairs(self, x: Iterate, shifts: Array) -> Operator:
        """For eigenvectors of H(V) near these values, or for the last few of them."""
        return _at(self._any(x), shifts)

    def distrust(self) -> None:
        """The last preconditioner was not definite: shift the next default further away."""
        self._kept, self._caution = None, 10 * self._caution

    def _nearby(self, x: Iterate, name: str) -> Shifted:
        """That method of the evaluation that last gave one, if x is in its neighbourhood."""
        if self._source is None or self._source[0] is not x.neighbourhood:
            names = filter(x.evaluation.offers, ("precondition", "precondition_newton"))
            self._source = x.neighbourhood, {name: getattr(x.evaluation, name) for name in names}
        return self._source[1][name]

    def _any(self, x: Iterate) -> Shifted:
        if x.evaluation.offers("precondition"):
            return self._nearby(x, "precondition")
        if x.layout.n <= dense.SMALL:
            return _spectral(x)
        values = x.sign * x.ritz[0]
        spread = np.ptp(values) + min(0.1 * abs(values[0]), 1e-4 * x.scale / x.mass)
        margin = self._caution * (spread + (x.error + 1e-9 * x.scale) / x.mass)
        stale = self._kept is None or not 0.1 < margin / self._margin < 10
        if stale or np.abs(values - self._built_at).max() > 0.5 * self._margin:
            self._kept = None
            self._kept = _multigrid(x, values[0], margin or 1.0, spread)
            self._built_at, self._margin = values, margin or 1.0
        assert self._kept is not None
        return self._kept


def _at(K: Shifted, shifts: Array) -> Operator:
    @logged("Precondition")
    def apply(R: Block, Z: Block) -> None:
        K(R, Z, shifts[len(shifts) - R.local.shape[1] :])

    return apply


def _spectral(x: Iterate) -> Shifted:
    """For small n: |H − λ G|⁻¹ at the last wanted λ, away from zero by the gap there."""
    layout = x.layout
    H, *G = (dense.tabulate(layout, A) for A in x.operators)
    last = x.ritz[0][-1]
    w, U = agreed(layout.comm, lambda: np.linalg.eigh(H - last * (G[0] if G else np.eye(len(H)))))
    w = np.abs(w)
    floor = max(0.2 * np.sort(w)[x.k], x.error, 1e-4 * np.median(w), 1e-12 * w.max()) or 1.0
    mass = np.abs(np.einsum("ij,ij->j", U, G[0] @ U)) if G else np.ones(len(w))

    def apply(R: Block, Z: Block, shifts: Array) -> None:
        distances = w[:, None] + floor + np.outer(mass, np.abs(last - shifts))
        Z.local[:] = U[layout.rows] @ (U.T @ layout.gather(R.local) / distances)

    return apply


def _multigrid(x: Iterate, lowest: float, margin: float, spread: float) -> Shifted:
    """PETSc's preconditioner for ±H − σG, with σ below the wanted eigenvalues."""
    H, G = x.evaluation.matrix(), x.evaluation.matrix_G() if x.generalized else None
    if H is None:
        return identity
    layout, H, G = x.layout, as_general(H), None if G is None else as_general(G)
    noise, image = layout.noise.copy(), np.empty(layout.size)
    safe = gershgorin(layout, H, x.sign)
    if x.generalized:
        safe = 0.0 if safe > -1e-12 * x.scale else -np.inf
    safe -= spread / 50 + 1e-12 * x.scale / x.mass  # a nearly singular matrix would upset LOBPCG
    for attempt in range(12):
        sigma = max(lowest - margin * 4**attempt, safe if attempt == 0 else -np.inf)
        A = H.copy()
        A.scale(x.sign)
        A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        if not x.generalized:
            A.shift(-sigma)
        elif G is not None:
            A = A.convert(G.getType()) if G.getType().endswith("dense") else A
            A.axpy(-sigma, G, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        if sigma > safe and not is_definite(layout, A, steps=100):
            continue
        inverse = Inverse(A, PRECONDITIONER_PREFIX)
        solved = inverse.solve(noise, image)
        if solved and not largest(layout.comm, not np.isfinite(image).all()):
            return inverse.precondition
    return identity
