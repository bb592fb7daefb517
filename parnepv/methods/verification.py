"""Is a converged V the wanted end of H(V)'s spectrum, and is it a local optimum?

The gap and the curvature are each the lowest eigenvalue of an operator on the complement of span V.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from ..linalg.blocks import Block, Operator, add_product, axpy
from ..linalg.complement import Complement
from ..linalg.eigen import shifted
from ..linalg.eps import EigensolverError, has_options
from ..linalg.single import EPS_SINGLE
from ..runtime.backend import logged
from ..runtime.parallel import agreed
from .iterate import Iterate
from .run import Run
from .scf import Scf

SINGLE_MARGIN = 10 * EPS_SINGLE  # times the scale; the error itself is below a hundredth of this
SHARP_GAP = 0.03  # the gap's tolerance in single precision, where one more digit costs little


@dataclass
class Verdict:
    gap: float | None = None
    curvature: float | None = None
    stable: bool | None = None
    flat: bool | None = None
    wrong_end: bool = False
    too_loose: bool = False  # the residual leaves a sign open
    failed: bool = False
    notes: list[str] = field(default_factory=list)


@dataclass
class Directions:
    """What the checks found on the way, and ``auto`` can follow."""

    next_level: Block | None = None  # of H(V) outside V; it belongs in V if the gap is negative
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


def _lowest(
    run: Run,
    x: Iterate,
    outside: Callable[[Iterate], Complement],
    level: float,
    zero: float,
    prefix: str,
) -> tuple[float, Block]:
    """The lowest eigenvalue, with certainty of whether it is below ``level`` by more than ``zero``.

    Single precision decides only a value that is clear of the level by far more than its error.
    """
    seed = run.options.seed
    if x.has_single and not has_options(prefix):
        margin = SINGLE_MARGIN * x.scale
        with suppress(EigensolverError):
            value, vector = outside(x.in_single()).lowest(level + margin, prefix, seed, run.poll)
            if abs(value - level) > 2 * margin:
                return value, x.layout.holding(vector.local)
    return outside(x).lowest(level - zero, prefix, seed, run.poll)


def _check_gap(run: Run, x: Iterate, verdict: Verdict, directions: Directions) -> None:
    zero, unclear = (threshold / x.mass for threshold in _thresholds(x))
    last, vector = x.ritz[0][-1:], None
    if x.generalized:
        gap = _pencil_gap(run, x, unclear)
    else:
        K = run.preconditioning.for_eigenpairs(x, last)

        def outside(at: Iterate) -> Complement:
            loosest = 1.0 if at is x else SHARP_GAP
            return Complement(
                at.layout, at.V, 1, at.oriented(at.evaluation.apply), K, True, loosest
            )

        value, vector = _lowest(run, x, outside, x.sign * last[0], zero, "gap_")
        gap = float(value - x.sign * last[0])
    verdict.gap, verdict.wrong_end = gap, gap < -unclear
    directions.next_level = vector
    if verdict.wrong_end:
        verdict.notes.append(
            f"The gap is negative: V does not hold the {x.k} {x.problem.which} eigenvalues of H(V)."
        )
    elif abs(gap) <= zero:
        verdict.notes.append(
            "The gap is zero: k splits a repeated eigenvalue of H(V), which does not determine V."
        )
    elif gap <= unclear:
        verdict.too_loose = True
        verdict.notes.append("The residual is too large to tell the sign of the gap: lower tol.")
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
    normal, hessian = _hessian(x, x.linearized)
    known = run.energy_scale is not None and not x.generalized
    if hessian is None or not (known or is_symmetric(x)):
        cause = "the linearisation is not symmetric" if hessian else "VᵀGV is not positive definite"
        verdict.notes.append(f"Stability is not defined: {cause}, so V optimises no energy.")
        return
    zero, unclear = _thresholds(x, x.exact)
    K = run.preconditioning.for_newton(x)

    def outside(at: Iterate) -> Complement:
        normal, hessian = _hessian(at, at.linearized)
        assert hessian is not None
        return Complement(at.layout, normal, x.k, at.oriented(hessian), K, x.exact)

    theta, vector = _lowest(run, x, outside, 0.0, zero, "curvature_")
    if x.has_single and directions.next_level is not None:
        x.layout.reclaim()
        transition = _transition(x, directions.next_level)
        if (
            value := x.sign * x.layout.dot(transition, x.layout.image(hessian, transition))
        ) < theta:
            theta, vector = value, transition
    verdict.curvature = theta
    if zero < abs(theta) <= unclear:
        verdict.failed = verdict.too_loose = True
        verdict.notes.append("The residual is too large to tell the curvature's sign: lower tol.")
        return
    if theta < 0 and x.generalized and not verdict.wrong_end and _indefinite(run, x, normal, zero):
        verdict.notes.append("Stability is not defined: the pencil (H, G) is not definite.")
        return
    optimum = "local minimum" if x.sign > 0 else "local maximum"
    verdict.stable, verdict.flat = theta >= -zero, abs(theta) <= zero
    if not verdict.stable:
        directions.downhill = vector
        verdict.notes.append(f"The curvature is negative: V is a saddle point, not a {optimum}.")
    elif verdict.flat:
        verdict.notes.append(f"The curvature is zero: this {optimum} is flat, one of a family.")
    if verdict.stable and verdict.wrong_end:
        verdict.notes.append(
            f"V is a {optimum} all the same, but not one that plain SCF can reach."
        )


def _transition(x: Iterate, level: Block) -> Block:
    """The direction that turns the last wanted eigenvector towards the next one.

    In a molecule it is the likeliest way down, and near the lowest mode, which the search from
    noise resolves only roughly. Its Rayleigh quotient is an upper bound like any other.
    """
    x.project(level)
    return x.layout.product(level, x.ritz[1][:, -1:].T / x.layout.norm(level))


def _indefinite(run: Run, x: Iterate, normal: Block, zero: float) -> bool:
    """Whether H − λₖG is negative outside V. With no negative gap, that is on G's null space."""
    (H, G), last = x.operators, x.ritz[0][-1:]
    A, K = x.oriented(shifted(x.layout, H, G, last[0])), run.preconditioning.for_eigenpairs(x, last)
    outside = Complement(x.layout, normal, 1, A, K)
    return outside.lowest(-zero, "gap_", run.options.seed, run.poll)[0] < -zero


