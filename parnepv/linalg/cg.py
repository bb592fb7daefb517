"""Truncated, preconditioned global CG (Steihaug and Toint) in the complement of a subspace."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..runtime.parallel import total
from .blocks import Block, Layout, Operator, axpy, local_dot, pieces, routine

UNBOUNDED = 1e100  # a radius that only negative curvature reaches


@dataclass(frozen=True)
class Descent:
    iterations: int
    decrease: float  # of the model
    length: float  # the Frobenius norm of the step
    on_boundary: bool
    definite: bool = True  # False if the preconditioner proved not to be


def truncated_cg(
    layout: Layout,
    A: Operator,
    G: Block,
    S: Block,
    *,
    sign: float,
    project: Callable[[Block], object],
    K: Operator,
    radius: float,
    tol: float,
    max_iter: int,
    poll: Callable[[], None],
    early: int = 0,
) -> Descent:
    """Minimise sign (⟨G, S⟩ + ½⟨S, A S⟩) over S = P S with ‖S‖ ≤ radius, and write S.

    It stops when ‖P(G + A S)‖ ≤ tol or when the path of the iterates first leaves the ball. A and K
    need not project: an iteration applies P twice and makes five reductions. In the first ``early``
    iterations the tolerance is a thousand times tighter.
    """
    with layout.scratch(S.local.shape[1], 3) as (R, D, W):
        np.multiply(G.local, -sign, out=R.local)
        S.local[:] = 0.0
        decrease = ss = rz = alpha = 0.0
        on_boundary, definite = False, True
        for iteration in range(1, max_iter + 1):
            poll()
            K(R, W)
            project(W)
            previous, rz = rz, layout.dot(R, W)
            if rz <= 0:
                definite = False
                break
            lengths = _advance_and_turn(S, D, W, alpha, rz / previous if iteration > 1 else 0.0)
            D, W = W, D
            A(D, W)
            curvature, sd, dd = total(layout.comm, (sign * local_dot(D, W), *lengths)).tolist()
            to_boundary = (math.sqrt(sd * sd + dd * max(radius**2 - ss, 0.0)) - sd) / dd
            on_boundary = curvature * to_boundary <= rz
            alpha = to_boundary if on_boundary else rz / curvature
            decrease += alpha * (rz - alpha * curvature / 2)
            ss += alpha * (2 * sd + alpha * dd)
            if on_boundary:
                break
            axpy(R, -sign * alpha, W)
            project(R)
            if layout.norm(R) <= (tol / 1000 if iteration <= early else tol):
                break
        if alpha:
            axpy(S, alpha, D)
    return Descent(iteration, decrease, math.sqrt(ss), on_boundary, definite)


def _advance_and_turn(
    S: Block, D: Block, W: Block, alpha: float, beta: float
) -> tuple[float, float]:
    """S += αD, the last iteration's step, and W += βD; returns this rank's ⟨S, W⟩ and ⟨W, W⟩.

    Piece by piece, this reads each block from memory once.
    """
    s, d, w, sw, ww = S.flat, D.flat, W.flat, 0.0, 0.0
    add = routine("axpy", s)
    for piece in pieces(S):
        if beta:
            add(d[piece], s[piece], a=alpha)
            add(d[piece], w[piece], a=beta)
            sw += float(s[piece] @ w[piece])
        ww += float(w[piece] @ w[piece])
    return sw, ww


def meets_negative_curvature(
    layout: Layout, A: Operator, K: Operator, poll: Callable[[], None]
) -> bool:
    """Whether a hundred steps of CG from noise show that A is not positive definite."""
    return truncated_cg(
        layout,
        A,
        layout.random(1, 0),
        layout.block(1),
        sign=1.0,
        project=lambda X: None,
        K=K,
        radius=UNBOUNDED,
        tol=1e-8,
        max_iter=100,
        poll=poll,
    ).on_boundary
