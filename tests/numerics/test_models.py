"""One block's models, steps and certificate."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der, rosen_hess

from asyncdfo._dfo import certificate
from asyncdfo._dfo import settings as constants
from asyncdfo._dfo.directions import bounded, displacements
from asyncdfo._dfo.failures.failing_region import find_wall
from asyncdfo._dfo.models.estimate import Estimate
from asyncdfo._dfo.models.fit import Design
from asyncdfo._dfo.steps.max_linear import max_linear_step
from asyncdfo._dfo.steps.quadratic import ball_step, box_step
from asyncdfo._noise.digits import Digits
from asyncdfo._noise.scatter import NOISE_RAY_PLACES, noise_along

randoms = st.integers(0, 10**6).map(np.random.default_rng)


def quadratic(random, size):
    half = random.normal(size=(size, size))
    return random.normal(size=size), half + half.T


def values(steps, gradient, hessian):
    return steps @ gradient + 0.5 * np.einsum("...i,ij,...j", steps, hessian, steps)


def estimate(offsets, changes, known=0.0):
    """Fed one sample at a time, as in a run."""
    last = None
    for count in range(offsets.shape[1], len(offsets) + 1):
        last = Estimate(
            Design.of(offsets[:count]), changes[:count, None], np.full(count + 1, known), 0.0, last
        )
    return SimpleNamespace(gradient=last.gradients[0], hessian=last.hessians[0])


@settings(max_examples=20)
@given(randoms, st.integers(1, 5), st.sampled_from([1e-30, 1.0, 1e30]))
def test_a_quadratic_is_recovered_in_any_units(random, size, unit):
    gradient, hessian = quadratic(random, size)
    offsets = 0.01 * random.normal(size=((size + 1) * (size + 2), size))
    found = estimate(offsets, unit * values(offsets, gradient, hessian))
    assert found.gradient / unit == pytest.approx(gradient, abs=1e-5)
    assert found.hessian / unit == pytest.approx(hessian, abs=1e-3)


@pytest.mark.parametrize("curvature", [3.0, -3.0])
def test_a_round_bowl_is_learnt_from_one_sample_beyond_the_axes(curvature):
    random = np.random.default_rng(0)
    gradient, hessian = random.normal(size=8), curvature * np.eye(8)
    offsets = np.vstack([0.2 * np.eye(8), -0.2 * gradient])
    found = estimate(offsets, values(offsets, gradient, hessian))
    assert found.gradient == pytest.approx(gradient, abs=1e-6)
    assert found.hessian == pytest.approx(hessian, abs=1e-6)


def test_a_stiff_input_does_not_lend_its_curvature_to_the_others():
    offsets = np.vstack([0.2 * np.eye(3), np.outer([1e-6, -2e-6, 3e-6], [1, 1e-3, 1e-3])])
    changes = 1e6 * np.tanh(1e9 * offsets[:, 0] ** 2) + (offsets[:, 1:] ** 2).sum(axis=1)
    curvatures = np.abs(estimate(offsets, changes).hessian.diagonal())
    assert curvatures[1:].max() <= 1e-3 * 2e15


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_the_first_samples_show_no_curvature(unit):
    offsets = 0.2 * np.eye(4)
    assert not estimate(offsets, unit * np.array([0.3, -1.7, 0.9, 2.3])).hessian.any()


def test_far_samples_teach_curvature_and_leave_the_gradient_alone():
    random, centre = np.random.default_rng(0), np.array([0.5, 0.3, 0.8])
    offsets = np.vstack([0.3 * random.normal(size=(36, 3)), 1e-4 * np.eye(3)])
    found = estimate(offsets, np.array([rosen(centre + step) - rosen(centre) for step in offsets]))
    # Forward differences on the near samples alone are off by 0.04.
    assert found.gradient == pytest.approx(rosen_der(centre), abs=2e-3)
    assert found.hessian == pytest.approx(rosen_hess(centre), abs=10)
    assert (found.hessian == found.hessian.T).all()


@pytest.mark.parametrize("noise", [0.0, 1e-7, 1e-4])
def test_known_noise_makes_the_fit_a_regression(noise):
    random = np.random.default_rng(1)
    gradient, hessian = quadratic(random, 2)
    offsets = np.geomspace(0.3, 1e-5, 40)[:, None] * random.normal(size=(40, 2))
    found = estimate(offsets, values(offsets, gradient, hessian) + noise * random.normal(size=40), noise)
    assert found.gradient == pytest.approx(gradient, abs=1e-6 + 300 * noise)


def test_inputs_that_act_apart_are_learnt_from_few_samples():
    random, size = np.random.default_rng(4), 10
    gradient, hessian = random.normal(size=size), np.diag(random.uniform(1, 5, size))
    offsets = 0.1 * random.normal(size=(3 * size, size))
    found = estimate(offsets, values(offsets, gradient, hessian))
    # A whole quadratic has 65 coefficients.
    assert found.hessian == pytest.approx(hessian, abs=0.05)


def test_one_huge_value_does_not_spoil_the_model():
    offsets = np.array([[0.1], [-0.1], [0.2], [0.05], [-0.9]])
    changes = np.append(offsets[:4, 0] + offsets[:4, 0] ** 2, 1e15)
    assert estimate(offsets, changes).gradient == pytest.approx([1], abs=0.01)


def test_scatter_along_a_ray_is_noise_only_if_it_levels_off():
    random, places = np.random.default_rng(5), np.array([0, *NOISE_RAY_PLACES])
    levels = noise_along(places, places[:, None] * 1e-3 + 1e-4 * random.normal(size=(6, 200)))
    assert (levels > 0).mean() > 0.8 and np.median(levels) == pytest.approx(1e-4, rel=0.3)
    ripples = np.sin(0.13 * places[:, None] + np.linspace(0, 7, 200))
    kinks = np.abs(places[:, None] - np.linspace(0.12, 1, 200))
    assert noise_along(places, ripples).max() == 0 and noise_along(places, kinks).max() < 1e-15


@pytest.mark.parametrize(
    ("printed", "unit"),
    [
        (lambda value: float(f"{value:.6g}"), 1e-3),
        (lambda value: float(f"{value:.2f}"), 1e-2),
        (lambda value: float(np.float32(value)), 2.0**-17),
        (lambda value: value, 0.0),
        (lambda value: 3.0, 0.0),
    ],
)
def test_rounding_is_read_from_the_values(printed, unit):
    digits = Digits()
    for value in 1000 * np.random.default_rng(2).random(8):
        digits.see(np.array([printed(value)]))
    assert digits.noise(np.array([printed(123.456789)]))[0] == pytest.approx(unit / 12**0.5, rel=1e-9, abs=0)


@settings(max_examples=40)
@given(randoms, st.integers(1, 5), st.sampled_from([0.0, 1e-3, 1.0]))
def test_the_step_in_a_ball_beats_any_random_one(random, size, slope):
    gradient, hessian = quadratic(random, size)
    gradient *= slope
    step = ball_step(gradient, hessian, 0.7)
    others = random.normal(size=(500, size))
    others *= 0.7 * random.random((500, 1)) ** 0.2 / np.linalg.norm(others, axis=1, keepdims=True)
    assert np.linalg.norm(step) <= 0.7 + 1e-12
    assert values(step, gradient, hessian) <= min(0.98 * values(others, gradient, hessian).min(), 0.0) + 1e-12


@settings(max_examples=40)
@given(randoms, st.integers(1, 5))
def test_the_step_in_a_box_gives_the_cauchy_decrease(random, size):
    gradient, hessian = quadratic(random, size)
    lower, upper = (sign * random.choice([0.0, 0.1, 5.0], size) for sign in (-1, 1))
    step = box_step(gradient, hessian, 1.0, lower, upper)
    assert (lower <= step).all() and (step <= upper).all() and np.linalg.norm(step) <= 1 + 1e-9
    stiffness = np.linalg.norm(hessian) + np.linalg.norm(gradient)
    projected = np.clip(-gradient / stiffness, lower, upper)
    assert -values(step, gradient, hessian) >= 0.5 * stiffness * projected @ projected - 1e-12


@settings(max_examples=40)
@given(randoms, st.integers(1, 5))
def test_the_certificate_bounds_the_gradient_error_and_the_lipschitz_constant(random, size):
    gradient, hessian = quadratic(random, size)
    lipschitz = np.linalg.norm(hessian, 2)
    offsets = 10 ** random.uniform(-3, 0, (3 * size, 1)) * random.normal(size=(3 * size, size))
    simplex = certificate.best_simplex(offsets, 0.0)
    changes = values(offsets, gradient, hessian)[:, None]
    proof = certificate.measure(simplex, np.zeros(size), offsets, changes, np.array([1e-15]))
    found, bound, elsewhere = proof.gradients, proof.lipschitz, random.normal(size=size)
    missed = np.abs(found[0] - gradient - hessian @ elsewhere).max()
    assert missed <= lipschitz * proof.error_at(elsewhere) * (1 + 1e-6)
    assert np.abs(found[0] - gradient).max() <= lipschitz * simplex.error * (1 + 1e-6)
    assert 0 < bound[0] <= lipschitz * (1 + 1e-6)


def test_samples_on_a_line_certify_nothing():
    assert certificate.best_simplex(np.array([[1.0, 0.0], [2.0, 0.0], [-1.0, 0.0]]), 0.0) is None
    assert certificate.best_simplex(0.1 * np.eye(3), 0.0).error == pytest.approx(0.05)


def test_the_max_linear_step_ends_on_the_kink_with_its_multipliers():
    cuts = np.array([[0.0, -1.0, 0.0], [-0.8, 3.0, 0.0]])
    step, multipliers = max_linear_step(cuts, 1e-6 * np.eye(2), 1.0, np.full(2, -9.0), np.full(2, 9.0))
    assert step == pytest.approx([0.2, 0.0], abs=1e-6)
    assert multipliers == pytest.approx([0.75, 0.25], abs=1e-5)


def test_a_direction_is_lowered_until_it_passes_under_the_samples():
    lowered = displacements(np.array([[1.0, 0.0], [-1.0, 0.0]]), np.array([[0.1, 0.0]]), np.array([-0.05]))
    assert lowered == pytest.approx([0.15, 0.0], abs=1e-6)


def test_the_hessian_of_algorithm_2_is_bounded():
    bound = constants.HESSIAN_BOUND * 1e-4**-constants.HESSIAN_BOUND_POWER
    assert np.linalg.eigvalsh(bounded(np.diag([-1e9, 2.0, 1e9]), 1e-4)) == pytest.approx([-bound, 2, bound])


def test_a_wall_separates_failures_from_successes():
    points = np.random.default_rng(3).normal(size=(24, 2))
    fails = points @ [1.0, 1.0] > 0.5
    good = np.vstack([points[~fails], np.zeros((1, 2))])
    wall = find_wall(good, points[fails], 1.0)[0]
    assert (good @ wall[1:] + wall[0] <= 0).all() and (points[fails] @ wall[1:] + wall[0] > 0).all()
    assert find_wall(good, points[fails], 1e-6) is None
