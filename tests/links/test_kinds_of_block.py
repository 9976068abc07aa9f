"""A link reaches every kind of simulator as a variable does."""

import pytest

from asyncdfo import Block, Command, Dakota, Isolated, Nomad, Problem, Variable, Worker, evaluate, solve

SCRIPTS = {
    "nomad.sh": """awk '{ print 10 * $1 + $2 }' "$1"\n""",
    "dakota.sh": """awk '{ got[$2] = $1 } END { print 10 * got["d"] + got["u"], "f" }' "$1" >"$2"\n""",
    "worker.sh": """while read d u; do echo "@result $(awk "BEGIN { print 10 * $d + $u }")"; done\n""",
    "deck.in": "{d} {u}\n",
}


def problem_with(simulator, **settings):
    def source(a, b, c):
        return {"u": a * b + c, "cost": (a - 1) ** 2 + (b - 1) ** 2 + (c - 0.5) ** 2}

    blocks = {"up": source, "down": Block(simulator, links={"u": "up.u"}, **settings)}
    return Problem(dict.fromkeys("abcd", Variable(1, -2, 2)), blocks)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Command("sh nomad.sh deck.in", template="deck.in"),
        lambda: Nomad("sh nomad.sh"),
        lambda: Dakota("sh dakota.sh"),
        lambda: Worker("sh worker.sh", request="{d} {u}"),
        pytest.param(lambda: Isolated(lambda d, u: 10 * d + u), marks=pytest.mark.slow),
    ],
    ids=["template", "nomad", "dakota", "worker", "isolated"],
)
def test_a_link_follows_the_listed_inputs(make, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in SCRIPTS.items():
        (tmp_path / name).write_text(text)
    assert evaluate(problem_with(make(), inputs=["d"])).outputs["down"] == {"cost": 12}


@pytest.mark.slow
def test_a_deck_that_rounds_a_tie_does_not_keep_it_from_agreeing():
    command = Command(["awk", 'BEGIN {{ printf "%.12g\\n", ({u:.4f} - ({d}))^2 + ({d} - 2)^2 }}'])
    result = solve(problem_with(command), max_evals=60)
    assert result.is_consistent and result.fun == pytest.approx(0.04799, abs=1e-3)
