import json
import os
import pickle
import re
import shutil
import subprocess
import sys
import tracemalloc

import anyio
import numpy as np
import pytest

from asyncdfo import Call, Command, ProblemError, RunFolderError
from asyncdfo._base.system import posix
from tests.adapters.support import alive, answers, cost, failure, reading, wait_until, write

# One descendant of each kind: plain, deaf to TERM, in its own session, and orphaned as well.
WRAPPER = """
    #!/bin/sh
    escape='import os, sys, time; os.setsid(); os.write(1, b"%d\\n" % os.getpid()); time.sleep(600)'
    sleep 600 & echo $! >> "$PIDS"
    sh -c 'trap "" TERM; echo $$; while :; do sleep 1; done' >> "$PIDS" &
    "$1" -S -c "$escape" >> "$PIDS" &
    ("$1" -S -c "$escape" >> "$PIDS" &)
    echo $$ >> "$PIDS"
    wait
"""


@pytest.fixture
def wrapper(tmp_path):
    """A command that hangs, and a function that lists its processes."""
    write(tmp_path / "wrapper", WRAPPER)
    pids = write(tmp_path / "pids", "")
    return Command(
        "./wrapper {python}", env={"PIDS": pids}, folder=tmp_path
    ), lambda: pids.read_text().split()


def test_arguments_arrive_exactly_and_without_a_shell(tmp_path):
    write(tmp_path / "show", "#!/bin/sh\nprintf '%s\\n' \"$@\" > ../arguments; echo 0")
    command = Command("./show {x} --v={v} {v} {v[1]:.1e} '$HOME *' {{x}} '{ a }' ''", folder=tmp_path)
    reading(command, {"x": 0.1 + 0.2, "v": np.array([1.0, 2.0])}, workspace=tmp_path)
    assert (tmp_path / "arguments").read_text().splitlines() == [
        *("0.30000000000000004", "--v=1.0 2.0", "1.0", "2.0", "2.0e+00", "$HOME *", "{x}", "{ a }", "")
    ]
    assert cost(Command(["{python}", "-S", "-c", "print(2 * {x})", 5]), x=1.5) == 3


def test_files_are_found_wherever_the_user_stands(tmp_path, monkeypatch):
    folder = tmp_path / "étude de cas"
    write(folder / "sim", '#!/bin/sh\ncat "${1#--data=}"')
    write(folder / "my data" / "a.txt", "4.5")
    write(tmp_path / "bin" / "installed", "#!/bin/sh\necho 6")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"bin:{os.environ['PATH']}")
    for text in ("./sim 'my data/a.txt'", "sim '--data=my data/a.txt'", "sh sim 'my data/a.txt'"):
        assert cost(Command(text, folder=folder.name)) == 4.5
    assert cost(Command("installed", folder=folder)) == 6
    for files in (["my data"], ["my data/a.txt"], ["*/*.txt"]):
        assert cost(Command("sh -c 'cat my*/a.txt'", files=files, folder=folder)) == 4.5


def test_a_deck_on_standard_input(tmp_path):
    write(tmp_path / "decks" / "a.tmpl", "{x}")
    for name in ("a", "decks/a.tmpl"):
        assert cost(Command("cat", template="decks/a.tmpl", stdin=name, folder=tmp_path), x=2.0) == 2
        assert cost(Command(["cat", name], template="decks/a.tmpl", folder=tmp_path), x=2.0) == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_template_as_windows_saves_it_gives_the_same_deck(tmp_path, encoding):
    (tmp_path / "deck").write_bytes("débit\r\n{x}\r\n".encode(encoding))
    command = Command("sh -c 'cp deck ../copy; echo 0'", template="deck", folder=tmp_path)
    reading(command, {"x": 2.0}, workspace=tmp_path)
    assert (tmp_path / "copy").read_bytes() == "débit\n2.0\n".encode()


def test_parallel_calls_do_not_collide_and_leave_nothing(tmp_path, scratch, backend):
    write(tmp_path / "out.dat", "99")
    text = "sh -c 'echo {x} > $0; sleep 0.05' out.dat"
    command = Command(text, outputs={"cost": {"file": "out.dat"}}, folder=tmp_path)
    results = answers(command, *({"x": float(x)} for x in range(20)), together=True, backend=backend)
    assert [result.outputs["cost"] for result in results] == list(range(20))
    assert (tmp_path / "out.dat").read_text() == "99"
    assert not list(scratch.iterdir())


