"""The paper's Newton equation L_F(X, ΔX) = −F(X), for ΔX = (ΔV, ΔΛ).

A pair is one flat array: this rank's rows of the n×k block, then the k×k block, which every rank
holds and the inner product counts once.
"""

from __future__ import annotations

import numpy as np

from ..linalg.blocks import Block, Operator, add_product, axpy, symmetric
from ..linalg.krylov import Frobenius
from ..runtime.parallel import Array
from .iterate import Iterate


class Bordered:
    def __init__(self, x: Iterate, K: Operator | None = None, shift: float = 0.0) -> None:
        """``shift`` × ΔV is added to the upper block of the derivative."""
        self.x, self.K, self.shift, self.layout = x, K, shift, x.layout
        self.inner = Frobenius(x.layout.comm, x.k**2)

    def join(self, top: Block, bottom: Array) -> Array:
        return np.concatenate([top.flat, bottom.ravel()])

    def split(self, pair: Array, top: Block) -> Array:
        """Copy the upper block into ``top``, and return the lower."""
        k = self.x.k
        top.flat[:] = pair[: -k * k]
        return pair[-k * k :].reshape(k, k)

    def derivative(self, pair: Array) -> Array:
        """L_F(X, ΔX)."""
        x = self.x
        with self.layout.scratch(x.k, 2) as (dV, Y):
            dLambda = self.split(pair, dV)
            x.linearized(dV, Y)
            add_product(Y, x.GV, -dLambda)
            if self.shift:
                axpy(Y, self.shift, dV)
            return self.join(Y, -2 * symmetric(self.layout.gram(x.V, dV)))

    def adjoint(self, pair: Array) -> Array:
        """L_F*(X, ·)."""
        x = self.x
        with self.layout.scratch(x.k, 2) as (Z, Y):
            S = self.split(pair, Z)
            x.linearized_adjoint(Z, Y)
            if self.shift:
                axpy(Y, self.shift, Z)
            add_product(Y, x.V, -2 * symmetric(S))
            return self.join(Y, -self.layout.gram(x.GV, Z))

    def precondition(self, pair: Array) -> Array:
        """(R₁, R₂) ↦ ΔΛ = −(VᵀGV)⁻¹VᵀR₁ and ΔV = P K (R₁ + G V ΔΛ) − ½ V sym R₂."""
        x = self.x
        assert self.K is not None
        with self.layout.scratch(x.k, 2) as (R1, dV):
            R2 = self.split(pair, R1)
            dLambda = -x.VGV_inverse @ self.layout.gram(x.V, R1)
            add_product(R1, x.GV, dLambda)
            self.K(R1, dV)
            add_product(dV, x.V, -self.layout.gram(x.V, dV) - symmetric(R2) / 2)
            return self.join(dV, dLambda)

    def precondition_adjoint(self, pair: Array) -> Array:
        x = self.x
        assert self.K is not None
        with self.layout.scratch(x.k, 2) as (Z, Y):
            S = self.split(pair, Z)
            C = x.project(Z)
            self.K(Z, Y)
            add_product(Y, x.V, -x.VGV_inverse @ (self.layout.gram(x.GV, Y) + S))
            return self.join(Y, -symmetric(C) / 2)
