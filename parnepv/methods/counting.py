"""Evaluate a problem, and count what that and the use of the evaluation cost."""

from __future__ import annotations

from typing import Any

from ..evaluation import Counts, Evaluation
from ..linalg.blocks import Block
from ..problem import Problem
from ..runtime.errors import InputError


def evaluate(problem: Problem, V: Block) -> Counted:
    evaluation = problem.evaluate(V)
    if not isinstance(evaluation, Evaluation):
        raise InputError(f"evaluate(V) must return an Evaluation, not {type(evaluation).__name__}")
    problem._counts.evaluations += 1
    return Counted(evaluation, problem._counts)


class Counted:
    """Stands in for an evaluation."""

    def __init__(self, evaluation: Evaluation, counts: Counts) -> None:
        self._evaluation, self._counts = evaluation, counts

    def __getattr__(self, name: str) -> Any:
        return getattr(self._evaluation, name)

    def apply(self, X: Block, Y: Block) -> None:
        self._counts.products += X.local.shape[1]
        self._evaluation.apply(X, Y)

    def derivative(self, E: Block, Y: Block) -> None:
        self._counts.derivatives += 1
        self._evaluation.derivative(E, Y)

    def single(self, V: Block) -> Counted:
        return Counted(self._evaluation.single(V), self._counts)
