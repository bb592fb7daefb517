"""Exchange and correlation, Σ f(n, σ), where n includes the atoms' core densities.

σ = |g|² for the gradient g = D n, with a fixed difference operator D. The potential fₙ + 2Dᵀ(f_σ g)
and the kernel are the exact derivatives of this discrete sum, so the Hessian is symmetric. A local
functional is the case with no components of g.
"""

from __future__ import annotations

import numpy as np

from ...grids.axes import Axes
from ...grids.grid import Grid
from ...grids.radial import Sources
from ...grids.stencils import slope_matrices
from ...runtime.parallel import Array
from .libxc import THINNEST, Functional
from .term import Contribution

# Of D. An exact derivative would spread the mesh's errors at the atoms far into the vacuum.
ORDER = 8


class ExchangeCorrelation:
    name = "xc"

    def __init__(self, grid: Grid, functional: Functional, cores: Sources) -> None:
        self.functional, self.cores, self.core_density = functional, cores, cores.field()
        self._axes = Axes(grid)
        self._D = slope_matrices(grid, ORDER) if functional.has_gradient else []

    def at(self, density: Array, potential: Array) -> Contribution:
        contribution = _Contribution(self, density + self.core_density)
        potential += contribution.potential
        return contribution

    def gradient(self, n: Array) -> Array:
        g = np.zeros((len(self._D), len(n)), n.dtype)
        for axis, D in enumerate(self._D):
            self._axes.add_product(axis, D.astype(n.dtype), n, g[axis])
        return g

    def add_adjoint(self, flux: Array, potential: Array) -> None:
        """potential += 2 Dᵀ flux."""
        for axis, D in enumerate(self._D):
            self._axes.add_product(axis, (2 * D.T).astype(flux.dtype), flux[axis], potential)


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("di,di->i", a, b)


class _Contribution(Contribution):
    def __init__(self, term: ExchangeCorrelation, n: Array) -> None:
        self.term, self.n, self.g = term, n, term.gradient(n)
        per_electron, self.potential, self.f_s = term.functional.first(n, _dot(self.g, self.g))
        self.energy = float(per_electron @ n)
        term.add_adjoint(self.f_s * self.g, self.potential)
        self._kernels: dict[type, list[Array]] = {}

    def _kernel(self, dtype: type) -> list[Array]:
        """u = g/n, f_σ, fₙₙ, n fₙσ and n² f_σσ, computed once, and only if needed.

        The powers of n keep them within the range of single precision in the vacuum.
        """
        if dtype not in self._kernels:
            n = np.maximum(self.n, THINNEST)
            f_nn, f_ns, f_ss = self.term.functional.second(self.n, _dot(self.g, self.g))
            parts = self.g / n, self.f_s, f_nn, n * f_ns, n * n * f_ss
            self._kernels[dtype] = [part.astype(dtype, copy=False) for part in parts]
        return self._kernels[dtype]

    def add_response(self, change: Array, potential: Array) -> None:
        u, f_s, f_nn, f_ns, f_ss = self._kernel(change.dtype.type)
        dg = self.term.gradient(change)
        ds = 2 * _dot(u, dg)
        potential += f_nn * change + f_ns * ds
        dg *= f_s
        dg += (f_ns * change + f_ss * ds) * u
        self.term.add_adjoint(dg, potential)

    def add_forces(self, forces: Array) -> None:
        self.term.cores.add_forces(self.potential, forces)
