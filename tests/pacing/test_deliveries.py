"""The same journal gives the same decisions, and a resumed run loses no finished call."""

import shutil

import pytest

import asyncdfo
from asyncdfo.events import Notice
from tests.links.support import chain, sellar
from tests.pacing.support import hurried, timed
from tests.support import assert_no_point_twice, bowls, commands, records, script, until

PROBLEMS = {
    "plain": lambda: timed(bowls(3), [60, 40, 1], 0.7),
    "tied": lambda: timed(sellar(), [60, 2], 0.7),
    "chain": lambda: timed(chain(), [60, 30], 0.7),
}


def cut(source, target, lines):
    """The folder as a kill would have left it after so many records."""
    shutil.copytree(source, target)
    kept = (source / "journal.jsonl").read_text().splitlines(keepends=True)[:lines]
    (target / "journal.jsonl").write_text("".join(kept))
    return target


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_same_journal_gives_the_same_decisions(name, tmp_path):
    first, _ = hurried(PROBLEMS[name](), workers=5, folder=tmp_path / "whole")
    all_records = records(tmp_path / "whole")
    last = max(place for place, each in enumerate(all_records) if each["type"] == "delivery")
    again, log = hurried(
        PROBLEMS[name](), workers=2, resuming=cut(tmp_path / "whole", tmp_path / "cut", last + 1)
    )
    assert first.success and not log.fresh() and not log.of(Notice)
    assert (again.status, again.x.tolist(), again.accuracy) == (
        first.status,
        first.x.tolist(),
        first.accuracy,
    )


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("share", [0.05, 0.6])
def test_a_run_that_is_cut_off_goes_on_with_every_finished_call(name, share, tmp_path):
    first, _ = hurried(PROBLEMS[name](), workers=5, folder=tmp_path / "whole")
    all_records = records(tmp_path / "whole")
    # Just after a call, which has thus finished but has not been delivered.
    calls = [
        place for place, each in enumerate(all_records) if each["type"] == "call" and not each.get("spare")
    ]
    folder = cut(tmp_path / "whole", tmp_path / "cut", calls[int(share * len(calls))] + 1)
    result, log = hurried(PROBLEMS[name](), resuming=folder)
    assert result.success and result.fun == pytest.approx(first.fun, abs=1e-6) and not log.of(Notice)
    assert_no_point_twice(result)
    assert sum(result.calls.values()) == sum(each["type"] == "call" for each in records(folder))


@pytest.mark.parametrize(("before", "after"), [("calls", "time"), ("time", "calls"), ("time", "time")])
def test_a_run_goes_on_with_more_calls_under_either_priority(before, after, tmp_path):
    problem = PROBLEMS["plain"]()
    first, _ = hurried(problem, workers=6, folder=tmp_path, priority=before, max_evals=7)
    result, _ = hurried(problem, resuming=tmp_path, priority=after, max_evals=500)
    assert not first.success and result.success
    assert_no_point_twice(result)
    assert records(tmp_path)[-1]["type"] == "result"
    assert not hurried(problem, resuming=tmp_path, priority=before)[1].fresh()


@pytest.mark.slow
def test_a_solver_that_is_killed_loses_no_call_of_real_processes(tmp_path):
    folder, problem = tmp_path / "run", commands(tmp_path / "bowls")
    code = "asyncdfo.solve(commands(sys.argv[1]), folder=sys.argv[2], priority='time', workers=4)"
    with script(code, tmp_path / "bowls", folder) as process:
        journal = folder / "journal.jsonl"
        until(lambda: journal.exists() and journal.read_text().count('"type":"call"') >= 14)
        process.kill()
    before = sum(asyncdfo.load(folder).calls.values())
    result = asyncdfo.resume(folder, problem)
    assert result.success and not result.history.notices and sum(result.calls.values()) >= before >= 14
    assert_no_point_twice(result)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_run_that_is_out_of_time_can_be_resumed_or_reused(name, tmp_path):
    first, _ = hurried(PROBLEMS[name](), workers=5, folder=tmp_path / "run", max_time=300)
    assert first.status is asyncdfo.Status.MAX_TIME
    reusing, _ = hurried(PROBLEMS[name](), workers=5, reuse=tmp_path / "run")
    result, _ = hurried(PROBLEMS[name](), resuming=tmp_path / "run", max_time="1d")
    assert result.success and reusing.success and result.fun == pytest.approx(reusing.fun, abs=1e-6)
    assert_no_point_twice(result)
