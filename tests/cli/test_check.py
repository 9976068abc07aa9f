import re
import tempfile

import pytest

from asyncdfo._cli.main import main
from asyncdfo._session import probing

VARIABLES = """
[variables]
x = { start = 1, lower = 0, upper = 4 }
y = { start = 0, lower = 0, upper = 4 }
z = { start = 0, lower = 0, upper = 4 }
"""


@pytest.fixture
def check(desk, capsys, monkeypatch):
    """The exit code and the text for one block of x, y and z."""
    monkeypatch.setattr(tempfile, "tempdir", str(desk.folder))

    def check(block, rest="", *flags):
        path = desk.write("problem.toml", f"{VARIABLES}[blocks.unit]\n{block}\n{rest}")
        code = main(["check", str(path), *flags])
        return code, "".join(capsys.readouterr())

    return check


def awk(expression, form="%.17g"):
    """A real process that prints this expression of x, y and z."""
    script = f'BEGIN {{{{ printf "{form}", {expression} }}}}'
    return f"""command = ['awk', '-v', 'x={{x}}', '-v', 'y={{y}}', '-v', 'z={{z}}', '{script}']"""


def function(desk, body):
    desk.write(
        "model.py",
        f"import random\nrandom.seed(1)\ncalls = []\ndef f(x, y, z):\n    calls.append(1)\n    {body}\n",
    )
    return 'function = "model.py:f"'


def test_it_shows_what_was_run_and_read_the_coupling_and_the_cost(desk, bowls):
    ended = desk("check", "problem.toml")
    assert ended.code == 0
    for words in (
        f"{desk.folder}/bowl 1 0 0.5 2.5",
        '"cost = 6.5"',
        "per call, over 8 calls",
        "repeats exactly",
        "a -0.6: cost +0.96",
        "t is shared by north and south",
        "supply constrains north and south",
        "calls per block",
        "Ready. Next: python -m asyncdfo run problem.toml",
    ):
        assert words in ended.out
    assert len(desk.lines("calls.log")) == 16
    assert not (desk.folder / "runs").exists()


def test_it_counts_the_printed_digits(check):
    code, text = check(awk("exp(x) + y + z", "%.6g"))
    assert code == 0
    assert "cost: 6 digits printed" in text
    assert "Warning" not in text


def test_too_few_digits_are_a_warning(check):
    code, text = check(awk("1000 + exp(x) + y + z", "%.1f"))
    assert code == 0
    assert "print more digits" in text


@pytest.mark.parametrize(
    ("noise", "kind"),
    [
        ("random.gauss(0, 1e-4)", "differs from call to call"),
        ("random.Random(x + y).gauss(0, 1e-4)", "repeats exactly"),
    ],
)
def test_it_measures_noise_of_both_kinds(check, desk, noise, kind):
    code, text = check(function(desk, f"return x * x + y + z + {noise}"))
    assert code == 0
    assert 1e-5 <= float(re.search(rf"noise about (\S+), {kind}", text)[1]) <= 5e-4


@pytest.mark.parametrize(("timeout", "warned"), [(60, True), (600, False)])
def test_a_call_that_takes_half_of_its_timeout_is_a_warning(check, monkeypatch, timeout, warned):
    monkeypatch.setattr(
        probing, "Trial", lambda point, _, *rest, trial=probing.Trial: trial(point, 40, *rest)
    )
    code, text = check(f"{awk('x + y + z')}\ntimeout = {timeout}")
    assert code == 0 and ("took up to 40 s" in text) == warned


def test_a_global_search_is_expected_to_spend_its_budget(check):
    _, text = check(awk("x + y + z"), '[options]\nsearch = "global"\nmax_evals = 500')
    assert re.search(r"Roughly 500 calls per block: [\d.]+ \w+ on 1 worker", text)


def test_an_input_without_effect_is_named(check):
    code, text = check(awk("x * x + z"))
    assert code == 0
    assert "shows no effect of y." in text


def test_inputs_that_act_only_together_are_not_blamed(check):
    code, text = check(awk("x * y * z"))
    assert code == 0
    assert "Warning" not in text


