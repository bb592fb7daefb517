import os
import shutil
import tempfile
from pathlib import Path

import processes
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the tests marked long")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--long"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("long")])
        items[:] = [item for item in items if not item.get_closest_marker("long")]


def pytest_runtest_setup(item):
    processes.marked_alone = item.get_closest_marker("alone") is not None


@pytest.fixture(scope="session", autouse=True)
def one_thread_for_the_references():
    """Other ranks use the other cores, and LAPACK's threads would wait for them."""
    with threadpool_limits(1):
        yield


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
