"""The lowest eigenvalue in the complement of a subspace, for blocks that SLEPc cannot hold.

Each step minimises the Rayleigh quotient over the iterate X, its preconditioned residual W and the
last step P (Knyazev's LOPCG). It holds six blocks and applies the operator once.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..runtime.parallel import Array, agreed, total
from .blocks import Block, Layout, Operator, axpy, pieces
from .eps import Eigenpairs, EigensolverError

MAX_ITER = 200
DEPENDENT = 1e-4  # a combination of the three with a smaller squared norm is mostly round-off


def lowest_by_descent(
    layout: Layout,
    A: Operator,
    K: Operator,
    project: Callable[[Block], object],
    X: Block,
    *,
    rtol: float,
    poll: Callable[[], None],
) -> Eigenpairs:
    """Turn X, of norm 1, into a mode with ‖P(A X − θ X)‖ ≤ rtol |θ|. K must project."""
    with layout.scratch(X.local.shape[1], 5) as (W, P, AX, AW, AP):
        A(X, AX)
        theta, blocks = layout.dot(X, AX), [X, W, P, AX, AW, AP]
        P.local[:] = AP.local[:] = 0.0
        for iteration in range(MAX_ITER):
            poll()
            residual = AW  # which is free until W is known
            residual.local[:] = AX.local
            axpy(residual, -theta, X)
            project(residual)
            if layout.norm(residual) <= rtol * abs(theta):
                return Eigenpairs(np.array([theta]), X, iteration)
            K(residual, W)
            A(W, AW)
            theta, weights = _best_combination(layout, blocks)
            _combine(weights, X, W, P)
            _combine(weights, AX, AW, AP)
    raise EigensolverError(f"the Rayleigh quotient did not settle in {MAX_ITER} iterations")


def _best_combination(layout: Layout, blocks: list[Block]) -> tuple[float, Array]:
    pairs = [(i, offset + j) for offset in (0, 3) for i in range(3) for j in range(i, 3)]
    products, flats = np.zeros((3, 6)), [block.flat for block in blocks]
    for piece in pieces(blocks[0]):
        parts = [flat[piece] for flat in flats]
        for i, j in pairs:
            products[i, j] += parts[i].dot(parts[j])
    overlaps, images = (S + np.triu(S, 1).T for S in np.hsplit(total(layout.comm, products), 2))

    def solve() -> tuple[float, Array]:
        norms = np.sqrt(np.diag(overlaps))
        norms[norms == 0] = 1.0
        squares, U = np.linalg.eigh(overlaps / np.outer(norms, norms))
        kept = squares > DEPENDENT
        basis = U[:, kept] / np.sqrt(squares[kept]) / norms[:, None]
        values, vectors = np.linalg.eigh(basis.T @ images @ basis)
        return float(values[0]), basis @ vectors[:, 0]

    return agreed(layout.comm, solve)


def _combine(weights: Array, X: Block, W: Block, P: Block) -> None:
    a, b, c = weights.tolist()
    for piece in pieces(X):
        x, p = X.flat[piece], P.flat[piece]
        p *= c
        p += b * W.flat[piece]
        x *= a
        x += p
