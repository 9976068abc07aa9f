"""Paths, batch files and quoting."""

import json
import os
import shutil
import stat
import subprocess
import sys

import pytest

from asyncdfo import Command, Dakota, ProblemError, Worker
from tests.adapters.support import answers, cost, failure, reading, write

SHOW = """
    import json, os, sys
    with open("../seen.json", "w") as file:
        json.dump([*sys.argv[1:], os.environ.get("NOTE")], file)
    print(0)
    sys.exit(int(os.environ.get("CODE", 0)))
"""
TEXTS = [
    *("a b", "a&echo x>hit", "a|b", "<a>", "^", "a^^b", "(a)", "!OS!", "a,b;c=d", ""),
    *("C:\\my data\\", "it's", "été"),
]


@pytest.fixture
def seen(home):
    """Writes show.py and show.bat. Returns a function that gives their last arguments, and then NOTE."""
    write(home / "show.py", SHOW)
    write(home / "show.bat", f'@"{sys.executable}" -S "%~dp0show.py" %*\n@exit /b %errorlevel%\n')

    def take():
        found = json.loads((home / "seen.json").read_text())
        (home / "seen.json").unlink()
        return found

    return take


@pytest.mark.parametrize(
    ("program", "texts"),
    [("{python} -S show.py", [*TEXTS, "%OS%", 'say "a" & b', '\\"', "a\nb"]), ("show.bat", TEXTS)],
    ids=["program", "batch file"],
)
def test_texts_arrive_as_they_are(home, seen, program, texts):
    inputs = {f"t{number}": text for number, text in enumerate(texts)}
    command = Command(" ".join([program, *(f"{{{name}}}" for name in inputs)]), folder=home)
    reading(command, inputs, workspace=home, keep=True)
    assert seen() == [*texts, None]
    assert not list(home.rglob("hit"))


@pytest.mark.parametrize(
    ("command", "settings", "text"),
    [
        ("show.bat {t}", {}, '" & echo x>hit & "'),
        ("show.bat --at={t}", {}, "%OS%"),
        ("show {t}", {}, "a\necho x>hit"),
        ("cmd /c 'echo {t}'", {}, "a&echo x>hit"),
        ("cmd /C echo 1 {t}", {}, "%OS%"),
        ("powershell -Command Write-Output {t}", {}, "$env:OS"),
        ("deck.bat", {"template": "deck.bat"}, "%OS%"),
    ],
)
def test_a_text_that_a_shell_would_act_on_is_refused(home, seen, command, settings, text):
    write(home / "deck.bat", "@echo {t}\n")
    with pytest.raises(ProblemError, match="would not stay one text"):
        reading(Command(command, **settings, folder=home), {"t": text})


def test_a_script_for_cmd_keeps_its_own_quotes_and_variables(home, seen):
    assert cost(Command("""cmd /c 'echo {x}> "a b"& type "a b"'"""), x=2.5) == 2.5
    assert cost(Command("cmd /c echo %SIZE%", env={"SIZE": 7})) == 7
    reading(Command("cmd /c show.bat 'a b' {x}", folder=home), {"x": 1.5}, workspace=home)
    assert seen() == ["a b", "1.5", None]


def test_a_program_is_found_however_its_path_is_spelt(home, monkeypatch):
    write(home / "bin" / "sim.bat", "@echo %1\n")
    write(home / "sim.cmd", "@echo %1\n")
    write(home / "sim", "#!/bin/sh\necho 99")
    for program in (r"bin\sim.bat", "bin/sim", r".\sim", "./sim", "sim", "SIM.CMD", f'"{home}\\bin\\sim"'):
        assert cost(Command(f"{program} {{x}}", folder=home), x=2.5) == 2.5
    for program in (r"bin\sim", "./bin/sim.bat"):
        assert cost(Command(f"{program} 3", files=[r"bin\sim.bat"], folder=home)) == 3
    (elsewhere := home / "elsewhere").mkdir()
    assert cost(Command(f'"{home}\\bin\\sim" 4', folder=elsewhere)) == 4
    assert cost(Command("sim 5", env={"Path": home / "bin"}, folder=elsewhere)) == 5
    monkeypatch.chdir(home)
    with pytest.raises(ProblemError, match="nor on PATH"):
        cost(Command("sim 6", folder=elsewhere))


def test_backslashes_name_the_same_files_as_slashes(home):
    write(home / "decks" / "a.tmpl", "{x}\n")
    write(home / "data" / "b.txt", "10\n")
    write(home / "add.py", "import sys; print(float(input()) + float(open(sys.argv[1]).read()))")

    def command(slash):
        return Command(
            ["{python}", "-S", "add.py", "data/b.txt"],
            template={f"in{slash}a": f"decks{slash}a.tmpl"},
            stdin=f"in{slash}a",
            files=[f"data{slash}*.txt"],
            after="cmd /c 'copy call.stdout out\\c >nul'",
            outputs={"cost": {"file": f"out{slash}c"}},
            folder=home,
        )

    assert cost(command("\\"), x=2.0) == 12
    assert command("\\").signature() == command("/").signature()
    assert command("\\").signature()["files"] == ["data/b.txt"]


@pytest.mark.parametrize("name", ["C:out", r"C:\out", r"\out", r"..\out", r"\\server\share\out"])
def test_a_result_must_lie_in_the_calls_folder(name):
    with pytest.raises(ProblemError, match="outside the call's own folder"):
        Command("sim", outputs={"cost": {"file": name}})


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_deck_gets_windows_line_ends(home, line_end):
    (home / "deck.bat").write_text("@echo off\necho {x}\n", newline=line_end)
    assert reading(Command("deck", template="deck.bat", folder=home), {"x": 2.0}, workspace=home, keep=True)
    (deck,) = home.glob("*/deck.bat")
    assert deck.read_bytes() == b"@echo off\r\necho 2.0\r\n"


@pytest.mark.parametrize("program", ["{python} -S show.py", "show.bat"])
def test_a_failure_is_explained_and_can_be_repeated(tmp_path, seen, home, program):
    plain = shutil.copytree(home, tmp_path / "my plant")
    env = {"NOTE": "a & b 5% ^", "CODE": 3}
    message = failure(
        Command(f"{program} {{t}}", env=env, folder=plain), {"t": "x&y z"}, workspace=home.parent
    )
    assert message.startswith("The command ended with exit code 3.\ncommand: ")
    (tmp_path / "seen.json").unlink()
    assert subprocess.run(message.split("to repeat: ")[1], shell=True, capture_output=True).returncode == 3
    assert json.loads((tmp_path / "seen.json").read_text()) == ["x&y z", env["NOTE"]]


def test_a_crash_is_named():
    crash = "import ctypes; ctypes.windll.kernel32.ExitProcess(0xC0000005)"
    assert "an access violation, exit code 0xc0000005" in failure(Command(["{python}", "-S", "-c", crash]))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("./sim.py", "put its interpreter first"),
        ("./script", "put its interpreter first"),
        ("/bin/sh -c 'echo 1'", "cannot be started"),
        ("Z:/bin/sh -c 'echo 1'", "cannot be started"),
        ("sh -c 'echo 1'", "nor on PATH"),
        (r".\simm.bat", "Did you mean 'sim.bat'"),
        ("sim.bat > out", "cmd /c"),
    ],
)
def test_only_windows_programs_are_started(home, scratch, command, message):
    """Wine could start the host's shell, which Windows lacks."""
    write(home / "sim.py", "print(1)")
    write(home / "sim.bat", "@echo 1")
    write(home / "script", "#!/bin/sh\necho 1")
    with pytest.raises(ProblemError, match=message):
        cost(Command(command, env={"PATH": home / "empty"}, folder=home))
    assert not list(scratch.iterdir())


def test_a_missing_file_is_traced_to_the_fresh_folder(home):
    write(home / "data" / "mesh.dat", "")
    message = failure(Command(["{python}", "-S", "-c", r"open(r'data\mesh.dat')"], folder=home))
    assert "To have data/mesh.dat copied there" in message


def test_read_only_and_linked_files_leave_nothing_behind(home, scratch):
    write(home / "mesh", "4.5").chmod(stat.S_IREAD)
    write(home / "driver.bat", "@type mesh > %2\n")
    assert cost(Command("cmd /c type mesh", files=["mesh"], folder=home)) == 4.5
    assert cost(Dakota("driver", outputs=["f"], link_files=["mesh"], folder=home), x=1.0) == 4.5
    assert not list(scratch.iterdir()) and not os.access(home / "mesh", os.W_OK)


def test_a_workers_log_holds_only_the_last_call(home):
    worker = """
        import sys
        for number, line in enumerate(sys.stdin):
            print(f"call {number}", file=sys.stderr)
            print("@error no" if number else "@result 1")
    """
    write(home / "worker.py", worker)
    write(home / "start.bat", '@%1 -S "%~dp0worker.py"\n')
    answers(Worker("start.bat {python}", folder=home), {"x": 1}, {"x": 2}, workspace=home)
    (log,) = home.glob("*/call.stderr")
    assert log.read_bytes() == b"call 1\r\n"
