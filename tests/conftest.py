import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("quick")


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    from parnepv.runtime.backend import MPI

    world = MPI.COMM_WORLD
    path = world.bcast(tempfile.mkdtemp() if world.rank == 0 else None)
    yield Path(path)
    world.Barrier()
    if world.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def data():
    if not os.environ.get("PARNEPV_DATA"):
        pytest.skip("set PARNEPV_DATA to the folder of the public data sets and matrices")
    return Path(os.environ["PARNEPV_DATA"])
