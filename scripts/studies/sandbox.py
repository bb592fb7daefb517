"""Run a study in namespaces of its own, which the kernel removes with all that is in them."""

from __future__ import annotations

import glob
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
RUN = str(ROOT / "scripts/run")
LIMIT = 240  # seconds, for the whole study
CANNOT = 2
_UNSHARE = ["unshare", "--net", "--uts", "--ipc", "--pid", "--fork", "--kill-child", "--mount-proc"]


def sandboxed(study: Callable[[Path], None], programs: dict[str, str]) -> int:
    """``study`` gets a temporary folder. ``programs`` names Debian's package for each it needs."""
    if sys.argv[1:2] == ["--inside"]:
        call("ip", "link", "set", "lo", "up")
        study(Path(sys.argv[2]))
        return 0
    os.environ["PATH"] += ":/usr/sbin"
    needed = programs | {"ip": "iproute2", "unshare": "util-linux"}
    if missing := {package for name, package in needed.items() if not _is_there(name)}:
        print(f"this needs: apt-get install {' '.join(sorted(missing))}", file=sys.stderr)
        return CANNOT
    if os.geteuid() or subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode:
        print("this needs root, with the right to make namespaces", file=sys.stderr)
        return CANNOT
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        command = [*_UNSHARE, sys.executable, sys.argv[0], "--inside", folder]
        return subprocess.run(command, timeout=LIMIT).returncode


def _is_there(name: str) -> bool:
    """A program, or a file that matches a pattern."""
    return bool(glob.glob(name) if name.startswith("/") else shutil.which(name))


def call(*command: object, **options: Any) -> str:
    """Its output, or an exception that shows its complaint."""
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, input="", **options
    )
    if done.returncode:
        raise RuntimeError(f"{command} ended with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def wait_until(condition: Callable[[], object], what: str, seconds: float = 90) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise RuntimeError(f"waited in vain for {what}")
        time.sleep(0.02)


def require_energy(name: str, result: dict[str, Any], job: list[str], tolerance: float) -> None:
    """That of the same job on one rank, in a result that was resumed and is stable."""
    expected = json.loads(call(RUN, *job, "--json"))["energy"]
    resumed = [note for note in result["notes"] if note.startswith("Resumed")]
    if not (resumed and result["stable"] and abs(result["energy"] - expected) <= tolerance):
        raise RuntimeError(f"{name}: {result['energy']} for {expected}; {result['notes']}")
    print(f"{name}: {resumed[0]} The energy is {result['energy']:.9f}, as on one rank.", flush=True)
