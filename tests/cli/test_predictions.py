"""Predictions from a problem file."""

import pytest

PROBLEM = """
[variables]
k = { start = 1, lower = 0, upper = 9, prior = { mean = 2, sigma = 0.1 } }

[blocks.lab]
function = "model.py:line"
observed.y = { value = [3], sigma = 0.1 }

[blocks.future]
function = "model.py:line"

[predictions]
twice = "2 * future.y"
"""


@pytest.fixture(autouse=True)
def model(desk):
    desk.write("model.py", "def line(k): return {'y': k}")


@pytest.mark.slow
def test_the_json_holds_them(desk):
    desk.write("problem.toml", PROBLEM)
    found = desk("run", "problem.toml", "--json").json
    twice = found["predictions"]["twice"]
    assert (twice["value"], twice["stderr"]) == pytest.approx((5, 0.2 / 2**0.5), rel=1e-4)
    assert found["sensitivities"]["twice"] == {"k": pytest.approx(2)}


def test_check_finds_a_misspelt_output_before_the_fit(desk):
    desk.write("problem.toml", PROBLEM.replace("future.y", "future.why"))
    ended = desk("check", "problem.toml")
    assert ended.code and "block 'future' has no output 'why'" in ended.out + ended.err
