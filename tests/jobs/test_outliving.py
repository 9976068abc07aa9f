"""What becomes of the jobs of a real SLURM when the solver ends."""

import signal

import pytest

import asyncdfo
from asyncdfo import Block, Command, Dakota, Problem, SimulatorError, Variable
from tests.jobs.support import SLURM, notices, one_block, write_problem
from tests.links.support import MESHED, write_meshed
from tests.support import Log, records, script, until

pytestmark = pytest.mark.slow


@pytest.fixture
def busy(slurm, desk):
    """A run with two running jobs, of the blocks a and b, and a queued one, of c."""
    write_problem(desk, {"a": "", "b": "", "c": ', options = ["--hold"]'}, free=False)
    desk.write("hold-a", "")
    desk.write("hold-b", "")
    solver = desk.start("run", "problem.toml", "--out", "run")
    until(lambda: len(desk.lines("runs.log")) == 2 and len(slurm.jobs()) == 3)
    return solver


def finish(slurm, desk, name):
    (desk.folder / f"hold-{name}").unlink()
    until(lambda: "COMPLETED" in slurm.states())


@pytest.mark.parametrize("name", ["SIGHUP", "SIGTERM", "SIGKILL"])
def test_jobs_outlive_the_solver_and_resume_adopts_or_collects_them(busy, slurm, desk, name):
    busy.send_signal(getattr(signal, name))
    ended = desk.finish(busy)
    assert name == "SIGKILL" or ("Left 3 jobs" in ended.out and "asyncdfo cancel" in ended.out)
    finish(slurm, desk, "a")
    assert sorted(slurm.states()) == ["COMPLETED", "PENDING", "RUNNING"]
    if name == "SIGKILL":
        slurm.forget_ended_jobs()

    resumed = desk.start("resume", "run", "--json")
    until(lambda: '"type":"call"' in (desk.folder / "run/journal.jsonl").read_text())
    (desk.folder / "hold-b").unlink()
    slurm("scontrol", "release", *[job for job, state in slurm.jobs().items() if state == "PENDING"])
    assert desk.finish(resumed).json["objective"] == 12
    assert sorted(desk.lines("runs.log")) == ["a 3.0", "b 3.0", "c 3.0"]
    assert slurm.states() == ["COMPLETED"] * 3 and not (desk.folder / "run/jobs").exists()


def test_ctrl_c_cancels_the_jobs_and_what_they_print_then_is_not_believed(busy, slurm, desk):
    busy.send_signal(signal.SIGINT)
    ended = desk.finish(busy)
    assert ended.code == 130 and "Cancelled 3 jobs" in ended.out
    until(lambda: slurm.states() == ["CANCELLED"] * 3)
    assert not (desk.folder / "run/jobs").exists()
    write_problem(desk, {"a": "", "b": "", "c": ""}, free=False)
    for name in "ab":
        (desk.folder / f"hold-{name}").unlink()
    assert desk("resume", "run", "--json").json["objective"] == 12


def test_cancel_ends_the_jobs_that_a_run_left_and_keeps_those_that_finished(busy, slurm, desk):
    assert "stop it with Ctrl-C" in desk("cancel", "run").err
    busy.kill()
    busy.wait()
    finish(slurm, desk, "a")
    stranger = slurm("sbatch", "--parsable", "--hold", "--wrap=true")
    slurm.around("scancel", "echo Unable to contact slurm controller >&2; exit 1")
    unheard = desk("cancel", "run")
    assert unheard.code == 1 and "Unable to contact" in unheard.err
    slurm.around("scancel", "")
    ended = desk("cancel", "run")
    assert ended.code == 0 and "Cancelled 2 jobs" in ended.out and "1 job had finished" in ended.out
    until(lambda: slurm.active() == [stranger])
    write_problem(desk, {"a": "", "b": "", "c": ""}, free=False)
    (desk.folder / "hold-b").unlink()
    assert desk("resume", "run", "--json").json["objective"] == 12
    assert sorted(desk.lines("runs.log")) == ["a 3.0", "b 3.0", "b 3.0", "c 3.0"]


KILL_SOLVER = 'mkdir "$DESK/once" 2>/dev/null && exec >/dev/null 2>&1 && kill -9 $PPID'


@pytest.mark.parametrize(
    ("submission", "jobs"),
    [
        (f"{KILL_SOLVER} && exit", 1),
        (f'[ -e "$DESK/once" ] || {{ $real "$@" >/dev/null; {KILL_SOLVER}; exit; }}', 1),
        (f'{KILL_SOLVER} && until [ -e "$DESK/runs.log" ]; do sleep 0.1; done', 2),
    ],
    ids=["never sent", "sent but not answered", "arrives after the resume"],
)
def test_a_kill_during_a_submission_runs_no_point_twice(slurm, desk, submission, jobs):
    write_problem(desk, {"a": ""}, free=False)
    hold = desk.write("hold", "")
    slurm.around("sbatch", submission)
    assert desk("run", "problem.toml", "--out", "run").code == -signal.SIGKILL
    resumed = desk.start("resume", "run", "--json")
    until(lambda: sorted(slurm.states()) == [*["COMPLETED"] * (jobs - 1), "RUNNING"])
    hold.unlink()
    assert desk.finish(resumed).json["objective"] == 4
    assert desk.lines("runs.log") == ["a 3.0"] and len(slurm.jobs()) == jobs