def test_a_stale_result_is_never_read(tmp_path):
    write(tmp_path / "case" / "out.dat", "99")
    command = Command("true", outputs={"cost": {"file": "case/out.dat"}}, files=["case"], folder=tmp_path)
    assert "wrote no file 'case/out.dat'" in failure(command)


@pytest.mark.parametrize("block", ["unit", "../../a b/'$(touch x)'\n", "-", "é" * 500])
def test_a_failure_is_explained_and_can_be_repeated(tmp_path, block):
    write(tmp_path / "it's a sim", '#!/bin/sh\nseq 100; cat deck; echo "no $WHAT for $1" >&2; exit 3')
    write(tmp_path / "deck", "x is {x}\n")
    command = Command(["./it's a sim", "{x}"], template="deck", env={"WHAT": "seat; $x"}, folder=tmp_path)
    message = failure(command, {"x": 2.5}, workspace=tmp_path / "the calls", block=block)
    (folder,) = (tmp_path / "the calls").iterdir()
    assert message.startswith("The command ended with exit code 3.\ncommand: ")
    for part in ("sim' 2.5", f"folder: {folder}", "x is 2.5", "no seat; $x for 2.5", "the last number"):
        assert part in message
    assert "\n    50\n" not in message
    again = subprocess.run(
        message.split("to repeat: ")[1], shell=True, capture_output=True, text=True, cwd="/"
    )
    assert (again.returncode, again.stderr) == (3, "no seat; $x for 2.5\n")
    assert again.stdout.endswith("x is 2.5\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [("echo 1e20", "fail_above"), ("echo done", "no number"), ("sh -c 'echo 1; kill -SEGV $$'", "SIGSEGV")],
)
def test_every_kind_of_failure_keeps_its_folder(tmp_path, text, cause):
    assert cause in failure(Command(text), workspace=tmp_path).splitlines()[0]
    assert len(list(tmp_path.glob("*/repeat.sh"))) == 1


def test_a_program_that_reports_to_a_file_gets_the_remedy(tmp_path):
    write(tmp_path / "deck", "1")
    message = failure(Command("cp deck report.txt", template="deck", folder=tmp_path))
    assert "wrote 'report.txt'. To read from a file, set outputs.cost = { file = 'report.txt'" in message


def test_other_exit_codes_may_mean_success():
    assert cost(Command("sh -c 'echo 2; exit 1'", exit_codes=[0, 1])) == 2


def test_a_kept_call_shows_what_was_read(tmp_path):
    result = reading(Command("echo loss = {x:.3f} W"), {"x": 2.0}, workspace=tmp_path, keep=True)
    assert result.digits == {"cost": 0.001}
    assert "echo loss = 2.000 W\n" in result.trace
    assert 'cost = 2.0 from "loss = 2.000 W"' in result.trace
    assert len(list(tmp_path.glob("*/repeat.sh"))) == 1


def test_a_call_that_hangs_times_out(backend):
    assert "timed out after 0.05 s" in failure(Command("sleep 600", timeout=0.05), backend=backend)


def test_no_descendant_outlives_a_cancelled_call(wrapper, scratch, backend, monkeypatch):
    monkeypatch.setattr(posix, "GRACE", 0.3)
    command, pids = wrapper

    async def main():
        async with anyio.create_task_group() as group:
            group.start_soon(command.evaluate, Call("unit", 1, {}))
            await anyio.to_thread.run_sync(wait_until, lambda: len(pids()) == 5)
            assert all(map(alive, pids()))
            group.cancel_scope.cancel()

    anyio.run(main, backend=backend)
    wait_until(lambda: not any(map(alive, pids())))
    assert not list(scratch.iterdir())


