"""Is a converged V the wanted end of H(V)'s spectrum, and is it a local optimum?

The gap and the curvature are each the lowest eigenvalue θ of an operator on the complement of
span V. The eigensolver gets the operator plus the threshold τ below which θ counts as zero, and a
relative tolerance: it stops as soon as its residual shows on which side of −τ the value lies.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from ..backend import logged
from ..linalg.blocks import Block, Operator, add_product, axpy
from ..linalg.eps import EigensolverError
from ..linalg.mode import lowest_mode
from ..parallel import agreed
from .iterate import Iterate
from .run import Run
from .scf import Scf

RTOL = 0.02
LARGE, LARGE_RTOL = 10**5, 0.15  # with this many unknowns, stop once the verdict is safe


@dataclass
class Verdict:
    gap: float | None = None
    curvature: float | None = None
    stable: bool | None = None
    flat: bool | None = None
    wrong_end: bool = False
    too_loose: bool = False  # the residual leaves the sign of the curvature open
    failed: bool = False
    notes: list[str] = field(default_factory=list)


@dataclass
class Directions:
    """What the checks found on the way, and ``auto`` can follow."""

    missed: Block | None = None  # an eigenvector of H(V) that belongs in V
    downhill: Block | None = None


@logged("Verify")
def verify(run: Run, x: Iterate) -> tuple[Verdict, Directions]:
    verdict, directions = Verdict(), Directions()
    x.layout.reclaim()
    for name, check in (("gap", _check_gap), ("curvature", _check_curvature)):
        try:
            check(run, x, verdict, directions)
        except EigensolverError as error:
            verdict.failed = True
            verdict.notes.append(f"The {name} could not be computed: {error}.")
    if verdict.failed and verdict.stable:
        verdict.stable = verdict.flat = None
    return verdict, directions


def _thresholds(x: Iterate, exact: bool = True) -> tuple[float, float]:
    """Below the first an eigenvalue is round-off; below the second the residual may explain it."""
    zero = (1e-11 if exact else 1e-9) * (x.scale or 1e-100)
    return zero, max(zero, 10 * x.error)


def _check_gap(run: Run, x: Iterate, verdict: Verdict, directions: Directions) -> None:
    zero = _thresholds(x)[1] / x.mass
    last = x.ritz[0][-1:]
    if x.generalized:
        gap = _pencil_gap(run, x, zero)
    else:
        K = run.preconditioning.for_eigenpairs(x, last)
        A, shift = x.oriented(x.evaluation.apply), x.sign * last[0]
        gap, vector = _lowest_outside(run, x, x.V, A, K, 1, shift, zero, "gap_")
        directions.missed = vector if gap < -zero else None
    verdict.gap, verdict.wrong_end = gap, gap < -zero
    if verdict.wrong_end:
        verdict.notes.append(
            f"The gap is negative: V does not hold the {x.k} {x.problem.which} eigenvalues of H(V)."
        )
    elif gap <= zero:
        verdict.notes.append(
            "The gap is zero: k splits a repeated eigenvalue of H(V), which does not determine V."
        )
    elif math.isinf(gap):
        verdict.notes.append("The gap is infinite: the pencil has no further finite eigenvalue.")


def _pencil_gap(run: Run, x: Iterate, zero: float) -> float:
    """From the first k + 1 eigenvalues of (H, G): the first that is not one of Λ's."""
    ours, stepper = x.sign * x.ritz[0], Scf(run)
    try:
        pairs = stepper.eigenpairs(x, x.k + 1, 1e-8 * x.scale)
    except EigensolverError:
        pairs = stepper.eigenpairs(x, x.k, 1e-8 * x.scale)
        if len(pairs.values) > x.k and pairs.values[x.k] < 1e10 * np.abs(ours).max():
            raise
    if not pairs.converged:
        raise EigensolverError(f"SLEPc ran out of iterations after {pairs.iterations}")
    missed = pairs.values[: x.k] < ours - zero - 1e-9 * np.abs(ours).max()
    values = np.append(pairs.values[: x.k + 1], math.inf)
    gap = values[np.argmax(missed) if missed.any() else x.k] - ours[-1]
    return float(gap) if gap < 1e10 * (np.abs(ours).max() or math.inf) else math.inf