def _hessian(x: Iterate, terms: Operator) -> tuple[Block, Operator | None]:
    """An orthonormal N, and an operator that is 𝒥 once projected on the complement of span N.

    For a pencil, N spans G V, and 𝒥 acts on changes of the G-orthonormal eigenvectors V C.
    ``terms`` is all of the derivative of R, or a part.
    """
    if not x.generalized:
        return x.V, terms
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
            terms(dV, W)
            add_product(W, x.GV, -x.VGV_inverse @ x.layout.gram(x.V, W))
            add_product(Y, W, C, keep=0.0)

    return normal, apply


def is_symmetric(x: Iterate) -> bool:
    """Compare ⟨F, A E⟩ with ⟨E, A F⟩, where A is the part of 𝒥 that comes from L_H and L_G.

    E is noise, and F the response to it. That is where an asymmetry of low rank lies, which two
    random directions in a large space would hardly show.
    """
    layout, (normal, A) = x.layout, _hessian(x, x.response)
    assert A is not None
    E = layout.random(x.k, 0, 2)
    layout.project(E, normal)
    F = layout.image(A, E)
    layout.project(F, normal)
    response = layout.norm(F)
    if response > 0:
        F.local[:] /= response
    axpy(F, 0.1, layout.random(x.k, 0, 3))
    layout.project(F, normal)
    forward, backward = layout.dot(F, layout.image(A, E)), layout.dot(E, layout.image(A, F))
    noise = (1e-13 if x.exact else 1e-9) * x.scale / math.sqrt(layout.n)
    return abs(forward - backward) <= 1e-5 * response + noise
