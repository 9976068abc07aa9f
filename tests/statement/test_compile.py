"""From a problem by name to the canonical form and back, with no solver."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from asyncdfo import (
    L1,
    Block,
    Box,
    Command,
    MatrixProblem,
    NonNegative,
    Options,
    Problem,
    ProblemError,
    Prox,
    Ridge,
    Variable,
)
from asyncdfo._statement.compile import compile_problem
from asyncdfo._statement.indexed import indexed_problem
from asyncdfo.options import build_options

INF = np.inf


def compiled(variables, blocks, constraints=None, **more):
    return compile_problem(Problem(variables, blocks, constraints or {}, **more), Options())


class Driver:
    """A simulator that declares things about itself, and is never called."""

    def __init__(self, **members):
        vars(self).update(members)

    async def evaluate(self, call):
        raise NotImplementedError


@pytest.mark.parametrize(
    ("variable", "scale"),
    [
        (Variable(80, 70, 100), 30),
        (Variable(80, 70, 100, scale=2), 2),
        (Variable(5, -1e9, 1e9), 5),
        (Variable(0, -1e308, 1e308), 1),
        (Variable(-1e4), 1e4),
        (Variable(1e-4, 0), 1e-4),
        (Variable(0.3), 1),
        (Variable(0), 1),
        (Variable(np.cos(np.pi / 2)), 1),
        (Variable(0, 1e-9), 1),
        (Variable(-1e-9, 0), 1),
    ],
)
def test_scale(variable, scale):
    assert compiled({"x": variable}, {"f": lambda x: 0}).form.scale == [scale]


@pytest.mark.parametrize(
    ("start", "scale"),
    [
        ([0.5, -0.8, 0.004, 2], [1, 1, 1, 2]),
        ([0.005, -0.008, 0.0004, 0.02], [1, 1, 1, 1]),
        ([0.5, -0.8, 1e-4, 2], [1, 1, 1e-4, 2]),
        ([-1e-4, 1e4, 1e-4, 1e4, 1e-4], [1e-4, 1e4, 1e-4, 1e4, 1e-4]),
        ([0.5, 0.8, 0.004, 1], [1, 1, 0.004, 1]),
        ([0.5, 0.8, -0.004], [1, 1, 0.004]),
    ],
)
def test_an_entry_that_is_small_by_chance_does_not_set_its_scale(start, scale):
    assert compiled({"x": Variable(start * 2)}, {"f": lambda x: 0}).form.scale.tolist() == scale * 2


@given(st.lists(st.floats(-1e6, 1e6, allow_subnormal=False), min_size=3, max_size=3, unique=True).map(sorted))
def test_starts_and_bounds_come_back_exactly(values):
    lower, start, upper = values
    problem = compiled({"x": Variable(start, lower, upper, scale=0.3)}, {"f": lambda x: 0})
    form, block = problem.form, problem.blocks[0]
    for scaled, value in (
        (form.lower, lower),
        (form.start, start),
        (form.upper, upper),
        (form.upper + 1, upper),
    ):
        if len({*form.lower, *form.start, *form.upper}) == 3:
            assert problem.x(scaled) == [value] and block.inputs(scaled) == {"x": value}
    assert block.point({"x": start}) == form.start


def test_an_input_is_shared_if_anything_else_uses_it():
    variables = dict.fromkeys(["both", "own", "limited", "penalized"], Variable(0)) | {
        "fixed": Variable(2, 2, 2)
    }
    blocks = {"a": lambda penalized, both, fixed, own, limited: 0, "b": lambda both: 0, "c": lambda fixed: 0}
    problem = compiled(variables, blocks, {"c": "limited + fixed <= 3"}, regularizers={"penalized": L1(1)})
    a, b, c = problem.form.layout
    assert a.inputs.tolist() == [3, 0, 1, 2] and a.shared.tolist() == [True, True, False, True]
    assert (a.rows, b.rows, c.rows) == (slice(0, 3), slice(3, 4), slice(4, 4))
    assert problem.form.high == [1]
    assert problem.blocks[2].inputs(np.zeros(0)) == {"fixed": 2}


def test_a_variable_that_nothing_uses_stays_at_its_start_with_a_notice():
    problem = compiled({"x": Variable(0), "spare": Variable(7)}, {"f": lambda x: 0})
    assert problem.variables(np.array([3.0])) == {"x": 3, "spare": 7}
    assert len(problem.notices) == 1 and "spare" in problem.notices[0]


def test_noise_on_an_output_that_nothing_uses_gets_a_notice():
    block = Block(lambda x: 0, noise={"cots": 1, "steam": 1})
    (notice,) = compiled({"x": Variable(0)}, {"f": block}, {"c": "f.steam <= 1"}).notices
    assert "'cots'" in notice and "Did you mean 'cost'?" in notice


def test_resuming_moves_the_start_and_keeps_the_scale():
    problem = Problem({"x": Variable(100.0)}, {"f": lambda x: 0})
    form = compile_problem(problem, Options(), start=np.array([5.0])).form
    assert (form.scale, form.start) == ([100], [0.05])


def test_inputs_come_from_the_signature():
    def unit(size, T, verbose=False, *more, pressure=1.0, **rest): ...

    variables = dict.fromkeys(["T", "pressure", "size"], Variable(1))
    blocks = {"plain": unit, "partial": partial(unit, 3, pressure=2.0)}
    assert [block.input_names for block in compiled(variables, blocks).blocks] == [
        ("size", "T", "pressure"),
        ("T",),
    ]


def test_outputs_join_the_form_when_their_sizes_are_known():
    constraints = {"stream": "back == unit.bottoms", "cap": "sum(back) <= 9", "cheap": "unit.cost <= 50"}
    before = compiled({"back": Variable([1, 1], 0, 10)}, {"unit": lambda back: 0}, constraints)
    assert before.blocks[0].brief.outputs == ("bottoms", "cost") and before.form.matrix.shape == (1, 2)
    after = before.with_outputs(
        [{"cost": 30.0, "bottoms": np.array([2.0, 4.0]), "other": 1.0}], [np.array([5, 20, 100])]
    )
    form = after.form
    assert form.layout[0].outputs.tolist() == [2, 3, 4] and form.layout[0].rows == slice(0, 5)
    np.testing.assert_allclose(form.start, [0.1, 0.1, 0.4, 0.2, 0.3])
    np.testing.assert_allclose(
        form.matrix.toarray(), [[1, 1, 0, 0, 0], [1, 0, -0.5, 0, 0], [0, 0.5, 0, -1, 0], [0, 0, 0, 0, 1]]
    )
    prices = after.prices(np.array([10.0, 20, 60, 400]))
    assert list(prices) == list(constraints)
    assert (prices["cap"], prices["stream"].tolist(), prices["cheap"]) == (1, [2, 3], 4)
    assert after.violations(np.array([0, 0, 0, 0.5])) == {"cheap": 50}


def test_a_simulators_own_limits_become_constraints():
    driver = Driver(inputs=["x"], limits={"stress": (-INF, 8.0)})
    problem = compiled({"x": Variable(0)}, {"the beam": driver})
    problem = problem.with_outputs([{"cost": 0.0, "stress": 1.0}], [np.array([2.0])])
    assert problem.form.high == [4] and list(problem.prices(np.zeros(1))) == ["the beam.stress"]


@pytest.mark.parametrize(
    ("constraint", "outputs", "advice"),
    [
        ("unit.staem <= 1", {"cost": 0.0, "steam": 1.0}, "Constraint 'c'.*Did you mean 'steam'"),
        ("unit.v[2] <= 1", {"cost": 0.0, "v": np.ones(2)}, "Constraint 'c'.*numbered 0 to 1"),
        (
            "unit.v == x",
            {"cost": 0.0, "v": np.ones(2)},
            "Constraint 'c'.*2 entries is combined with one of 3",
        ),
        ("unit.steam <= 1", {"Cost": 0.0, "steam": 1.0}, "Block 'unit'.*'Cost'"),
    ],
)
def test_mistakes_that_only_the_first_outputs_show(constraint, outputs, advice):
    problem = compiled({"x": Variable([0, 0, 0])}, {"unit": lambda x: 0}, {"c": constraint})
    with pytest.raises(ProblemError, match=advice):
        coupled = [outputs.get(name, []) for name in problem.blocks[0].brief.outputs]
        problem.with_outputs([outputs], [np.ones(sum(map(np.size, coupled)))])


def test_regularizers_in_scaled_units():
    variables = {"w": Variable([1, 1, 3], [-INF, -INF, 3], [INF, INF, 3], scale=2), "a": Variable(-1)}
    regularizers = {"w": [L1(0.5), Ridge([1, 2, 4])], "w[1], a": NonNegative(), "a": Box(upper=4)}
    form = compiled(variables, {"f": lambda w, a: 0}, regularizers=regularizers).form
    assert form.l1.tolist() == [1, 1, 0] and form.ridge.tolist() == [4, 8, 0]
    assert form.lower.tolist() == [-INF, 0, 0] and form.upper.tolist() == [INF, INF, 1]
    assert form.constant == 0.5 * 3 + 4 / 2 * 9


def test_a_prox_that_returns_the_wrong_shape_is_named():
    regularizers = {"w": Prox(lambda x: x, lambda v, step: v[:1])}
    (term,) = compiled({"w": Variable([0, 0])}, {"f": lambda w: 0}, regularizers=regularizers).form.terms
    with pytest.raises(ProblemError, match=r"regularizer on 'w'.*must give 2 numbers"):
        term.prox(np.zeros(2), 1.0)
    with pytest.raises(ProblemError, match=r"regularizer on 'w'.*value\(x\)"):
        term.value(np.zeros(2))


def conflict(**constraints):
    variables = {"x": Variable(0, 0, 1), "y": Variable(0), "z": Variable(0), "v": Variable([0, 0, 0], 0, 1)}
    with pytest.raises(ProblemError) as caught:
        compiled(variables, {"unit": lambda x, y, z, v: 0}, constraints)
    return str(caught.value)


def test_only_the_constraints_in_conflict_are_named():
    message = conflict(innocent="z >= 5", first="y >= 3", idle="x + y <= 100", second="y <= x + 1")
    assert "'first' and 'second' cannot be met together within the bounds x <= 1." in message
    assert "'rows' (row 1)" in conflict(rows="v >= [0.5, 2, 0.5]")
    assert "'high' and 'low'" in conflict(high="unit.purity >= 0.9", low="unit.purity <= 0.8")
    assert "'near'" in conflict(near="x + v[0] >= 2.000001")


@pytest.mark.parametrize(
    "constraints",
    [
        {"corner": "x + y == 2"},
        {"twice": "x + y == 0.3", "again": "10*x + 10*y == 3"},
        {"small": "x + 1e-12*free >= 5"},
        {"rounding": "0.1*one + 0.2*one == 0.3"},
        {"total": "sum(unit.v) >= 2", "each": "unit.v <= 1"},
    ],
)
def test_constraints_that_can_just_be_met_pass(constraints):
    variables = {
        "x": Variable(0, 0, 1),
        "y": Variable(0, 0, 1),
        "free": Variable(0),
        "one": Variable(1, 1, 1),
    }
    problem = compiled(variables, {"unit": lambda x, y, free, one: 0}, constraints)
    assert list(problem.constraints) == list(constraints)


def f(x): ...


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"variables": {}}, "no variables"),
        ({"variables": [Variable(0)]}, "mapping by name"),
        ({"variables": {"x": (0, 1, 2)}}, "Variable 'x' must be a Variable"),
        ({"variables": {"x": Variable("3")}}, "Variable 'x': the start.*without quotes"),
        ({"variables": {"x": Variable(None)}}, "Variable 'x': the start must be a number"),
        ({"variables": {"x": Variable(np.nan)}}, "Variable 'x': the start"),
        ({"variables": {"x": Variable(INF)}}, "the start must be finite"),
        ({"variables": {"x": Variable([[1, 2], [3, 4]])}}, "flat list"),
        ({"variables": {"x": Variable([])}}, "no entries"),
        ({"variables": {"x": Variable([0, 0], [0, 2], 1)}}, r"Variable 'x\[1\]'.*Swap them"),
        ({"variables": {"x": Variable([0, 0], [0, 0, 0])}}, "lower bound has 3 entries where 2"),
        ({"variables": {"x": Variable(0, scale=0)}}, "scale must be above 0"),
        (
            {"variables": {"x": Variable(np.zeros(101))}},
            "Block 'b' has 101 free inputs, and the limit is 100",
        ),
        ({"blocks": {}}, "no blocks"),
        ({"blocks": dict.fromkeys(map(str, range(10_001)), f)}, "the limit is 10,000"),
        ({"blocks": {"b": "./sim {x}"}}, r"Block 'b'.*Command\("),
        ({"blocks": {"b": Block(3.0)}}, "without calling it"),
        ({"blocks": {"b": lambda X: 0}}, "Block 'b' takes 'X'.*Did you mean 'x'"),
        ({"blocks": {"b": lambda **inputs: 0}}, "under 'inputs'"),
        ({"blocks": {"b": Command("{python} deck.in")}}, "under 'template'"),
        ({"blocks": {"b": Block(f, inputs={"x"})}}, "must be a list"),
        ({"blocks": {"b": Block(lambda y, x: 0, inputs=["x"])}}, "by position 'x' would go to 'y'"),
        ({"blocks": {"b": Block(f, inputs="x")}}, "must be a list"),
        ({"blocks": {"b": Block(f, inputs=["x", "x"])}}, "'x' twice"),
        ({"blocks": {"b": Block(lambda a, b: 0, inputs=["x"])}}, r"cannot be called with \(x\)"),
        ({"blocks": {"b": Block(Driver(inputs=["x"]), inputs=[])}}, "which 'inputs' leaves out"),
        ({"blocks": {"b": Block(f, smooth="no")}}, "'smooth' must be true or false"),
        ({"blocks": {"b": Block(f, retries=-1)}}, "'retries' must be a whole number, 0 or more"),
        ({"blocks": {"b": Block(f, noise=-1)}}, "'noise' must be a number, 0 or more"),
        ({"blocks": {"b": Block(f, max_parallel=0)}}, "'max_parallel'"),
        ({"blocks": {"b": Block(f, fail_above=np.nan)}}, "'fail_above'"),
        ({"blocks": {"b": Block(f, resources={"gpu": 0})}}, "resource 'gpu'"),
        ({"blocks": {"b": Block(f, pool="aspn")}, "pools": {"aspen": 2}}, "Did you mean 'aspen'"),
        ({"pools": {"aspen": 0}}, "Pool 'aspen'"),
        (
            {
                "blocks": {"b": Driver(inputs=["x"], output_names=["steam"])},
                "constraints": {"c": "b.stem <= 1"},
            },
            "mean 'steam'",
        ),
        ({"constraints": ["x <= 1"]}, "mapping by name"),
        (
            {"variables": {"x": Variable(2, 2, 2)}, "constraints": {"c": "x <= 1"}},
            "'c' cannot be met: it misses by 1",
        ),
        ({"regularizers": {"xx": L1(1)}}, "regularizer on 'xx'.*Did you mean 'x'"),
        ({"regularizers": {"x": L1(-1)}}, "weight must be 0 or more"),
        ({"regularizers": {"x": abs}}, "one more block"),
        ({"regularizers": {"x, x": L1(1)}}, "twice"),
        ({"regularizers": {"x": [NonNegative(), Box(upper=-1)]}}, "no point lies in the box"),
    ],
)
def test_bad_input_names_the_place_and_a_remedy(changes, advice):
    with pytest.raises(ProblemError, match=advice):
        compiled(**{"variables": {"x": Variable(0)}, "blocks": {"b": f}, **changes})


@pytest.mark.parametrize(
    ("keywords", "advice"),
    [
        ({"max_eval": 5}, "Did you mean 'max_evals'"),
        ({"maxfev": 5}, "Did you mean 'max_evals'"),
        ({"maximise": True}, "Did you mean 'maximize'"),
        ({"max_evals": 0}, "'max_evals' must be a whole number, 1 or more"),
        ({"max_evals": 2.5}, "whole number"),
        ({"max_evals": True}, "whole number"),
        ({"workers": "4"}, "without quotes"),
        ({"tolerance": np.nan}, "'tolerance' must be a number above 0"),
        ({"tolerance": 1, "radius": 0.1}, "cannot exceed"),
        ({"accuracy": 0}, "'accuracy' must be a number above 0"),
        ({"accuracy": "0.1%"}, "in the objective's units, not a percentage"),
        ({"accuracy": 0.1, "preset": "published"}, "needs the default preset"),
        ({"ftol": 0.1}, "Did you mean 'accuracy'"),
        ({"maximize": "false"}, "true or false"),
        ({"preset": "publish"}, "Did you mean 'published'"),
        ({"seed": -1}, "'seed'"),
        ({"batch": None}, "'batch'"),
    ],
)
def test_bad_options(keywords, advice):
    with pytest.raises(ProblemError, match=advice):
        build_options(keywords)


def test_options_become_plain_numbers():
    options = build_options({"max_evals": 1e3, "batch": np.int64(2), "maximize": np.True_})
    assert [type(each) for each in (options.max_evals, options.batch, options.maximize)] == [int, int, bool]


def chain_by_index(count):
    return indexed_problem(
        [(f, [i, i + 1]) for i in range(count)], np.zeros(count + 1), constraints="sum(x) == 1"
    )


def chain_by_matrix(count):
    return MatrixProblem(
        [f] * count, [sparse.coo_array(([1.0], ([i], [0])), shape=(count, 1)) for i in range(count)]
    )


@pytest.mark.slow
@pytest.mark.parametrize("chain", [chain_by_index, chain_by_matrix])
def test_memory_grows_with_the_blocks_and_not_their_square(chain):
    peaks = []
    for count in (100, 1000):
        tracemalloc.start()
        assert len(compile_problem(chain(count), Options()).form.layout) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 13 * peaks[0]
