"""Inputs that are not floats: an int has no decimal point, and a text stays one text."""

import json

import numpy as np
import pytest

from asyncdfo import Command, Dakota, Isolated, Nomad, Pest, ProblemError, Worker
from asyncdfo.adapters import as_simulator
from tests.adapters.support import cost, reading, write

AWKWARD = 'cast iron; $(touch "x") {n} *'


def test_arguments_and_decks(tmp_path):
    write(tmp_path / "show", "#!/bin/sh\n(printf '%s\\n' \"$@\"; cat deck) > ../seen; echo 0")
    write(tmp_path / "deck", "{n}|{n:5}|{n:.1f}|{v}|{v:3}|{short:4}|{short:>4}|{metal}")
    command = Command("./show {n} {v} {metal} --metal={metal}", template="deck", folder=tmp_path)
    inputs = {"n": 20, "v": np.array([1, -2]), "metal": AWKWARD, "short": "Cu"}
    assert reading(command, inputs, workspace=tmp_path).inputs is None
    assert (tmp_path / "seen").read_text().splitlines() == [
        *("20", "1", "-2", AWKWARD, f"--metal={AWKWARD}"),
        f"20|   20|20.0|1 -2|  1 -2|Cu  |  Cu|{AWKWARD}",
    ]


def test_rounding_keeps_the_types_of_the_inputs():
    used = reading(Command("echo {x:.1f} {n:.1e}"), {"x": 0.26, "n": 1234, "metal": "steel"}).inputs
    assert repr(used) == repr({"x": 0.3, "n": 1200, "metal": "steel"})


def test_a_text_never_becomes_part_of_a_script(tmp_path):
    write(tmp_path / "job", "#!/bin/sh\necho {metal} 1")
    for command in (Command("sh -c 'echo {metal} 1'"), Command("./job", template="job", folder=tmp_path)):
        assert cost(command, metal="steel") == 1
        with pytest.raises(ProblemError, match="argument of its own"):
            cost(command, metal=AWKWARD)
    assert cost(Command("""sh -c 'echo "${{#1}}"' sh {metal}"""), metal=AWKWARD) == len(AWKWARD)


@pytest.mark.parametrize(
    ("simulator", "text", "message"),
    [
        (Command("echo {metal:.2f}"), "steel", "number format"),
        (Command("echo {metal:3}"), "steel", "does not fit"),
        (Command("echo {metal}"), "a\0", "null"),
        (Nomad("cat"), "cast iron", "one word"),
        (Dakota("cat"), "a\n1 b", "one text"),
        (Worker("cat", request="{metal}"), "a\nb", "JSON"),
    ],
)
def test_a_text_that_cannot_be_written_is_refused(simulator, text, message):
    with pytest.raises(ProblemError, match=message):
        cost(simulator, metal=text)


def test_the_files_of_other_tools(tmp_path):
    inputs = {"n": 20, "metal": "steel", "x": 2.0}

    def seen(simulator):
        reading(simulator, inputs, workspace=tmp_path)
        return " ".join((tmp_path / "seen").read_text().split())

    assert seen(Nomad(["sh", "-c", "cp $0 ../seen; echo 0"])) == "20 steel 2.0"
    driver = ["sh", "-c", "cp $0 ../seen; echo 0 > $1"]
    assert "20 n steel metal 2.000000000000000e+00 x" in seen(Dakota(driver))
    assert '{ n = 20 } { metal = "steel" }' in seen(Dakota(driver, aprepro=True))
    write(tmp_path / "a.tpl", "ptf ~\n~ n ~ ~ metal ~ ~ x ~")
    write(tmp_path / "a.ins", "pif @\nl1 !a!")
    files = {"template": {"a": "a.tpl"}, "instructions": {"-": "a.ins"}, "folder": tmp_path}
    assert seen(Pest("sh -c 'cp a ../seen; echo 0'", **files)) == "20 steel 2.0"


def test_workers_and_functions(tmp_path):
    inputs = {"n": 20, "metal": AWKWARD + "\n"}
    script = 'read -r line; printf %s "$line" > "$SEEN"; echo @result 0'
    reading(Worker(["sh", "-c", script], env={"SEEN": tmp_path / "seen"}), inputs)
    assert repr(json.loads((tmp_path / "seen").read_text())) == repr(inputs)
    assert cost(Isolated(lambda n, metal: len(metal[:n])), **inputs) == 20


def test_constants_follow_the_inputs_and_are_never_reported_as_inputs(tmp_path):
    settings = {"constants": {"load": 50, "temp": 25.26, "metal": "Cu"}, "workspace": tmp_path}
    write(tmp_path / "deck", "{x:.1f} {load} {temp:.1f} {metal}")
    command = Command("sh -c 'cp deck ../seen; echo 0'", template="deck", folder=tmp_path)
    assert reading(command, {"x": 0.26}, **settings).inputs == {"x": 0.3}
    assert (tmp_path / "seen").read_text() == "0.3 50 25.3 Cu"
    reading(Nomad(["sh", "-c", "cp $0 ../seen; echo 0"]), {"x": 1.0}, **settings)
    assert (tmp_path / "seen").read_text() == "1.0 50 25.26 Cu\n"

    def function(x, load, temp, metal):
        return x + load + len(metal)

    for simulator in (as_simulator(function), Isolated(function)):
        assert reading(simulator, {"x": 1.0}, **settings).outputs == {"cost": 53}
