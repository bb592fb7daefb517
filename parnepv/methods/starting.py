"""The first iterate: the user's, the problem's, or one made from noise."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ..io.arrays import is_path, read_rows, real_array
from ..linalg.blocks import Block
from ..options import Options
from ..problem import Problem
from ..result import Reason, Result
from ..runtime.backend import SLEPc
from ..runtime.errors import InputError
from ..runtime.parallel import Array, together
from .iterate import Iterate, random_iterate
from .run import Halt, Run
from .scf import Scf

ACCURACY = 1e-4  # of the SCF step from noise, relative to the residual of that noise


def first_iterate(problem: Problem, options: Options) -> tuple[Iterate, bool]:
    """The user's or the problem's start, or else a random block; and whether it is that."""
    given = options.initial is not None
    rows = _rows(problem, options.initial) if given else problem.start(options.seed)
    if rows is None:
        return random_iterate(problem, options.seed, 1), True
    return Iterate(problem, _orthonormal(problem, rows)), False


def leave_noise(run: Run) -> None:
    """Take one SCF step from a random block, if the eigensolver can."""
    try:
        Scf(run).step(tol=ACCURACY * run.current.error)
    except Halt as halt:
        if halt.reason != Reason.EIGENSOLVER_FAILED:
            raise
    run.stand_at(Iterate(run.problem, run.current.V))


def _rows(problem: Problem, initial: Any) -> Array:
    """This rank's rows of an array, a BV, an earlier result, a file or a result folder."""
    shape = (problem.n, problem.k)
    if is_path(initial):
        path = Path(initial)
        return read_rows(
            problem.layout, "the start", path / "V.npy" if path.is_dir() else path, problem.k
        )
    if isinstance(initial, Result):
        return initial.local
    if isinstance(initial, SLEPc.BV):
        matrix = initial.getMat()
        rows = matrix.getDenseArray().copy()
        initial.restoreMat(matrix)
        return rows
    with together(problem.comm):
        V = real_array("the start", initial)
        if V.shape != shape and not (problem.k == 1 and V.shape == shape[:1]):
            raise InputError(f"the start has shape {V.shape}, where {shape} is expected")
    return V.reshape(shape)[problem.rows]


def _orthonormal(problem: Problem, rows: Array) -> Block:
    shape = (problem.layout.size, problem.k)
    with together(problem.comm):
        rows = real_array("the start", rows)
        if rows.shape != shape:
            raise InputError(f"a rank's rows of the start have shape {rows.shape}, not {shape}")
    try:
        return problem.layout.orthonormalized(problem.layout.holding(rows))
    except np.linalg.LinAlgError as error:
        raise InputError(f"the start does not have full rank: {error}") from None
