"""The time and the memory that a long table takes."""

from __future__ import annotations

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from verdicts import verdict

FEATURES = 18
READ = "import sys; from parnepv.io.tables import read_table; read_table(sys.argv[1])"
# Linux counts the memory of a parent as its child's, until that has used more.
WRITE = f"import sys; sys.path[:0] = {sys.path[:1]}; import long_table as t; t.write(*sys.argv[1:])"


def write(path: str, rows: str) -> None:
    rng = np.random.default_rng(0)
    labels = rng.integers(0, 2, (int(rows), 1))
    values = np.hstack([rng.normal(size=(len(labels), FEATURES)) + labels / 2, labels])
    np.savetxt(path, values, ["%.6f"] * FEATURES + ["%d"], ",")


def _cost(*arguments: str) -> tuple[float, int]:
    """The seconds and the peak bytes of a Python process."""
    began, silent = time.perf_counter(), [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    command = [sys.executable, *arguments]
    _, status, usage = os.wait4(
        os.posix_spawn(command[0], command, os.environ, file_actions=silent), 0
    )
    if status:
        raise RuntimeError(f"{' '.join(command)} failed")
    return time.perf_counter() - began, 1024 * usage.ru_maxrss


def long_table(shrink: int) -> None:
    """A table of 500,000 rows for rlda"""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "table.csv"))
        _cost("-c", WRITE, path, str(500_000 // shrink))
        size = os.path.getsize(path)
        for name, arguments in ("reading", ("-c", READ)), ("rlda", ("-m", "parnepv", "rlda")):
            seconds, peak = _cost(*arguments, path)
            verdict(
                f"{name}, {seconds:.1f} s: memory / the file's {size / 1e6:.0f} MB",
                peak / size,
                "<=",
                5,
            )