def test_a_simulator_gets_time_to_hand_its_licence_back(tmp_path, monkeypatch):
    monkeypatch.setattr(posix, "GRACE", 60)
    write(tmp_path / "sim", "#!/bin/sh\ntrap 'sleep 0.1; touch back; exit' TERM; sleep 600 & touch out; wait")
    family = posix.Family([str(tmp_path / "sim")], env={}, cwd=tmp_path)
    wait_until((tmp_path / "out").exists)
    family.end()
    assert (tmp_path / "back").exists()


def test_no_descendant_outlives_a_killed_solver(wrapper, scratch):
    command, pids = wrapper
    script = "import anyio, pickle, sys; c, call = pickle.load(sys.stdin.buffer); anyio.run(c.evaluate, call)"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE) as solver:
        pickle.dump((command, Call("unit", 1, {}, scratch)), solver.stdin)
        solver.stdin.close()
        wait_until(lambda: len(pids()) == 5)
        solver.kill()
    wait_until(lambda: not any(map(alive, pids())))


def test_a_background_process_neither_holds_up_nor_outlives_a_call():
    pid = cost(Command("sh -c 'sleep 600 & echo $!'"))
    wait_until(lambda: not alive(pid))


@pytest.mark.slow
def test_a_gigabyte_of_log_is_read_in_flat_memory():
    script = "echo loss = 1.5; yes 'iteration 12, residual 0.25' | head -c 1000000000; echo; echo 2.5"
    command = Command(["sh", "-c", script], outputs={"cost": {}, "loss": r"loss = (\S+)"})
    tracemalloc.start()
    try:
        assert reading(command).outputs == {"cost": 2.5, "loss": 1.5}
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_a_command_runs_from_copies_of_its_sources(tmp_path):
    here, there = tmp_path / "here", tmp_path / "there"
    write(here / "bin" / "sim", '#!/bin/sh\necho $(( $(cat "$1") + $(cat data/b) + $(cat deck) ))')
    for name, text in {"a": "1", "data/b": "20", "deck": "{x:d}", "unused": ""}.items():
        write(here / "plant" / name, text)
    settings = {"template": "deck", "files": ["data"]}
    command = Command("../bin/sim a {python}", **settings, folder=here / "plant")
    assert {path.name for path in command.sources()} == {"sim", "a", "data", "deck"}
    shutil.move(here, there)
    moved = pickle.loads(pickle.dumps(command)).relocated(lambda path: there / path.relative_to(here))
    assert cost(moved, x=300.0) == 321
    again = Command("../bin/sim a {python}", **settings, timeout=5, folder=there / "plant")
    assert json.loads(json.dumps(command.signature())) == again.signature()
    assert Command("../bin/sim a", **settings, folder=there / "plant").signature() != again.signature()


def test_the_signature_tells_an_installed_program_was_replaced_and_keeps_secrets(tmp_path):
    program = write(tmp_path / "bin" / "sim", "#!/bin/sh\necho 1")
    settings = {"env": {"PATH": program.parent, "KEY": "1234-5678"}, "folder": tmp_path / "plant"}
    before = [Command([name], **settings).signature() for name in ("sim", program)]
    assert "1234-5678" not in str(before)
    os.utime(write(program, "#!/bin/sh\necho 2"), (0, 0))
    for name, old in zip(("sim", program), before, strict=True):
        assert Command([name], **settings).signature()["program"] != old["program"]


@pytest.mark.parametrize(
    ("command", "settings", "message"),
    [
        ("sim {x} > out", {}, "no shell"),
        ("sim 'a", {}, "quotes"),
        (r"python bin\sim.py", {}, "backslashes"),
        ([], {}, "`command` must be"),
        ("sim {x:q}", {}, "number format"),
        ("sim", {"timeout": "60"}, "positive number of seconds"),
        ("sim", {"outputs": {"cost": "v(out = "}}, "regular expression"),
        ("sim", {"outputs": {"cost": {"patern": "a"}}}, "Did you mean 'pattern'"),
        ("sim", {"outputs": {"cost": {"file": "../out"}}}, "outside the call's own folder"),
        ("sim", {"outputs": ["cost"]}, "a table"),
        ("sim", {"files": ["dek"]}, "Did you mean 'deck'"),
        ("sim", {"template": "nothing"}, "There is no file"),
        ("sim", {"env": {"A B": "1"}}, "`env`"),
    ],
)
def test_bad_settings(tmp_path, command, settings, message):
    write(tmp_path / "deck", "")
    with pytest.raises(ProblemError, match=re.escape(message)):
        Command(command, **settings, folder=tmp_path)


