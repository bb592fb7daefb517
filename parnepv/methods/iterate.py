"""A point X = (V, Λ), with F(X) and the derivative of its first block."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ..evaluation import Evaluation
from ..linalg.blocks import (
    EPS,
    Block,
    Operator,
    add_product,
    add_scaled_columns,
    axpy,
    multiply_in_place,
    symmetric,
)
from ..linalg.eigen import negated
from ..linalg.single import SingleLayout
from ..problem import Problem
from ..runtime.backend import logged
from ..runtime.errors import InputError, NotFiniteError
from ..runtime.parallel import Array, agreed, largest, total

NEARBY = 0.02  # the length of path that stays within one neighbourhood
DIAGONAL = 1e-13  # relative; a hundredth of what verification counts as zero
DIFFERENCE_STEP = 4e-6  # near ε^⅓, where a central difference has its least error, 10⁻¹⁰ ‖H‖


def evaluate(problem: Problem, V: Block) -> Evaluation:
    evaluation = problem.evaluate(V)
    if not isinstance(evaluation, Evaluation):
        raise InputError(f"evaluate(V) must return an Evaluation, not {type(evaluation).__name__}")
    return evaluation


def operators(evaluation: Evaluation) -> list[Operator]:
    """H(V), and G(V) if there is one."""
    both: list[Operator] = [evaluation.apply, evaluation.apply_G]
    return both[: 1 + evaluation.offers("apply_G")]


def random_iterate(problem: Problem, *key: int) -> Iterate:
    layout = problem.layout
    return Iterate(problem, layout.orthonormalized(layout.random(problem.k, *key, 7)))


@dataclass
class Neighbourhood:
    """What iterates share while short steps join them: one preconditioner will do for all."""

    travelled: float = 0.0


class Iterate:
    """V, Λ and R = H(V) V − G(V) V Λ. With no Λ given, it is the one that makes VᵀR zero."""

    @logged("Evaluate")
    def __init__(self, problem: Problem, V: Block, Lambda: Array | None = None) -> None:
        self.problem, self.layout, self.k, self.V = problem, problem.layout, problem.k, V
        self.sign = 1.0 if problem.which == "smallest" else -1.0
        self.evaluation, self.neighbourhood = evaluate(problem, V), Neighbourhood()
        self.generalized = self.evaluation.offers("apply_G")
        self.R = self.layout.image(self.evaluation.apply, V)
        self.GV = self.layout.image(self.evaluation.apply_G, V) if self.generalized else V
        self.VHV = symmetric(self.layout.gram(V, self.R))
        self.VGV = symmetric(self.layout.gram(V, self.GV))
        self.Lambda = self._quotient() if Lambda is None else Lambda
        add_product(self.R, self.GV, -self.Lambda)
        self.defect = np.eye(self.k) - (self.layout.gram(V, V) if self.generalized else self.VGV)
        self.error = self.layout.norm(self.R)
        self.residual = math.hypot(self.error, *self.defect.ravel())

    def _quotient(self) -> Array:
        return self.VGV_inverse @ self.VHV if self.generalized else self.VHV

    @cached_property
    def VGV_inverse(self) -> Array:
        return agreed(self.layout.comm, lambda: np.linalg.pinv(self.VGV, 1e-14, hermitian=True))

    @property
    def mass(self) -> float:
        """The size of G on span V, which turns a residual into the units of Λ."""
        return float(abs(np.trace(self.VGV))) / self.k or 1.0

    @cached_property
    def ritz(self) -> tuple[Array, Array]:
        """The eigenvalues, the wanted end first, and Q that makes QᵀΛQ diagonal or triangular."""
        return agreed(self.layout.comm, self._ritz)

    def _ritz(self) -> tuple[Array, Array]:
        if not self.generalized:
            values, Q = np.linalg.eigh(self.sign * self.VHV)
            return self.sign * values, Q
        try:
            values, C = scipy.linalg.eigh(self.sign * self.VHV, self.VGV)
        except np.linalg.LinAlgError:
            values, C = np.linalg.eig(self.sign * self.Lambda)
            order = np.argsort(values.real)
            values, C = values[order].real, C[:, order].real + C[:, order].imag
        return self.sign * values, np.linalg.qr(C)[0]

    @cached_property
    def energy(self) -> float | None:
        """Rank 0's value, so that no rank's round-off can split a decision."""
        if not self.evaluation.offers("energy"):
            return None
        value = float(self.evaluation.energy())
        unusable = math.isnan(value) or (math.isinf(value) and not self.problem.line_search)
        if largest(self.layout.comm, unusable):
            raise NotFiniteError("the energy is not finite (NaN or inf)")
        return agreed(self.layout.comm, lambda: value)

    @cached_property
    def scale(self) -> float:
        """The size of the terms that cancel in R, so that round-off leaves about ε × scale.

        It is the effect of H and G on noise that is as large as V in each row: a huge potential
        where V vanishes does not count.
        """
        layout, V, sizes = self.layout, self.V.local, []
        with layout.scratch(1, 2) as (Z, Y):
            Z.flat[:] = layout.noise * np.sqrt(np.einsum("ij,ij->i", V, V))
            for apply in self.operators:
                apply(Z, Y)
                sizes.append(Y.flat @ Y.flat)
        H, *G = np.sqrt(total(layout.comm, sizes))
        scale = H + np.linalg.norm(self.Lambda) * (G[0] / math.sqrt(self.k) if G else 1.0)
        return float(scale + self._least_scale() if self.error >= 1e-2 * scale else scale)

    def _least_scale(self) -> float:
        """For an H that vanishes along with R where V lives: its response, and its least row."""
        layout = self.layout
        E = layout.random(self.k, 0)
        E.local[:] *= self.V.local * math.sqrt(layout.n)
        rows = layout.image(self.evaluation.apply, layout.holding(layout.noise[:, None])).flat
        least = -layout.max(-np.abs(rows[rows != 0]))
        return layout.norm(layout.image(self.response, E)) + (least < math.inf and 1e-3 * least)

    @property
    def at_round_off(self) -> bool:
        """Whether round-off could be all that is left of R."""
        return self.error <= 1e4 * EPS * self.scale

    @property
    def operators(self) -> list[Operator]:
        return operators(self.evaluation)

    def oriented(self, A: Operator) -> Operator:
        """A with the sign that puts the wanted end of the spectrum lowest."""
        return A if self.sign > 0 else negated(A)

    def project(self, X: Block) -> Array:
        """X ← (I − VVᵀ) X."""
        return self.layout.project(X, self.V)

    def moved(self, S: Block, t: float = 1.0, length: float = math.inf) -> tuple[Iterate, Array]:
        """The iterate at the orthonormal block (V + tS) N, and N.

        N also turns the columns to this iterate's Ritz basis. That keeps Λ nearly diagonal, so
        that each column can be preconditioned with its own shift. ``length`` is ‖tS‖, if known.
        """
        V = self.layout.block(self.k)
        for new, old, step in zip(V.local.T, self.V.local.T, S.local.T, strict=True):
            np.multiply(step, t, out=new, dtype=float)
            new += old
        N = self.layout.normalizer(V) @ self.ritz[1]
        multiply_in_place(V, N)
        return self._reached(V, length), N

    def chord(self, y: Iterate) -> tuple[Block, Array]:
        """The shortest S that leads to y's subspace, and N with (V + S) N = y.V."""
        overlap = self.layout.gram(y.V, self.GV)
        U, _, Wt = agreed(self.layout.comm, lambda: np.linalg.svd(overlap))
        S = self.layout.product(y.V, U @ Wt)
        axpy(S, -1.0, self.V)
        return S, (U @ Wt).T

    def slope(self, S: Block, N: Array) -> float:
        """Of the energy along S, up to its scale, if this iterate is (V + tS) N."""
        return float((self.layout.gram(S, self.R) * N).sum())

    def rotated(self, Q: Array) -> Iterate:
        """The iterate at V Q, made orthonormal, for an orthogonal Q."""
        N = self.layout.inverse_root(Q.T @ (np.eye(self.k) - self.defect) @ Q)
        return self._reached(self.layout.product(self.V, Q @ N), 0.0)

    def _reached(self, V: Block, length: float) -> Iterate:
        y = Iterate(self.problem, V)
        if self.neighbourhood.travelled + length < NEARBY:
            y.neighbourhood = self.neighbourhood
            y.neighbourhood.travelled += length
        return y

    @property
    def exact(self) -> bool:
        """Whether no derivative has to come from finite differences."""
        names = ("derivative", "derivative_G")[: 1 + self.generalized]
        return all(map(self.evaluation.offers, names))

    @property
    def has_single(self) -> bool:
        names = ("single", "derivative", "precondition")
        return not self.generalized and all(map(self.evaluation.offers, names))

    def in_single(self) -> Iterate:
        """This point for linear algebra in single precision. Its R stays as it is."""
        rough = copy.copy(self)
        rough.layout = SingleLayout(self.layout, self.k)
        rough.V = rough.GV = rough.layout.holding(self.V.local)
        rough.evaluation = self.evaluation.single(rough.V)
        return rough

    @property
    def has_adjoint(self) -> bool:
        return all(map(self.evaluation.offers, ("adjoint", "adjoint_G")[: 1 + self.generalized]))

    def response(self, E: Block, Y: Block) -> None:
        """Y = L_H(V, E) V − L_G(V, E) V Λ."""
        if not self.exact:
            self.difference(E, Y)
            return
        self.evaluation.derivative(E, Y)
        if self.generalized:
            with self.layout.scratch(self.k) as (W,):
                self.evaluation.derivative_G(E, W)
                add_product(Y, W, -self.Lambda)

    def difference(self, E: Block, Y: Block, step: float = DIFFERENCE_STEP) -> None:
        """``response`` by a central difference, with a step relative to ‖V‖ / ‖E‖."""
        h = step * math.sqrt(self.k) / (self.layout.norm(E) or 1.0)
        Y.local[:] = 0.0
        with self.layout.scratch(self.k, 2) as (shifted, W):
            for t in (h, -h):
                shifted.local[:] = self.V.local
                axpy(shifted, t, E)
                evaluation = evaluate(self.problem, shifted)
                evaluation.apply(self.V, W)
                axpy(Y, 0.5 / t, W)
                if self.generalized:
                    evaluation.apply_G(self.V, W)
                    add_product(Y, W, -0.5 / t * self.Lambda)
        self.layout.collect()

    @logged("Jacobian")
    def linearized(self, E: Block, Y: Block) -> None:
        """Y = H E − G E Λ + L_H(V, E) V − L_G(V, E) V Λ: the derivative of R at fixed Λ."""
        self.evaluation.apply(E, Y)
        with self.layout.scratch(self.k) as (W,):
            if self.generalized:
                self.evaluation.apply_G(E, W)
            GE = W if self.generalized else E
            if self._is_diagonal:
                add_scaled_columns(Y, GE, -np.diag(self.Lambda))
            else:
                add_product(Y, GE, -self.Lambda)
            self.response(E, W)
            axpy(Y, 1.0, W)

    @cached_property
    def _is_diagonal(self) -> bool:
        """Whether Λ is, to round-off, as it is where a solution is verified."""
        diagonal = np.diag(self.Lambda)
        return np.abs(self.Lambda - np.diag(diagonal)).max() <= DIAGONAL * np.abs(diagonal).max()

    def linearized_adjoint(self, Z: Block, Y: Block) -> None:
        """The adjoint of ``linearized``; both terms in G take Z Λᵀ."""
        self.evaluation.apply(Z, Y)
        with self.layout.scratch(self.k, 2) as (ZL, W):
            self.evaluation.adjoint(Z, W)
            axpy(Y, 1.0, W)
            add_product(ZL, Z, self.Lambda.T, keep=0.0)
            if not self.generalized:
                axpy(Y, -1.0, ZL)
                return
            for term in (self.evaluation.apply_G, self.evaluation.adjoint_G):
                term(ZL, W)
                axpy(Y, -1.0, W)
