"""The entry point: what happens before MPI starts, and how a failure there is reported."""

from __future__ import annotations

import gc
import io
import os
import platform
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import fields
from importlib import import_module
from typing import TextIO

from ..options import Options
from ..runtime import environment, stopping
from ..runtime.errors import InputError, InstallationError
from . import parser

BAD_INPUT = 2
OWN_ERROR_WAITS = 2.5  # seconds more, in which the job ends if rank 0 has reported the same


def main(arguments: Sequence[str] | None = None) -> int:
    stopping.listen()
    environment.cap_threads()
    warnings.filterwarnings("ignore", "MPI was initialized in ase")  # which we use on one rank
    ours, environment.petsc_arguments = environment.split_petsc_options(
        sys.argv[1:] if arguments is None else arguments
    )
    rank = environment.launched_as()[0]
    first = rank == 0
    try:
        with redirect_stdout(sys.stdout if first else io.StringIO()):
            flags = parser.parse(ours)
        given = {f.name: getattr(flags, f.name) for f in fields(Options) if f.name in flags}
        options = Options(**given, signals=True)
        output = _standard_output(exclusive=flags.json)
        with _without_collection():
            import_module("..runtime.backend", __package__)  # before a bare import can fail
            from .session import Session
    except (InputError, InstallationError) as error:
        if first:
            print(f"parnepv: error: {error}", file=sys.stderr, flush=True)
        else:
            time.sleep(1.5)  # a launcher kills rank 0 as soon as another exits
            if getattr(error, "of_this_rank", False):
                time.sleep(OWN_ERROR_WAITS)
                who = f"rank {rank} on {platform.node()}"
                print(f"parnepv: error: {who}: {error}", file=sys.stderr, flush=True)
        return BAD_INPUT
    stopping.listen()  # again, since MPICH takes SIGUSR1 as it starts
    return Session(flags, options, output).run()


@contextmanager
def _without_collection() -> Iterator[None]:
    """Imports make many objects and no garbage. Searching them again and again costs 0.1 s."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _standard_output(exclusive: bool) -> TextIO:
    """The stream for the result. If exclusive, all else that is printed, by PETSc or by the
    user's code, goes to standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if not exclusive:
        return sys.stdout
    sys.stdout.flush()
    output = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    return output
