"""What the summary, the page and the plots show of predictions and sensitivities."""

import numpy as np
import pytest
from matplotlib import pyplot

import asyncdfo
from asyncdfo import Block, Problem, Variable, plot
from asyncdfo._report.page import render

T = np.linspace(0, 3, 30)


def test_fitted_and_predicted_curves_have_bands():
    block = Block(
        lambda a, b: {"y": a + b * T, "y.at": T}, observed={"y": {"value": np.sin(T), "sigma": 0.1}}
    )
    problem = Problem({"a": Variable(0), "b": Variable(1)}, {"m": block}, predictions={"<twice>": "2 * m.y"})
    result = asyncdfo.solve(problem)
    curve, fitted = result.predictions["<twice>"], result.fit.comparisons[0]
    for draw, values, stderr in (
        (plot.predictions, curve.value, curve.stderr),
        (plot.fit, fitted.fitted, fitted.stderr),
    ):
        (band,) = (figure := draw(result)).axes[0].collections
        pyplot.close(figure)
        assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx((values + 1.96 * stderr).max())
    assert curve.stderr == pytest.approx(2 * fitted.stderr, rel=1e-4)
    page = render(result, "fit")
    assert page.count("95% interval</span>") == 2 and "<twice>" not in page
    assert f"{curve.stderr[-1]:.3g}" in str(result) and "last of 30" in str(result)


def test_variables_are_ranked_by_the_effect_of_one_percent():
    variables = {"small": Variable(1, 1, 2), "large": Variable(1000, 0, 1000), "zero": Variable(0, 0, 50)}
    result = asyncdfo.solve(
        Problem(variables, {"m": Block(lambda small, large, zero: 3 * small - 0.01 * large + 0.1 * zero)})
    )
    (axes,) = (figure := plot.sensitivities(result)).axes
    pyplot.close(figure)
    assert [each.get_text() for each in axes.get_yticklabels()] == ["large", "zero", "small"]
    bars = sorted((ends[0, 1], ends[:, 0].sum()) for each in axes.collections for ends in each.get_segments())
    assert [change for _, change in bars] == pytest.approx([-0.1, 0.05, 0.03], rel=1e-4)
    assert 'id="sensitivities"' in render(result, "design")