@pytest.mark.parametrize(
    ("command", "message"),
    [("./plian", "Did you mean 'plain'"), ("absent-sim", "PATH"), ("./plain", "chmod"), ("./dos", "CRLF")],
)
def test_a_program_that_cannot_start_is_the_problems_fault(tmp_path, scratch, command, message):
    write(tmp_path / "plain", "echo 1")
    write(tmp_path / "dos", "#!/bin/sh\r\necho 1\r\n")
    with pytest.raises(ProblemError, match=f"Block 'unit': .*{message}"):
        reading(Command(command, folder=tmp_path))
    assert not list(scratch.iterdir())


def test_a_workspace_that_cannot_be_written_is_no_failed_call(tmp_path):
    with pytest.raises(RunFolderError, match="block 'unit'"):
        reading(Command("echo 1"), workspace=write(tmp_path / "a file", ""))


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        ("sh sim.sh data/mesh.dat,", "To have data/mesh.dat copied there, list it under `files`"),
        ("{python} -c \"open('./data/mesh.dat')\"", "To have data/mesh.dat copied there"),
        ("{python} raector.py", "Did you mean 'reactor.py'?"),
        ("sh sim.sh other.dat,", None),
    ],
)
def test_a_file_that_the_program_misses_is_traced_to_the_fresh_folder(tmp_path, command, advice):
    home = tmp_path / "my plant"
    (home / "data").mkdir(parents=True)
    (home / "data" / "mesh.dat").touch()
    (home / "reactor.py").touch()
    write(home / "sim.sh", 'echo "$0: cannot open $1 giving up"; exit 1')
    message = failure(Command(command, folder=home), workspace=home / "calls")
    assert advice in message if advice else "likely cause" not in message


@pytest.mark.parametrize("removal", ['rm -r "$PWD"', "rm *"])
def test_a_program_that_removes_its_own_folder(removal):
    script = ["sh", "-c", f"echo 2.5 | tee out; {removal}"]
    assert cost(Command(script)) == 2.5
    message = failure(Command(script, outputs={"cost": {"file": "out"}}))
    assert "removed its own work folder" in message
    assert "    2.5" in message


def test_an_output_left_to_a_background_child():
    outputs = {"cost": {"file": "out"}}
    assert "still running" in failure(Command("sh -c '(sleep 60; echo 1 > out) &'", outputs=outputs))
    assert "still running" not in failure(Command("true", outputs=outputs))


def test_commands_run_in_turn_until_one_fails_or_the_time_is_up():
    command = Command("cp a b", before="sh -c 'echo {x} > a'", after=["cat b"])
    assert (command.select_inputs({"x"}), cost(command, x=2.0)) == (("x",), 2)
    message = failure(Command("false", after="echo later"))
    assert message.startswith("The command 'false' ended with exit code 1")
    assert "standard output: (empty)" in message
    assert "'sleep 600' timed out" in failure(Command("echo 1", after="sleep 600", timeout=0.5))


def test_a_column_of_a_table_comes_with_its_axis():
    def table(rows):
        outputs = {"flow": {"file": "flow.csv", "column": "flow", "at": "minute"}}
        return Command(["sh", "-c", f"printf 'Minute;Flow\\n{rows}' > flow.csv"], outputs=outputs)

    assert table("").output_names == ("flow", "flow.at")
    result = reading(table(r"0;1,50\n5000;2,25\n"), fail_above=1000)
    assert {name: each.tolist() for name, each in result.outputs.items()} == {
        "flow": [1.5, 2.25],
        "flow.at": [0, 5000],
    }
    assert result.digits["flow"] == 0.01
    for cell in ("", "NaN", "*****", "diverged"):
        assert "flow.csv, line 3" in failure(table(rf"0;1\n5;{cell}\n"))


def test_a_copied_program_runs_behind_another(tmp_path):
    write(tmp_path / "model", "#!/bin/sh\necho $1")
    assert cost(Command("nice ./model {x}", files=["model"], folder=tmp_path), x=2.5) == 2.5
