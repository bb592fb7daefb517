"""A term Σ u(n), with the potential u′(n) and the kernel Diag(u″(n))."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...runtime.parallel import Array
from .term import Contribution

_CHUNK = 2**14  # points, so that the function's intermediate arrays stay in cache


@dataclass
class Pointwise:
    """``function`` gives u, u′ and u″. The last must be finite where n vanishes."""

    name: str
    function: Callable[[Array], tuple[Any, Any, Any]]

    def at(self, density: Array, potential: Array) -> Contribution:
        energy, kernel = 0.0, np.empty_like(density)
        for start in range(0, len(density), _CHUNK):
            part = slice(start, start + _CHUNK)
            u, slope, kernel[part] = self.function(density[part])
            potential[part] += slope
            energy += np.sum(u)
        return _Contribution(energy, kernel)


@dataclass
class _Contribution(Contribution):
    energy: float
    kernel: Array

    def add_response(self, change: Array, potential: Array) -> None:
        potential += self.kernel * change
