"""A link reaches every kind of simulator as a variable does."""

from dataclasses import replace

import pytest

from asyncdfo import Block, Command, Dakota, Isolated, Nomad, Pest, Problem, Variable, Worker, evaluate, solve
from tests.adapters.support import write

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
    assert result.success and result.is_consistent and result.fun == pytest.approx(0.04799, abs=1e-4)
    assert result.nfev.max() <= 25


def test_pest_files_take_a_link_and_feed_one(tmp_path):
    write(tmp_path / "in.tpl", "ptf ~\n~ U        ~\n~ d        ~\n")
    write(tmp_path / "out.ins", "pif @\nl1 !Flow!\n")
    model = """awk '{ x[NR] = $1 } END { printf "%.12g\\n", x[1] - x[2] }' in > out"""
    write(tmp_path / "model.sh", model)
    pest = Pest("sh model.sh", template={"in": "in.tpl"}, instructions={"out": "out.ins"}, folder=tmp_path)
    problem = problem_with(pest)
    last = Block(lambda d, flow: flow**2 + (d - 2) ** 2, links={"flow": "down.flow"})
    result = solve(replace(problem, blocks={**problem.blocks, "last": last}, objective="up.cost + last.cost"))
    assert result.success and result.is_consistent and result.fun == pytest.approx(0.047986, abs=1e-5)
