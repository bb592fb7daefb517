"""A parallel solver for eigenvector-dependent nonlinear eigenvalue problems.

The names in ``__all__`` here and in ``parnepv.models`` are the public interface. They load on first
use, so that importing the package starts no MPI.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, InstallationError, NotFiniteError

if TYPE_CHECKING:
    from .calculator import Calculator
    from .checker import check
    from .io.fields import plot_density, write_cubes
    from .lda import RobustLDA
    from .linalg.blocks import Block
    from .problem import Evaluation, Problem
    from .result import Reason, Result, Step
    from .solver import solve

__version__ = "0.1.0"

__all__ = [
    "Block",
    "Calculator",
    "Evaluation",
    "InputError",
    "InstallationError",
    "NotFiniteError",
    "Problem",
    "Reason",
    "Result",
    "RobustLDA",
    "Step",
    "check",
    "plot_density",
    "solve",
    "write_cubes",
]

_HOMES = {
    "Block": "linalg.blocks",
    "Calculator": "calculator",
    "Evaluation": "problem",
    "Problem": "problem",
    "Reason": "result",
    "Result": "result",
    "RobustLDA": "lda",
    "Step": "result",
    "check": "checker",
    "plot_density": "io.fields",
    "solve": "solver",
    "write_cubes": "io.fields",
}


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module(".models", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
