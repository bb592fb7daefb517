"""The real solid harmonics rˡ Yₗₘ up to l = 3, and their gradients."""

from __future__ import annotations

import math

import numpy as np

from ..runtime.parallel import Array

# Each is √(c/π) times a polynomial, whose monomials are written as "xxy" for x²y.
_HARMONICS: tuple[list[tuple[float, dict[str, int]]], ...] = (
    [(1 / 4, {"": 1})],
    [(3 / 4, {"x": 1}), (3 / 4, {"y": 1}), (3 / 4, {"z": 1})],
    [
        (15 / 4, {"xy": 1}),
        (15 / 4, {"yz": 1}),
        (15 / 4, {"xz": 1}),
        (15 / 16, {"xx": 1, "yy": -1}),
        (5 / 16, {"zz": 2, "xx": -1, "yy": -1}),
    ],
    [
        (35 / 32, {"xxy": 3, "yyy": -1}),
        (35 / 32, {"xxx": 1, "xyy": -3}),
        (105 / 4, {"xyz": 1}),
        (105 / 16, {"xxz": 1, "yyz": -1}),
        (21 / 32, {"yzz": 4, "xxy": -1, "yyy": -1}),
        (21 / 32, {"xzz": 4, "xxx": -1, "xyy": -1}),
        (7 / 16, {"zzz": 2, "xxz": -3, "yyz": -3}),
    ],
)


def harmonics(l: int, points: Array, by: str = "") -> Array:
    """A row for each m at the 3×N points; or the derivatives ``by`` "x", "y" or "z"."""
    coordinates = dict(zip("xyz", points, strict=True))
    values = np.zeros((2 * l + 1, points.shape[1]))
    for row, (square, polynomial) in zip(values, _HARMONICS[l], strict=True):
        for monomial, coefficient in polynomial.items():
            power = monomial.count(by) if by else 1
            factors = [coordinates[letter] for letter in monomial.replace(by, "", 1)]
            row += math.prod(factors, start=math.sqrt(square / math.pi) * coefficient * power)
    return values
