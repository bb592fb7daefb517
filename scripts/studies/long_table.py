"""The time and the memory that a long table takes."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from memory import PRINT_PEAK, peaks_in
from verdicts import verdict

FEATURES = 18
PROGRAMS = {
    "reading": "from parnepv.io.tables import read_table; read_table(sys.argv[1])",
    "rlda": "from parnepv.cli.main import main; assert not main(['rlda', sys.argv[1]])",
}


def write(path: str, rows: int) -> None:
    rng = np.random.default_rng(0)
    labels = rng.integers(0, 2, (rows, 1))
    values = np.hstack([rng.normal(size=(len(labels), FEATURES)) + labels / 2, labels])
    np.savetxt(path, values, ["%.6f"] * FEATURES + ["%d"], ",")


def _cost(program: str, path: str) -> tuple[float, int]:
    """The seconds and the peak bytes of a Python process."""
    command = [sys.executable, "-c", f"import sys; {program}; {PRINT_PEAK}", path]
    began = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - began, peaks_in(done.stderr)


def long_table(shrink: int) -> None:
    """A table of 500,000 rows for rlda"""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "table.csv"))
        write(path, 500_000 // shrink)
        size = os.path.getsize(path)
        for name, program in PROGRAMS.items():
            seconds, peak = _cost(program, path)
            verdict(
                f"{name}, {seconds:.1f} s: memory / the file's {size / 1e6:.0f} MB",
                peak / size,
                "<=",
                5,
            )