def _check_curvature(run: Run, x: Iterate, verdict: Verdict, directions: Directions) -> None:
    normal, hessian = _hessian(x)
    known = run.energy_scale is not None and not x.generalized
    if hessian is None or not (known or is_symmetric(x, normal, hessian)):
        cause = "the linearisation is not symmetric" if hessian else "VᵀGV is not positive definite"
        verdict.notes.append(f"Stability is not defined: {cause}, so V optimises no energy.")
        return
    zero, unclear = _thresholds(x, x.exact)
    K = run.preconditioning.for_newton(x)
    A = x.oriented(hessian)
    theta, vector = _lowest_outside(run, x, normal, A, K, x.k, 0.0, zero, "curvature_")
    verdict.curvature, verdict.too_loose = theta, zero < abs(theta) <= unclear
    optimum = "local minimum" if x.sign > 0 else "local maximum"
    if verdict.too_loose and theta < 0:
        verdict.failed = True
        verdict.notes.append("The curvature is within the residual's reach of zero: lower tol.")
        return
    verdict.stable, verdict.flat = theta >= -zero, abs(theta) <= unclear
    if not verdict.stable:
        directions.downhill = vector
        verdict.notes.append(f"The curvature is negative: V is a saddle point, not a {optimum}.")
    elif verdict.flat:
        verdict.notes.append(f"The curvature is zero: this {optimum} is flat, one of a family.")
    if verdict.stable and verdict.wrong_end:
        verdict.notes.append(
            f"V is a {optimum} all the same, but not one that plain SCF can reach."
        )


def _hessian(x: Iterate) -> tuple[Block, Operator | None]:
    """An orthonormal N, and an operator that is 𝒥 once projected on the complement of span N.

    For a pencil, N spans G V, and 𝒥 acts on changes of the G-orthonormal eigenvectors V C.
    """
    if not x.generalized:
        return x.V, x.linearized
    try:
        C = agreed(x.layout.comm, lambda: scipy.linalg.eigh(x.sign * x.VHV, x.VGV)[1])
        normal = x.layout.orthonormalized(x.GV)
    except np.linalg.LinAlgError:
        return x.V, None
    inverse = np.linalg.inv(C)

    def apply(E: Block, Y: Block) -> None:
        with x.layout.scratch(x.k, 2) as (dV, W):
            add_product(dV, E, inverse, keep=0.0)
            x.project(dV)
            x.linearized(dV, W)
            add_product(W, x.GV, -x.VGV_inverse @ x.layout.gram(x.V, W))
            add_product(Y, W, C, keep=0.0)

    return normal, apply


def is_symmetric(x: Iterate, normal: Block, A: Operator) -> bool:
    """Compare ⟨F, A E⟩ with ⟨E, A F⟩ on the complement of ``normal``.

    E is noise, and F the response of H to it. That is where an asymmetry of low rank lies, which
    two random directions in a large space would hardly show.
    """
    layout = x.layout
    E = layout.random(x.k, 0, 2)
    layout.project(E, normal)
    F = layout.image(x.response, E)
    layout.project(F, normal)
    response = layout.norm(F)
    if response > 0:
        F.local[:] /= response
    axpy(F, 0.1, layout.random(x.k, 0, 3))
    layout.project(F, normal)
    forward, backward = layout.dot(F, layout.image(A, E)), layout.dot(E, layout.image(A, F))
    noise = (1e-13 if x.exact else 1e-9) * x.scale / math.sqrt(layout.n)
    return abs(forward - backward) <= 1e-5 * response + noise


def _lowest_outside(
    run: Run,
    x: Iterate,
    normal: Block,
    A: Operator,
    K: Operator,
    columns: int,
    shift: float,
    zero: float,
    prefix: str,
) -> tuple[float, Block]:
    """The lowest eigenpair of A − shift on blocks orthogonal to ``normal``."""
    layout, aside = x.layout, 0.0

    def operator(E: Block, Y: Block) -> None:
        nonlocal aside
        inside = layout.gram(normal, E)
        if np.abs(inside).max() > 1e-12:  # seldom, since the preconditioner projects
            add_product(E, normal, -inside)
        A(E, Y)
        axpy(Y, zero - shift, E)
        aside = aside or 2 * layout.norm(Y)  # lifts span N above the start's Rayleigh quotient
        add_product(Y, normal, aside * inside - layout.gram(normal, Y))

    def preconditioner(R: Block, Z: Block) -> None:
        K(R, Z)
        layout.project(Z, normal)

    start = layout.random(columns, run.options.seed, 4)
    layout.project(start, normal)
    with layout.scratch(columns, 2) as (W, _):  # both stay with the layout for the eigensolver
        preconditioner(start, W)
        preconditioner(W, start)
    start.local[:] /= layout.norm(start)
    rtol = LARGE_RTOL if columns > 1 and layout.n * columns >= LARGE else RTOL
    mode = lowest_mode(
        layout, operator, preconditioner, start, rtol=rtol, prefix=prefix, poll=run.poll
    )
    layout.project(mode.vectors, normal)
    return float(mode.values[0] - zero), mode.vectors
