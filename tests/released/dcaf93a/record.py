"""Record what commit dcaf93a offers and stores.

Copy this folder into a checkout of it, and run `python -m tests.released.dcaf93a.record` there.
Like those of the first release, its files must never be written again by later code.
"""

import json
import os
import signal
import zlib
from pathlib import Path

import numpy as np

import asyncdfo
from asyncdfo.events import CallFinished
from tests.released import record
from tests.released.dcaf93a.project import programs

HERE = Path(__file__).parent
RUNS = Path("runs")


def contents(result):
    """All that a loaded run holds, as JSON values."""
    names = "status fun x nfev nit variables prices outputs calls active_bounds accuracy stderr residuals"
    found = {name: getattr(result, name) for name in names.split()}
    found["margins"] = {name: limit.margin for name, limit in result.constraints.items()}
    found["optima"] = [each.fun for each in result.optima]
    found["iterates"] = [len(result.history.x), result.history.x.sum()]
    calls = [(call.block, call.number, call.inputs, call.outputs) for call in result.history.calls()]
    found["digest of the calls"] = zlib.crc32(json.dumps(calls, default=np.ndarray.tolist).encode())
    return json.loads(json.dumps(found, default=lambda value: value.tolist()))


def _killed_after(count, run):
    seen = []

    def watch(event):
        seen.extend([event] * isinstance(event, CallFinished))
        if len(seen) == count:
            os.kill(os.getpid(), signal.SIGKILL)

    if not (child := os.fork()):
        run(on_event=watch)
        os._exit(0)
    os.waitpid(child, 0)


def main():
    os.chdir(HERE / "project")
    for name, (problem, options) in programs.PROBLEMS.items():
        calls = asyncdfo.solve(problem, folder=RUNS / f"{name}-finished", **options).nfev.sum()
        folder = RUNS / f"{name}-killed"
        _killed_after(
            round(record.BROKEN_AT * calls),
            lambda on_event, p=problem, f=folder, o=options: asyncdfo.solve(
                p, folder=f, on_event=on_event, **o
            ),
        )
    calls = sum(programs.curve(RUNS / "curve-finished").calls.values())
    _killed_after(
        round(record.BROKEN_AT * calls),
        lambda on_event: programs.curve(RUNS / "curve-killed", on_event=on_event),
    )
    folders = sorted(path.parent for path in RUNS.rglob("journal.jsonl"))
    for journal in (folder / "journal.jsonl" for folder in folders):
        # A curve's points name the folders that they reuse. Where those were is of no use elsewhere.
        journal.write_text(journal.read_text().replace(f"{Path.cwd()}/", ""))
    loaded = {path.relative_to(RUNS).as_posix(): contents(asyncdfo.load(path)) for path in folders}
    for name, table in (("surface", record.surface()), ("loaded", loaded)):
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        (HERE / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main()
