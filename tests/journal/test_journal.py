import copy
import json
import math
import multiprocessing
import os
import shutil
import time
from contextlib import suppress

import anyio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import asyncdfo
from asyncdfo import Block, CallFailed, Problem, Reading, RunFolderError, Status, Variable
from asyncdfo._journal.description import Source
from asyncdfo._journal.journal import Reader, problem_file
from asyncdfo.events import CallFinished, Iterate, RoundStarted
from tests.support import Log, assert_same_run, bowls, calls_of, records, script


async def sometimes_fail(call):
    await anyio.sleep(0)
    if call.number % 7 == 0:
        raise CallFailed("Diverged.\nAt the ångström scale.")


def flaky():
    return bowls(3, sometimes_fail, retries=1, constraints={"limit": "u0 + u1 <= 1.5"})


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    result = asyncdfo.solve(flaky(), folder=tmp_path_factory.mktemp("run"), batch=2)
    assert result.success
    return result


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    return records(asyncdfo.solve(bowls(1), folder=tmp_path_factory.mktemp("run"), max_evals=8).folder)


def copy_of(result, folder, size):
    folder.mkdir(exist_ok=True)
    (folder / "journal.jsonl").write_bytes((result.folder / "journal.jsonl").read_bytes()[:size])
    return folder


def test_load_gives_what_solve_gave(unbroken):
    loaded = asyncdfo.load(unbroken.folder)
    assert_same_run(loaded, unbroken)
    for name in ("message", "nit", "variables", "prices", "outputs", "failures", "active_bounds", "folder"):
        assert getattr(loaded, name) == getattr(unbroken, name)
    assert np.array_equal(loaded.history.x, unbroken.history.x)
    for column in ("calls", "objective", "lagrangian", "slack_residual"):
        np.testing.assert_array_equal(loaded.history.iterates[column], unbroken.history.iterates[column])
    assert next(loaded.history.calls(failed=True)).error == "Diverged.\nAt the ångström scale."


@pytest.mark.parametrize("part", np.linspace(0.1, 0.999, 9).round(3))
def test_a_journal_cut_anywhere_resumes_to_the_unbroken_run(unbroken, tmp_path, part):
    copy_of(unbroken, tmp_path, int(part * (unbroken.folder / "journal.jsonl").stat().st_size))
    broken = asyncdfo.load(tmp_path)
    assert broken.status is Status.UNFINISHED
    result = asyncdfo.resume(tmp_path, flaky(), on_event=(log := Log()))
    assert len(log.fresh()) == unbroken.nfev.sum() - broken.nfev.sum()
    for each in (result, asyncdfo.load(tmp_path)):
        assert_same_run(each, unbroken)
        assert each.nit == unbroken.nit and np.array_equal(each.history.x, unbroken.history.x)


def test_a_call_that_was_cut_off_within_a_batch_is_the_only_one_made_again(unbroken, tmp_path):
    lines = (unbroken.folder / "journal.jsonl").read_text().splitlines(keepends=True)
    second, third = (
        next(i for i, line in enumerate(lines) if f'"block":0,"number":{n},' in line) for n in (2, 3)
    )
    kept = [line for index, line in enumerate(lines[: max(second, third) + 1]) if index != second]
    (tmp_path / "journal.jsonl").write_text("".join(kept))
    result = asyncdfo.resume(tmp_path, flaky(), on_event=(log := Log()))
    assert [call.number for call in log.fresh() if call.block == "b0"][:2] == [2, 4]
    assert_same_run(result, unbroken)


def test_a_last_record_that_lacks_only_its_line_break_is_kept(unbroken, tmp_path):
    text = (unbroken.folder / "journal.jsonl").read_bytes()
    copy_of(unbroken, tmp_path, text.index(b"\n", text.index(b'"number":9,')))
    known = sum(record["type"] == "call" for record in records(tmp_path))
    asyncdfo.resume(tmp_path, flaky(), on_event=(log := Log()))
    assert len(log.fresh()) == unbroken.nfev.sum() - known
    assert records(tmp_path)[-1]["type"] == "result"


def test_kill_9_loses_no_finished_call(tmp_path):
    code = """
def tell(event):
    if isinstance(event, CallFinished):
        print(event.block, event.number, flush=True)
asyncdfo.solve(functions(before=lambda: time.sleep(0.01)), folder=sys.argv[1], on_event=tell)
time.sleep(60)
"""
    with script(code, tmp_path) as process:
        told = [process.stdout.readline() for _ in range(25)]
        process.kill()
        told += process.stdout.readlines()
    result = asyncdfo.resume(tmp_path, bowls(), on_change="keep", on_event=(log := Log()))
    assert not {f"{call.block} {call.number}\n" for call in log.fresh()} & set(told)
    assert_same_run(result, asyncdfo.solve(bowls()))


