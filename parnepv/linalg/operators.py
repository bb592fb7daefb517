"""Operators on blocks that are made from others."""

from __future__ import annotations

import numpy as np

from ..runtime.parallel import Array
from .blocks import Block, Layout, Operator, as_block, axpy


def identity(X: Block, Y: Block) -> None:
    Y.local[:] = X.local


def negated(A: Operator) -> Operator:
    def apply(X: Block, Y: Block) -> None:
        A(X, Y)
        np.negative(Y.local, out=Y.local)

    return apply


def shifted(layout: Layout, A: Operator, B: Operator | None, sigma: float) -> Operator:
    """A − σB, where None is the identity."""

    def apply(X: Block, Y: Block) -> None:
        A(X, Y)
        if B is None:
            return axpy(Y, -sigma, X)
        with layout.scratch(X.local.shape[1]) as (BX,):
            B(X, BX)
            axpy(Y, -sigma, BX)

    return apply


def with_diagonal(A: Operator, values: Array) -> Operator:
    """A + Diag(values)."""

    def apply(X: Block, Y: Block) -> None:
        A(X, Y)
        Y.local[:] += values[:, None] * X.local

    return apply


def on_real_parts(A: Operator) -> Operator:
    """A real operator on arrays, extended to complex blocks. It gets the real and the imaginary
    part of each column side by side, in blocks that are no BVs."""

    def apply(X: Block, Y: Block) -> None:
        if not np.iscomplexobj(X.local):
            return A(X, Y)
        (rows, columns), image_rows = X.local.shape, len(Y.local)
        parts = np.empty((rows, 2 * columns), order="F")
        parts[:, ::2], parts[:, 1::2] = X.local.real, X.local.imag
        images = np.empty((image_rows, 2 * columns), order="F")
        A(as_block(parts), as_block(images))
        Y.local.real, Y.local.imag = images[:, ::2], images[:, 1::2]

    return apply
