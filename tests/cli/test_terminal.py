import re
from functools import partial

from tests.cli.terminal import watch, without_escapes


def test_a_terminal_gets_the_live_display_and_its_cursor_back(desk, bowls):
    process, shown = watch(partial(desk.start, "run", "problem.toml", "--json"), streams=["stderr"])
    assert desk.finish(process).json["success"]
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")
    text = without_escapes(shown)
    assert re.search(r"asyncdfo +converged · meets the limit .*\nobjective .*\nvariables ", text)
    assert "residual" not in text
    assert re.search(r"supply +binding +1 +<= 1 +\S+ +0.02 +-2", text)


def test_details_and_a_broken_limit_in_a_log(desk):
    desk.write("unit.py", "def unit(x):\n    return {'cost': x * x, 'purity': 0.5 - (x - 1) ** 2}\n")
    desk.write(
        "problem.toml",
        """
        variables.x = { start = 3, lower = -5, upper = 5 }
        blocks.unit.function = "unit.py:unit"
        constraints.pure = "unit.purity >= 0.9"
        """,
    )
    ended = desk("run", "problem.toml", "--max-evals", 6, "--details", "--json")
    assert re.search(r"outer \d+ inner \d+ +Lagrangian", ended.err)
    assert "no point has met the limits: the nearest breaks pure by" in ended.err
    assert "Out of calls: the point breaks 1 limit." in ended.err
    assert "slack residual" in ended.err
    purity = ended.json["outputs"]["unit"]["purity"]
    assert ended.json["constraints"] == {"pure": {"value": purity, "margin": purity - 0.9, "met": False}}