def test_a_call_is_on_the_disk_before_the_solver_uses_it(tmp_path, monkeypatch):
    synced = [""]

    def fsync(descriptor, fsync=os.fsync):
        text = (tmp_path / "journal.jsonl").read_text()
        fsync(descriptor)
        synced[0] = text

    async def check(call):
        assert call.number == 1 or f'"block":{call.block[1:]},"number":{call.number - 1},' in synced[0]

    monkeypatch.setattr(os, "fsync", fsync)
    assert asyncdfo.solve(bowls(during=check), folder=tmp_path, max_evals=15).nfev.min() > 5


@pytest.mark.posix
def test_a_full_disk_gives_a_clear_error_and_keeps_all_before_it(tmp_path):
    code = """
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))
try:
    asyncdfo.solve(bowls(), folder=sys.argv[1])
except asyncdfo.RunFolderError as error:
    print(error, error.result.status)
"""
    with script(code, tmp_path) as process:
        message = process.stdout.read()
    assert "journal.jsonl: File too large" in message and "resume" in message and "failed" in message
    assert asyncdfo.load(tmp_path).nfev.sum() > 10
    assert_same_run(asyncdfo.resume(tmp_path, bowls()), asyncdfo.solve(bowls()))


def test_a_run_is_never_overwritten(unbroken):
    before = (unbroken.folder / "journal.jsonl").read_bytes()
    with pytest.raises(RunFolderError, match="already holds a run"):
        asyncdfo.solve(flaky(), folder=unbroken.folder)
    assert_same_run(asyncdfo.resume(unbroken.folder, flaky()), unbroken)
    assert (unbroken.folder / "journal.jsonl").read_bytes() == before


def test_a_file_of_the_same_name_is_left_alone(tmp_path):
    (tmp_path / "journal.jsonl").write_text("dear diary")
    for attempt in (
        lambda: asyncdfo.solve(bowls(), folder=tmp_path),
        lambda: asyncdfo.resume(tmp_path, bowls()),
    ):
        with pytest.raises(RunFolderError):
            attempt()
    assert (tmp_path / "journal.jsonl").read_text() == "dear diary"


@pytest.mark.parametrize("size", [0, 30, 300])
def test_a_run_that_was_killed_before_it_began_can_start_anew(unbroken, tmp_path, size):
    with pytest.raises(RunFolderError, match="never began"):
        asyncdfo.resume(copy_of(unbroken, tmp_path, size), flaky())
    asyncdfo.solve(bowls(), folder=tmp_path, max_evals=3)
    assert asyncdfo.load(tmp_path).status is Status.MAX_EVALS


def test_a_running_run_can_be_read_but_not_written_by_another(tmp_path):
    seen = []

    def meddle(iterate):
        seen.append(asyncdfo.load(tmp_path))
        with pytest.raises(RunFolderError, match="Another process"):
            asyncdfo.resume(tmp_path, bowls())
        raise StopIteration

    asyncdfo.solve(bowls(), folder=tmp_path, callback=meddle)
    assert seen[0].status is Status.UNFINISHED and math.isfinite(seen[0].fun) and seen[0].nfev.min() > 0


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.posix
def test_a_forked_child_does_not_keep_the_folder_locked(tmp_path):
    context = multiprocessing.get_context("fork")
    running = context.Event()
    child = context.Process(target=lambda: (running.set(), time.sleep(60)))

    def fork(iterate):
        child.start()
        running.wait(60)
        raise StopIteration

    try:
        asyncdfo.solve(bowls(), folder=tmp_path, callback=fork)
        assert asyncdfo.resume(tmp_path, bowls()).success
    finally:
        child.kill()
        child.join()


def test_folders_that_cannot_be_used_are_named(tmp_path):
    (tmp_path / "file").touch()
    for folder, words in [
        ("gone", "not an existing folder"),
        ("", "holds no journal"),
        ("file", "not an ex"),
    ]:
        for read in (asyncdfo.load, Reader, problem_file, lambda path: asyncdfo.resume(path, bowls())):
            with pytest.raises(RunFolderError, match=words):
                read(tmp_path / folder)
    with pytest.raises(RunFolderError, match="Cannot write to the run folder"):
        asyncdfo.solve(bowls(), folder=tmp_path / "file" / "run")
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.posix
def test_a_folder_that_is_deleted_during_the_run_ends_it(tmp_path):
    with pytest.raises(RunFolderError, match="deleted"):
        asyncdfo.solve(
            bowls(), folder=tmp_path / "run", callback=lambda _: shutil.rmtree(tmp_path / "run", True)
        )


@pytest.mark.parametrize("damage", ['{"type":"call","blo', '{"type":"call","block":99}', "\0\0\0", "[1]"])
def test_damage_in_the_middle_names_its_line(unbroken, tmp_path, damage):
    lines = (unbroken.folder / "journal.jsonl").read_text().splitlines()
    (tmp_path / "journal.jsonl").write_text("\n".join([*lines[:9], damage, *lines[9:40], ""]))
    for read in (asyncdfo.load, lambda path: asyncdfo.resume(path, flaky())):
        with pytest.raises(RunFolderError, match="Line 10 of"):
            read(tmp_path)


