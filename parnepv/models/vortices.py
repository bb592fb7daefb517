"""Starts that contain vortices, for a rotating condensate."""

from __future__ import annotations

import math

import numpy as np

from ..runtime.parallel import Array

# Feynman's rule puts Ω/π vortices on a unit of area, but a rim of the cloud stays free of them. A
# start has between these shares of his number, so that several starts cover the likely counts.
FEWEST, MOST = 0.45, 0.8
JITTER = 0.1  # of the lattice's spacing


def positions(omega: float, radii: Array, rng: np.random.Generator) -> Array:
    """As x + iy: the innermost points of a triangular lattice, shifted and turned at random.

    ``radii`` are those of the cloud along x and y.
    """
    count = round(abs(omega) * radii.prod() * rng.uniform(FEWEST, MOST))
    spacing = math.sqrt(2 * math.pi / (math.sqrt(3) * abs(omega)))
    reach = math.ceil(2 * radii.max() / spacing) + 1
    a, b = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1) + rng.random((2, 1))
    lattice = (a + b * np.exp(1j * math.pi / 3)) * np.exp(2j * math.pi * rng.random())
    points = spacing * (lattice + JITTER * (rng.standard_normal((len(a), 2)) @ [1, 1j]))
    return points[np.argsort(np.hypot(points.real / radii[0], points.imag / radii[1]))[:count]]


def imprint(x: Array, y: Array, centres: Array, core: float, omega: float) -> Array:
    """The factor that winds the phase about each centre, and empties its core."""
    factor = np.ones(len(x), complex)
    for centre in centres:
        offset = x + 1j * y - centre
        factor *= offset / np.hypot(np.abs(offset), core)
    return factor if omega > 0 else factor.conj()
