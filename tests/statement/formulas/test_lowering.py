"""Formulas as the method gets them. SciPy solves the lowered form, so no test here needs our solver."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from asyncdfo import Block, Options, Problem, ProblemError, Variable
from asyncdfo._statement.compile import compile_problem

XY = {"x": Variable(1.5, 0.1, 10), "y": Variable(0.7, -5, 5), "v": Variable([1.0, 2.0, -3.0])}
LOGS = {"R": Variable(2e3, 1e2, 1e6, log=True), "C": Variable(3e-9, 1e-12, 1e-6, log=True)}


def drafted(objective=None, constraints=(), variables=XY, blocks=None, **options):
    blocks = blocks or {"f": Block(lambda **_: 0.0, inputs=[next(iter(variables))])}
    named = {f"c{number}": text for number, text in enumerate(constraints)}
    return compile_problem(Problem(variables, blocks, named, objective=objective), Options(**options))


def lowered(*arguments, outputs=({"cost": 0.0},), **keywords):
    compiled = drafted(*arguments, **keywords)
    sizes = [
        sum(np.size(given.get(name, [])) for name in block.brief.outputs)
        for block, given in zip(compiled.blocks, outputs, strict=True)
    ]
    return compiled.with_outputs(outputs, [np.full(size, 0.5) for size in sizes])


def value(form, point):
    addends = [each.expand(point[each.inputs])[0] for each in form.formulas if each.output is None]
    return float(np.sum(form.linear * point) + form.constant + sum(addends))


def solved(compiled):
    form = compiled.form
    tied = [each for each in form.formulas if each.output is not None]

    def gaps(z):
        return [each.expand(z[each.inputs])[0] / form.scale[each.output] - z[each.output] for each in tied]

    matrix, equal = form.matrix.toarray(), form.low == form.high
    rows = [LinearConstraint(matrix[k], form.low[k], form.high[k]) for k in (equal, ~equal) if k.any()]
    found = minimize(
        lambda z: value(form, z),
        form.start,
        bounds=Bounds(form.lower, form.upper),
        constraints=rows + [NonlinearConstraint(gaps, 0, 0)] * bool(tied),
        method="SLSQP",
        jac="3-point",
        options={"ftol": 1e-9, "maxiter": 500},
    )
    assert found.success, found.message
    return found.fun, compiled.variables(found.x)


@pytest.mark.parametrize(
    ("objective", "constraints", "best"),
    [
        ("2*pi*x^2 + 2*pi*x*y", ["pi * x^2 * y >= 20"], 6 * math.pi * (10 / math.pi) ** (2 / 3)),
        ("max((x - 1)^2, (x - 3)^2)", [], 1.0),
        ("sum(abs(v - [1, 0, 4]))", ["sum(v) == 8"], 3.0),
        ("max(v) - min(v)", ["v[0] >= v[2] + 2"], 2.0),
        ("exp(abs(y - 2)) + sqrt(max(x, 4))", [], 3.0),
        ("-x - y", ["max(x, 2*y) <= 3"], -4.5),
        ("-x - y", ["abs(x) + abs(y) <= 2"], -2.0),
        ("x", ["1 <= abs(x - 0.2) <= 3"], 1.2),
        ("sum(max(v, 0)^2)", ["mean(v) >= 1"], 3.0),
        ("x + 4 / x - min(y, 1)", [], 3.0),
        ("x^x", [], math.exp(-1 / math.e)),
    ],
)
def test_the_lowered_form_has_the_minimum_of_the_formula(objective, constraints, best):
    assert solved(lowered(objective, constraints))[0] == pytest.approx(best, rel=1e-6)


def test_a_maximization_is_signed_and_turns_convexity_round():
    compiled = lowered("min(x, 4 - x) + 1", maximize=True)
    assert not compiled.form.formulas
    assert solved(compiled)[0] == pytest.approx(-3.0)
    assert lowered("max(x, 4 - x)", maximize=True).form.formulas


@pytest.mark.parametrize(
    ("objective", "constraints", "entries", "rows", "formulas"),
    [
        ("2*x + 3", ["x + y <= 4"], 0, 1, 0),
        ("x", ["max(v) <= 1"], 0, 3, 0),
        ("x", ["max(abs(v)) <= 5"], 0, 6, 0),
        ("x", ["max(v) - min(v) <= 1"], 2, 7, 0),
        ("x", ["max(v) >= 1"], 1, 1, 1),
        ("x", ["v^2 <= 9", "2 * v^2 >= 1"], 3, 6, 3),
        ("sin(x) + x^2 + cos(y)", [], 0, 0, 2),
        ("x * abs(y)", [], 1, 2, 1),
        ("y * abs(x - 1)", [], 0, 0, 1),
        ("(abs(y) - 1)^2", [], 0, 0, 1),
        ("1 / (6 - abs(y))", [], 0, 0, 1),
        ("-log(6 - abs(y))", [], 1, 2, 1),
    ],
)
def test_only_what_is_nonlinear_and_not_a_convex_kink_is_left(
    objective, constraints, entries, rows, formulas
):
    compiled = lowered(objective, constraints)
    form = compiled.form
    assert (form.start.size - compiled.free.size, form.low.size, len(form.formulas)) == (
        entries,
        rows,
        formulas,
    )


LEAVES = st.sampled_from(["x", "y", "v[1]", "R / 1000", "1e8 * C", "f.p", "2.5", "mean(v^2)", "max(f.q)"])
SHAPES = [
    "({} + {})", "({} - {})", "{} * {}", "{} / (1 + ({})^2)", "max({}, {} + 0.137)", "min({}, {} - 0.211)",
    "abs({} - {} - 0.319)", "sin({}) * cos({})", "sqrt(1 + ({})^2) * log10(2 + ({})^2)", "x^sin({} + {})",
    "exp(sin({})) - tan(cos({}))", "R^0.3 * C^0.1 * ({} + {})",
]  # fmt: skip
TEXTS = st.recursive(
    LEAVES, lambda inner: st.builds(str.format, st.sampled_from(SHAPES), inner, inner), max_leaves=6
)


@given(TEXTS)
def test_values_agree_with_numpy_and_derivatives_with_differences(text):
    text, given = f"x + {text}", {"p": 0.83, "q": np.array([0.31, 1.27])}
    compiled = lowered(text, [f"{text} == 1e3 * v[0]"], XY | LOGS, outputs=[given])
    compiled = compiled.stretched(2.0 ** (np.arange(compiled.form.start.size) % 3 - 3))
    form = compiled.form
    point = compiled.completed(form.start + 0.001 * np.sin(1 + np.arange(form.start.size)))
    outputs = iter(point[form.layout[0].outputs] * form.scale[form.layout[0].outputs])
    for name in form.layout[0].output_names:
        given[name] = next(outputs) if name == "p" else np.array([next(outputs), next(outputs)])
    names = {name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log10", "sin", "cos", "tan", "mean")}
    names |= {"max": lambda *a: np.max(a), "min": min, "f": type("f", (), given)} | compiled.variables(point)
    expected = eval(text.replace("^", "**"), names)
    assert value(form, point) == pytest.approx(expected, rel=1e-9, abs=1e-9)
    assert compiled.objective(compiled.x(point), {"f": given}) == pytest.approx(expected, rel=1e-9, abs=1e-9)
    level = form.matrix @ point
    missed = compiled.violations(np.maximum(np.maximum(form.low - level, level - form.high), 0))
    assert missed["c0"] == pytest.approx(abs(expected - 1e3 * names["v"][0]))
    for formula in form.formulas:
        assert not {each.output for each in form.formulas} & set(formula.inputs.tolist())
        here, step = point[formula.inputs], 1e-7 * np.cos(np.arange(formula.inputs.size))
        (_, gradient, hessian), after, before = (formula.expand(here + k * step) for k in (0, 1, -1))
        slack = 1e-10 * (1 + abs(after[0]) + np.abs(gradient).max())
        assert (after[0] - before[0]) / 2 == pytest.approx(gradient @ step, rel=1e-4, abs=slack)
        assert (after[1] - before[1]) / 2 == pytest.approx(hessian @ step, rel=1e-4, abs=slack)


def test_a_sum_over_many_entries_makes_no_dense_hessian():
    variables = {"x": Variable(1.0), "v": Variable(np.linspace(1, 2, 1000))}
    form = lowered("sqrt(sum(v^2)) + sum(exp(v))", variables=variables).form
    assert {each.inputs.size for each in form.formulas} == {1}
    assert value(form, form.start) == pytest.approx(
        np.linalg.norm(variables["v"].start) + np.exp(variables["v"].start).sum()
    )
    with pytest.raises(ProblemError, match=r"Constraint 'c0'.*takes 1,000 numbers"):
        drafted(None, ["max(v) >= 1"], variables)


@pytest.mark.parametrize(
    ("objective", "weight", "coupled"),
    [
        ("3 * f.cost - f.cost / 2 + f.p", 2.5, ("p",)),
        ("k * f.cost", 4.0, ()),
        ("x * f.cost", 0.0, ("cost",)),
        ("f.cost + f.cost^2", 1.0, ("cost",)),
        ("x", 0.0, ()),
        ("sum(f.cost + f.q)", 0.0, ("cost", "q")),
        ("f.cost / (max(f.q) - min(f.q))", 0.0, ("cost", "q")),
    ],
)
def test_a_cost_that_enters_linearly_is_a_weight(objective, weight, coupled):
    given = {"cost": 2.0, "p": 0.5, "q": np.array([1.0, 3.0])}
    compiled = lowered(objective, variables=XY | {"k": Variable(4, 4, 4)}, outputs=[given])
    brief, form = compiled.blocks[0].brief, compiled.form
    assert (brief.weight, brief.outputs) == (weight, coupled)
    assert weight * 2.0 + value(form, form.start) == pytest.approx(
        compiled.objective(compiled.x(form.start), {"f": given})
    )


def test_a_weighted_cost_must_be_given():
    with pytest.raises(ProblemError, match="The objective: block 'f' has no output 'cost'"):
        lowered("f.cost + f.p", outputs=[{"p": 1.0}])


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("log(f.p)", r"log\(f.p\) needs the logarithm of -2"),
        ("1 + sqrt(x * f.p)", r"sqrt\(x \* f.p\) takes a root of -3"),
        ("x / (f.p + 2)", "divides by zero"),
        ("x + exp(-1000 * f.p)", "overflows"),
    ],
)
def test_a_formula_without_a_value_is_named(text, why):
    for subject, stated in (("The objective", (text,)), ("Constraint 'c0'", ("x", [f"{text} <= 9"]))):
        with pytest.raises(ProblemError, match=f"{subject} has no value: .*{why}.*Choose a start"):
            lowered(*stated, outputs=[{"p": -2.0}])
        compiled = lowered(*stated, outputs=[{"p": 0.25}])
        point = compiled.form.start.copy()
        point[compiled.form.layout[0].outputs] = -2.0 / 0.5
        assert compiled.completed(point).startswith(f"{subject} has no value")
        assert [each.expand(point[each.inputs]) for each in compiled.form.formulas] == [None]
        assert compiled.why_no_value(compiled.x(point), {"f": {"p": -2.0}}).startswith(subject)


def test_a_formula_is_taken_where_the_blocks_ran():
    compiled = drafted("log(y - 1)")
    point = compiled.form.start + 0.2
    assert compiled.with_outputs([{"cost": 0.0}], [np.zeros(0)], point).form.formulas


@pytest.mark.parametrize("text", ["sqrt(y)", "y^1.5", "sqrt(y^2 + v[0]^2)", "sqrt(y^4)"])
def test_derivatives_are_finite_at_the_foot_of_a_root(text):
    (formula,) = lowered(text).form.formulas
    found, gradient, hessian = formula.expand(np.zeros(formula.inputs.size))
    assert found == 0 and np.abs(gradient).max() < 1e6 and np.abs(hessian).max() < 1e12


def test_the_price_of_a_maximum_is_the_sum_over_its_rows():
    compiled = drafted(None, ["max(v) <= 1"], {"v": Variable([0.0, 0.0, 0.0], scale=2)})
    assert not compiled.has_formulas
    assert compiled.prices(np.array([-2.0, 0.0, -4.0])) == {"c0": -3.0}
    assert compiled.violations(np.array([1.0, 0.0, 2.0])) == {"c0": 4.0}


def test_names_that_are_now_words_of_the_language_keep_their_meaning():
    variables = {name: Variable(1.0) for name in ("pi", "max", "sum", "log")}
    form = drafted(None, ["pi + 2*max - sum(sum) + log <= 3"], variables).form
    assert form.matrix.toarray().tolist() == [[0.5, 1.0, -0.5, 0.5]]


def test_deep_formulas_are_lowered_or_refused_without_a_deep_stack():
    assert lowered("sin(" * 50 + "x" + ")" * 50).form.formulas
    assert lowered("max(y, 1 - x * " * 49 + "x" + ")" * 49).form.low.size
    with pytest.raises(ProblemError, match="operations deep"):
        drafted("1 - y / -sin(" * 50 + "x" + ")^2" * 50)
    assert lowered("x" + " * y" * 2000).form.formulas


def test_short_texts_cannot_ask_for_endless_rows():
    variables = XY | {"v": Variable(np.ones(10)), "w": Variable(np.ones(50_000))}
    assert lowered("x", ["max(v + " * 12 + "y" + ")" * 12 + " <= 1"], variables).form.low.size < 300
    with pytest.raises(ProblemError, match="repeated for each of 50,000"):
        drafted("sum((w - mean(w))^2)", variables=variables)


def test_products_and_powers_of_log_variables_stay_linear():
    texts = ["R <= 5e3", "1 / (2*pi*R*C) >= 1e3", "1e-9 <= C <= 1e-8", "log10(R) >= 2.5", "R >= -1"]
    compiled = drafted(None, texts, LOGS)
    assert not compiled.has_formulas and compiled.form.low.size == 5
    fun, at = solved(lowered("-log(R * C)", texts, LOGS))
    assert (fun, at["R"], at["C"]) == pytest.approx((-math.log(5e-5), 5e3, 1e-8))


def test_a_limit_on_a_log_variable_is_priced_in_its_own_units():
    compiled = drafted(None, ["2 * R <= 1e4"], LOGS)
    # For the objective -R, a unit of the scaled row is worth R times the scale.
    assert compiled.prices(-5e3 * compiled.form.scale[:1])["c0"] == pytest.approx(-0.5)


def test_a_sum_of_log_variables_is_a_formula():
    fun, at = solved(lowered("R / 1e3 + 1e9 * C", ["R * C >= 4e-6"], LOGS))
    assert (fun, at["R"], at["C"]) == pytest.approx((4.0, 2e3, 2e-9), rel=1e-5)


@pytest.mark.parametrize(
    ("text", "advice"),
    [("R <= -1", "'c0'"), ("R * C <= 0", "stays above 0"), ("R * C >= 2", "within the bounds R <= 1e")],
)
def test_a_limit_that_log_variables_cannot_meet_is_refused_before_any_call(text, advice):
    with pytest.raises(ProblemError, match=advice):
        drafted(None, [text], LOGS)


@given(st.floats(1e-11, 1e-7), st.integers(-3, 3))
def test_log_starts_and_bounds_come_back_exactly(start, power):
    compiled = drafted(variables={"C": Variable(start, 3.3e-12, 4.7e-7, log=True)})
    block, stretched = compiled.blocks[0], compiled.stretched(np.array([2.0**power]))
    form = stretched.form
    assert [stretched.x(each)[0] for each in (form.start, form.lower, form.upper)] == [start, 3.3e-12, 4.7e-7]
    assert block.inputs(block.start) == {"C": start} and block.bounds() == {"C": (3.3e-12, 4.7e-7)}
    point = block.brief.upper / 3
    assert stretched.x(point / 2.0**power)[0] == block.inputs(point)["C"]
    assert block.point(block.inputs(point)) == pytest.approx(point)


@pytest.mark.parametrize(
    ("variable", "advice"),
    [
        (Variable(0, log=True), "the start must be above 0"),
        (Variable(1, 0, 9, log=True), "the lower bound must be above 0"),
        (Variable([1, 2], log=[True] * 3), "3 entries where 2"),
        (Variable(1, log="yes"), "true or false"),
        (Variable(1, scale="log"), "log = true"),
        (Variable("10k"), "write 10e3"),
        (Variable(1, ["4.7 nF"]), "write 4.7e-9"),
        (Variable("10 kg"), "no unit"),
    ],
)
def test_slips_with_scales(variable, advice):
    with pytest.raises(ProblemError, match=advice):
        drafted(variables={"x": variable})
