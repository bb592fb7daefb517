"""Start MPI, PETSc and SLEPc, or say on every rank why they cannot be used.

PETSc's start is collective. So the ranks first tell each other what they have loaded: one that
could not load it would otherwise leave the others waiting for ever.
"""

from __future__ import annotations

import os
import platform
import sys
from importlib import import_module
from typing import Any

from . import environment
from .errors import InstallationError
from .version import __version__

OLDEST = (3, 18)


def load(name: str) -> Any:
    try:
        return import_module(name)
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        raise _not_loaded(name, error) from None


def _not_loaded(name: str, error: Exception) -> InstallationError:
    cause = " ".join(str(error).split())
    return InstallationError(
        f"cannot import {name} ({cause}); install mpi4py, petsc4py and slepc4py built for this "
        "Python and one MPI, and point PETSC_DIR and SLEPC_DIR at the builds that they match"
    )


def start() -> tuple[Any, Any, Any, bool]:
    """MPI, PETSc, SLEPc, and whether all ranks are known to have come here together.

    If the user has started PETSc, only some of them may be importing parnepv.
    """
    mpi = _start_mpi()
    running = sys.modules.get("petsc4py.PETSc")
    together = running is None or not running.Sys.isInitialized()
    try:
        found: dict[str, str] | str = _installation()
    except InstallationError as error:
        found = str(error)
    mine = platform.node(), found
    require_alike(mpi.COMM_WORLD.allgather(mine) if together else [mine])
    options = environment.petsc_arguments
    if options is None:
        options = environment.split_petsc_options(sys.argv[1:])[1]
    load("petsc4py").init(["parnepv", *options, "-no_signal_handler"])
    load("slepc4py").init()
    return mpi, load("petsc4py.PETSc"), load("slepc4py.SLEPc"), together


def _start_mpi() -> Any:
    rank, launched = environment.launched_as()
    try:
        if environment.srun_gave_no_plugin() and "mpi4py.MPI" not in sys.modules:
            _start_after_advice(rank)
        mpi = load("mpi4py.MPI")
    except InstallationError as error:
        error.of_this_rank = True
        raise
    if launched > 1 == mpi.COMM_WORLD.size and not os.environ.get("PARNEPV_INDEPENDENT"):
        vendor = mpi.get_vendor()[0]
        raise InstallationError(
            f"{launched} processes were launched but each is rank 0 of 1: use the mpirun of "
            f"{vendor}, which mpi4py is built on (with srun, pass {srun_flag(vendor)}), or set "
            "PARNEPV_INDEPENDENT=1 if they are meant to run apart"
        )
    return mpi


def _start_after_advice(rank: int) -> None:
    """Most builds of Open MPI are about to abort, with an explanation that names no flag."""
    settings = load("mpi4py").rc
    settings.initialize, settings.finalize = False, True
    mpi = load("mpi4py.MPI")
    vendor = mpi.get_vendor()[0]
    if rank == 0 and vendor == "Open MPI":
        advice = (
            f"srun has no MPI plugin here; if {vendor} does not start, pass {srun_flag(vendor)}"
        )
        print(f"parnepv: warning: {advice}", file=sys.stderr, flush=True)
    mpi.Init_thread()


def srun_flag(vendor: str) -> str:
    """MPICH's derivatives, such as Intel MPI, speak its protocol."""
    return "--mpi=pmix" if vendor == "Open MPI" else "--mpi=pmi2"


def _installation() -> dict[str, str]:
    """What must be the same on all ranks. It loads PETSc and SLEPc, but starts neither."""
    numpy = load("numpy")
    for name in ("scipy.linalg", "threadpoolctl"):
        load(name)
    petsc = _extension("petsc4py", "PETSc")
    if len(environment.loaded_mpi_families()) > 1:
        raise InstallationError(
            "mpi4py and petsc4py are built on different MPIs, Open MPI and MPICH: "
            "reinstall mpi4py with the MPI that PETSc uses"
        )
    require_real_double(petsc.ScalarType)
    release = petsc.Sys.getVersion()
    require_matching(release, _extension("slepc4py", "SLEPc").Sys.getVersion())
    return {
        "parnepv": __version__,
        "PETSc": dotted(release[:2]),
        "indices of": f"{numpy.iinfo(petsc.IntType).bits} bits",
        "NumPy": numpy.__version__.partition(".")[0],  # whose pickles the ranks exchange
    }


def _extension(package: str, name: str) -> Any:
    library = load(f"{package}.lib")
    try:
        return getattr(library, f"Import{name}")()
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        raise _not_loaded(f"{package}.{name}", error) from None


def require_alike(ranks: list[tuple[str, dict[str, str] | str]]) -> None:
    """Each has its host, and its installation or else its complaint."""
    everywhere = all(found == ranks[0][1] for _, found in ranks)
    installations = []
    for rank, (host, found) in enumerate(ranks):
        if isinstance(found, str):
            raise InstallationError(found if everywhere else f"rank {rank} on {host}: {found}")
        installations.append(found)
    for rank, found in enumerate(installations):
        for name, first in installations[0].items():
            if found[name] != first:
                raise InstallationError(
                    f"rank {rank} on {ranks[rank][0]} has {name} {found[name]}, but rank 0 on "
                    f"{ranks[0][0]} has {name} {first}: give all nodes the same installation"
                )


def require_real_double(scalar: type) -> None:
    dtype = load("numpy").dtype(scalar)
    if dtype.name != "float64":
        kind = "complex" if dtype.kind == "c" else "not double precision"
        raise InstallationError(
            f"this PETSc is {kind} ({dtype}): point PETSC_DIR and SLEPC_DIR at builds "
            "configured --with-scalar-type=real --with-precision=double"
        )


def require_matching(petsc: tuple[int, ...], slepc: tuple[int, ...]) -> None:
    if petsc[:2] != slepc[:2] or petsc < OLDEST:
        raise InstallationError(
            f"found PETSc {dotted(petsc)} with SLEPc {dotted(slepc)}: "
            f"install the same release of both, {dotted(OLDEST)} or later"
        )


def dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))
