"""The term vᵀn of a fixed local potential v. It has no kernel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ...runtime.parallel import Array
from .term import Contribution

Pull = Callable[[Array, Array], None]
"""Adds to its second argument the forces that a density exerts on the sources of a potential."""


@dataclass
class External:
    values: Array
    name: str = "external"
    pull: Pull | None = None

    def at(self, density: Array, potential: Array) -> Contribution:
        potential += self.values
        return _Contribution(self.values @ density, density, self.pull)


@dataclass
class _Contribution(Contribution):
    energy: float
    density: Array
    pull: Pull | None

    def add_forces(self, forces: Array) -> None:
        if self.pull is not None:
            self.pull(self.density, forces)
