"""The mesh width and the box, from the elements and the accuracy.

One grid point is the mean of the atoms' positions. So the grid moves with the molecule, and moving
that as a whole changes nothing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...parallel import Array
from .atom import FreeAtom


@dataclass(frozen=True)
class Accuracy:
    error: float  # Hartree an atom, which the other three are calibrated to stay within
    lost_kinetic: float  # Hartree of a free atom's kinetic energy, beyond the wave number q
    sampling: float  # the mesh's highest wave number π/h, in units of that q
    vacuum: float  # bohr from an atom that is bound as firmly as hydrogen to the nearest wall
    tol: float


ACCURACIES = {
    "normal": Accuracy(error=2e-4, lost_kinetic=1e-3, sampling=1.2, vacuum=6.5, tol=1e-4),
    "high": Accuracy(error=5e-5, lost_kinetic=3e-4, sampling=1.7, vacuum=8.5, tol=1e-5),
}
WIDEST = 0.5  # bohr; however soft the atoms, a wider mesh would not resolve their bonds
HYDROGEN_LEVEL = -0.233  # Hartree, in the LDA
ANION_VACUUM = 3.0  # further bohr, since an extra electron is bound weakly if at all

# In mesh widths. Walls stand this much further out than the vacuum asks, so that round numbers for
# the two do not put a wall where the least move of an atom would add a plane of points.
_OFF_ROUND = 0.25


def default_spacing(atom: FreeAtom, accuracy: Accuracy) -> float:
    """Rounded down to a hundredth of a bohr, so that equivalent files give the same."""
    q = np.arange(1.0, atom.orbitals[0].waves[-1], 0.02)
    needed = q[atom.kinetic_energy_beyond(q) > accuracy.lost_kinetic].max(initial=1.0)
    return min(math.floor(100 * np.pi / (accuracy.sampling * needed)) / 100, WIDEST)


def default_vacuum(atom: FreeAtom, accuracy: Accuracy, charge: float) -> float:
    """An orbital at the level λ decays as exp(−r √(−2λ))."""
    level = min(max(orbital.level for orbital in atom.orbitals), -0.05)
    vacuum = accuracy.vacuum * max(math.sqrt(HYDROGEN_LEVEL / level), 1.0)
    return round(vacuum + (ANION_VACUUM if charge < 0 else 0.0), 1)


@dataclass(frozen=True, eq=False)
class Box:
    """For each axis, the mesh widths from the mean position to the lower and the upper wall."""

    spacing: float
    below: Array
    above: Array

    @classmethod
    def around(cls, positions: Array, vacuums: Array, spacing: float) -> Box:
        offsets = positions - positions.mean(axis=0)
        reaches = ((side * offsets + vacuums[:, None]).max(axis=0) for side in (-1, 1))
        return cls(spacing, *(np.ceil(reach / spacing + _OFF_ROUND) for reach in reaches))

    @property
    def shape(self) -> list[int]:
        return [int(widths) - 1 for widths in self.below + self.above]

    @property
    def sides(self) -> list[float]:
        return (self.spacing * (self.below + self.above)).tolist()

    def centre(self, positions: Array) -> Array:
        """In the frame of the positions."""
        return positions.mean(axis=0) + self.spacing * (self.above - self.below) / 2

    def holds(self, other: Box) -> bool:
        return bool((self.below >= other.below).all() and (self.above >= other.above).all())

    def overlap(self, other: Box) -> list[Array]:
        """For each axis, the matrix with a 1 where a point of this box is one of the other."""
        sizes = zip(self.shape, other.shape, other.below - self.below, strict=True)
        return [np.eye(m, n, int(shift)) for m, n, shift in sizes]
