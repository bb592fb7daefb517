"""The options that the user has given to PETSc, and our defaults beneath them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .backend import PETSc


def has_options(prefix: str) -> bool:
    """Whether the user gave an option to the solver with this prefix."""
    return any(name.startswith(prefix) for name in PETSc.Options().getAll())


def option(prefix: str, name: str, default: float) -> float:
    """The number that the user gave, for a solver of ours that stands in for an EPS."""
    return PETSc.Options(prefix).getReal(name, default)


@contextmanager
def unless_given(prefix: str, defaults: dict[str, Any]) -> Iterator[None]:
    """Set these options, but for those that the user gave, while a solver reads its own."""
    options = PETSc.Options(prefix)
    ours = [name for name in defaults if name not in options]
    for name in ours:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in ours:
            del options[name]