@settings(max_examples=150)
@given(st.data())
def test_no_damaged_record_gives_a_traceback(tmp_path_factory, short, data):
    damaged = copy.deepcopy(short)
    kind = data.draw(st.sampled_from(sorted({record["type"] for record in damaged})))
    record = data.draw(st.sampled_from([record for record in damaged if record["type"] == kind]))
    key = data.draw(st.sampled_from(sorted(record)))
    record[key] = data.draw(st.sampled_from([None, -1, 7.5, "x", [], [[1, 2]], {}, {"cost": "x"}]))
    if data.draw(st.booleans()):
        del record[key]
    folder = tmp_path_factory.mktemp("damaged")
    lines = [json.dumps(record, separators=(",", ":")) + "\n" for record in damaged]
    (folder / "journal.jsonl").write_text("".join(lines))
    for read in (asyncdfo.load, lambda path: asyncdfo.resume(path, bowls(1), max_evals=10)):
        with suppress(asyncdfo.AsyncDFOError):
            assert isinstance(read(folder), asyncdfo.Result)


def test_a_later_format_is_refused_and_later_records_are_passed_over(unbroken, tmp_path):
    text = (unbroken.folder / "journal.jsonl").read_text()
    (tmp_path / "journal.jsonl").write_text(
        text.replace('{"type":"round"', '{"type":"news"}\n{"type":"round"')
    )
    assert_same_run(asyncdfo.load(tmp_path), unbroken)
    (tmp_path / "journal.jsonl").write_text(text.replace('"format":1', '"format":2'))
    with pytest.raises(RunFolderError, match="Upgrade"):
        asyncdfo.load(tmp_path)


def test_a_journal_saved_by_an_editor_reads_the_same(unbroken, tmp_path):
    text = (unbroken.folder / "journal.jsonl").read_text()
    (tmp_path / "journal.jsonl").write_text(text + "\n", encoding="utf-8-sig", newline="\r\n")
    assert_same_run(asyncdfo.resume(tmp_path, flaky()), unbroken)


def test_vectors_digits_and_rounded_inputs_are_replayed_exactly(tmp_path):
    class Deck:
        inputs = ("v", "t")

        async def evaluate(self, call):
            used = {"v": call.inputs["v"].round(6), "t": round(call.inputs["t"], 6)}
            outputs = {"cost": round(np.cosh(used["v"] - used["t"]).sum(), 7), "flows": 2 * used["v"]}
            return Reading(outputs, {"cost": 1e-7}, used)

    variables = {"v": Variable([1.0, 2.0], -3, 3), "t": Variable(0, -1, 1)}
    problem = Problem(variables, {"deck": Block(Deck())}, {"least": "deck.flows >= 3"})
    whole = asyncdfo.solve(problem, folder=tmp_path / "whole", max_evals=60)
    copy_of(whole, tmp_path / "cut", (whole.folder / "journal.jsonl").stat().st_size * 2 // 3)
    assert calls_of(asyncdfo.resume(tmp_path / "cut", problem)) == calls_of(whole)
    np.testing.assert_array_equal(asyncdfo.load(tmp_path / "cut").prices["least"], whole.prices["least"])


def test_the_reader_gives_the_calls_rounds_and_iterates_in_their_order(tmp_path):
    asyncdfo.solve(bowls(), folder=tmp_path, on_event=(log := Log()), max_evals=15)
    kinds = CallFinished | RoundStarted | Iterate
    for read, live in zip(Log(Reader(tmp_path).events()).of(kinds), log.of(kinds), strict=True):
        assert type(read) is type(live) and read.time == pytest.approx(live.time, abs=1e-6)
        assert getattr(read, "blocks", None) == getattr(live, "blocks", None)


def test_sweeps_that_cost_no_call_do_not_repeat_a_long_x(tmp_path):
    asyncdfo.solve(bowls(20), folder=tmp_path, preset="published", max_evals=12)
    written = records(tmp_path)
    entries = sum(len(record.get("x", ())) for record in written if record["type"] == "iterate")
    assert entries <= 21 + 16 * len(written)


def test_the_problem_file_is_found_after_a_move_or_a_copy(tmp_path):
    home = tmp_path / "project"
    home.mkdir()
    (home / "plant.toml").touch()
    asyncdfo.solve(bowls(), folder=home / "run", max_evals=2, _source=Source(home / "plant.toml"))
    assert problem_file(home / "run") == home / "plant.toml"
    shutil.copytree(home, tmp_path / "copy")
    assert problem_file(tmp_path / "copy" / "run") == tmp_path / "copy" / "plant.toml"
    (home / "run").rename(tmp_path / "copy" / "moved")
    assert problem_file(tmp_path / "copy" / "moved") == home / "plant.toml"
    home.rename(tmp_path / "elsewhere")
    assert problem_file(tmp_path / "copy" / "moved") == tmp_path / "copy" / "plant.toml"
    (tmp_path / "copy" / "plant.toml").unlink()
    with pytest.raises(RunFolderError, match="no longer at"):
        problem_file(tmp_path / "copy" / "run")
