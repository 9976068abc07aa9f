"""SLURM, through `sbatch`, `squeue` and `scancel`. It needs no accounting database."""

import os
import re
import subprocess
from collections.abc import Collection, Sequence
from pathlib import Path

from asyncdfo._jobs.scheduler import Listed, Refused, Resources, State, TryLater

COMMAND_SECONDS = 120.0
"""A command of SLURM's that takes longer counts as unanswered."""

# Any other state is one of a job that holds its nodes, such as COMPLETING or SUSPENDED.
_STATES = {
    **dict.fromkeys(
        ["PENDING", "CONFIGURING", "REQUEUED", "REQUEUE_FED", "REQUEUE_HOLD", "RESV_DEL_HOLD"], State.QUEUED
    ),
    "COMPLETED": State.COMPLETED,
    "FAILED": State.FAILED,
    "TIMEOUT": State.OUT_OF_TIME,
    "DEADLINE": State.OUT_OF_TIME,
    "OUT_OF_MEMORY": State.OUT_OF_MEMORY,
    "NODE_FAIL": State.NODE_FAILED,
    "BOOT_FAIL": State.NODE_FAILED,
    "PREEMPTED": State.PREEMPTED,
    "CANCELLED": State.CANCELLED,
}
# In order of precedence: a job that exceeds its memory is also said to be cancelled.
_LAST_WORDS = {
    r"Exceeded (?:job|step) memory limit|Detected \d+ oom[-_]kill event": State.OUT_OF_MEMORY,
    r"\*\*\* (?:JOB|STEP) .* DUE TO TIME LIMIT": State.OUT_OF_TIME,
    r"\*\*\* (?:JOB|STEP) .* DUE TO NODE FAILURE": State.NODE_FAILED,
    r"\*\*\* (?:JOB|STEP) .* DUE TO (?:PREEMPTION|JOB REQUEUE)": State.PREEMPTED,
    r"\*\*\* JOB .* CANCELLED AT": State.CANCELLED,
}
_PASSING = re.compile(
    r"timed out|unable to contact|temporarily|standby mode|zero bytes|communication connection"
    r"|connection (?:refused|reset)|not connected|MaxSubmit|GrpSubmit",
    re.IGNORECASE,
)
_ITS_TURN = ("None", "Priority", "Resources", "Prolog", "WaitingForScheduling")
_WHERE_SLURM_IS = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")


class Slurm:
    title = "SLURM"
    programs: Sequence[str] = ("sbatch", "squeue", "scancel")
    own_options: Collection[str] = (
        "--job-name", "-J", "--output", "-o", "--error", "-e", "--chdir", "-D", "--array", "-a",
        "--clusters", "-M", "--wait", "-W", "--quiet", "-Q", "--wrap", "--requeue", "--test-only",
    )  # fmt: skip
    # In some versions, srun does not inherit the job's CPUs for each task.
    preamble = (
        'job=$SLURM_JOB_ID\n[ -z "$SLURM_CPUS_PER_TASK" ] || export SRUN_CPUS_PER_TASK="$SLURM_CPUS_PER_TASK"'
    )

    def submit(self, name: str, script: Path, log: Path, resources: Resources) -> str:
        asked = {"time": resources.time, "cpus-per-task": resources.cpus, "mem": resources.memory}
        ended = _run(
            "sbatch",
            *(f"--{option}={value}" for option, value in asked.items() if value),
            *resources.options,
            "--parsable",
            "--no-requeue",  # SLURM would run it again among the files of the broken try
            f"--job-name={name}",
            f"--chdir={script.parent}",
            "--open-mode=append",
            f"--output={_as_pattern(log)}",
            str(script),
        )
        # A site's wrapper may print more than the id.
        ids = re.findall(r"^(?:Submitted batch job )?(\d+)(?:;.*)?$", ended.stdout, re.MULTILINE)
        if ids and not ended.returncode:
            return str(ids[-1])
        raise (TryLater if _PASSING.search(_words(ended)) or ended.returncode < 0 else Refused)(_words(ended))

    def list_jobs(self) -> list[Listed]:
        ended = _run("squeue", "--me", "--all", "--states=all", "--noheader", "--format=%i|%T|%M|%j|%r")
        if ended.returncode:
            raise TryLater(_words(ended))
        rows = [line.split("|", 4) for line in ended.stdout.splitlines() if line.count("|") >= 4]
        return [
            Listed(
                id=number.strip(),
                name=name,
                state=_STATES.get(state, State.RUNNING),
                seconds=_seconds(used),
                obstacle=reason if state == "PENDING" and reason not in _ITS_TURN else "",
            )
            for number, state, used, name, reason in rows
        ]

    def cancel(self, ids: Sequence[str]) -> None:
        if (ended := _run("scancel", "--quiet", *ids)).returncode:
            raise TryLater(_words(ended))

    def state_in(self, log: str) -> State | None:
        return next((state for words, state in _LAST_WORDS.items() if re.search(words, log)), None)


def _run(*arguments: str) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            arguments,
            env=_environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=COMMAND_SECONDS,
            start_new_session=True,  # out of reach of Ctrl-C, which must not look like a refusal
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise TryLater(f"{arguments[0]} gave no answer in {COMMAND_SECONDS:g} s") from None
    except OSError as error:
        raise TryLater(f"{arguments[0]} could not be started: {error.strerror}") from None


def _environment() -> dict[str, str]:
    """Without the user's filters, which would hide jobs, and the settings of a job that the solver is in."""
    unwanted = ("SQUEUE_", "SCANCEL_", *(["SLURM_", "SRUN_"] if "SLURM_JOB_ID" in os.environ else []))
    return {
        name: value
        for name, value in os.environ.items()
        if name in _WHERE_SLURM_IS or not name.startswith(unwanted)
    }


def _words(ended: subprocess.CompletedProcess[str]) -> str:
    lines = [line.strip() for line in (ended.stderr or ended.stdout).splitlines() if line.strip()]
    return "; ".join(dict.fromkeys(lines))[:1000] or f"{ended.args[0]} ended with code {ended.returncode}"


def _as_pattern(path: Path) -> str:
    """SLURM fills in %j and the like, unless the name holds a backslash."""
    text = str(path)
    return text.replace("\\", "\\\\") if "\\" in text else text.replace("%", "%%")


def _seconds(text: str) -> float:
    """From [[days-]hours:]minutes:seconds."""
    parts = reversed(re.findall(r"\d+", text))
    return sum(int(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))
