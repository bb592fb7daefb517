"""Run ks3d and molecule across three hosts, kill a host, and resume on the other two.

Each host has its own network, name, IPC and /dev/shm, and a bridge joins them. ``scripts/run``
reaches them through a hostfile, and a stand-in for ssh that passes on no environment.
"""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from sandbox import ROOT, RUN, call, require_energy, sandboxed, wait_until

WATER = str(ROOT / "docs/examples/water.xyz")
JOBS = {
    "ks3d": (["ks3d", "--grid", "20", "-k", "4"], 1e-12),
    "molecule": (["molecule", WATER, "--spacing", "0.4", "--vacuum", "5", "--tol", "1e-6"], 1e-9),
}
SETTINGS = {
    "plm_rsh_no_tree_spawn": "1",
    "pml": "ob1",
    "btl": "self,vader,tcp",
    "mpi_yield_when_idle": "1",
    "hwloc_base_binding_policy": "none",  # each host would take the same first core
}


class Host:
    def __init__(self, number: int) -> None:
        self.name, self.address = f"host{number}", f"10.77.0.{number}"
        self._holder = subprocess.Popen(["unshare", "-nuim", "sleep", "infinity"])
        self.pid = pid = self._holder.pid
        wait_until(lambda: Path(f"/proc/{pid}/comm").read_text() == "sleep\n", self.name)
        call("ip", "link", "add", self.name, "type", "veth", "peer", "eth0", "netns", pid)
        call("ip", "link", "set", self.name, "master", "hub", "up")
        commands = (
            f"hostname {self.name}; mount -t tmpfs shm /dev/shm; ip link set lo up; "
            f"ip address add {self.address}/24 dev eth0; ip link set eth0 up"
        )
        call(*self.enter, "sh", "-ec", commands)

    @property
    def enter(self) -> list[str]:
        return ["nsenter", "-n", "-u", "-i", "-m", "-t", str(self.pid)]

    def kill(self) -> None:
        """Every process on it, with no warning."""
        network = os.readlink(f"/proc/{self.pid}/ns/net")
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if os.readlink(process / "ns/net") == network:
                    os.kill(int(process.name), signal.SIGKILL)
        self._holder.wait()


def command(hosts: list[Host], folder: Path, job: list[str]) -> list[str]:
    """For one rank on each of these hosts, from the first."""
    agent, hostfile = folder / "ssh", folder / "hostfile"
    cases = "".join(f"{host.name}) enter='{' '.join(host.enter)}' ;; " for host in hosts)
    agent.write_text(
        f'#!/bin/sh\nwhile [ "${{1#-}}" != "$1" ]; do shift; done\ncase $1 in {cases}esac\nshift\n'
        'exec env -i PATH=/usr/bin:/bin $enter sh -c "$*"\n'
    )
    agent.chmod(0o755)
    hostfile.write_text("".join(f"{host.name} slots=1\n" for host in hosts))
    (folder / "hosts").write_text(
        "127.0.0.1 localhost\n" + "".join(f"{host.address} {host.name}\n" for host in hosts)
    )
    settings = SETTINGS | {"plm_rsh_agent": agent, "orte_default_hostfile": hostfile}
    variables = [f"OMPI_MCA_{name}={value}" for name, value in settings.items()]
    unset = [word for name in ("PETSC_DIR", "SLEPC_DIR", "PYTHONPATH") for word in ("-u", name)]
    unset += ["-u", "OMPI_MCA_orte_execute_quiet"]
    return [*hosts[0].enter, "env", *unset, *variables, RUN, "-n", str(len(hosts)), *job]


def study(folder: Path) -> None:
    (folder / "hosts").write_text("127.0.0.1 localhost\n")
    call("mount", "--bind", folder / "hosts", "/etc/hosts")
    call("ip", "link", "add", "hub", "up", "type", "bridge")
    hosts = [Host(1), Host(2)]
    for number, (name, (job, tolerance)) in enumerate(JOBS.items(), start=3):
        state, victim = folder / name, Host(number)
        saving = [*job, "--json", "--checkpoint", str(state), "--checkpoint-every", "0"]
        with open(folder / "log", "w") as log:
            across = command([*hosts, victim], folder, saving)
            first = subprocess.Popen(across, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        saved = state / "checkpoint.bin"
        wait_until(lambda: saved.exists() or first.poll() is not None, "a checkpoint")  # noqa: B023
        victim.kill()
        if first.wait(60) == 0 or not saved.exists():
            raise RuntimeError(f"{name} was not killed under way:\n{(folder / 'log').read_text()}")
        result = json.loads(call(*command(hosts, folder, saving)))
        require_energy(f"{name}, on 3 hosts and then {result['ranks']}", result, job, tolerance)


if __name__ == "__main__":
    sys.exit(sandboxed(study, {"nsenter": "util-linux", "orted": "openmpi-bin"}))
