"""An exception on some ranks must not leave the others waiting."""

from __future__ import annotations

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType

import numpy as np

from .backend import MPI, STARTED_TOGETHER, PETSc
from .parallel import Comm, has_private, private

PATIENCE = 4.0  # seconds that a failed rank waits for the others to fail too
OUT_OF_MEMORY = 55  # PETSc's error code
_FAILED = 32749  # the tag of the messages that say so


@contextmanager
def guard(comm: Comm) -> Iterator[None]:
    """Let an exception through if every rank has one; otherwise show it and end the job.

    The other ranks may be waiting in a collective call of the user's own, so they cannot be told.
    """
    if comm.size > 1:
        private(comm)  # while all ranks are still here
    try:
        yield
    except BaseException as error:
        _meet_or_abort(comm, error)
        raise


def other_kinds(error: BaseException) -> list[str]:
    """A line for each kind of exception that other ranks have raised in place of rank 0's."""
    return getattr(error, "_other_kinds", [])


def lack_of_memory(error: BaseException) -> str | None:
    """What to say, if that is the cause."""
    if isinstance(error, MemoryError) or (
        isinstance(error, PETSc.Error) and error.ierr == OUT_OF_MEMORY
    ):
        return "the problem needs more memory than there is: use more nodes or a smaller problem"
    return None


def _meet_or_abort(comm: Comm, error: BaseException) -> None:
    if comm.size == 1 or getattr(error, "_met_on", None) == comm:
        return
    channel = private(comm) if has_private(comm) else comm
    if not _all_failed(channel):
        sys.stdout.flush()
        text = lack_of_memory(error) or "".join(traceback.format_exception(error)).rstrip()
        sys.stderr.write(f"parnepv: rank {MPI.COMM_WORLD.rank} failed; ending the job\n{text}\n")
        sys.stderr.flush()
        time.sleep(0.1)  # lets the launcher pass the text on before it is killed
        MPI.COMM_WORLD.Abort(1)
    first: dict[str, str] = {}
    for rank, (kind, message) in enumerate(channel.allgather((type(error).__name__, str(error)))):
        first.setdefault(kind, f"rank {rank} raised {kind}: {message}")
    vars(error).update(_met_on=comm, _other_kinds=list(first.values())[1:])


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
            for line in other_kinds(error):
                print(f"parnepv: {line}", file=sys.stderr, flush=True)

    sys.excepthook = hook
    if STARTED_TOGETHER:
        private(MPI.COMM_WORLD)


if MPI.COMM_WORLD.size > 1:
    _guard_uncaught_exceptions()
