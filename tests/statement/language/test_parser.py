"""Constraints as text: what they mean, and what is said of those that mean nothing."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asyncdfo import Options, Problem, ProblemError, Variable
from asyncdfo._statement.compile import compile_problem
from asyncdfo._statement.language.parser import MAX_LENGTH, MAX_NESTING

INF = np.inf


def compiled(text):
    variables = {"x": Variable(0), "y": Variable(0), "flow": Variable([0, 0, 0])}
    return compile_problem(Problem(variables, {"unit": lambda x, y, flow: 0}, {"limit": text}), Options())


@pytest.mark.parametrize(
    ("text", "matrix", "low", "high"),
    [
        ("x + y <= 3", [[1, 1, 0, 0, 0]], -INF, 3),
        ("x = y", [[1, -1, 0, 0, 0]], 0, 0),
        ("4 >= 2*x - y", [[-1, 0.5, 0, 0, 0]], -2, INF),
        ("(x + 1)*2 - (y - 3)/2 == 2^3", [[1, -0.25, 0, 0, 0]], 2.25, 2.25),
        ("x - -y <= -2**2", [[1, 1, 0, 0, 0]], -INF, -4),
        ("x <= 8/2/2 - 1 - 1 + 2^-1", [[1, 0, 0, 0, 0]], -INF, 0.5),
        ("x\n\t<= 1_000 + .5e1 + 2.", [[1, 0, 0, 0, 0]], -INF, 1007),
        ("x − y ≥ 1e−3", [[1, -1, 0, 0, 0]], 1e-3, INF),
        ("1 <= x + 1 <= 3", [[1, 0, 0, 0, 0]], 0, 2),
        ("3 >= x >= 1", [[1, 0, 0, 0, 0]], 1, 3),
        ("flow[2] + flow[-3] <= 1", [[0, 0, 1, 0, 1]], -INF, 1),
        ("sum(flow - 1) <= x", [[-1, 0, 1, 1, 1]], -INF, 3),
        ("mean(flow[1:]) == 2", [[0, 0, 0, 1, 1]], 4, 4),
        ("sum([1, 2, 4]*flow) <= 4", [[0, 0, 0.25, 0.5, 1]], -INF, 1),
        ("flow[:2] - y <= [1, 2]", [[0, -1, 1, 0, 0], [0, -1, 0, 1, 0]], -INF, [1, 2]),
    ],
)
def test_text_becomes_rows(text, matrix, low, high):
    form = compiled(text).form
    np.testing.assert_allclose(form.matrix.toarray(), matrix)
    np.testing.assert_allclose(form.low, low)
    np.testing.assert_allclose(form.high, high)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("x + y", "expected <=, >= or =="),
        ("", "expected a number or a name"),
        ("x < 3", "Write <="),
        ("x => 3", "Write >="),
        ("x != 3", "found '!='"),
        ("2x <= 3", "as in 2*x"),
        ("x <= 3 kg", "leave units out"),
        ("x <= 2,5", "decimal comma"),
        ("x <= 1 and y <= 2", "a name of its own"),
        ("ln(x) <= 1", "Write log"),
        ("sqr(x) <= 1", "Did you mean 'sqrt'?"),
        ("x(y + 1) <= 1", "Write a product as x*(...)"),
        ("log(x, 2) <= 1", "log takes one argument"),
        ("max([x, y]) <= 1", "write max(a, b)"),
        ("x <= sqrt(-1)", "not finite"),
        ("unit.hot.steam <= 1", "It has no cases"),
        ("__import__('os').getcwd() <= 1", "there is no function '__import__'"),
        ("x/0 <= 1", "not finite"),
        ("x <= 9^9^9^9", "not finite"),
        ("1e300*(1e300*x + y) <= 1", "overflow"),
        ("(x + y <= 1", "expected ')'"),
        ("flw[0] <= 1", "Did you mean 'flow'?"),
        ("X <= 1", "Did you mean 'x'?"),
        ("unti.steam <= 1", "Did you mean 'unit'?"),
        ("unit <= 1", "as in unit.cost"),
        ("flow[3] <= 1", "numbered 0 to 2"),
        ("flow[3:] <= 1", "numbered 0 to 2"),
        ("flow[1.5] <= 1", "a whole number"),
        ("x[0] <= 1", "takes no index"),
        ("flow <= [1, 2]", "2 entries is combined with one of 3"),
        ("flow <= [x, 1, 2]", "only numbers"),
        ("1 <= 2", "names no variable"),
        ("x <= y <= 3", "numbers at both ends"),
        ("3 <= x <= 1", "Swap them"),
        ("x - x >= 1", "cancel out"),
        (3, "must be text"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(text, advice):
    with pytest.raises(ProblemError, match="Constraint 'limit'") as caught:
        compiled(text)
    assert advice in str(caught.value)


def test_a_name_that_is_no_identifier_is_pointed_out():
    problem = Problem({"x": Variable(0)}, {"north unit": lambda x: 0}, {"c": "north unit.steam <= 1"})
    with pytest.raises(ProblemError, match="To use 'north unit' in a formula, rename it"):
        compile_problem(problem, Options())


def test_limits_on_length_and_nesting():
    assert compiled("(" * MAX_NESTING + "x" + ")" * MAX_NESTING + " <= 1").form.high == [1]
    for opening in ("(", "[", "sum(", "2^", "-(1 + "):
        with pytest.raises(ProblemError, match=f"more than {MAX_NESTING} levels"):
            compiled(opening * 5000 + "x <= 1")
    with pytest.raises(ProblemError, match="the limit is 500,000"):
        compiled("x <= 1" + " " * MAX_LENGTH)


@pytest.mark.parametrize("text", ["x" + " + x - x" * 2000, "-" * 4000 + "x", "x" + "*2/2" * 2000], ids=len)
def test_long_flat_text_needs_no_deep_stack(text):
    assert compiled(f"{text} <= 2").form.high == [2]


WORDS = "x y flow unit cost sum mean max abs log pi é"
PIECES = f"{WORDS} . ( ) [ ] : , + - * / ^ <= >= == 0 1 2.5 1e308 1e-320 \0".split()


@settings(max_examples=400)
@given(
    st.text() | st.lists(st.sampled_from(PIECES), max_size=12).map(" ".join), st.sampled_from(["", " <= x"])
)
@pytest.mark.filterwarnings("error")
def test_any_text_gives_finite_rows_or_a_problem_error(text, ending):
    try:
        form = compiled(text + ending).form
    except ProblemError as error:
        assert "'limit'" in str(error)
    else:
        assert np.isfinite(form.matrix.data).all() and (form.low <= form.high).all()


numbers = st.integers(1, 9).map(str)
linear = st.recursive(
    st.sampled_from(["x", "y", "flow[1]", "sum(flow)", "mean(2*flow + y)"]) | numbers,
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-"), inner),
        st.builds("{}*({})".format, numbers, inner),
        st.builds("-({})/{}".format, inner, numbers),
    ),
    max_leaves=8,
)


@given(linear, st.lists(st.integers(-9, 9), min_size=5, max_size=5))
def test_text_means_what_it_means_in_python(text, point):
    # No sum of the drawn terms cancels the coefficient of flow[0], so the row's scaling can be undone.
    text = f"{text} + 3.14159*flow[0]"

    def value(x):
        return eval(text, {"x": x[0], "y": x[1], "flow": np.array(x[2:]), "sum": np.sum, "mean": np.mean})

    form = compiled(f"{text} <= 0").form
    norm = (value([0, 0, 1, 0, 0]) - value([0] * 5)) / form.matrix[0, 2]
    assert norm > 0
    assert norm * (form.matrix @ np.array(point) - form.high)[0] == pytest.approx(value(point), abs=1e-7)
