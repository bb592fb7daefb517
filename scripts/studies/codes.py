"""Whole processes that solve a molecule: parnepv, Quantum ESPRESSO and GPAW."""

from __future__ import annotations

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from memory import PRINT_PEAK, peaks_in

from parnepv.io.structures import structure_of
from parnepv.io.units import HARTREE_IN_EV

LIMIT = 7200  # seconds
SETTLED = 1e-7  # Hartree an atom, to which the peers converge, as parnepv's default tolerance does

# Runs the command line, and then prints each rank's peak memory.
_MEASURED = f"""
import sys
from parnepv.cli.main import main
status = main(sys.argv[1:])
{PRINT_PEAK}
sys.exit(status)
"""

_ESPRESSO = """&control
  pseudo_dir = '{pseudo}', disk_io = 'none'
/
&system
  ibrav = 0, nat = {atoms}, ntyp = {elements}, ecutwfc = {rydberg}
/
&electrons
  conv_thr = {threshold}, mixing_beta = 0.7, diago_david_ndim = 2
/
ATOMIC_SPECIES
{species}
CELL_PARAMETERS bohr
{0} 0 0
0 {1} 0
0 0 {2}
ATOMIC_POSITIONS bohr
{positions}
K_POINTS gamma
"""

_GPAW = """
import sys, ase.io, ase.units, gpaw
atoms, (spacing, settled, *sides) = ase.io.read(sys.argv[1]), map(float, sys.argv[2:])
atoms.cell = [side * ase.units.Bohr for side in sides]
atoms.center()
electrons = sum(1 if symbol == "H" else 4 for symbol in atoms.symbols)  # of carbon and silicon
convergence = {"energy": settled * len(atoms) / electrons, "density": 1e-3, "eigenstates": 1e-4}
atoms.calc = gpaw.GPAW(mode="fd", h=spacing, xc="PBE", convergence=convergence, txt=None)
print(atoms.get_potential_energy())
"""


@dataclass(frozen=True)
class Timed:
    seconds: float
    energy: float


def _run(command: Sequence[object], **options: Any) -> tuple[float, Any]:
    env = {name: value for name, value in os.environ.items() if "yield_when_idle" not in name}
    began = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, env=env, timeout=LIMIT, **options
    )
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return time.perf_counter() - began, done


def parnepv(structure: Path, pseudo: Path, *flags: str, ranks: int = 1) -> dict[str, Any]:
    """The result, with the whole process's ``wall`` seconds and the sum of the ranks' ``peak``."""
    launcher = [*shlex.split(os.environ["PARNEPV_MPIEXEC"]), "-n", ranks] * (ranks > 1)
    arguments = ["molecule", structure, "--pseudo", pseudo, "--json", "--quiet", *flags]
    seconds, done = _run([*launcher, sys.executable, "-c", _MEASURED, *arguments])
    return json.loads(done.stdout) | {"wall": seconds, "peak": peaks_in(done.stderr)}


def espresso(structure: Path, pseudo: Path, sides: Sequence[float], cutoff: float) -> Timed:
    """At the Γ point, in a periodic box, with the cutoff in Hartree. Files are ELEMENT.upf."""
    atoms = structure_of(structure)
    rows = zip(atoms.symbols, atoms.positions, strict=True)
    text = _ESPRESSO.format(
        *sides,
        pseudo=pseudo.resolve(),
        atoms=len(atoms.symbols),
        elements=len(set(atoms.symbols)),
        rydberg=2 * cutoff,
        threshold=2 * SETTLED * len(atoms.symbols),
        species="\n".join(f"{symbol} 1.0 {symbol}.upf" for symbol in sorted(set(atoms.symbols))),
        positions="\n".join(f"{symbol} {x} {y} {z}" for symbol, (x, y, z) in rows),
    )
    with tempfile.TemporaryDirectory() as folder:
        seconds, done = _run(["pw.x"], input=text, cwd=folder)
    return Timed(seconds, float(re.findall(r"! +total energy += +(\S+)", done.stdout)[-1]) / 2)


def gpaw(structure: Path, sides: Sequence[float], spacing: float) -> Timed:
    """Finite differences with GPAW's own PAW data, at a spacing in ångström."""
    arguments = [structure, spacing, SETTLED * HARTREE_IN_EV, *sides]
    seconds, done = _run([_gpaw_python(), "-c", _GPAW, *arguments])
    return Timed(seconds, float(done.stdout) / HARTREE_IN_EV)


def _gpaw_python() -> str:
    """That of the installed command, since the benchmark's own has another SciPy."""
    return (
        Path(shutil.which("gpaw") or "").read_text().split("\n")[0].removeprefix("#!").split()[-1]
    )