@pytest.mark.parametrize(
    ("block", "rest", "code", "words"),
    [
        (awk("x", "cost %g by version 2.1"), "", 1, "the same 'cost' whatever its inputs"),
        ("command = 'sh -c \"echo diverged; exit 3\" {x} {y} {z}'", "", 1, "diverged"),
        (awk("x + y + z") + "\noutputs = { cost = 'loss = (.*)' }", "", 1, "loss = (.*)"),
        (awk("x + y + z"), "[options]\nmax_evals = 3", 1, "Raise it to"),
        ("command = './missing {x} {y} {z}'", "", 2, "missing"),
    ],
)
def test_what_would_sink_a_run_exits_with_an_error(check, block, rest, code, words):
    ended, text = check(block, rest)
    assert ended == code
    assert words in text
    assert "Ready" not in text


@pytest.mark.parametrize(
    ("body", "rest", "code", "words"),
    [
        ("return len(calls) % 2 + 1e-3 * x", "", 1, "hides the inputs' effect"),
        ("return 1 if (x, y, z) == (1, 0, 0) else 1 / 0", "", 1, "fails at all"),
        ("return None", "", 2, "`return` missing"),
        ("return {'cost': x, 'steam': y}", "[constraints]\nc = 'unit.stem <= 1'", 2, "Did you mean 'steam'?"),
        (
            "return {'cost': x, 'v': [y, z]}",
            "[constraints]\nc = 'unit.v[2] <= 1'",
            2,
            "line 8: Constraint 'c'",
        ),
        ("return x + z + 1 / y", "", 0, "fails at the start, but works next to it"),
        ("return x + y + z + 0 / (len(calls) - 2)", "", 0, "Give it `retries`"),
        ("return x + y + z + 0 / (len(calls) - 2)", "retries = 1", 0, "Ready. "),
    ],
)
def test_it_tells_faults_of_a_function_apart(check, desk, body, rest, code, words):
    ended, text = check(function(desk, body), rest)
    assert ended == code, text
    assert words in text


def test_it_keeps_to_its_budget_and_to_the_licences(desk, capsys):
    desk.write(
        "seat.py",
        """
        import threading, time
        seats = threading.Semaphore(2)

        def f(x):
            assert seats.acquire(blocking=False)
            time.sleep(0.002)
            seats.release()
            return x @ x
        """,
    )
    blocks = "".join(f'blocks.b{n} = {{ function = "seat.py:f", pool = "licence" }}\n' for n in range(15))
    path = desk.write(
        "problem.toml", f"variables.x = {{ start = 1, size = 30 }}\npools.licence = 2\n{blocks}"
    )
    assert main(["check", str(path)]) == 0
    text = capsys.readouterr().out
    assert max(map(int, re.findall(r"over (\d+) calls", text))) <= 20
    assert "18 inputs not tried: --max-evals 38 tries all" in text
    assert "3 more blocks tried" in text
    assert "Warning" not in text


@pytest.mark.parametrize("log", ["false", "true"])
def test_it_suggests_a_log_scale_where_bounds_span_decades(desk, capsys, monkeypatch, log):
    monkeypatch.setattr(tempfile, "tempdir", str(desk.folder))
    variables = f"[variables]\nR = {{ start = 1e4, lower = 1e3, upper = 1e6, log = {log} }}\n"
    variables += "x = { start = 1, lower = 1e-9, upper = 4 }\n"
    desk.write("model.py", "def f(R, x):\n    return R * x\n")
    path = desk.write("problem.toml", f'{variables}[blocks.unit]\nfunction = "model.py:f"')
    assert main(["check", str(path)]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "R = 10000" in text and ("The bounds of R span decades" in text) == (log == "false")


def test_it_names_a_formula_without_a_value(check, desk):
    code, text = check(function(desk, "return {'p': x + y + z - 3}"), '[objective]\nminimize = "log(unit.p)"')
    assert code != 0 and "log(unit.p) needs the logarithm of -2" in " ".join(text.split())


def test_a_block_that_is_far_slower_brings_advice_on_the_priority(desk):
    desk.write("sim", '#!/bin/sh\nsleep $1\nawk -v a=$2 "BEGIN { print a * a }"')
    blocks = "".join(
        f'[blocks.{name}]\ncommand = "./sim {wait} {{a}}"\n' for name, wait in (("slow", 1), ("quick", 0))
    )
    file = desk.write("problem.toml", f"[variables]\na = {{ start = 1, lower = 0, upper = 2 }}\n{blocks}")
    said = " ".join(desk("check", file, "--max-evals", 1).out.split())
    assert "'slow' is far slower than 'quick'" in said and 'priority = "time"' in said
