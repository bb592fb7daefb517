"""Make the geometry of a problem, and its iterates at blocks that come from outside a method."""

from __future__ import annotations

from ..linalg import rows
from ..linalg.blocks import Block
from ..linalg.geometry import Geometry, WeightedGeometry
from ..linalg.mass import MassGeometry
from ..problem import Problem
from ..runtime.errors import InputError
from ..runtime.parallel import Array
from .counting import evaluate
from .iterate import Iterate
from .pencil import PencilIterate


def geometry_of(problem: Problem) -> Geometry:
    """With a mass matrix it takes one evaluation, the first time: H tells which rows are stiff."""
    layout, mass = problem.layout, problem._mass
    if mass is None:
        return Geometry(layout)
    if problem._geometry is None:
        plain = WeightedGeometry(layout, mass.apply, mass.plain_weights)
        evaluation = evaluate(problem, plain.orthonormalized(plain.random(problem.k, 0, 19)))
        H, sign = evaluation.matrix(), 1.0 if problem.which == "smallest" else -1.0
        layout.image(evaluation.apply, layout.random(1, 0))  # names a wrong H before it is read
        weights = rows.weights(layout, evaluation.apply, mass.diagonal, H, sign)
        problem._geometry = MassGeometry(mass, weights)
    return problem._geometry


def iterate_at(problem: Problem, V: Block, Lambda: Array | None = None) -> Iterate:
    evaluation = evaluate(problem, V)
    kind = PencilIterate if evaluation.offers("apply_G") else Iterate
    if kind is PencilIterate and problem._mass is not None:
        raise InputError("give either mass or G, not both")
    return kind(problem, geometry_of(problem), evaluation, V, Lambda)


def iterate_in_span(problem: Problem, X: Block) -> Iterate:
    """Raises LinAlgError if X lacks full rank."""
    return iterate_at(problem, geometry_of(problem).orthonormalized(X))


def random_iterate(problem: Problem, *key: int) -> Iterate:
    return iterate_in_span(problem, geometry_of(problem).random(problem.k, *key, 7))
