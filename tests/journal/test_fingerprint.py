from functools import partial

import numpy as np

from asyncdfo import Command
from asyncdfo._journal.fingerprint import Fingerprints
from asyncdfo.adapters import as_simulator

RATE = 2.0


def helper(x):
    return RATE * x


class Model:
    def __init__(self, table):
        self.table = table

    def __call__(self, x):
        return self.table[0] * x


def test_a_function_is_known_by_what_runs_and_not_by_its_file(tmp_path):
    def parts(text):
        scope = {}
        exec(compile(text, str(tmp_path / "model.py"), "exec"), scope)
        return Fingerprints().of(as_simulator(scope["loss"]))

    text = "def loss(x):\n    return sum(2 * each for each in x)\n"
    (tmp_path / "model.py").write_text(text)
    assert parts(text) == parts(f"# A comment.\n{text}") != parts(text.replace("2", "3"))


def test_a_function_is_known_by_its_code_and_its_data(monkeypatch):
    def parts(function):
        return Fingerprints().of(as_simulator(function))

    def scaled(factor):
        return lambda x: factor * helper(x)

    def in_a_circle(k):
        rows = [{"weight": k}] * 100
        rows.append(lambda x: rows[0]["weight"] * x)
        return rows[-1]

    for make in (scaled, in_a_circle, lambda k: partial(np.multiply, k), lambda k: Model(np.full(5000, k))):
        assert parts(make(1.0)) == parts(make(1.0)) != parts(make(1.5))
    before = parts(scaled(1.0))
    monkeypatch.setitem(globals(), "RATE", 3.0)
    assert [name for name, value in parts(scaled(1.0)).items() if before[name] != value] == ["value RATE"]
    monkeypatch.setitem(globals(), "helper", lambda x: x)
    assert "code of helper" in before and "code of helper" not in parts(scaled(1.0))


def test_a_command_inside_a_users_simulator_keeps_the_attributes_that_stored_folders_name():
    parts = Fingerprints().of(Model(Command("echo {x}", timeout=50)))
    released = "_decimal _exit_codes _lines _main _outputs _thousands _timeout _words"
    assert {f"value {name}" for name in released.split()} <= parts.keys()
