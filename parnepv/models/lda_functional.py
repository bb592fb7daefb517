"""Slater exchange and PW92 correlation of an unpolarised electron gas, in Hartree atomic units.

Each function maps the density n to the energy per volume and its first two derivatives. The
parameters are those of Perdew and Wang, Phys. Rev. B 45, 13244 (1992).
"""

from __future__ import annotations

import numpy as np

from ..runtime.parallel import Array

THINNEST = 1e-40  # lower densities count as this one, which keeps every power of n finite
_SLATER = (3 / np.pi) ** (1 / 3)
_A, _ALPHA = 0.031091, 0.21370
_B1, _B2, _B3, _B4 = 7.5957, 3.5876, 1.6382, 0.49294


def exchange(n: Array) -> tuple[Array, Array, Array]:
    n = np.maximum(n, THINNEST)
    v = -_SLATER * np.cbrt(n)
    return 0.75 * n * v, v, v / (3 * n)


def correlation(n: Array) -> tuple[Array, Array, Array]:
    """n ε(r) with ε = −2A (1 + αr) log(1 + 1/q); a name that ends in 1 or 2 is r∂ᵣ or (r∂ᵣ)²."""
    n = np.maximum(n, THINNEST)
    r = np.cbrt(3 / (4 * np.pi) / n)
    s = np.sqrt(r)
    q, q1, q2 = (
        2 * _A * s * (0.5**p * _B1 + s * (_B2 + s * (1.5**p * _B3 + s * 2**p * _B4)))
        for p in range(3)
    )
    log, slope = np.log1p(1 / q), -1 / (q * (q + 1))
    log1 = slope * q1
    log2 = slope * q2 + log1**2 * (2 * q + 1)
    front1 = -2 * _A * _ALPHA * r
    front = front1 - 2 * _A
    e = front * log
    e1 = front1 * log + front * log1
    e2 = front1 * (log + 2 * log1) + front * log2
    return n * e, e - e1 / 3, (e2 / 3 - e1) / (3 * n)
