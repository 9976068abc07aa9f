"""Blocks whose residuals are modelled."""

import numpy as np
import pytest
from scipy import optimize

from asyncdfo import least_squares, minimize

TIMES = np.linspace(0, 4, 40)
MEASURED = 2.5 * np.exp(-1.3 * TIMES) + 0.5 + 0.01 * np.random.default_rng(0).normal(size=40)


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2] - MEASURED


def test_a_linear_fit_is_known_after_its_first_samples():
    matrix = np.random.default_rng(1).normal(size=(30, 8))
    wanted = matrix @ np.full(8, 0.05) + 0.01 * np.sin(np.arange(30))
    calls = []
    least_squares(lambda x: calls.append(x.copy()) or matrix @ x - wanted, np.zeros(8))
    assert calls[9] == pytest.approx(np.linalg.lstsq(matrix, wanted)[0], abs=1e-9)


@pytest.mark.parametrize("digits", [17, 6])
def test_a_fit_has_the_errors_of_its_true_jacobian_in_fewer_calls_than_its_sum(digits):
    def printed(x):
        return np.array([float(f"{each:.{digits}g}") for each in decay(x)])

    peer = optimize.least_squares(decay, [1.0, 1.0, 1.0], xtol=1e-14, ftol=1e-14)
    errors = np.sqrt(np.linalg.inv(peer.jac.T @ peer.jac).diagonal() * 2 * peer.cost / 37)
    fit = least_squares(printed, [1.0, 1.0, 1.0])
    assert fit.success and (np.abs(fit.x - peer.x) < 0.02 * errors).all()
    assert fit.stderr == pytest.approx(errors, rel=0.01)
    assert fit.nfev[0] < 0.6 * minimize(lambda x: (printed(x) ** 2).sum(), [1.0, 1.0, 1.0]).nfev[0]


def test_a_step_that_curved_models_spoil_is_cut_and_not_taken_for_the_end():
    ages, heats = (each.ravel() for each in np.meshgrid(2.0 ** np.arange(7), [180.0, 225.0, 250.0, 275.0]))

    def strength(x):
        return x[0] - x[1] * ages * np.exp(-x[2] * heats)

    true = np.array([2.6, 6e-9, -0.058])
    fit = least_squares(lambda x: strength(x) - strength(true), [2.4, 5e-9, -0.05])
    assert fit.success and fit.x == pytest.approx(true, rel=1e-3)


def test_parameters_that_act_only_together_get_no_error():
    fit = least_squares(lambda x: decay([x[0] * x[3], x[1], x[2]]), [1.0, 1.0, 1.0, 2.0])
    assert fit.success and np.isnan(fit.stderr).tolist() == [True, False, False, True]


def test_a_wide_fit_measures_its_jacobian_anew_rather_than_creep():
    random, size = np.random.default_rng(2), 70
    kernel = 1 / (1 + (np.linspace(0, size - 1, 2 * size)[:, None] - np.arange(size)) ** 2)
    measured = np.log1p(kernel @ random.uniform(0.5, 1.8, size) ** 2) + 0.005 * random.normal(size=2 * size)

    def residuals(x):
        return np.log1p(kernel @ x**2) - measured

    fit = least_squares(residuals, np.ones(size), max_evals=6 * size)
    assert fit.success and fit.nit < size
    assert fit.fun == pytest.approx(2 * optimize.least_squares(residuals, np.ones(size)).cost, rel=1e-6)
