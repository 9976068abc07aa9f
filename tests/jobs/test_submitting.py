"""Calls as jobs of a real SLURM, while the solver lives."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import asyncdfo
from asyncdfo import (
    Block,
    ClusterError,
    Command,
    Dakota,
    Nomad,
    Pest,
    Problem,
    SimulatorError,
    Variable,
    Worker,
)
from asyncdfo._jobs import calls, line
from asyncdfo.events import JobChanged
from tests.jobs.support import SLURM, in_background, notices, one_block, write_problem
from tests.support import Log, assert_same_run, commands, until

pytestmark = pytest.mark.slow


def failure_of(outcome):
    with pytest.raises(SimulatorError) as caught:
        outcome.result(90)
    return next(iter(caught.value.result.history.calls())).error


def test_jobs_make_the_same_run_as_local_calls_and_leave_nothing_behind(slurm, desk, monkeypatch):
    monkeypatch.setenv("SQUEUE_PARTITION", "urgent")
    folder = desk.folder / "it's 100%j $HOME"
    with ThreadPoolExecutor(4) as executor:  # which jobs do not use
        result = asyncdfo.solve(
            commands(desk.folder, job=SLURM), folder=folder, max_evals=5, batch=2, executor=executor
        )
    monkeypatch.delenv("SQUEUE_PARTITION")
    assert_same_run(result, asyncdfo.solve(commands(desk.folder), max_evals=5, batch=2))
    assert slurm.states() == ["COMPLETED"] * sum(result.calls.values())
    assert not (folder / "jobs").exists() and not any((folder / "calls").iterdir())


def test_every_kind_of_command_block_runs_as_a_job(slurm, desk):
    inside = '#!/bin/sh\n[ -n "$SLURM_JOB_ID" ] || exit 255\n'
    desk.write("deck.in", "{x}\n")
    desk.write("mesh/size", "10\n")
    desk.write("plain", inside + 'read x; echo "$x $(cat mesh/size) $(cat first) $WORD" >middle; exit 3\n')
    desk.write("nomad", inside + "awk '{ print 2 * $1 }' $1\n")
    desk.write("dakota", inside + "awk 'NR == 2 { print 3 * $1 }' $1 >$2\n")
    desk.write("pest", inside + "awk '{ print 4 * $1 }' model.in >model.out\n")
    desk.write("model.tpl", "ptf ~\n~   x   ~\n")
    desk.write("model.ins", "pif ~\nl1 !cost!\n")
    desk.write(
        "worker", inside + 'while read x; do awk "BEGIN { print \\"@result\\", 5 * $x }"; done; exit 1\n'
    )
    word = 'a\'b $(false) `false` "c"'
    simulators = {
        "plain": Command(
            "./plain",
            template="deck.in",
            stdin="deck.in",
            files=["mesh"],
            env={"WORD": word},
            exit_codes=[0, 3],
            before=[["sh", "-c", "echo 100 >first"]],
            after=[["awk", "{{ print $1 + $2 + $3 }}", "middle"]],
        ),
        "nomad": Nomad("./nomad"),
        "dakota": Dakota("./dakota", file_tag=True),
        "pest": Pest("./pest", template={"model.in": "model.tpl"}, instructions={"model.out": "model.ins"}),
        "worker": Worker("./worker", request="{x}"),
    }
    blocks = {name: Block(each, inputs=["x"], job=SLURM) for name, each in simulators.items()}
    blocks["local"] = Block(lambda x: 6 * x)
    result = asyncdfo.solve(Problem({"x": Variable(3, 3, 3)}, blocks), folder="run", keep_folders=True)
    costs = {name: outputs["cost"] for name, outputs in result.outputs.items()}
    assert costs == {"plain": 113, "nomad": 6, "dakota": 9, "pest": 12, "worker": 15, "local": 18}
    assert next(desk.folder.glob("run/calls/plain-*/middle")).read_text().endswith(f" {word}\n")


def test_a_job_gets_what_it_asks_for_and_needs_no_run_folder(slurm, desk):
    job = {"time": "90min", "cpus": 3, "memory": "1.5G", "options": ["-p urgent", "--comment=a b"]}
    before = set(desk.folder.iterdir())
    assert asyncdfo.solve(one_block("srun sh -c 'echo $SLURM_CPUS_PER_TASK' {x}", **job)).fun == 3
    shown = slurm("scontrol", "show", "job", *slurm.jobs())
    for words in (
        "TimeLimit=01:30:00",
        "NumCPUs=3",
        "MinMemoryNode=1.50G",
        "Partition=urgent",
        "Comment=a b",
    ):
        assert words in shown
    assert f"WorkDir={desk.folder}" in shown and set(desk.folder.iterdir()) == before


def test_a_crash_is_a_failed_call_with_its_folder_and_a_retry_is_a_new_job(slurm, desk):
    desk.write("crash", "#!/bin/sh\necho diverged >&2\nkill -SEGV $$\n")
    error = failure_of(in_background(one_block("./crash {x}", retries=1), folder="run"))
    assert error.startswith("The command was killed by SIGSEGV") and "diverged" in error
    assert f"job: {next(iter(slurm.jobs()))}" in error
    assert len(slurm.jobs()) == len(list(desk.folder.glob("run/calls/*/repeat.sh"))) == 2


def test_the_scheduler_is_asked_once_for_all_jobs_and_not_while_they_just_run(slurm, desk, monkeypatch):
    monkeypatch.setattr(line, "ROUTINE_SECONDS", 3000.0)
    hold = desk.write("hold", "")
    blocks = {f"b{n}": Block(Command(f"./sim b{n} {{x}}"), job=SLURM) for n in range(12)}
    outcome = in_background(Problem({"x": Variable(3, 3, 3)}, blocks))
    until(lambda: len(desk.lines("runs.log")) == 12)
    time.sleep(3)
    assert slurm.asked("squeue") == 0
    hold.unlink()
    assert outcome.result(90).fun == 12 * 4 and slurm.asked("squeue") < 8


def test_a_timeout_counts_no_time_in_the_queue_and_cancels_the_job(slurm, desk):
    log = Log()
    result = asyncdfo.solve(one_block(timeout=2, options=["--begin=now+5"]), folder="run", on_event=log)
    assert result.fun == 4
    for history in (result.history, asyncdfo.load("run").history):
        (call,) = history.calls()
        assert call.seconds < call.time - call.started - 4
    assert "is held in the queue. SLURM gives the reason: BeginTime" in notices(log)
    *queued, running = log.of(JobChanged)
    assert {each.state for each in queued} == {"queued"} and running.time - queued[0].time > 4
    assert (running.state, running.job) == ("running", *slurm.jobs())

    desk.write("hold", "")
    assert failure_of(in_background(one_block(timeout=1))).startswith("The command timed out after 1 s.")
    assert slurm.states() == ["COMPLETED", "CANCELLED"]


def test_a_lost_job_is_submitted_again_in_a_fresh_folder_and_is_no_failed_call(slurm, desk):
    hold, log = desk.write("hold", ""), Log()
    outcome = in_background(one_block(), folder="run", on_event=log)

    def running(tries):
        until(lambda: len(desk.lines("runs.log")) == tries)
        return slurm.active()[0]

    running(1)
    slurm("sbatch", "--partition=urgent", "--cpus-per-task=16", "--output=/dev/null", "--wrap=true")
    running(2)
    slurm("scontrol", "update", "nodename=ALL", "state=down", "reason=test")
    try:
        until(lambda: "lost its node" in notices(log))
    finally:
        slurm("scontrol", "update", "nodename=ALL", "state=resume")
    slurm("scancel", running(3))
    running(4)
    hold.unlink()
    result = outcome.result(90)
    assert (result.fun, result.calls, result.failures) == (4, {"a": 1}, {"a": 0})
    assert slurm.states() == ["PREEMPTED", "COMPLETED", "NODE_FAIL", "CANCELLED", "COMPLETED"]
    assert "was preempted, so call 1 is submitted again" in notices(log)
    assert not any((desk.folder / "run/calls").iterdir())


def test_a_call_that_always_loses_its_job_ends_the_run(slurm, desk, monkeypatch):
    monkeypatch.setattr(calls, "MOST_LOSSES", 2)
    with pytest.raises(ClusterError, match=r"was killed\. That call has now lost 2 jobs") as caught:
        asyncdfo.solve(one_block("sh -c 'kill -9 $PPID' {x}"))
    assert caught.value.result.calls == {"a": 0} and len(slurm.jobs()) == 2


def test_wall_time_and_memory_fail_the_call_and_say_so_even_once_the_scheduler_has_forgotten(slurm, desk):
    desk.write("hold", "")
    greedy = f"{sys.executable} -c 'import time; x = b\"x\" * 200_000_000; time.sleep(60)' {{x}}"
    problems = [
        one_block(time="5:00"),
        one_block(greedy, memory="50M"),
        one_block(f"srun {greedy}", memory="50M"),
    ]
    outcomes = [in_background(problem, folder=f"run{number}") for number, problem in enumerate(problems)]
    write_problem(desk, {"b": ', time = "5:00"'}, free=False)
    solver = desk.start("run", "problem.toml", "--out", "run")
    until(lambda: len(desk.lines("runs.log")) == 2)
    solver.kill()
    for started in desk.folder.glob("run*/jobs/*/started"):
        if started.parts[-4] in ("run", "run0"):
            slurm.use_up_wall_time(started.read_text().strip())
    late, *large = map(failure_of, outcomes)
    assert late.startswith("The job reached its wall time (5:00). Raise `job.time`.")
    assert all(error.startswith("The job ran out of memory (50M). Raise `job.memory`.") for error in large)

    until(lambda: not slurm.active())
    slurm.forget_ended_jobs()
    assert "The job reached its wall time (5:00)" in desk("resume", "run").err
    assert len(slurm.jobs()) == 4


def test_a_refusal_is_an_error_in_the_schedulers_words_and_the_run_resumes_once_mended(slurm, desk):
    write_problem(desk, {"a": ', options = ["--partition=nowhere"]'}, free=False)
    refused = desk("run", "problem.toml", "--out", "run")
    assert refused.code == 1 and "SLURM refused a job of block 'a'" in refused.err
    assert "Invalid partition name specified" in refused.err
    write_problem(desk, {"a": ""}, free=False)
    resumed = desk("resume", "run", "--json").json
    assert (resumed["objective"], resumed["calls"], resumed["failures"]) == (4, {"a": 1}, {"a": 0})


def test_a_job_that_cannot_reach_the_run_folder_is_an_error(slurm):
    slurm.around("sbatch", '$real $(echo "$@" | sed "s|--output=|&/not/mounted|"); exit')
    with pytest.raises(ClusterError, match="choose a run folder on a shared file system"):
        asyncdfo.solve(one_block())


def test_a_silent_scheduler_is_waited_for_and_no_point_runs_twice(slurm, desk):
    hold, early, late = desk.write("hold", ""), Log(), Log()
    running = in_background(one_block(), on_event=early)
    until(lambda: desk.lines("runs.log"))
    with slurm.frozen():
        submitting = in_background(one_block("./sim b {x}"), on_event=late)
        hold.unlink()
        until(lambda: all("Socket timed out" in notices(log) for log in (early, late)))
    assert running.result(90).fun == submitting.result(90).fun == 4
    assert desk.lines("runs.log") == ["a 3.0", "b 3.0"] and "Waiting for SLURM" in notices(late)


def test_a_limit_on_submitted_jobs_is_waited_out(slurm, desk):
    words = "sbatch: error: QOSMaxSubmitJobPerUserLimit"
    slurm.around("sbatch", f'mkdir "$DESK/refused" 2>/dev/null && echo {words} >&2 && exit 1')
    assert asyncdfo.solve(one_block(), on_event=(log := Log())).fun == 4
    assert words in notices(log) and slurm.states() == ["COMPLETED"]


def test_check_runs_jobs_in_a_folder_that_the_nodes_see_and_a_run_reuses_them(slurm, desk, tmp_path_factory):
    write_problem(desk, {"a": ', options = ["--begin=now+2"]'}, free=False)
    checked = desk("check", "problem.toml", env={"TMPDIR": str(tmp_path_factory.mktemp("private"))})
    (kept,) = desk.folder.glob("asyncdfo-check-*")
    assert checked.code == 0 and f"job: {next(iter(slurm.jobs()))}" in checked.out
    assert " ms per call" in checked.out and "plus time in the queue" in checked.out
    made = slurm.jobs()
    assert desk("run", "problem.toml", "--reuse", kept, "--json").json["objective"] == 4
    assert slurm.jobs() == made
