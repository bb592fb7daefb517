"""Describe the Python that runs this as a line of JSON, or fail if its PETSc will not do.

MPI is loaded but not started, which a cluster's login node may forbid.
"""

import json
import site
import sys
from importlib import metadata

import mpi4py

mpi4py.rc.initialize = False


def describe() -> dict[str, object]:
    from mpi4py import MPI  # First, since some builds of PETSc rely on it to load libmpi.

    # isort: split
    import numpy
    import petsc4py.lib
    import slepc4py.lib

    if petsc4py.lib.ImportPETSc().ScalarType is not numpy.float64:
        sys.exit("its PETSc is not built for real numbers in double precision")
    slepc4py.lib.ImportSLEPc()
    vendor, version = MPI.get_vendor()
    sites = [site.getusersitepackages(), *site.getsitepackages()]
    installed = {d.name.lower().replace("_", "-"): d.version for d in distributions()}
    return {
        "python": sys.executable,
        "sites": [path for path in sys.path if path in sites],
        "versions": installed | {m.__name__: m.__version__ for m in (numpy, petsc4py)},
        "mpi": vendor,
        "mpi_version": ".".join(map(str, version)),
    }


def distributions() -> list[metadata.Distribution]:
    """What is installed, each copy after those that it shadows."""
    return [d for d in metadata.distributions() if d.metadata["Name"]][::-1]


if __name__ == "__main__":
    print(json.dumps(describe()))
