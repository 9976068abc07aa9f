import csv
import os
import resource
import shlex
import signal
import time
from collections import Counter
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def alive(pid):
    status = Path(f"/proc/{pid}/stat")
    try:
        os.kill(pid, 0)
        return not status.exists() or status.read_text().rpartition(")")[2].split()[0] != "Z"
    except (ProcessLookupError, FileNotFoundError):
        return False


def start_and_hang(desk, *flags):
    """The run, and the process that the wrapper script of its hanging call has started."""
    desk.write("hang", "")
    process = desk.start("run", "problem.toml", "--out", "my run", *flags)
    desk.wait_until(lambda: desk.lines("pid"))
    (desk.folder / "hang").unlink()
    return process, int(desk.lines("pid")[0])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_ends_every_process_and_shows_the_best_point_and_the_way_on(desk, bowls, number):
    process, descendant = start_and_hang(desk, "--json")
    os.killpg(process.pid, number)
    ended = desk.finish(process)
    assert (ended.code, ended.json["status"]) == (130, "interrupted")
    assert not alive(descendant)
    assert ended.json["objective"] <= 0.5**2 + 2.5**2 + 1.8**2 + 0.5**2 + 1e-9
    assert "Variable" in ended.err
    advice = next(line for line in ended.err.splitlines() if line.startswith("To go on: python -m asyncdfo "))
    if number == signal.SIGINT:
        assert desk(*shlex.split(advice)[6:]).code == 0


def test_an_interrupt_does_not_wait_for_a_function_or_its_threads(desk):
    desk.write(
        "stuck.py",
        """
        import pathlib, threading, time

        def cost(x):
            threading.Thread(target=time.sleep, args=(600,), daemon=False).start()
            pathlib.Path("called").write_text("yes")
            time.sleep(600)
        """,
    )
    desk.write("problem.toml", 'variables.x = 1\nblocks.stuck.function = "stuck.py:cost"')
    process = desk.start("run", "problem.toml", "--json")
    desk.wait_until(lambda: desk.lines("called"))
    process.send_signal(signal.SIGINT)
    ended = desk.finish(process)
    assert (ended.code, ended.json["objective"]) == (130, None)


def test_an_interrupt_while_the_libraries_load_shows_no_traceback(desk, bowls):
    process = desk.start("run", "problem.toml", env={"PYTHONPROFILEIMPORTTIME": "1"})
    next(line for line in process.stderr if "numpy" in line)
    process.send_signal(signal.SIGINT)
    ended = desk.finish(process)
    assert ended.code == 130
    assert "Traceback" not in ended.err


def test_a_killed_run_with_a_torn_journal_resumes_to_the_answer_of_an_unbroken_one(desk, bowls):
    unbroken = desk("run", "problem.toml", "--json").json
    calls = desk.lines("calls.log")
    (desk.folder / "calls.log").unlink()

    process, descendant = start_and_hang(desk)
    second = desk("resume", "my run")
    assert second.code == 2
    assert "Another process" in second.err
    process.kill()
    process.wait()
    desk.wait_until(lambda: not alive(descendant))
    with open(desk.folder / "my run/journal.jsonl", "a") as journal:
        journal.write('{"type":"call","blo')

    resumed = desk("resume", desk.folder / "my run", "--json", cwd="/")
    assert resumed.code == 0, resumed.err
    assert {**resumed.json, "folder": None} == {**unbroken, "folder": None}
    # South may have been in a call at the kill, and only that one may run again.
    repeated = Counter(desk.lines("calls.log")) - Counter(calls)
    assert [line[0] for line in repeated.elements()] in ([], ["2"])
    assert set(desk.lines("calls.log")) == set(calls)


def test_a_spent_budget_can_be_raised_but_not_after_a_silent_change(desk, bowls):
    spent = desk("run", "problem.toml", "--json", "--max-evals", 7, "--out", "run")
    assert (spent.code, spent.json["status"], spent.json["success"]) == (3, "max_evals", False)
    assert max(spent.json["calls"].values()) <= 7
    assert "resume run --max-evals 14" in spent.err
    journal = desk.lines("run/journal.jsonl")

    again = desk("run", "problem.toml", "--out", "run")
    assert again.code == 2
    assert "never overwritten" in again.err

    desk.write("bowl", (desk.folder / "bowl").read_text() + "# edited\n")
    bowls.write_text(bowls.read_text().replace("<= 1", "<= 3"))
    refused = desk("resume", "run", "--max-evals", 200)
    assert refused.code == 2
    assert all(words in refused.err for words in ("bowl", "supply", "--on-change keep"))
    assert desk.lines("run/journal.jsonl") == journal

    resumed = desk("resume", "run", "--max-evals", 200, "--on-change", "keep", "--json")
    assert resumed.code == 0
    assert resumed.json["objective"] == pytest.approx(2, abs=1e-6)
    assert sum(resumed.json["calls"].values()) == len(desk.lines("calls.log"))

    report = desk("report", "run", "--csv")
    assert report.code == 0
    assert "run/report.html" in report.out
    assert "supply" in (desk.folder / "run/report.html").read_text()
    with open(desk.folder / "run/csv/calls-1-north.csv") as file:
        assert len(list(csv.DictReader(file))) == resumed.json["calls"]["north"]


def test_a_full_disk_is_a_failure_that_can_be_resumed(desk, bowls):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    full = desk(
        "run",
        "problem.toml",
        "--out",
        "run",
        "--json",
        preexec_fn=limit_files,
        env={"PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert (full.code, full.json["status"]) == (1, "failed")
    assert "journal.jsonl" in full.err
    assert "asyncdfo resume run" in full.err
    resumed = desk("resume", "run", "--json")
    assert resumed.code == 0
    assert resumed.json["objective"] == pytest.approx(4, abs=1e-6)


def test_a_slow_call_is_pointed_out_while_it_runs_and_is_left_to_finish(desk, bowls):
    process, descendant = start_and_hang(desk)
    assert "north: call 7 is slow" in next(line for line in process.stdout if " slow: " in line)
    time.sleep(0.3)
    assert alive(descendant)
    os.kill(descendant, signal.SIGTERM)
    ended = desk.finish(process)
    assert ended.code == 0
    assert "failed" not in ended.out.lower()
