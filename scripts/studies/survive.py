"""Kill checkpointing jobs at random moments, and see that the same command then finishes."""

from __future__ import annotations

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

RUN = Path(__file__).resolve().parents[1] / "run"
JOB = ["ks3d", "--grid", "24", "-k", "4", "--method", "newton", "--json", "--checkpoint-every", "0"]


def command(ranks: int, folder: str) -> list[str]:
    return [str(RUN), "-n", str(ranks), *JOB, "--checkpoint", folder]


def finish(ranks: int, folder: str) -> dict:
    done = subprocess.run(command(ranks, folder), capture_output=True, text=True, timeout=120)
    return json.loads(done.stdout) if done.returncode == 0 else {"error": done.stderr}


def kill_once(ranks: int, folder: str, delay: float) -> None:
    """SIGKILL the job and all its ranks this long after its first step."""
    with subprocess.Popen(
        command(ranks, folder), stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as job:
        assert job.stderr is not None
        job.stderr.readline()
        time.sleep(delay)
        for pid in descendants(job.pid):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


def descendants(pid: int) -> list[int]:
    try:
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:
        children = []
    return [*(found for child in children for found in descendants(int(child))), pid]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=50)
    trials, rng, good = parser.parse_args().trials, random.Random(0), 0
    with tempfile.TemporaryDirectory() as folder:
        whole = finish(2, folder)
    span = whole["history"][-1]["seconds"] - whole["history"][0]["seconds"]
    for trial in range(1, trials + 1):
        with tempfile.TemporaryDirectory() as folder:
            for _ in range(rng.randint(1, 2)):
                kill_once(rng.randint(1, 3), folder, rng.uniform(0, 0.8 * span))
            result = finish(rng.randint(1, 3), folder)
        right = result.get("stable") and abs(result["energy"] - whole["energy"]) < 1e-10
        good += bool(right)
        print(trial, "ok" if right else "FAILED", *result.get("notes", [result]), flush=True)
    print(f"{good} of {trials} killed jobs finished at the right energy")
    return int(good < trials)


if __name__ == "__main__":
    sys.exit(main())
