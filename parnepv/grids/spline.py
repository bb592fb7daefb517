"""A cubic spline. Importing SciPy's would add a twentieth to the whole run for a small molecule."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_banded

from ..runtime.parallel import Array


class Spline:
    """Through these points, with two continuous derivatives. Its end pieces go on beyond them.

    With ``level_ends`` its slope is zero at both ends. Otherwise the end pieces are parabolas.
    """

    def __init__(self, knots: Array, values: Array, level_ends: bool = False) -> None:
        widths = np.diff(knots)
        secants = np.diff(values) / widths
        slopes = _slopes(widths, secants, level_ends)
        cubic = (slopes[:-1] + slopes[1:] - 2 * secants) / widths**2
        square = (secants - slopes[:-1]) / widths - cubic * widths
        self._knots, self._coefficients = knots, np.array([values[:-1], slopes[:-1], square, cubic])

    def __call__(self, x: Array) -> Array:
        t, (a, b, c, d) = self._pieces(x)
        return a + t * (b + t * (c + t * d))

    def slope(self, x: Array) -> Array:
        t, (_, b, c, d) = self._pieces(x)
        return b + t * (2 * c + 3 * t * d)

    def _pieces(self, x: Array) -> tuple[Array, Array]:
        """Each point's distance from the start of its piece, and that piece's coefficients."""
        piece = np.searchsorted(self._knots[1:-1], x, side="right")
        return x - self._knots[piece], self._coefficients.take(piece, axis=1)


def _slopes(widths: Array, secants: Array, level_ends: bool) -> Array:
    """At the knots. Each inner equation makes the second derivative continuous."""
    left, right, coupled = widths[:-1], widths[1:], 0.0 if level_ends else 1.0
    bands = np.r_[0, coupled, left], np.r_[1, 2 * (left + right), 1], np.r_[right, coupled, 0]
    inner = 3 * (right * secants[:-1] + left * secants[1:])
    return solve_banded(
        (1, 1), bands, np.r_[2 * coupled * secants[0], inner, 2 * coupled * secants[-1]]
    )
