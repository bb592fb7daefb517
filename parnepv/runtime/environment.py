"""What a process can learn of its surroundings before MPI starts."""

from __future__ import annotations

import math
import os
import re
import resource
from collections.abc import Sequence
from pathlib import Path

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_PETSC_OPTION = re.compile(r"-([a-z][a-z0-9]*_\w+|info|malloc)")
_FLAG = re.compile(r"--?[A-Za-z]")

# The PETSc options that the command line took out of its arguments; None leaves it to sys.argv.
petsc_arguments: list[str] | None = None


def user_set_threads() -> bool:
    return any(os.environ.get(name) for name in THREAD_VARIABLES)


def cap_threads() -> None:
    """Give the BLAS libraries that are not yet loaded one thread, unless the user chose."""
    if not user_set_threads():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def launched_as() -> tuple[int, int]:
    """This process's rank and the number of processes, according to the launcher."""
    for names in _LAUNCHERS:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdigit() and size.isdigit():
            return int(rank), int(size)
    return 0, 1


def srun_gave_no_plugin() -> bool:
    """Whether SLURM has launched this process with no means to find the others."""
    told = {"PMIX_RANK", "PMI_RANK", "PMI_FD", "OMPI_COMM_WORLD_RANK"} & os.environ.keys()
    return "SLURM_STEP_NUM_TASKS" in os.environ and not told


def is_option(word: str) -> bool:
    """Whether it has the form of one of PETSc's."""
    return _PETSC_OPTION.fullmatch(word) is not None


def split_petsc_options(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Separate the program's arguments from PETSc's ``-some_option [value]``."""
    ours: list[str] = []
    theirs: list[str] = []
    takes_value = False
    for argument in arguments:
        is_value = takes_value and not _FLAG.match(argument)
        (theirs if is_option(argument) or is_value else ours).append(argument)
        takes_value = is_option(argument)
    return ours, theirs


def node_memory() -> int | None:
    """Bytes of memory on this node, or the limit of this job's control group if that is less."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (ValueError, OSError):
        return None
    for line in _read("/proc/self/cgroup").splitlines():
        _, controller, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        file = "memory.limit_in_bytes" if controller else "memory.max"
        for folder in (group, *group.parents):
            text = _read(Path("/sys/fs/cgroup", controller, folder, file)).strip()
            if text.isdigit():
                limits.append(int(text))
    return min(limits)


def memory_left_to_process() -> float:
    """Bytes that ``ulimit -v`` and ``ulimit -d`` leave this process."""
    left, status = math.inf, _read("/proc/self/status")
    for limit, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        allowed, used = resource.getrlimit(limit)[0], re.search(rf"{field}:\s*(\d+) kB", status)
        if allowed != resource.RLIM_INFINITY:
            left = min(left, allowed - (1024 * int(used[1]) if used else 0))
    return max(left, 1)


def loaded_mpi_families() -> set[str]:
    """The binary-incompatible MPI implementations that this process has loaded."""
    maps = _read("/proc/self/maps")
    patterns = {"Open MPI": r"/libmpi\.so\.40", "MPICH": r"/libmpi(ch)?\.so\.12"}
    return {family for family, pattern in patterns.items() if re.search(pattern, maps)}


def _read(path: str | Path) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""
