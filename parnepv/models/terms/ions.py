"""The local part of the pseudopotentials, and the ions' repulsion.

Each atom's potential is split into that of a Gaussian charge, which the grid resolves, and a rest
of short range. One Poisson solve serves all the charges.
"""

from __future__ import annotations

import numpy as np

from ...grids.poisson import Solve
from ...grids.radial import Sources
from ...runtime.parallel import Array
from .external import External


def local_potential(rest: Sources, charges: Sources, poisson: Solve) -> External:
    def pull(density: Array, forces: Array) -> None:
        rest.add_forces(density, forces)
        charges.add_forces(-poisson(density), forces)  # since the Poisson solve is symmetric

    return External(rest.field() - poisson(charges.field()), "local", pull)


def repulsion(positions: Array, charges: Array) -> tuple[float, Array]:
    """The energy of point charges, and the forces on them."""
    energy, forces = 0.0, np.zeros_like(positions)
    for i in range(1, len(charges)):
        offsets = positions[i] - positions[:i]
        distances = np.linalg.norm(offsets, axis=1)
        energies = charges[i] * charges[:i] / distances
        pushes = (energies / distances**2)[:, None] * offsets
        energy += energies.sum()
        forces[i] += pushes.sum(axis=0)
        forces[:i] -= pushes
    return float(energy), forces
