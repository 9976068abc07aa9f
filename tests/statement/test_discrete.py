"""How discrete variables are stated, and what is said when they are stated wrongly."""

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Block, Problem, ProblemError, Variable

METALS = ["steel", "copper"]


def given(variable, values=None):
    seen = []
    problem = Problem({"v": variable}, {"b": Block(lambda v: seen.append(v) or 0.0)})
    point = asyncdfo.evaluate(problem, values)
    assert repr(point.variables["v"]) == repr(seen[0])
    return seen[0], " ".join(point.notices)


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        (Variable(20.0, 5, 60, integer=True), 20),
        (Variable(20, 20, 20, integer=True), 20),
        (Variable(-3, integer=True), -3),
        (Variable(0.1 * 3, 0, 1, step=0.1), 0.3),
        (Variable(2, 1, 8, step=0.5), 2.0),
        (Variable(15, 5, step=5), 15),
        (Variable(0.7, step=0.25), 0.7),
        (Variable(80, values=[100, 50, 80]), 80),
        (Variable(4.7e-9, values=[4.7e-9, 1e-6], log=True), 4.7e-9),
        (Variable(1000, integer=True, log=True), 1000),
        (Variable("copper", choices=METALS), "copper"),
        (Variable("", choices=[""]), ""),
        (Variable([1, 2], integer=True), np.array([1, 2])),
        (Variable([1, 2.5], integer=[True, False]), np.array([1, 2.5])),
    ],
)
def test_a_value_arrives_exactly_and_in_its_own_type(variable, value):
    assert repr(given(variable)) == repr((value, ""))


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        (Variable(2.6, integer=True), 3),
        (Variable(1.3, 1, 8, step=0.5), 1.5),
        (Variable(7.9, 1, 7.9, step=0.5), 7.5),
        (Variable(70, values=[50, 65, 80]), 65),
    ],
)
def test_a_start_off_the_grid_is_moved_with_a_notice(variable, value):
    moved, notice = given(variable)
    assert moved == value and "off the grid" in notice and f"to {value}" in notice


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (Variable(1, 1.2, 1.8, integer=True), "a whole number, and there is none between its bounds"),
        (Variable(1, 3, 4, values=[1, 2]), r"one of \[1, 2\], and there is none"),
        (Variable(1, values=[]), "'values' is empty"),
        (Variable("a", choices=[]), "'choices' is empty"),
        (Variable(1, values=[1, 2, 1.0]), "twice"),
        (Variable(1, values=[1, np.nan]), "'values'"),
        (Variable(1, values=["1", "2"]), "under 'choices'"),
        (Variable(1, choices=[1, 2]), "under 'values'"),
        (Variable("steel", choices="steel"), "a list"),
        (Variable("stel", choices=METALS), "Did you mean 'steel'"),
        (Variable("steel", upper=1, choices=METALS), "remove 'upper'"),
        (Variable(1, step=0), "above 0"),
        (Variable(1, step=1, values=[1]), "both"),
        (Variable(1, 0, step=0.5, integer=True), "whole numbers"),
        (Variable(1e18, integer=True), "lost in the rounding"),
        (Variable(1, values=[0, 1], log=True), "above 0"),
        (Variable(1, integer="yes"), "true or false"),
    ],
)
def test_a_wrong_statement_is_refused(variable, message):
    with pytest.raises(ProblemError, match=f"Variable 'v'.*{message}"):
        given(variable)


def test_evaluate_takes_a_text_and_refuses_what_is_off_the_grid():
    assert given(Variable("steel", choices=METALS), {"v": "copper"})[0] == "copper"
    with pytest.raises(ProblemError, match="Did you mean 'copper'"):
        given(Variable("steel", choices=METALS), {"v": "coper"})
    with pytest.raises(ProblemError, match=r"not 2\.4\. The nearest is 2\."):
        given(Variable(1, integer=True), {"v": 2.4})


@pytest.mark.parametrize(
    "stated",
    [{"constraints": {"c": "v <= 1"}}, {"objective": "2 * v"}, {"regularizers": {"v": asyncdfo.L1(1)}}],
)
def test_a_choice_has_no_number(stated):
    with pytest.raises(ProblemError, match=r"has no number\. Let a block"):
        asyncdfo.solve(Problem({"v": Variable("steel", choices=METALS)}, {"b": lambda v: 0}, **stated))


def test_a_global_search_needs_bounds_and_a_budget():
    with pytest.raises(ProblemError, match=r"'x\[1\]' needs a lower and an upper bound"):
        asyncdfo.minimize(sum, [0, 0], bounds=[(0, 1), (0, None)], search="global", max_evals=50)
    with pytest.raises(ProblemError, match="needs the option 'max_evals'"):
        asyncdfo.minimize(sum, [0], bounds=[(0, 1)], search="global")
    with pytest.raises(ProblemError, match="Did you mean 'global'"):
        asyncdfo.minimize(sum, [0], search="globl")
