"""Record what a release offers and stores: `PYTHONPATH=RELEASE python record.py`, from a copy of this folder.

It writes surface.json, loaded.json and project/runs/. Those in the repository come from commit de9a1ac, and
must never be written again by later code. A run folder holds digests of project/, so that is frozen too.
"""

import dataclasses
import importlib
import inspect
import json
import os
import pkgutil
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import asyncdfo
from asyncdfo.events import CallFinished

HERE = Path(__file__).parent
PROGRAMS = ("named", "indexed", "matrices")
SIGNALS = {"interrupted": signal.SIGINT, "killed": signal.SIGKILL}
BROKEN_AT = 0.7
"""The share of a run's calls after which it is broken off."""


def parameters(thing):
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        f"{each.name} {each.kind.name} {'required' if each.default is each.empty else 'optional'}"
        for each in found
    ]


def members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [name for base in kind.__mro__ if base.__module__.startswith("asyncdfo") for name in vars(base)]
    return sorted({name for name in (*fields, *own, *getattr(kind, "__members__", ())) if name[0] != "_"})


def surface():
    """Each public import path. The documented ones have their parameters and members too."""
    found = {}
    inner = [each.name for each in pkgutil.walk_packages(asyncdfo.__path__, "asyncdfo.")]
    for path in ["asyncdfo", *(name for name in inner if "._" not in name)]:
        module = importlib.import_module(path)
        defined = [name for name, each in vars(module).items() if getattr(each, "__module__", "") == path]
        exported = [name for name in defined if name in asyncdfo.__all__ or path == "asyncdfo.events"]
        for name in getattr(module, "__all__", [name for name in exported if name[0] != "_"]):
            thing, entry = getattr(module, name), {}
            if path in ("asyncdfo", "asyncdfo.events", "asyncdfo.plot", "asyncdfo.testing"):
                entry = {
                    "parameters": parameters(thing),
                    "members": members(thing) if isinstance(thing, type) else [],
                }
            found[f"{path}:{name}"] = entry
    return found


def contents(result):
    """All that a loaded run holds, as JSON values. Long columns are summed."""
    history = result.history
    names = "status fun x nfev nit variables prices outputs calls failures active_bounds violations noise"
    found = {name: getattr(result, name) for name in names.split()}
    found["notices"], found["labels"] = list(history.notices), list(history.labels)
    found["iterates"] = [len(history.x), history.x.sum(), np.nansum(history.iterates["objective"])]
    for block in result.calls:
        calls = list(history.calls(block))
        found[f"calls of {block}"] = {
            "numbers": sum(call.number for call in calls),
            "inputs": sum(np.sum(value) for call in calls for value in call.inputs.values()),
            "outputs": sum(np.sum(value) for call in calls for value in (call.outputs or {}).values()),
            "errors": sorted({call.error.partition("\n")[0] for call in calls if call.error}),
        }
    return json.loads(json.dumps(found, default=lambda value: value.tolist()))


def _from_python(name, folder, number, count):
    seen = []

    def watch(event):
        if isinstance(event, CallFinished):
            seen.append(event)
            if len(seen) == count:
                os.kill(os.getpid(), number)

    if not (child := os.fork()):
        getattr(importlib.import_module("programs"), name)(folder, on_event=watch)
        os._exit(0)
    os.waitpid(child, 0)


def _from_file(name, folder, number, count):
    command = [sys.executable, "-m", "asyncdfo", "run", "problem.toml", "--out", folder]
    with subprocess.Popen(command, cwd=HERE / "project", stdout=subprocess.DEVNULL) as process:
        journal = folder / "journal.jsonl"
        while count and not (journal.exists() and journal.read_text().count('"type":"call"') >= count):
            time.sleep(0.005)
        if count:
            process.send_signal(number)


def main():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.path.insert(0, str(HERE / "project"))
    runs, loaded = HERE / "project" / "runs", {}
    for name in ("file", *PROGRAMS):
        store = _from_file if name == "file" else _from_python
        store(name, runs / f"{name}-finished", 0, 0)
        count = round(BROKEN_AT * asyncdfo.load(runs / f"{name}-finished").nfev.sum())
        for end, number in SIGNALS.items():
            store(name, runs / f"{name}-{end}", number, count)
    importlib.import_module("programs").named(runs / "named-spent", max_evals=14)
    for folder in sorted(runs.iterdir()):
        shutil.rmtree(folder / "calls", ignore_errors=True)
        loaded[folder.name] = contents(asyncdfo.load(folder))
    for name, table in (("surface", surface()), ("loaded", loaded)):
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        (HERE / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main()
