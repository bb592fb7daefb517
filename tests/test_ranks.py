"""Run the tests that hold on any number of ranks under MPI."""

import pytest
from processes import ROOT, python

PYTEST = [
    "-m",
    "pytest",
    "-x",
    "-q",
    "--color=no",
    "--tb=short",
    "-p",
    "no:cacheprovider",
    "-m",
    "ranks",
]


@pytest.mark.parametrize("ranks", [2, 3])
def test_marked_tests(ranks):
    done = python(*PYTEST, ranks=ranks, cwd=ROOT, limit=280)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks


@pytest.mark.parametrize("ranks", [7, 8, 12])
def test_more_ranks_than_planes(ranks):
    done = python(*PYTEST, "tests/grids/test_many_ranks.py", ranks=ranks, cwd=ROOT, limit=280)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks
