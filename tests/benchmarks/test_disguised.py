"""A dozen problems of CUTEst in disguise, which must end right and truly, and the race's own judgement."""

import math
from dataclasses import replace

import pytest

from asyncdfo import Status
from benchmarks.cutest import verdicts
from benchmarks.cutest.table import DIGITS, read_table
from benchmarks.cutest.verdicts import Ending, ending, median_overstatement

TABLE = read_table()
DOZEN = [
    ("HIMMELBH", "units", None), ("HS12", "units", None), ("BT9", "units", DIGITS),
    ("HS77", "origin", None), ("MADSEN", "origin", None), ("DENSCHNA", "origin", DIGITS),
    ("HS26", "logs", None), ("ZECEVIC2", "logs", None), ("HS62", "logs", DIGITS),
    ("MADSEN", "steep", None), ("WOMFLET", "steep", None), ("MIFFLIN2", "steep", DIGITS),
]  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind", "digits"), DOZEN)
def test_a_careless_statement_ends_right_and_truly(name, kind, digits):
    ended = ending(TABLE[name], kind, digits)
    assert ended.is_right and not ended.untruths, ended


@pytest.mark.slow
@pytest.mark.parametrize(("name", "digits"), [("ODFITS", None), ("WOMFLET", DIGITS), ("EXPFITA", DIGITS)])
def test_lengths_that_are_far_too_long_give_no_false_success(name, digits):
    assert not ending(TABLE[name], "origin", digits).untruths


@pytest.mark.parametrize(
    ("lie", "untruth"),
    [
        (lambda result: replace(result, x=0.9 * result.x), "false success"),
        (lambda result: replace(result, x=1.1 * result.x), "false limit"),
        (lambda result: replace(result, accuracy=abs(result.fun)), "empty success"),
        (lambda result: replace(result, status=Status.INFEASIBLE), "false infeasible"),
        (lambda result: 1 / 0, "error"),
    ],
)
def test_an_untrue_ending_is_noticed(lie, untruth, monkeypatch):
    monkeypatch.setattr(verdicts, "_solve", lambda *given, sound=verdicts._solve: lie(sound(*given)))
    assert ending(TABLE["HS12"], "units", None).untruths == [untruth]


def test_the_median_is_over_the_successes_that_have_a_gap():
    pairs = [(2.0, 1.0), (8.0, 2.0), (90.0, 1.0), (1.0, 0.0), (math.nan, 1.0)]
    endings = [Ending("", "", 0, [], accuracy=accuracy, gap=gap) for accuracy, gap in pairs]
    assert median_overstatement(endings) == (4.0, 3)
