import os
import signal

import pytest

from asyncdfo import ProblemError
from asyncdfo._cli.solving.vary import read_range

pytestmark = pytest.mark.slow


def test_a_run_takes_the_calls_of_check_and_evaluate(desk, bowls):
    checked = desk("check", "problem.toml", "--out", "checked")
    assert "run problem.toml --reuse checked" in checked.out
    point = desk("evaluate", "problem.toml", "--set", "t=1", "--json").json
    before = desk.lines("calls.log")
    run = desk("run", "problem.toml", "--reuse", "checked", "--reuse", point["folder"], "--json")
    new = desk.lines("calls.log")[len(before) :]
    assert run.json["objective"] == pytest.approx(4, abs=1e-5) and run.err.count("Reused the calls") == 2
    assert sum(run.json["calls"].values()) == len(new) and not set(new) & set(before)


def test_a_running_run_is_reused_and_a_changed_program_is_not(desk, bowls):
    desk.write("hang", "")
    running = desk.start("run", "problem.toml", "--out", "first")
    desk.wait_until((desk.folder / "pid").exists)
    (desk.folder / "hang").unlink()
    second = desk("run", "problem.toml", "--reuse", "first", "--out", "second", "--json")
    assert second.code == 0 and "6 for 'north'" in second.err and running.poll() is None
    desk.write("bowl", (desk.folder / "bowl").read_text().replace("($3 - $1)^2", "1 + ($3 - $1)^2"))
    third = desk("run", "problem.toml", "--reuse", "second", "--json")
    assert "(file bowl changed)" in third.err and third.json["objective"] == pytest.approx(6, abs=1e-5)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_curve_goes_on_after_a_signal(desk, bowls, how):
    desk.write("hang", "")
    process = desk.start("vary", "problem.toml", "supply=-9:3:4", "--out", "curve", "--json")
    desk.wait_until((desk.folder / "pid").exists)
    assert "Another process" in desk("resume", "curve").err
    os.kill(process.pid, how)
    ended = desk.finish(process)
    assert how == signal.SIGKILL or (ended.code == 130 and ended.json["status"] == "interrupted")
    assert desk("report", "curve").code == 0
    (desk.folder / "hang").unlink()
    resumed = desk("resume", "curve", "--json")
    points, log = resumed.json["points"], desk.lines("calls.log")
    assert resumed.code == 0 and [point["value"] for point in points] == [-9, -5, -1, 3]
    assert points[0]["status"] == "infeasible" and points[0]["objective"] is None
    assert [point["objective"] for point in points[1:]] == pytest.approx([34, 10, 2], abs=1e-4)
    # A call of the other block may have ended between the signal and its record.
    assert len(log) - 1 <= sum(resumed.json["calls"].values()) == len(set(log))
    assert desk("report", "curve", "--csv").code == 0 and len(desk.lines("curve/curve.csv")) == 5
    assert "price, as a slope" in (desk.folder / "curve" / "report.html").read_text()


def test_a_range_gives_round_values():
    assert read_range("a=0.1:0.5:5") == ("a", [0.1, 0.2, 0.3, 0.4, 0.5])
    assert read_range("v[1]=0.2:-0.1:4") == ("v[1]", [0.2, 0.1, 0.0, -0.1])
    assert read_range("a=2:2:1") == ("a", [2.0])


@pytest.mark.parametrize(
    "text", ["a", "1:2:3", "a=1:2", "a=1:2:0.5", "a=1:2:1", "a=1:inf:3", "a=1:2:nan", "a=1:2:1e9"]
)
def test_a_bad_range_is_refused(text):
    with pytest.raises(ProblemError):
        read_range(text)
