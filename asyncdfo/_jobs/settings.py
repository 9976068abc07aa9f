"""Reads a block's `job` table."""

import datetime
import math
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._jobs.scheduler import Resources, Scheduler
from asyncdfo._jobs.slurm import Slurm
from asyncdfo.adapters import _settings
from asyncdfo.adapters._process.driver import Driver, Stages
from asyncdfo.adapters.worker import OneRequest, Worker
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Block, Problem

SCHEDULERS: Mapping[str, Scheduler] = {"slurm": Slurm()}

_KEYS = ("scheduler", "time", "cpus", "memory", "options")
_MINUTES = {"s": 1 / 60, "m": 1, "min": 1, "h": 60, "d": 1440}
_MEMORY_UNITS = "KMGT"


class JobSettings(NamedTuple):
    scheduler: str
    resources: Resources
    stages: Stages


def job_settings(block: Block) -> JobSettings:
    """Of a block that has a `job`."""
    driver = OneRequest(block.simulator) if isinstance(block.simulator, Worker) else block.simulator
    if not isinstance(driver, Driver):
        raise ProblemError(
            "Only a command can run as a `job`. Call this block's function or FMU from a script, and make "
            "that the command. Or run it on Dask workers that are jobs, with dask-jobqueue."
        )
    table = _settings.table("job", block.job, '{ scheduler = "slurm", time = "2:00:00" }')
    for key in table:
        if key not in _KEYS:
            raise ProblemError(
                f"`job` has no key {key!r}. {suggest(key, _KEYS)} The scheduler's own options go into a "
                'list, as in options = ["--partition=compute"].'
            )
    if "scheduler" not in table:
        raise ProblemError('`job` needs a scheduler. Add scheduler = "slurm".')
    if (scheduler := _settings.text("job.scheduler", table["scheduler"]).lower()) not in SCHEDULERS:
        raise _settings.wrong("job.scheduler", table["scheduler"], '"slurm", the only one so far')
    time, cpus, memory = table.get("time"), table.get("cpus"), table.get("memory")
    resources = Resources(
        time=None if time is None else _wall_time(time),
        cpus=None if cpus is None else checks.whole(cpus, "`job.cpus`", least=1),
        memory=None if memory is None else _memory(memory),
        options=_options(table.get("options", ()), SCHEDULERS[scheduler]),
    )
    return JobSettings(scheduler, resources, Stages(driver))


def temporary_folder(problem: Problem, prefix: str) -> Path:
    """For the calls of a problem. A cluster's nodes do not see this machine's temporary folder."""
    # The problem may not have been checked yet.
    blocks = problem.blocks if isinstance(problem, Problem) and isinstance(problem.blocks, Mapping) else {}
    has_jobs = any(isinstance(block, Block) and block.job is not None for block in blocks.values())
    return Path(tempfile.mkdtemp(prefix=prefix, dir=os.curdir if has_jobs else None)).absolute()


def _wall_time(stated: object) -> str:
    """A bare number is refused: it would be seconds for `timeout`, and minutes for the scheduler."""
    # Without quotes, TOML reads 10:00:00 as a time of day.
    text = str(stated).strip() if isinstance(stated, str | datetime.time) else ""
    if re.fullmatch(r"([0-9]+-)?[0-9]+(:[0-9]+){0,2}", text):
        return text
    if (found := re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?) ?(s|m|min|h|d)", text)) and float(found[1]):
        hours, minutes = divmod(math.ceil(float(found[1]) * _MINUTES[found[2]]), 60)
        return f"{hours}:{minutes:02}:00"
    raise _settings.wrong("job.time", stated, 'text such as "10:00:00", "2-12:00:00" or "90min"')


def _memory(stated: object) -> str:
    text = stated.strip().upper() if isinstance(stated, str) else ""
    if not (found := re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?) ?([KMGT])(?:I?B)?", text)):
        raise _settings.wrong("job.memory", stated, 'text with a unit, such as "500M" or "200G"')
    amount, unit = float(found[1]), _MEMORY_UNITS.index(found[2])
    if unit and not amount.is_integer():
        amount, unit = 1024 * amount, unit - 1
    return f"{math.ceil(amount)}{_MEMORY_UNITS[unit]}"


def _options(stated: object, scheduler: Scheduler) -> list[str]:
    """An option's value may follow after "=", after a space, or as the next entry."""
    words: list[str] = []
    takes_value = False
    for entry in _settings.texts("job.options", stated):
        if not entry.startswith("-") and takes_value:
            words.append(entry)
            takes_value = False
            continue
        if not (found := re.fullmatch(r"(--\w[\w-]*|-\w)(.*)", entry.strip())) or " --" in entry:
            raise _settings.wrong(
                "job.options", entry, 'a list with one option in each entry, such as ["--partition=compute"]'
            )
        option, rest = found.groups()
        if option in scheduler.own_options:
            raise ProblemError(f"`job.options` has {option}, with which a job cannot be followed. Remove it.")
        words += [option, rest.strip()] if rest[:1].isspace() else [option + rest]
        takes_value = not rest
    return words
