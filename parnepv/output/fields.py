"""The density and the orbitals of a problem on a grid, as cube files and as a picture."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..grids.grid import Grid
from ..io import cube
from ..io.source import FilePath
from ..result import Result
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Comm, total
from . import plots
from .writing import from_root, require_writable, write

_PIECE = 2**16


class OnGrid(Protocol):
    """A model whose rows are the points of a grid."""

    comm: Comm
    grid: Grid
    to_density: float
    centre: Array  # of the grid, in the user's frame
    nuclei: Array  # for each atom, its atomic number, its charge and its position


def prepare(problem: OnGrid, folder: FilePath | None, picture: FilePath | None) -> None:
    """Fail now if the files could not be written later."""
    if folder is not None:
        if len(problem.grid.shape) != 3:
            raise InputError("cube files need three dimensions")
        require_writable(problem.comm, Path(folder, "density.cube"), make_folder=True)
    if picture is not None:
        plots.prepare(problem.comm, Path(picture))


def _density(problem: OnGrid, result: Result) -> Array:
    return problem.to_density * np.einsum("ij,ij->i", result.local, result.local)


def write_cubes(problem: OnGrid, result: Result, folder: FilePath) -> None:
    """Write ``density.cube`` and ``orbital-1.cube``, ..., in atomic units. Collective."""
    prepare(problem, folder, None)
    _write_cube(problem, Path(folder, "density.cube"), _density(problem, result))
    for j, column in enumerate(result.local.T, start=1):
        _write_cube(
            problem, Path(folder, f"orbital-{j}.cube"), column / np.sqrt(problem.grid.volume)
        )


def _write_cube(problem: OnGrid, path: Path, values: Array) -> None:
    grid = problem.grid
    origin = problem.centre + [grid.points(d)[0] for d in range(3)]
    header = cube.header(grid.shape, origin, grid.spacing, f"parnepv {path.stem}", problem.nuclei)

    def pieces() -> Iterator[tuple[int, bytes]]:
        yield from from_root(problem.comm, header)
        for start in range(0, len(values), _PIECE):
            index = grid.lines.start * grid.cube[2] + start
            text = cube.format_values(grid.shape, index, values[start : start + _PIECE])
            yield len(header) + cube.offset(grid.shape, index), text

    write(problem.comm, path, pieces())


def plot_density(problem: OnGrid, result: Result, path: FilePath) -> None:
    """Draw the density. Collective.

    In three dimensions that is its integral along z, or along the axis on which the atoms spread
    least.
    """
    prepare(problem, None, path)
    grid, density = problem.grid, _density(problem, result)
    shown, label = list(range(len(grid.shape))), "density"
    if len(shown) == 3:
        hidden = _thinnest_axis(problem.nuclei[:, 2:])
        shown.remove(hidden)
        density, label = density * grid.spacing[hidden], f"density integrated along {'xyz'[hidden]}"
    image = np.zeros([grid.shape[d] for d in shown])
    np.add.at(image, tuple(grid.flat(grid.indices[d]) for d in shown), density)
    image = total(problem.comm, image)
    plots.draw(
        problem.comm, Path(path), lambda figure: _paint(figure, problem, shown, image, label)
    )


def _thinnest_axis(positions: Array) -> int:
    """The last, if several are as thin."""
    spreads = np.ptp(positions, axis=0).round(3) if len(positions) else np.zeros(3)
    return int(np.flatnonzero(spreads == spreads.min())[-1])


def _paint(figure: Any, problem: OnGrid, shown: list[int], image: Array, label: str) -> None:
    axes, points = figure.subplots(), [problem.grid.points(d) + problem.centre[d] for d in shown]
    if len(shown) == 1:
        axes.plot(points[0], image)
        axes.set(xlabel="x", ylabel=label)
        return
    mesh = axes.pcolormesh(*points, image.T, shading="gouraud", rasterized=True)
    axes.plot(*problem.nuclei[:, 2:][:, shown].T, "+", color="red", markersize=4)
    axes.set(xlabel="xyz"[shown[0]], ylabel="xyz"[shown[1]], aspect="equal")
    figure.colorbar(mesh, label=label)
