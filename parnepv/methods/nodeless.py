"""Ground states that keep one sign, as a condensate's does.

Descent cannot remove a node that lies inside a cloud: it is pinned there at a true local minimum.
Nodes get in when a narrow start has to spread, since its tails have no definite sign. So where the
lowest eigenvector of H(V) keeps one sign, the start is widened, and a solution loses its nodes.
"""

from __future__ import annotations

import numpy as np

from ..linalg.blocks import Block
from ..runtime.parallel import total
from .iterate import Iterate

STRAY = 1e-4  # the share of the squared length that a rough eigenvector may have of the other sign
WIDENINGS = 6  # by square roots, after which any tail is as high as the peak


def keeps_one_sign(x: Iterate, X: Block) -> bool:
    if x.k > 1:
        return False
    column = _plain(x, X).flat
    parts = total(x.layout.comm, [part @ part for part in (column[column > 0], column[column < 0])])
    return bool(parts.min() <= STRAY * parts.sum())


def without_nodes(x: Iterate, power: float = 1.0) -> Iterate:
    """The iterate at |V| to this power."""
    X = _plain(x, x.V)
    X.local[:] = np.abs(X.local) ** power
    x.tangent.geometry.shrink(X)
    return x.at(x.geometry.orthonormalized(X))


def widened(x: Iterate) -> Iterate:
    """x, or the root of it that has the best eigenvalue. Repulsion counts twice in that, and so it
    is rather too wide than too narrow."""
    if not keeps_one_sign(x, x.V) or x.problem.line_search:
        return x
    best = x
    for roots in range(1, WIDENINGS + 1):
        y = without_nodes(x, 0.5**roots)
        if not y.extremal or x.sign * y.levels[0] >= x.sign * best.levels[0]:
            break
        best = y
    return best


def _plain(x: Iterate, X: Block) -> Block:
    X = x.layout.holding(X.local)
    x.tangent.geometry.stretch(X)
    return X
