import io
import pickle
import re
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from rich.console import Console

from asyncdfo import Status
from asyncdfo._report.page import render
from asyncdfo._report.terminal import reminder
from asyncdfo.result import Limit


def printed(result, width=80):
    console = Console(file=io.StringIO(), width=width)
    console.print(result)
    return console.file.getvalue()


def test_the_text_has_the_answer_and_what_limits_it(script):
    run = script(["north"], ["T", "flow[0]", "flow[1]"], lower=0, upper=90, maximize=True)
    run.call("north")
    result = run.result(
        fun=555.0708441,
        variables={"T": 90.0, "flow": np.array([1.25, 2.5])},
        active_bounds={"T": "upper"},
        prices={"supply": 23.39, "purity": -0.0},
        constraints={
            "purity": Limit(value=0.95, lower=0.9, upper=np.inf, margin=0.05, met=True),
            "supply": Limit(value=4.0, lower=-np.inf, upper=4.0, margin=0.0, met=True),
        },
        outputs={"north": {"cost": 555.0708441, "steam": 12.5}},
        failures={"north": 1},
    )
    lines = [" ".join(line.split()) for line in str(result).splitlines()]
    assert lines[:2] == [
        "Converged. All is well.",
        "Objective (maximized): 555.0708441, after 1 call. It meets both limits.",
    ]
    for line in (
        "T 90 0 90 at its upper bound",
        "flow[1] 2.5 0 90",
        "supply binding 4 <= 4 0 0.936 23.39",
        "purity met 0.95 >= 0.9 0.05",
        "north.steam 12.5",
        "Block Profit Calls Failed",
        "north 555.0708 1 1",
    ):
        assert line in lines
    assert str(result).isascii()


@pytest.mark.parametrize(
    ("accuracy", "shown"), [(0.0301, "0.04"), (0.03, "0.03"), (120.0, "200"), (9.1e-7, "1e-06"), (0.0, "0")]
)
def test_every_headline_has_the_accuracy_rounded_up(script, accuracy, shown):
    run = script(["north"], ["T"])
    run.call("north")
    result = run.result(fun=555.25, accuracy=accuracy)
    assert f"Objective: 555.25 to within {shown}, after 1 call." in str(result)
    assert f"<b>555.25</b> to within {shown}," in result._repr_html_()
    assert reminder(result).plain == f"Converged. Objective: 555.25 to within {shown}."
    assert f"Left to gain, at most</span><b>{shown}</b>" in render(result, "run")
    assert "Left to gain" not in render(replace(result, accuracy=np.nan), "run")


def test_thousands_of_variables_fit_on_a_screen_or_two(script):
    run = script([f"unit {n}" for n in range(3000)], [f"x[{n}]" for n in range(12000)])
    result = run.result(active_bounds={"x[9999]": "lower"}, failures={"unit 2500": 4})
    shown = printed(result)
    assert len(shown.splitlines()) < 60
    assert re.search(r"x\[9999\] .* at its lower bound", shown)
    assert "unit 2500" in shown
    assert "20 of 12,000" in shown
    assert len(repr(result)) < 100
    assert len(result._repr_html_()) < 10_000


def test_names_stay_text(script, odd_name):
    run = script([odd_name], ["[/red]:smile:\x1b[2J\ud800"])
    result = run.result(message="[/oops] <i>\nsecond line")
    for shown in (str(result), printed(result), "".join(ElementTree.XML(as_xml(result)).itertext())):
        assert odd_name in shown
        assert "[/red]:smile:\\x1b[2J\\ud800" in shown
        assert "[/oops] <i>\nsecond line" in shown


def as_xml(result):
    return result._repr_html_().replace("<br>", "<br/>")


def test_a_long_name_never_costs_a_number_its_digits(script):
    run = script(labels=["n" * 200], lower=-1e6, upper=1e6)
    run.iterate([-1.234567e-5], 1.0)
    assert "-1.234567e-05" in printed(run.result(), width=60)


@pytest.mark.parametrize("status", Status)
def test_every_status_has_a_verdict(script, status):
    first = str(script().result(status=status, message="Why.")).splitlines()[0]
    assert re.fullmatch(r"[A-Z][a-z ]+\. Why\.", first)
    assert first.startswith("Converged") == script().result(status=status).success


@pytest.mark.parametrize(
    ("status", "message"),
    [(Status.CONVERGED, "Converged: no step helps."), (Status.INTERRUPTED, "The run was interrupted.")],
)
def test_a_message_that_gives_the_verdict_is_not_repeated(script, status, message):
    assert str(script().result(status=status, message=message)).splitlines()[0] == message


@pytest.mark.parametrize("status", Status)
@pytest.mark.parametrize("message", ["Why.", "The run was interrupted.", "Converged: no step helps."])
def test_a_broken_limit_is_in_every_headline(script, status, message):
    result = script().result(status=status, message=message, violations={"pure": 0.18})
    assert re.fullmatch(r"[A-Za-z ]+: the point breaks 1 limit\.( .*)?", str(result).splitlines()[0])
    assert "breaks 1 limit.</b>" in result._repr_html_()
    assert re.search('class="verdict bad"><b>[^<]*breaks 1 limit', render(result, "run"))


def test_the_methods_quantities_are_details(small_run):
    assert not re.search("Lagrangian|residual|slack", str(small_run))
    assert re.search("Lagrangian.*consensus residual", small_run.summary(details=True), re.DOTALL)


def test_an_infeasible_run_shows_its_violations_and_no_prices(script):
    shown = str(script().result(status=Status.INFEASIBLE, prices={"pure": 5e10}, violations={"pure": 0.18}))
    assert re.search("pure +BROKEN +-0.18", shown)
    assert "price" not in shown.lower()


def test_a_result_that_is_unpickled_in_a_fresh_process_shows_and_exports_itself(small_run, tmp_path):
    script = (
        "import pickle, sys; result = pickle.load(sys.stdin.buffer); assert 'rich' not in sys.modules; "
        "print(result, result._repr_html_()); result.history.to_csv(sys.argv[1])"
    )
    command = [sys.executable, "-X", "utf8", "-c", script, tmp_path / "iterates.csv"]
    printed = subprocess.run(command, input=pickle.dumps(small_run), capture_output=True, check=True).stdout
    assert printed.decode() == f"{small_run} {small_run._repr_html_()}\n"
    assert (tmp_path / "iterates.csv").read_text().startswith("kind,")


def test_a_rough_block_is_shown_with_its_outputs_roughness(script):
    run = script(["north", "south"])
    run.call("north")
    result = run.result(
        status=Status.NOISE_FLOOR,
        noise={"north": 0.0041},
        roughness={"north": {"cost": 0.0041, "steam": 28.0}},
    )
    lines = [" ".join(line.split()) for line in str(result).splitlines()]
    assert "north.cost ±0.005" in lines and "north.steam ±30" in lines
    assert "scatter in “north” make" in render(result, "run") and "±30" in render(result, "run")
    assert "0.0041" not in render(result, "run")  # not again as noise
    assert "ough" not in str(run.result()) and "scatter" not in render(run.result(), "run")
