"""A field, such as a potential, from a cube file or from any file of an array or a matrix."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..runtime.errors import InputError
from . import matlab, npy
from .cube import CubeFile, open_cube
from .matrices import open_matrix
from .source import FilePath, check_finite, first_bytes, reading


@dataclass(frozen=True)
class WholeField:
    """One that every rank has read whole."""

    path: FilePath
    values: np.ndarray | sp.spmatrix

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def read(self, start: int, stop: int) -> np.ndarray:
        with reading(self.path):
            whole = self.values.toarray() if sp.issparse(self.values) else self.values
            values = whole.reshape(-1)[start:stop].astype(float)
            check_finite(values, start, self.shape)
            return values


def open_field(path: FilePath, size: int = 0) -> npy.ArrayFile | CubeFile | WholeField:
    """The ``size`` that is expected helps to tell what plain text holds."""
    with reading(path):
        if matlab.is_matlab(path):
            return WholeField(path, matlab.read_variable(path))
        if first_bytes(path).startswith(npy.MAGIC):
            return npy.open_array(path)
    if (cube := cube_or_none(path)) is not None:
        return cube
    matrix = open_matrix(path, (size, 1))
    return WholeField(path, matrix.rows(0, matrix.shape[0]))


def cube_or_none(path: FilePath) -> CubeFile | None:
    """A file that is called a cube must be one. Any other is one if its header is."""
    if os.fspath(path).lower().removesuffix(".gz").endswith((".cube", ".cub")):
        return open_cube(path)
    with suppress(InputError):
        cube = open_cube(path)
        return cube if cube.has_title else None
    return None