DIE_AT_THE_JOURNAL = """
from asyncdfo._journal.journal import Journal
from tests.jobs.support import one_block

def add_call(*arguments, add=Journal.add_call):
    if sys.argv[2] == "after":
        add(*arguments)
    os._exit(9)

Journal.add_call = add_call
os.chdir(sys.argv[1])
asyncdfo.solve(one_block("./fail {x}", retries=1), folder="run")
"""


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_kill_next_to_the_record_of_a_call_neither_loses_it_nor_counts_it_twice(slurm, desk, when):
    desk.write("fail", '#!/bin/sh\necho $SLURM_JOB_ID >>"$DESK/runs.log"\nexit 1\n')
    with script(f"import os\n{DIE_AT_THE_JOURNAL}", desk.folder, when) as solver:
        assert solver.wait(90) == 9
    with pytest.raises(SimulatorError):
        asyncdfo.resume("run", one_block("./fail {x}", retries=1))
    errors = [record["error"] for record in records(desk.folder / "run") if record["type"] == "call"]
    assert [error.split()[-1] for error in errors] == desk.lines("runs.log") == list(slurm.jobs())
    assert len(errors) == 2


@pytest.mark.parametrize(("on_change", "cost"), [("refuse", 1), ("keep", 4)])
def test_the_job_of_a_simulator_that_has_changed_is_adopted_only_on_request(slurm, desk, on_change, cost):
    write_problem(desk, {"a": ""}, free=False)
    hold = desk.write("hold", "")
    solver = desk.start("run", "problem.toml", "--out", "run")
    until(lambda: desk.lines("runs.log"))
    solver.kill()
    solver.wait()
    hold.unlink()
    until(lambda: not slurm.active())
    desk.write("sim", (desk.folder / "sim").read_text().replace("$2 - 1", "$2 - 2"))
    assert desk("resume", "run", "--json", "--on-change", on_change).json["objective"] == cost


def test_an_error_cancels_the_queued_jobs_and_leaves_those_at_work(slurm, desk):
    desk.write("dakota", '#!/bin/sh\n"$DESK/sim" a 3 >$2\n')
    hold = desk.write("hold", "")

    def problem(function, **job):
        blocks = {
            "a": Block(Dakota("./dakota", file_tag=True), inputs=["x"], job=SLURM),
            "b": Block(Command("./sim b {x}"), job=SLURM | job),
            "c": Block(function),
        }
        return Problem({"x": Variable(3, 3, 3)}, blocks)

    def listen(event):
        log(event)
        if isinstance(event, asyncdfo.events.CallFinished):
            raise ZeroDivisionError

    def last(x):
        until(lambda: desk.lines("runs.log") and len(slurm.jobs()) == 2)
        return 0.0

    log = Log()
    with pytest.raises(ZeroDivisionError):
        asyncdfo.solve(problem(last, options=["--hold"]), folder="run", on_event=listen)
    assert sorted(slurm.states()) == ["CANCELLED", "RUNNING"] and "Left 1 job " in notices(log)
    hold.unlink()
    assert asyncdfo.resume("run", problem(last), on_change="keep").fun == 8
    assert desk.lines("runs.log") == ["a 3", "b 3.0"]


def test_the_end_of_a_run_cancels_a_job_that_it_never_asked_for(slurm, desk):
    write_problem(desk, {"a": ', options = ["--hold"]'}, free=False)
    solver = desk.start("run", "problem.toml", "--out", "run")
    until(slurm.jobs)
    solver.kill()
    solver.wait()
    write_problem(desk, {"a": ""}, free=False)
    desk.write("problem.toml", (desk.folder / "problem.toml").read_text().replace("= 3", "= 2"))
    assert desk("resume", "run", "--json", "--on-change", "keep").json["objective"] == 1
    assert slurm.states() == ["CANCELLED", "COMPLETED"]


def test_jobs_hand_over_a_linked_file_and_a_job_that_has_taken_one_is_adopted(slurm, desk):
    text = MESHED.replace("lower = 0, upper = 4", "lower = 2, upper = 2").replace("start = 3", "start = 2")
    write_meshed(desk, text.replace('}"\n', '}"\njob = { scheduler = "slurm" }\n'))
    desk.write("runs.log", "")
    desk.write("hold", "")
    solver = desk.start("run", "problem.toml", "--out", "run")
    until(lambda: len(desk.lines("runs.log")) == 2)
    solver.kill()
    solver.wait()
    (desk.folder / "hold").unlink()
    assert desk("resume", "run", "--json").json["objective"] == 4
    assert desk.lines("runs.log") == ["mesher 2.0", "flow 2.0 2.0"] and slurm.states() == ["COMPLETED"] * 2
