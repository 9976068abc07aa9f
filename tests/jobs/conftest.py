import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from asyncdfo._jobs import line
from tests.cli.conftest import desk  # noqa: F401
from tests.support import until

CLIENTS = ("sbatch", "squeue", "scancel", "scontrol")

# Each notes that it was asked. A test may put a script of its own around it, which finds it at $real.
CLIENT = """#!/bin/sh
echo {name} >>{folder}/asked
export SLURM_CONF={folder}/slurm.conf
real="{enter} {path}"
[ ! -e {folder}/around-{name} ] || . {folder}/around-{name}
exec $real "$@"
"""

# Like many solvers, it answers a request to stop with the result so far, and a clean exit.
SIMULATOR = """#!/bin/sh
trap 'echo -1000; exit 0' TERM
[ ! -e scratch ] || exit 9
echo "$@" | tee scratch >>"$DESK/runs.log"
while [ -e "$DESK/hold" ] || [ -e "$DESK/hold-$1" ]; do sleep 0.1; done
awk "BEGIN { printf \\"%.17g\\n\\", ($2 - 1)^2 }"
"""


class Slurm:
    """A real SLURM with one node of 16 CPUs. Its clients reach it from outside its network namespace."""

    def __init__(self, folder, holder):
        self.folder, self._holder = folder, psutil.Process(holder)
        self.enter = ["nsenter", f"--net=/proc/{holder}/ns/net"]
        self._before = set()

    def __call__(self, name, *words):
        return subprocess.check_output([self.folder / "bin" / name, *words], text=True).strip()

    def jobs(self):
        """The state of each job of this test, by its id."""
        listing = subprocess.check_output(
            [*self.enter, "/usr/bin/env", f"PATH={os.defpath}", "squeue", "-h", "-t", "all", "-o", "%i %T"],
            env={**os.environ, "SLURM_CONF": str(self.folder / "slurm.conf")},
            text=True,
        )
        rows = sorted((int(number), state) for number, state in map(str.split, listing.splitlines()))
        return {str(number): state for number, state in rows if number not in self._before}

    def states(self):
        return list(self.jobs().values())

    def active(self):
        return [job for job, state in self.jobs().items() if state in ("PENDING", "RUNNING", "COMPLETING")]

    def asked(self, name):
        return (self.folder / "asked").read_text().split().count(name)

    def around(self, name, script):
        (self.folder / f"around-{name}").write_text(script)

    def forget_ended_jobs(self):
        """As SLURM does by itself after five minutes."""
        self.around("squeue", "$real \"$@\" | grep -E 'PENDING|RUNNING|COMPLETING'; exit 0")

    def use_up_wall_time(self, job):
        """The shortest limit is a minute. SLURM looks for jobs past theirs twice a minute."""
        self("scontrol", "update", f"job={job}", "EndTime=now+1")

    @contextmanager
    def frozen(self):
        (controller,) = [
            each
            for each in self._holder.children(recursive=True)
            if each.name() == "slurmctld" and each.parent().name() != "slurmctld"
        ]
        controller.suspend()
        try:
            yield
        finally:
            controller.resume()

    def reset(self):
        for script in self.folder.glob("around-*"):
            script.unlink()
        self("scancel", "--me")
        until(lambda: not self.active())
        self._before |= set(map(int, self.jobs()))
        (self.folder / "asked").write_text("")


@pytest.fixture(scope="session")
def _cluster(program):
    paths = {name: program(name) for name in (*CLIENTS, "slurmctld", "slurmd", "munged", "ip", "unshare")}
    if os.getuid() != 0:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("only root can start SLURM")
    namespaces = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child"]
    # The path of a socket must be short.
    with (
        tempfile.TemporaryDirectory(prefix="slurm-") as name,
        subprocess.Popen(
            [*namespaces, "bash", Path(__file__).with_name("slurm.sh"), name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as holder,
    ):
        assert (first := holder.stdout.readline()) == "up\n", first + holder.stdout.read()
        cluster = Slurm(folder := Path(name), holder.pid)
        (folder / "bin").mkdir()
        for client in CLIENTS:
            text = CLIENT.format(
                name=client, folder=folder, enter=" ".join(cluster.enter), path=paths[client]
            )
            (folder / "bin" / client).write_text(text)
            (folder / "bin" / client).chmod(0o755)
        yield cluster


@pytest.fixture
def slurm(_cluster, desk, monkeypatch):  # noqa: F811
    """With the simulator `sim NAME X` on the desk. It notes each start in runs.log, and waits while there is
    a file `hold` or `hold-NAME`."""
    monkeypatch.setenv("PATH", f"{_cluster.folder / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("DESK", str(desk.folder))
    monkeypatch.chdir(desk.folder)
    monkeypatch.setattr(line, "ROUTINE_SECONDS", 2.0)
    desk.write("sim", SIMULATOR)
    _cluster.reset()
    yield _cluster
    _cluster.reset()
