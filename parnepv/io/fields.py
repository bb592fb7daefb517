"""The density and the orbitals of a problem on a grid, as cube files and as a picture."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..grids.grid import Grid
from ..models.gridded import GridProblem
from ..parallel import Array
from ..result import Result
from . import cube, plots
from .source import FilePath
from .writing import from_root, require_writable, write

_PIECE = 2**16


def prepare(problem: GridProblem, folder: FilePath | None, picture: FilePath | None) -> None:
    """Fail now if the files could not be written later."""
    if folder is not None:
        if len(problem.grid.shape) != 3:
            raise InputError("cube files need three dimensions")
        require_writable(problem.comm, Path(folder, "density.cube"), make_folder=True)
    if picture is not None:
        plots.prepare(problem.comm, Path(picture))


def _density(problem: GridProblem, result: Result) -> Array:
    return problem.to_density * np.einsum("ij,ij->i", result.local, result.local)


def write_cubes(problem: GridProblem, result: Result, folder: FilePath) -> None:
    """Write ``density.cube`` and ``orbital-1.cube``, ..., in atomic units. Collective."""
    prepare(problem, folder, None)
    _write_cube(problem, Path(folder, "density.cube"), _density(problem, result))
    for j, column in enumerate(result.local.T, start=1):
        _write_cube(
            problem, Path(folder, f"orbital-{j}.cube"), column / np.sqrt(problem.grid.volume)
        )


def _write_cube(problem: GridProblem, path: Path, values: Array) -> None:
    grid = problem.grid
    origin = [grid.points(d)[0] for d in range(3)]
    header = cube.header(grid.shape, origin, grid.spacing, f"parnepv {path.stem}")

    def pieces() -> Iterator[tuple[int, bytes]]:
        yield from from_root(problem.comm, header)
        for start in range(0, len(values), _PIECE):
            index = problem.rows.start + start
            text = cube.format_values(grid.shape, index, values[start : start + _PIECE])
            yield len(header) + cube.offset(grid.shape, index), text

    write(problem.comm, path, pieces())


def plot_density(problem: GridProblem, result: Result, path: FilePath) -> None:
    """Draw the density; in three dimensions, its integral along z. Collective."""
    prepare(problem, None, path)
    grid = problem.grid
    mine = _density(problem, result)
    if len(grid.shape) == 3:
        mine = mine.reshape(-1, grid.shape[2]).sum(axis=1) * grid.spacing[2]
    parts = problem.comm.gather(mine)
    plots.draw(problem.comm, Path(path), lambda figure: _paint(figure, grid, np.concatenate(parts)))


def _paint(figure: Any, grid: Grid, values: Array) -> None:
    axes = figure.subplots()
    if len(grid.shape) == 1:
        axes.plot(grid.points(0), values)
        axes.set(xlabel="x", ylabel="density")
        return
    image = values.reshape(grid.shape[:2]).T
    mesh = axes.pcolormesh(
        grid.points(0), grid.points(1), image, shading="gouraud", rasterized=True
    )
    axes.set(xlabel="x", ylabel="y", aspect="equal")
    figure.colorbar(mesh, label="density" + " integrated along z" * (len(grid.shape) == 3))
