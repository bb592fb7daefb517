"""Functions f(r) Yₗₘ about a centre: how they are band-limited, and their values on a grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import spherical_jn

from ..runtime.parallel import Array
from .grid import Grid
from .harmonics import harmonics
from .spline import Spline

# In units of the mesh's highest wave number π/h, a filter passes all below the first of these and
# nothing above the second. Its middle is beyond 1, since a cubic mesh holds more along diagonals.
ROLL_OFF = (0.9, 1.3)
_FITTED, _WAVE_NUMBERS = 3.0, 240  # the spectrum is fitted up to the first, at so many points
_EMPHASIS = 100.0  # the weight of the longest waves, and of those that alias to them
_TABLE_STEP = 0.1  # mesh widths


class Sphere:
    """This rank's points within a radius of a centre."""

    def __init__(self, grid: Grid, centre: Array, radius: float) -> None:
        _, My, Mz = grid.cube
        x, y, z = (grid.points(d) - centre[d] for d in range(3))
        i, j = np.divmod(np.arange(grid.lines.start, grid.lines.stop), My)
        across = x[i] ** 2 + y[j] ** 2
        lines, heights = np.flatnonzero(across < radius**2), np.flatnonzero(np.abs(z) < radius)
        squares = across[lines, None] + z[heights] ** 2
        inside = squares < radius**2
        counts = inside.sum(axis=1)
        k = np.broadcast_to(heights, inside.shape)[inside]
        self.rows = np.repeat(lines * Mz, counts) + k
        self.distances = np.sqrt(squares[inside])
        self._parts = x[i[lines]], y[j[lines]], counts, z, k

    @cached_property
    def offsets(self) -> Array:
        """From the centre to each point, 3×N."""
        x, y, counts, z, k = self._parts
        return np.array([np.repeat(x, counts), np.repeat(y, counts), z[k]])


class Radial:
    """g(r) from a table that starts at r = 0, brought smoothly to zero over its last ``fade``.

    It stands for the functions g(r) rˡ Yₗₘ; or, as a field with no l, for g itself.
    """

    def __init__(self, r: Array, values: Array, fade: float, l: int = 0) -> None:
        self.l, self.radius = l, float(r[-1])
        faded = values * smooth_step((self.radius - r) / fade)
        self._spline = Spline(r, faded, level_ends=True)

    def __call__(self, r: Array) -> Array:
        return self._spline(np.minimum(r, self.radius))

    def slope(self, r: Array) -> Array:
        return self._spline.slope(np.minimum(r, self.radius))

    def field(self, sphere: Sphere) -> Array:
        return self(sphere.distances)

    def field_gradient(self, sphere: Sphere) -> Array:
        r = np.maximum(sphere.distances, 1e-10)  # at the centre, the offset is zero
        return self.slope(r) / r * sphere.offsets

    def functions(self, sphere: Sphere) -> Array:
        """A row for each m."""
        return self.field(sphere) * harmonics(self.l, sphere.offsets)

    def gradients(self, sphere: Sphere) -> Array:
        """Of ``functions``, for each of x, y and z."""
        angular = np.array([harmonics(self.l, sphere.offsets, by) for by in "xyz"])
        radial = self.field_gradient(sphere)[:, None] * harmonics(self.l, sphere.offsets)
        return radial + self.field(sphere) * angular


class Sources:
    """A field that is the sum of one radial function about each atom, or of None."""

    def __init__(self, grid: Grid, positions: Array, shapes: Sequence[Radial | None]) -> None:
        self.grid, self.positions = grid, positions
        self.shapes = {atom: shape for atom, shape in enumerate(shapes) if shape is not None}

    def field(self) -> Array:
        values = np.zeros(self.grid.local_rows)
        for atom, shape in self.shapes.items():
            sphere = Sphere(self.grid, self.positions[atom], shape.radius)
            values[sphere.rows] += shape.field(sphere)
        return values

    def add_forces(self, weights: Array, forces: Array) -> None:
        """Add this rank's share of minus the derivative of Σ weights × field by each position."""
        for atom, shape in self.shapes.items():
            sphere = Sphere(self.grid, self.positions[atom], shape.radius)
            forces[atom] += shape.field_gradient(sphere) @ weights[sphere.rows]


def smooth_step(x: Array) -> Array:
    """0 up to x = 0 and 1 from x = 1, with two continuous derivatives."""
    x = np.clip(x, 0.0, 1.0)
    return x**3 * (10 - 15 * x + 6 * x * x)


def bessel_over_power(l: int, q: Array, r: Array) -> Array:
    """jₗ(q r) / rˡ, with a row for each r."""
    r = np.maximum(r, 1e-6)[:, None]  # where it has its limit at 0 to twelve digits
    return (spherical_jn(l, q * r) / r**l) if l else np.sin(q * r) / (q * r)


def band_limited(
    l: int, r: Array, columns: Array, spacing: float, radius: float, fade: float
) -> list[Radial]:
    """Each column f(r), on a uniform mesh r, without the waves that the grid would alias.

    A filtered function rings for ever, and cutting that off would spoil its long waves too. So the
    result is the function within the radius that fits the filtered spectrum best, with little
    weight near the roll-off, as in King-Smith, Payne and Lin, Phys. Rev. B 44, 13063 (1991).
    """
    low, high = ROLL_OFF
    x = np.linspace(0, _FITTED, _WAVE_NUMBERS + 1)[1:]
    q, passed = np.pi / spacing * x, x < high
    wanted = np.zeros((len(q), columns.shape[1]))
    wanted[passed] = _spectra(l, q[passed], r, columns / r[:, None] ** l)
    wanted *= smooth_step((high - x) / (high - low))[:, None]

    table = np.linspace(0, radius, round(radius / (_TABLE_STEP * spacing)))
    cosines = np.cos(np.outer(table, np.arange(0, q[-1] - np.pi / fade, np.pi / radius)))
    faded = cosines * smooth_step((radius - table) / fade)[:, None]
    weights = (x * _EMPHASIS ** np.minimum(np.abs(x - (low + high) / 2), 1.0))[:, None]
    fit = np.linalg.lstsq(weights * _spectra(l, q, table, faded), weights * wanted, rcond=1e-6)[0]
    return [Radial(table, values, fade, l) for values in (cosines @ fit).T]


def _spectra(l: int, q: Array, r: Array, columns: Array) -> Array:
    """The Bessel transforms of the functions g(r) rˡ."""
    return bessel_over_power(l, q, r).T @ (columns * r[:, None] ** (2 * l + 2)) * (r[1] - r[0])
