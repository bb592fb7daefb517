"""Start MPI, PETSc and SLEPc, or say why they cannot be used. All modules take them from here."""

from __future__ import annotations

import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import scipy
import scipy.linalg
import threadpoolctl

from . import environment
from .errors import InstallationError
from .version import __version__


def _load(name: str) -> Any:
    try:
        return import_module(name)
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise InstallationError(
            f"cannot import {name} ({cause}); install mpi4py, petsc4py and slepc4py built for this "
            "Python and one MPI, and point PETSC_DIR and SLEPC_DIR at the builds that they match"
        ) from None


def _start() -> tuple[Any, Any, Any]:
    mpi = _load("mpi4py.MPI")
    launched = environment.launched_as()[1]
    if launched > 1 == mpi.COMM_WORLD.size and not os.environ.get("PARNEPV_INDEPENDENT"):
        raise InstallationError(
            f"{launched} processes were launched but each is rank 0 of 1: use the mpirun of "
            f"{mpi.get_vendor()[0]}, which mpi4py is built on (with srun, pass --mpi=pmix), or set "
            "PARNEPV_INDEPENDENT=1 if they are meant to run apart"
        )
    library = _load("petsc4py.lib")
    options = environment.petsc_arguments
    if options is None:
        options = environment.split_petsc_options(sys.argv[1:])[1]
    try:
        library.ImportPETSc()
    except (ImportError, ValueError):
        _load("petsc4py.PETSc")
    if len(environment.loaded_mpi_families()) > 1:
        raise InstallationError(
            "mpi4py and petsc4py are built on different MPIs, Open MPI and MPICH: "
            "reinstall mpi4py with the MPI that PETSc uses"
        )
    _load("petsc4py").init(["parnepv", *options, "-no_signal_handler"])
    petsc = _load("petsc4py.PETSc")
    require_real_double(petsc.ScalarType)
    slepc = _load("slepc4py.SLEPc")
    require_matching(petsc.Sys.getVersion(), slepc.Sys.getVersion())
    return mpi, petsc, slepc


def require_real_double(scalar: type) -> None:
    if np.dtype(scalar) != np.float64:
        kind = "complex" if np.dtype(scalar).kind == "c" else "not double precision"
        raise InstallationError(
            f"this PETSc is {kind} ({np.dtype(scalar)}): point PETSC_DIR and SLEPC_DIR at builds "
            "configured --with-scalar-type=real --with-precision=double"
        )


def require_matching(petsc: tuple[int, ...], slepc: tuple[int, ...]) -> None:
    if petsc[:2] != slepc[:2] or petsc < (3, 18):
        raise InstallationError(
            f"found PETSc {_dotted(petsc)} with SLEPc {_dotted(slepc)}: "
            "install the same release of both, 3.18 or later"
        )


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


MPI, PETSc, SLEPc = _start()


def petsc_message(error: Exception) -> str:
    """The last line of a PETSc error, which gives its cause."""
    return str(error).splitlines()[-1].split("] ", 1)[-1]


def versions() -> dict[str, str]:
    vendor, release = MPI.get_vendor()
    return {
        "parnepv": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "petsc": _dotted(PETSc.Sys.getVersion()),
        "slepc": _dotted(SLEPc.Sys.getVersion()),
        "mpi4py": _load("mpi4py").__version__,
        "mpi": f"{vendor} {_dotted(release)}",
    }


@cache
def thread_pools() -> Any:
    return threadpoolctl.ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Run BLAS on one thread a rank, unless the user set a thread count."""
    if environment.user_set_threads():
        yield
    else:
        with thread_pools().limit(limits=1):
            yield


@cache
def _event(name: str) -> Any:
    return PETSc.Log.Event(f"NEPv{name}")


@contextmanager
def logged(name: str) -> Iterator[None]:
    """Count a block or a function as the event ``NEPv<name>`` in ``-log_view``."""
    _event(name).begin()
    try:
        yield
    finally:
        _event(name).end()
