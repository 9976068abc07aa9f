import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from asyncdfo._cli.main import main
from asyncdfo._cli.solving.folders import _new_folder

KEYS = {"status", "success", "message", "objective", "variables", "prices", "calls", "failures"}


def test_a_run_from_elsewhere_under_a_path_with_spaces_and_accents(desk, bowls):
    project = desk.folder / "Étude d'usine 2"
    project.mkdir()
    shutil.move(desk.folder / "bowl", project)
    text = bowls.read_text().replace("./bowl 2", "bowl-on-path 2").replace("south", '"süd [bold]"')
    (project / "le problème.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    desk.write("bin/bowl-on-path", f'#!/bin/sh\nexec "{project}/bowl" "$@"\n')
    desk.write("elsewhere/random.py", "raise SystemExit('not the standard library')")
    path = f"{desk.folder / 'bin'}{os.pathsep}{os.environ['PATH']}"

    ended = desk(
        "run",
        f"../{project.name}/le problème.toml",
        "--json",
        cwd=desk.folder / "elsewhere",
        env={"PATH": path},
    )

    assert ended.code == 0, ended.err
    answer = ended.json
    assert answer.keys() >= KEYS
    assert (answer["status"], answer["success"]) == ("converged", True)
    assert answer["objective"] == pytest.approx(4, abs=1e-6)
    assert answer["variables"] == pytest.approx({"a": 0, "b": 1, "t": 1}, abs=1e-4)
    assert answer["prices"] == pytest.approx({"supply": -2}, abs=1e-3)
    assert sum(answer["calls"].values()) == len((project / "calls.log").read_text().splitlines())
    assert answer["failures"] == {"north": 0, "süd [bold]": 0}
    assert list((desk.folder / "elsewhere/runs").iterdir()) == [Path(answer["folder"])]
    assert "süd [bold]" in ended.err
    assert "\x1b" not in ended.err


def test_standard_output_holds_only_the_object_whatever_a_function_prints(desk):
    desk.write(
        "loud.py",
        """
        import atexit, os, subprocess, sys
        print("on import")
        atexit.register(print, "at exit")

        def profit(x):
            print("by print")
            print("by the first stream", file=sys.__stdout__)
            os.write(1, b"by compiled code\\n")
            subprocess.run(["echo", "by a child"])
            return 7 - (x[0] - 1) ** 2 - (x[1] + 2) ** 2
        """,
    )
    desk.write(
        "problem.toml",
        """
        variables.x = { start = 0, size = 2, lower = -5, upper = 5 }
        blocks.loud.function = "loud.py:profit"
        options.maximize = true
        """,
    )
    ended = desk("run", "problem.toml", "--json")
    assert ended.code == 0
    assert ended.json["objective"] == pytest.approx(7)
    assert ended.json["variables"]["x"] == pytest.approx([1, -2], abs=1e-4)
    for words in (
        "on import",
        "by print",
        "by the first stream",
        "by compiled code",
        "by a child",
        "at exit",
    ):
        assert words in ended.err


def test_contradictory_constraints_are_named_before_any_call(desk, bowls):
    bowls.write_text(bowls.read_text().replace("a + b <= 1", "a + b = 7"))
    ended = desk("run", "problem.toml", "--json")
    assert ended.code == 2
    assert "problem.toml, line 13: Constraint 'supply' cannot be met" in ended.err
    assert ended.json.keys() >= KEYS
    assert (ended.json["status"], ended.json["objective"]) == ("bad_input", None)
    assert not desk.lines("calls.log")
    assert not (desk.folder / "runs").exists()


def test_a_first_call_that_fails_is_shown_in_full(desk, bowls):
    desk.write("bowl", "#!/bin/sh\necho 'no licence for you' >&2\nprintf '\\033]0;title\\007'\nexit 17\n")
    ended = desk("run", "problem.toml", "--json", "--out", "run")
    assert ended.code == 1
    assert (ended.json["status"], ended.json["success"]) == ("failed", False)
    assert ended.json["failures"] == ended.json["calls"]
    assert ended.json["calls"]["north"] > 0
    for words in (
        "bowl 1 0 0.5 2.5",
        "run/calls",
        "17",
        "no licence for you",
        "last number",
        "asyncdfo check",
    ):
        assert words in ended.err
    assert "\x1b" not in ended.err


def test_an_output_limit_that_cannot_be_met_is_a_failure(desk, bowls):
    bowls.write_text(bowls.read_text() + 'magic = "north.cost <= -1"\n')
    ended = desk("run", "problem.toml", "--json")
    assert (ended.code, ended.json["status"]) == (1, "infeasible")
    assert ended.json["violations"]["magic"] >= 0.99


def test_workers_caps_the_calls_and_a_closed_pipe_does_not_end_the_run(desk, bowls):
    guard = 'mkdir "$here/seat" || exit 1; sleep 0.01; rmdir "$here/seat"\nawk'
    desk.write("bowl", (desk.folder / "bowl").read_text().replace("awk", guard))
    process = desk.start("run", "problem.toml", "--workers", 1, "--max-evals", 7, "--out", "run")
    process.stdout.close()
    assert process.wait(120) == 3
    assert process.stderr.read() == ""
    assert len(desk.lines("calls.log")) >= 12
    assert not any('"error"' in line for line in desk.lines("run/journal.jsonl"))


def test_names_survive_a_locale_that_has_only_ascii(desk, bowls):
    bowls.write_text(bowls.read_text().replace("south", '"réacteur"'), encoding="utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    ended = desk("run", "problem.toml", env=ascii_only)
    assert ended.code == 0, ended.err
    assert "r\\xe9acteur" in ended.out

    bowls.write_text(bowls.read_text(encoding="utf-8").replace("{t}", "{t} é"), encoding="utf-8")
    refused = desk("run", "problem.toml", env=ascii_only)
    assert refused.code == 2
    assert "PYTHONUTF8=1" in refused.err


def test_each_run_gets_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folders = {_new_folder(Path("../my plant.toml")) for _ in range(5)}
    assert len(folders) == 5
    assert all(each.is_dir() and each.parent == Path("runs") and " " not in each.name for each in folders)


def test_help_loads_no_numerical_library():
    for words in (["--help"], ["run", "--help"], ["--version"]):
        command = [sys.executable, "-X", "importtime", "-m", "asyncdfo", *words]
        ended = subprocess.run(command, capture_output=True, text=True, check=True)
        assert "asyncdfo" in ended.stdout
        assert "asyncdfo._cli.main" in ended.stderr
        assert "numpy" not in ended.stderr
        assert "scipy" not in ended.stderr


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("rnu p.toml", "Did you mean 'run'?"),
        ("p.toml", "Did you mean 'run p.toml'?"),
        ("run", "required: FILE"),
        ("run p.toml --max_evals 3", "Did you mean '--max-evals'?"),
        ("run my plant.toml", "in quotes"),
        ("run p.toml --workers 0", "1 or more"),
        ("run p.toml --max-evals nan", "1 or more"),
        ("run missing.toml", "There is no file missing.toml"),
        ("check .", "is a folder, not a problem file"),
        ("resume missing", "not an existing folder"),
        ("report .", "holds no journal"),
    ],
)
def test_a_slip_on_the_command_line_gets_advice(words, advice, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == 2
    assert advice in capsys.readouterr().err


def test_init_writes_a_problem_that_runs_and_overwrites_nothing(desk, capsys):
    assert main(["init", str(desk.folder / "new")]) == 0
    ended = desk("run", "new/problem.toml", "--json")
    assert ended.code == 0
    assert ended.json["outputs"]["heater"]["duty"] == pytest.approx(400)

    (desk.folder / "new/problem.toml").unlink()
    mine = desk.write("new/pump.py", "mine")
    assert main(["init", str(desk.folder / "new")]) == 2
    assert "exists already" in capsys.readouterr().err
    assert mine.read_text() == "mine"
    assert not (desk.folder / "new/problem.toml").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("run .", "Choose from: 'problem.toml'"),
        ("run south.py", 'function = "south.py:NAME"'),
        ("--workers=2 run problem.toml", "Put --workers after the command"),
        ("resume runs", "such as {}/runs/first."),
        ("report runs/first/journal.jsonl", "such as {}/runs/first."),
    ],
)
def test_the_wrong_kind_of_argument_gets_the_right_one(desk, bowls, words, advice):
    desk.write("runs/first/journal.jsonl", "")
    ended = desk(*words.split())
    assert ended.code == 2
    assert advice.format(desk.folder) in ended.err


