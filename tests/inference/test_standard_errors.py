"""Standard errors, against the textbook's formulas for a straight line and against simulated repeats."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize
from scipy.optimize import LinearConstraint

import asyncdfo
from asyncdfo import Block, Problem, Variable, least_squares, plot
from asyncdfo._cli.json_fields import result_fields
from asyncdfo._inference.covariance import Part, estimate
from asyncdfo._report.page import render

T = np.linspace(0, 3, 12)
Y = 1 + 2 * T + 0.1 * np.sin(7 * T)
DESIGN = np.column_stack([np.ones(12), T])


def line(x):
    return x[0] + x[1] * T - Y


def textbook(design, measured=Y):
    squares = np.linalg.lstsq(design, measured)[1][0]
    return np.linalg.inv(design.T @ design) * squares / (len(design) - design.shape[1])


@pytest.mark.parametrize("log", [False, True])
def test_without_sigma_the_errors_are_scaled_by_the_residual_variance(log):
    result = least_squares(line, [3, 5], log=log)
    assert result.covariance == pytest.approx(textbook(DESIGN), rel=1e-4)
    assert result.stderr == pytest.approx(np.sqrt(textbook(DESIGN).diagonal()), rel=1e-4)
    assert result.correlation[0, 1] == pytest.approx(-T.mean() / np.sqrt((T**2).mean()))
    assert result.residuals == pytest.approx(line(result.x))
    assert (result.fun, result.fit.freedom) == (pytest.approx(result.residuals @ result.residuals), 10)


def test_with_sigma_they_are_absolute():
    sigma = np.linspace(0.5, 2, 12)
    weighed = DESIGN / sigma[:, None]
    assert least_squares(line, [3, 5], sigma=sigma).covariance == pytest.approx(
        np.linalg.inv(weighed.T @ weighed)
    )


def test_a_factor_on_the_cost_changes_no_error():
    for sigma in (None, 0.3):
        plain, tripled = (
            least_squares(line, [3, 5], sigma=sigma, objective=f"{k} * term0.cost") for k in (1, 3)
        )
        assert tripled.stderr == pytest.approx(plain.stderr, rel=1e-4)


def test_blocks_that_share_a_slope():
    other = 4 + 2 * T + 0.1 * np.cos(5 * T)
    result = least_squares([(line, [0, 2]), (lambda x: x[1] + x[0] * T - other, [2, 1])], [0, 0, 0])
    design = np.column_stack([np.repeat(np.eye(2), 12, axis=0), np.tile(T, 2)])
    assert result.covariance == pytest.approx(textbook(design, np.concatenate([Y, other])), rel=1e-4)


@pytest.mark.parametrize(("bounds", "reason"), [((0, 0.5), "at its upper bound"), ((0.5, 0.5), "fixed")])
def test_a_parameter_on_a_bound_is_named(bounds, reason):
    result = least_squares(line, [0.5, 5], bounds=[bounds, (None, None)])
    assert result.fit.no_stderr == {"x[0]": reason}
    assert np.isnan(result.stderr[0]) and np.isnan(result.covariance[0]).all()
    assert result.stderr[1] ** 2 == pytest.approx(textbook(T[:, None], Y - 0.5)[0, 0], rel=1e-4)


def test_parameters_that_make_up_for_each_other_are_named_and_the_rest_keep_their_errors():
    result = least_squares(lambda x: line([x[0], x[1] * x[2]]), [3, 1, 1.5, 7])
    assert result.fit.no_stderr == dict.fromkeys(["x[1]", "x[2]", "x[3]"], "not determined by the data")
    assert result.stderr[0] ** 2 == pytest.approx(textbook(DESIGN)[0, 0], rel=1e-4)
    assert "not determined by the data" in str(result)


@pytest.mark.parametrize(
    "limit", [LinearConstraint([1, 1], ub=2), "x[0] + x[1] == 2", "exp(x[0] + x[1]) <= exp(2)"]
)
def test_errors_run_along_an_active_constraint(limit):
    result = least_squares(line, [0.5, 1], constraints=[limit])
    variance = textbook((T - 1)[:, None], Y - 2)[0, 0]
    assert result.covariance == pytest.approx(variance * np.array([[1, -1], [-1, 1]]), rel=1e-3)


def test_a_bound_that_a_redundant_parameter_rests_on_settles_nothing():
    part = Part(np.arange(4), np.column_stack([DESIGN, 3 * T, T**2]), Y, 1.0, True, None)
    found = estimate([part], np.zeros(4), np.eye(4)[:, :2], on_bound=[2, 3])
    assert found.undetermined.tolist() == [False, True, False, False]


def test_limits_can_hold_every_parameter():
    result = least_squares(
        line, [0, 1], bounds=[(None, 0.5), (None, None)], constraints=["x[1] - x[0] <= 0.5"]
    )
    assert result.fit.no_stderr == {"x[0]": "at its upper bound", "x[1]": "held by a limit"}


def test_a_limit_can_hold_a_parameter():
    result = least_squares(line, [0, 1], constraints=["2 * x[0] <= 1"])
    assert np.isnan(result.stderr[0]) and result.stderr[1] > 0
    assert result.fit.no_stderr == {"x[0]": "held by a limit"}


def test_a_limit_on_an_output_holds_as_one_on_the_variables_does():
    block = Block(lambda a, b: {"y": a + b * T, "first": a + b}, observed={"y": Y})
    problem = Problem({"a": Variable(0.5), "b": Variable(1)}, {"m": block}, {"low": "m.first <= 2"})
    variance = textbook((T - 1)[:, None], Y - 2)[0, 0]
    assert asyncdfo.solve(problem).stderr == pytest.approx([variance**0.5] * 2, rel=1e-3)


def test_no_degree_of_freedom_needs_a_sigma():
    assert "State sigma" in (bare := least_squares(lambda x: line(x)[:2], [3, 5])).fit.note
    assert np.isnan(bare.stderr).all()
    assert least_squares(lambda x: line(x)[:2], [3, 5], sigma=0.1).stderr[0] == pytest.approx(0.1)


def test_a_run_that_has_not_converged_gives_provisional_errors_where_it_knows_the_slopes():
    def decay(x):
        return x[0] * np.exp(-x[1] * T) - 1 / Y

    whole = least_squares(decay, [2, 2])
    cut = least_squares(decay, [2, 2], max_evals=int(whole.nfev[0]) - 3)
    assert not cut.success and cut.fit.provisional and not whole.fit.provisional
    assert cut.stderr == pytest.approx(whole.stderr, rel=0.1) and "provisional" in str(cut)
    early = least_squares(lambda x: np.exp(line(x)) - 1, [3, 5], max_evals=6)
    assert np.isnan(early.stderr).all() and "do not show the slopes" in early.fit.note


@pytest.mark.parametrize(
    ("slope", "formula"),
    [
        (lambda a, b: a * b, "x[1] * x[2]"),
        (lambda a, b: a / b**2, "x[1] / x[2]^2"),
        (lambda a, b: a - b, "x[1] - x[2]"),
        (lambda a, b: a + 0.37 * b, "x[1] + 0.37 * x[2]"),
    ],
)
def test_the_combination_that_the_data_determine_is_named(slope, formula):
    result = least_squares(lambda x: line([x[0], slope(x[1], x[2])]), [3, 1, 1.5])
    assert result.fit.combinations == (formula,)
    assert "cannot separate x[1] and x[2]" in result.fit.note.replace(", x[2]", " and x[2]")


def test_errors_that_mislead_point_to_a_profile():
    def fit(sigma):
        return least_squares(
            lambda x: x[0] * (1 - np.exp(-x[1] * T)) - Y + 1, [20, 0.2], sigma=sigma, bounds=(0, 1e4)
        )

    assert not least_squares(line, [3, 5], sigma=9).fit.nonlinear
    assert "x[0]" in (bent := fit(0.3)).fit.nonlinear and "`vary`" in bent.fit.note


def test_a_term_that_is_no_prior_is_pointed_out():
    result = least_squares(line, [3, 5], objective="term0.cost + (x[0] - 2)^4")
    assert "measurements alone" in result.fit.note


def test_huber_resists_an_outlier():
    def spoiled(x):
        return line(x) + 30 * (np.arange(12) == 10)

    result = least_squares(spoiled, [3, 5], loss="huber", f_scale=0.2)
    peer = optimize.least_squares(spoiled, [1, 2], loss="huber", f_scale=0.2)
    assert (result.x, result.fun) == (pytest.approx(peer.x, abs=1e-3), pytest.approx(2 * peer.cost))
    assert result.stderr == pytest.approx(np.sqrt(textbook(DESIGN).diagonal()), rel=0.6)


def test_hubers_errors_match_the_scatter_of_repeats():
    random, design = np.random.default_rng(0), np.column_stack([np.ones(60), np.linspace(0, 3, 60)])
    fits, claims = [], []
    for _ in range(150):
        noise = random.normal(size=60) * np.where(random.random(60) < 0.1, 20, 1)
        found = optimize.least_squares(
            lambda x, y=noise: design @ x - y, [0, 0], lambda x: design.copy(), loss="huber"
        )
        fits.append(found.x)
        part = Part(np.arange(2), design, found.fun, 1.0, False, 1.0)
        claims.append(estimate([part], np.zeros(2), None).covariance.diagonal())
    assert np.sqrt(np.mean(claims, axis=0)) == pytest.approx(np.std(fits, axis=0), rel=0.15)


def test_columns_of_any_size_that_are_nearly_parallel():
    scales, design = np.array([1e-12, 1, 1e14]), np.vander(1000 + T, 3)
    shift = np.array([[1, 0, 0], [-2000, 1, 0], [1e6, -1000, 1]])
    exact = shift @ np.linalg.inv(np.vander(T, 3).T @ np.vander(T, 3)) @ shift.T
    found = estimate([Part(np.arange(3), design * scales, Y, 1.0, True, None)], np.zeros(3), None)
    assert not found.undetermined.any()
    assert found.covariance * scales * scales[:, None] == pytest.approx(exact, rel=1e-6)


def test_an_effect_within_the_jacobians_error_determines_nothing():
    rough = np.column_stack([DESIGN, T]) + 1e-4 * np.random.default_rng(1).normal(size=(12, 3))
    found = estimate([Part(np.arange(3), rough, Y, 1.0, True, None)], np.full(3, 1e-4 * 12**0.5), None)
    assert found.undetermined.tolist() == [False, True, True]


def test_the_plot_draws_the_measurements_and_the_residuals():
    block = Block(lambda a, b: {"y": a + b * T, "y.at": T}, observed={"y": {"value": Y[::-1], "at": T[::-1]}})
    result = asyncdfo.solve(Problem({"a": Variable(0), "b": Variable(1, log=True)}, {"m": block}))
    values, residuals = (figure := plot.fit(result)).axes
    pyplot.close(figure)
    np.testing.assert_allclose([each.get_ydata() for each in values.lines], [Y, DESIGN @ result.x])
    np.testing.assert_allclose(residuals.lines[-1].get_xydata().T, [T, line(result.x)], atol=1e-12)
    assert "Residuals of m.y" in render(result, "fit")


def test_the_folder_the_json_and_the_page_hold_the_fit(tmp_path):
    block = Block(lambda a, b: {"<y>": a + b[0] * T}, observed={"<y>": Y})
    result = asyncdfo.solve(Problem({"a": Variable(0), "b": Variable([1, 1])}, {"m": block}), folder=tmp_path)
    loaded = asyncdfo.load(tmp_path)
    np.testing.assert_array_equal(loaded.covariance, result.covariance)
    assert str(loaded) == str(result) and f"{result.stderr[0]:.3g}" in str(result)
    fields = json.loads(json.dumps(result_fields(loaded, Path()), allow_nan=False))
    assert fields["stderr"] == {"a": result.stderr[0], "b": [result.stderr[1], None]}
    assert fields["fit"]["comparisons"][0]["measured"] == Y.tolist()
    page = render(loaded, "fit")
    assert "Residuals of m.&lt;y&gt;" in page and "<y>" not in page and "Std. error" in page
