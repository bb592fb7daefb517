"""Run the job script of the examples under a real SLURM, through a signal and a requeue.

SLURM has its default ``MpiDefault=none``, and talks over a loopback device of its own.
"""

from __future__ import annotations

import json
import os
import shlex
import socket
import subprocess
import sys
from pathlib import Path

from sandbox import ROOT, call, require_energy, sandboxed, wait_until

JOB = ["ks3d", "--grid", "12", "-k", "4", "--method", "scf"]
CONFIGURATION = """\
ClusterName=trial
SlurmctldHost=node(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=5
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=1
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName=node NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=node Default=YES State=UP
"""


def start_slurm(folder: Path) -> None:
    socket.sethostname("node")
    (folder / "hosts").write_text("127.0.0.1 localhost node\n")
    call("mount", "--bind", folder / "hosts", "/etc/hosts")
    call("mount", "-t", "tmpfs", "shm", "/dev/shm")
    # getaddrinfo gives no address of a kind that only the loopback device has.
    call("ip", "link", "add", "idle", "up", "type", "bridge")
    call("ip", "address", "add", "10.77.0.1/32", "dev", "idle")
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    key = folder / "munge.key"
    key.touch(0o600)
    key.write_bytes(os.urandom(128))
    files = {name: folder / f"munge.{name}" for name in ("key", "pid", "log", "seed")}
    flags = [f"--{name}-file={path}" for name, path in files.items()]
    call("munged", "--force", f"--socket={folder}/munge.socket", *flags)
    for daemon in ("slurmctld", "slurmd"):
        with open(folder / f"{daemon}.log", "w") as log:
            subprocess.Popen([daemon, "-D"], stdout=log, stderr=log, cwd=folder)
    state = ["sinfo", "--noheader", "--format=%t"]
    wait_until(lambda: subprocess.run(state, capture_output=True).stdout == b"idle\n", "the node")


def study(folder: Path) -> None:
    start_slurm(folder)
    tool = folder / "parnepv"
    tool.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m parnepv "$@"\n')
    tool.chmod(0o755)
    script = (ROOT / "docs/examples/job.slurm").read_text()
    (folder / "job").write_text(script.replace("ks3d --grid 256 -k 8", " ".join(JOB)))
    env = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}"}
    output = folder / "output"
    submit = ["sbatch", "--parsable", "--ntasks=2", f"--output={output}", "job"]
    number = call(*submit, cwd=folder, env=env).strip()
    result = folder / f"result-{number}/result.json"

    def log() -> str:
        return output.read_text() if output.exists() else ""

    try:
        wait_until(lambda: "   1  scf" in log(), "the first step", 40)
        call("scancel", "--signal=USR1", number)  # as SLURM does before the wall time
        wait_until(lambda: "(converged)" in log(), "the requeued job")
    except RuntimeError:
        print(log(), *(path.read_text() for path in folder.glob("slurm*.log")), file=sys.stderr)
        raise
    if "Restarts=1" not in call("scontrol", "show", "job", number):
        raise RuntimeError("the job was not requeued once")
    require_energy("ks3d, requeued by SLURM", json.loads(result.read_text()), JOB, 1e-12)


if __name__ == "__main__":
    programs = dict.fromkeys(("slurmctld", "slurmd", "sbatch"), "slurm-wlm")
    sys.exit(
        sandboxed(study, programs | {"munged": "munge", "/usr/lib/*/libpmix.so": "libpmix-dev"})
    )
