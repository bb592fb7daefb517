"""Agreed values and collective errors: what keeps every rank on the same branch."""

from __future__ import annotations

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .backend import MPI
from .errors import InputError, NotFiniteError

Comm: TypeAlias = Any
Array: TypeAlias = NDArray[Any]
T = TypeVar("T")

PATIENCE = 4.0  # seconds that a failed rank waits for the others to fail too
_FAILED = 32749  # tag of the only point-to-point messages that parnepv sends


def as_mpi(comm: Comm | None) -> Comm:
    """An mpi4py communicator, from mpi4py's, petsc4py's, or None for the world."""
    if comm is None:
        return MPI.COMM_WORLD
    return comm.tompi4py() if hasattr(comm, "tompi4py") else comm


def total(comm: Comm, values: ArrayLike) -> Array:
    """The sum over the ranks. NaN or infinity on any rank raises on all."""
    mine = np.array(values, dtype=complex if np.iscomplexobj(values) else float, order="C")
    summed = np.empty_like(mine)
    comm.Allreduce(mine, summed)
    if not np.isfinite(summed).all():
        culprit = comm.allreduce(comm.size if np.isfinite(mine).all() else comm.rank, MPI.MIN)
        where = f" on rank {culprit}" if comm.size > max(culprit, 1) else ""
        raise NotFiniteError(f"the problem gave values that are not finite (NaN or inf){where}")
    return summed


def largest(comm: Comm, values: ArrayLike) -> Array:
    """The elementwise maximum over the ranks."""
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
    return result


def agreed(comm: Comm, compute: Callable[[], T]) -> T:
    """Compute on rank 0 alone and give every rank the result, or the exception.

    Small factorisations go through here: near a repeated eigenvalue, a last bit that differed
    between ranks would give each another basis.
    """
    if comm.size == 1:
        return compute()
    outcome: tuple[Any, Exception | None] | None = None
    if comm.rank == 0:
        try:
            outcome = compute(), None
        except (ValueError, OSError, np.linalg.LinAlgError) as error:
            outcome = None, error
    value, failure = comm.bcast(outcome)
    if failure is not None:
        raise failure
    return value


@contextmanager
def together(comm: Comm, *also: type[Exception]) -> Iterator[None]:
    """Around work with no communication: bad input or an OSError on any rank raises on all."""
    failure: Exception | None = None
    kinds: tuple[type[Exception], ...] = (InputError, OSError, *also)
    try:
        yield
    except kinds as error:
        failure = error
    first = -int(largest(comm, -(comm.size if failure is None else comm.rank)))
    if first < comm.size:
        raise comm.bcast(failure, root=first)


@contextmanager
def guard(comm: Comm) -> Iterator[None]:
    """Let an exception through if every rank has one; otherwise show it and end the job.

    The other ranks may be waiting in a collective call of the user's own, so they cannot be told.
    """
    try:
        yield
    except BaseException as error:
        _meet_or_abort(comm, error)
        raise


def _meet_or_abort(comm: Comm, error: BaseException) -> None:
    if comm.size == 1 or getattr(error, "_met_on", None) == comm:
        return
    if not _all_failed(comm):
        sys.stdout.flush()
        text = "".join(traceback.format_exception(error))
        sys.stderr.write(f"parnepv: rank {MPI.COMM_WORLD.rank} failed; ending the job\n{text}")
        sys.stderr.flush()
        time.sleep(0.1)  # lets the launcher pass the text on before it is killed
        MPI.COMM_WORLD.Abort(1)
    error._met_on = comm  # type: ignore[attr-defined]


def _all_failed(comm: Comm) -> bool:
    """A barrier with a time limit. Higher ranks wait longer, so that one alone reports."""
    deadline = time.monotonic() + PATIENCE + 2 * comm.rank / comm.size
    nothing = np.empty(0)
    peers = range(1, comm.size) if comm.rank == 0 else [0]
    requests = [comm.Irecv(nothing, peer, _FAILED) for peer in peers]
    if comm.rank > 0:
        requests.append(comm.Isend(nothing, 0, _FAILED))
    while not MPI.Request.Testall(requests):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    if comm.rank == 0:
        for peer in peers:
            comm.Send(nothing, peer, _FAILED)
    return True


def _guard_uncaught_exceptions() -> None:
    """Print an uncaught exception once, and leave no rank waiting for one that has died."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if MPI.Is_finalized():
            return previous(kind, error, trace)
        _meet_or_abort(MPI.COMM_WORLD, error)
        if MPI.COMM_WORLD.rank == 0:
            previous(kind, error, trace)

    sys.excepthook = hook


if MPI.COMM_WORLD.size > 1:
    _guard_uncaught_exceptions()
