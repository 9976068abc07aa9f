import json
import os
import subprocess
import sys
import textwrap
import time
from dataclasses import dataclass

import pytest


@dataclass
class Ended:
    code: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)


class Desk:
    """A folder with a user's files, and the command line as a real process."""

    def __init__(self, folder):
        self.folder = folder
        self.processes = []

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
        if text.lstrip().startswith("#!"):
            path.chmod(0o755)
        return path

    def lines(self, name):
        path = self.folder / name
        return path.read_text().splitlines() if path.exists() else []

    def start(self, *words, env=(), **options):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        process = subprocess.Popen(
            [sys.executable, "-m", "asyncdfo", *map(str, words)],
            env={**os.environ, "TMPDIR": str(self.folder), "PYTHONUNBUFFERED": "", **dict(env)},
            encoding="utf-8",
            start_new_session=True,
            **{"cwd": self.folder, **pipes, **options},
        )
        self.processes.append(process)
        return process

    def finish(self, process):
        out, err = process.communicate(timeout=120)
        assert "asyncdfo/_cli/main.py" not in (err or ""), err
        return Ended(process.returncode, out, err)

    def __call__(self, *words, **options):
        return self.finish(self.start(*words, **options))

    @staticmethod
    def wait_until(condition):
        deadline = time.monotonic() + 90
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.02)


@pytest.fixture
def desk(tmp_path, monkeypatch):
    # Reading a problem file in this process puts its folder on the path.
    monkeypatch.setattr(sys, "path", sys.path.copy())
    desk = Desk(tmp_path)
    yield desk
    for process in desk.processes:
        process.terminate()
        process.wait()


@pytest.fixture
def bowls(desk):
    """Two shell simulators with a shared variable. The best cost is 4, at a = 0, b = 1 and t = 1.

    Each finished call adds a line to calls.log. While there is a file `hang`, north hangs in its seventh.
    """
    desk.write(
        "bowl",
        """
        #!/bin/sh
        here=$(dirname "$0")
        if [ -e "$here/hang" ] && [ "$1" = 1 ] && [ "$(grep -c '^1 ' "$here/calls.log")" -ge 6 ]; then
            sleep 600 & echo $! > "$here/pid.new"; mv "$here/pid.new" "$here/pid"; wait
        fi
        awk "BEGIN { printf \\"cost = %.17g\\n\\", ($3 - $1)^2 + ($4 - $2)^2 }"
        echo "$@" >> "$here/calls.log"
        """,
    )
    return desk.write(
        "problem.toml",
        """
        [variables]
        a = { start = 0.5, lower = -3, upper = 3 }
        b = { start = 0.2, lower = -3, upper = 3 }
        t = { start = 2.5, lower = -3, upper = 3 }

        [blocks.north]
        command = "./bowl 1 0 {a} {t}"

        [blocks.south]
        command = "./bowl 2 2 {b} {t}"

        [constraints]
        supply = "a + b <= 1"
        """,
    )
