"""How R changes with V through the matrices: L_H(V, E) V − L_G(V, E) V Λ."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..linalg.blocks import Block, add_product, axpy
from ..linalg.geometry import Geometry
from ..problem import Problem
from ..runtime.parallel import Array
from .counting import Counted, evaluate


@dataclass(frozen=True)
class Term:
    """A matrix in R that depends on V: its methods in an evaluation, and its right factor."""

    apply: str
    derivative: str
    adjoint: str
    factor: Array | None = None

    def add(self, Y: Block, weight: float, X: Block) -> None:
        """Y += weight × X × factor."""
        if self.factor is None:
            axpy(Y, weight, X)
        else:
            add_product(Y, X, weight * self.factor)


@dataclass(frozen=True)
class Response:
    """That of these terms at V, by the problem's derivatives or by central differences."""

    problem: Problem
    geometry: Geometry
    evaluation: Counted
    V: Block
    terms: list[Term]

    @property
    def given(self) -> list[Term]:
        return [term for term in self.terms if self.evaluation.offers(term.derivative)]

    @property
    def differenced(self) -> list[Term]:
        return [term for term in self.terms if not self.evaluation.offers(term.derivative)]

    def apply(self, E: Block, Y: Block, step: float) -> None:
        given, differenced = self.given, self.differenced
        if differenced:
            self.difference(differenced, E, Y, step)
        else:  # H's term comes first, and has no factor
            self.evaluation.derivative(E, Y)
            given = given[1:]
        self.add_derivatives(given, E, Y)

    def add_derivatives(self, terms: list[Term], E: Block, Y: Block) -> None:
        for term in terms:
            with self.problem.layout.scratch(self.problem.k) as (W,):
                getattr(self.evaluation, term.derivative)(E, W)
                term.add(Y, 1.0, W)

    def difference(self, terms: list[Term], E: Block, Y: Block, step: float) -> None:
        """These terms' response by a central difference, with a step relative to V's length."""
        h = step * math.sqrt(self.problem.k) / (self.geometry.length(E) or 1.0)
        Y.local[:] = 0.0
        with self.problem.layout.scratch(self.problem.k, 2) as (shifted, W):
            for t in (h, -h):
                shifted.local[:] = self.V.local
                axpy(shifted, t, E)
                evaluation = evaluate(self.problem, shifted)
                for term in terms:
                    getattr(evaluation, term.apply)(self.V, W)
                    term.add(Y, 0.5 / t, W)
        self.problem.layout.collect()