def test_help_is_a_command_too(desk):
    assert desk("help", "run") == desk("run", "--help")


def test_a_notice_is_shown_once_and_a_failing_function_without_our_frames(desk):
    desk.write("model.py", "def f(x):\n    return x * x\ndef g(x):\n    return 1 / 0")
    text = '[variables]\nx = {{ start = -9, lower = -1, upper = 4 }}\n[blocks.unit]\nfunction = "model.py:{}"'
    ended = desk("run", desk.write("good.toml", text.format("f")))
    assert ended.code == 0
    assert (ended.out + ended.err).count("was moved inside") == 1
    ended = desk("run", desk.write("bad.toml", text.format("g")))
    assert ended.code == 1
    assert f"in g, at {desk.folder}/model.py:4" in ended.err
    assert "Traceback" not in ended.err and "functions.py" not in ended.err


@pytest.mark.slow
def test_a_run_stops_when_it_is_good_enough_and_can_be_refined(desk):
    def answer(*words):
        ended = desk(*words, "--json")
        assert ended.code == 0, ended.err
        return ended.json

    desk.write("flat.py", "def cost(x):\n    return 500 + ((x - 1) ** 4).sum()")
    desk.write(
        "problem.toml",
        """
        variables.x = { start = [4, -2], lower = -5, upper = 5 }
        blocks.flat.function = "flat.py:cost"
        options.accuracy = 0.5
        """,
    )
    rough = answer("run", "problem.toml", "--out", "rough")
    fine = answer("run", "problem.toml", "--accuracy", "1e-6")
    assert rough["objective"] - 500 <= rough["accuracy"] <= 0.5
    assert rough["calls"]["flat"] < fine["calls"]["flat"]
    assert answer("resume", "rough", "--accuracy", "5") == rough
    for each in (fine, answer("resume", "rough", "--accuracy", "1e-6")):
        assert each["objective"] - 500 <= 1e-6 and each["accuracy"] <= 1e-6


@pytest.mark.parametrize("text", ["0", "-1", "nan", "inf", "0.1%", "0,1"])
def test_an_accuracy_that_is_no_gain_is_refused(text, capfd):
    assert main(["run", "problem.toml", f"--accuracy={text}"]) == 2
    assert "a number above 0, in the objective's units" in " ".join(capfd.readouterr().err.split())


def test_a_run_that_is_out_of_time_stops_its_simulator_and_can_be_resumed(desk, bowls):
    hang = desk.write("hang", "")
    ended = desk("run", bowls, "--out", "run", "--max-time", "2s", "--json")
    assert (ended.code, ended.json["status"]) == (3, "max_time") and "resume run" in ended.err
    hang.unlink()
    assert desk("resume", "run", "--max-time", "inf", "--json").json["objective"] == pytest.approx(4)
    assert "'soon' is not a time" in desk("run", bowls, "--max-time", "soon").err
