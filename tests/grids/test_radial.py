import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import eval_legendre

from parnepv.grids.grid import Grid
from parnepv.grids.harmonics import harmonics
from parnepv.grids.radial import Sphere, band_limited
from parnepv.grids.spline import Spline
from parnepv.runtime.backend import MPI

DIRECTIONS = np.random.default_rng(0).standard_normal((3, 6))


@pytest.mark.parametrize("l", range(4))
def test_harmonics_obey_the_addition_theorem_and_have_their_gradients(l):
    units = DIRECTIONS / np.linalg.norm(DIRECTIONS, axis=0)
    Y = harmonics(l, units)
    assert np.allclose(Y.T @ Y, (2 * l + 1) / (4 * np.pi) * eval_legendre(l, units.T @ units))
    for by, step in zip("xyz", 1e-6 * np.eye(3)[:, :, None], strict=True):
        slope = (harmonics(l, DIRECTIONS + step) - harmonics(l, DIRECTIONS - step)) / 2e-6
        assert np.allclose(harmonics(l, DIRECTIONS, by), slope, atol=1e-7)


def test_the_spline_is_scipys_and_holds_a_parabola():
    draw = np.random.default_rng(1).random
    knots, values, x = np.cumsum(0.1 + draw(12)), draw(12), np.linspace(0, 9, 50)
    ours, theirs = Spline(knots, values, True), CubicSpline(knots, values, bc_type="clamped")
    assert np.allclose([ours(x), ours.slope(x)], [theirs(x), theirs(x, 1)])
    assert np.allclose(Spline(knots, knots**2)(x), x**2)


def test_a_band_limited_spike_has_its_integral_wherever_it_stands():
    r, width, h = np.linspace(1e-10, 3, 601), 0.15, 0.4
    spike = np.exp(-((r / width) ** 2)) / (np.pi * width**2) ** 1.5
    (limited,) = band_limited(0, r, spike[:, None], h, 6 * h, 2 * h)
    grid = Grid(MPI.COMM_SELF, [19] * 3, [20 * h] * 3)
    spheres = [Sphere(grid, centre, 6 * h) for centre in h * DIRECTIONS.T / 3]
    sampled = np.array([np.interp(sphere.distances, r, spike).sum() for sphere in spheres])
    filtered = np.array([limited.field(sphere).sum() for sphere in spheres])
    assert np.abs(filtered * h**3 - 1).max() < np.abs(sampled * h**3 - 1).max() / 100
