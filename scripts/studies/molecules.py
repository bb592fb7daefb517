"""The benchmark's sections on molecules. They need the public data, in the folder PARNEPV_DATA."""

from __future__ import annotations

import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import codes
from verdicts import verdict

ACCURACY = 2e-4  # Hartree an atom


@dataclass(frozen=True)
class Case:
    """``energy`` is from converged plane waves. ``cutoff``, in Hartree, is where the search for
    Quantum ESPRESSO's lowest begins, and ``spacing`` is GPAW's, in ångström."""

    name: str
    energy: float
    cutoff: int
    spacing: float
    target: float
    turns: int


BENZENE = Case("C6H6", -39.657203, 36, 0.18, target=6, turns=5)
CLUSTER = Case("Si29H36", -143.520694, 26, 0.20, target=8, turns=2)


def _files(name: str) -> tuple[Path, Path] | None:
    if not os.environ.get("PARNEPV_DATA"):
        print("  skipped: set PARNEPV_DATA; docs/performance.md says what it must hold")
        return None
    data = Path(os.environ["PARNEPV_DATA"])
    return data / f"molecules/{name}.xyz", data / "pseudo/pseudodojo"


def _installed(program: str, package: str) -> bool:
    if not shutil.which(program):
        print(f"  skipped {program}: install the package {package}")
    return bool(shutil.which(program))


def _show(name: str, seconds: list[float], remark: str = "") -> float:
    print(f"  {name:<34}{median(seconds):9.2f} s   {remark}", flush=True)
    return median(seconds)


def _race(case: Case, *files: Path) -> None:
    structure, pseudo = files
    first = codes.parnepv(structure, pseudo)
    atoms, sides = len(first["symbols"]), [(m + 1) * first["spacing"] for m in first["grid"]]

    def error(energy: float) -> float:
        return (energy - case.energy) / atoms

    def espresso(cutoff: int) -> codes.Timed:
        return codes.espresso(structure, pseudo, sides, cutoff)

    assert first["stable"] and abs(error(first["energy"])) <= ACCURACY
    cutoff = None
    if _installed("pw.x", "quantum-espresso"):
        cutoff = case.cutoff
        while error(espresso(cutoff - 1).energy) <= ACCURACY:
            cutoff -= 1
    ours, theirs, verified = [], [], [first]
    for turn in range(case.turns):
        ours.append(codes.parnepv(structure, pseudo, "--no-verify"))
        if turn > 0:
            verified.append(codes.parnepv(structure, pseudo))
        if cutoff is not None:
            while error((run := espresso(cutoff)).energy) > ACCURACY:
                cutoff += 1
            theirs.append(run)
    seconds = _show(
        "parnepv", [run["wall"] for run in ours], f"{error(first['energy']):.1e} an atom"
    )
    if theirs:
        name, remark = f"Quantum ESPRESSO, {cutoff} Hartree", f"{error(run.energy):.1e} an atom"
        ratio = _show(name, [run.seconds for run in theirs], remark) / seconds
        verdict("Quantum ESPRESSO / parnepv", ratio, ">=", case.target)
    if _installed("gpaw", "gpaw"):
        run = codes.gpaw(structure, sides, case.spacing)
        _show(f"GPAW, {case.spacing} angstrom", [run.seconds], f"{run.seconds / seconds:.1f} times")
    shares = [run["verify_seconds"] / (run["seconds"] - run["verify_seconds"]) for run in verified]
    verdict("verification / solve", median(shares), "<=", 1)
    if case is CLUSTER:
        verdict("GB, with verification", first["peak"] / 1e9, "<=", 3)


def benzene(scale: int) -> None:
    """Benzene on one core, whole processes, without verification"""
    if files := _files(BENZENE.name):
        _race(BENZENE, *files)


def cluster(scale: int) -> None:
    """Si29H36 on one core, whole processes, without verification"""
    if scale == 1 and (files := _files(CLUSTER.name)):
        _race(CLUSTER, *files)


def cluster_ranks(scale: int) -> None:
    """Si29H36 on one rank and on two, and Si87H76 on two, without verification"""
    if not (files := _files(CLUSTER.name if scale == 1 else "SiH4")):
        return
    runs: dict[int, list[float]] = {1: [], 2: []}
    for _ in range(5):
        for ranks, seconds in runs.items():
            seconds.append(codes.parnepv(*files, "--no-verify", ranks=ranks)["wall"])
    one, two = (_show(f"{ranks} rank(s)", seconds) for ranks, seconds in runs.items())
    verdict("speed-up", one / two, ">=", 1.75)
    if scale == 1 and (files := _files("Si87H76")):
        large = codes.parnepv(*files, "--no-verify", ranks=2)
        _show("Si87H76", [large["wall"]], f"grid {large['grid']}, energy {large['energy']:.6f}")
        verdict("GB in all", large["peak"] / 1e9, "<=", 18)


def relaxation(scale: int) -> None:
    """A relaxation of water on two ranks, without verification"""
    if files := _files("H2O"):
        flags = ["--relax", "--no-verify"] + ["--accuracy", "normal"] * (scale > 1)
        path: list[dict[str, Any]] = codes.parnepv(*files, *flags, ranks=2)["relaxation"]
        first = _show("the first geometry", [path[0]["seconds"]])
        later = [geometry["seconds"] for geometry in path[1:]]
        _show(f"the {len(later)} later ones", later)
        verdict("the slowest later one / the first", max(later) / first, "<=", 0.67)
