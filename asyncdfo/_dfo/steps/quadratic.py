"""The trust-region step of one block."""

import math

import numpy as np
from scipy.linalg.lapack import dposv

from asyncdfo._base.types import Array


def length(vector: Array) -> float:
    return math.sqrt(vector @ vector)


def ball_step(gradient: Array, hessian: Array, radius: float) -> Array:
    """The minimizer of g·s + ½ s·H·s for ‖s‖ ≤ radius, by Moré and Sorensen's iteration on the shift."""
    _, newton, indefinite = dposv(hessian, -gradient)
    if not indefinite and np.abs(newton).max() <= radius and length(newton) <= radius:
        return np.asarray(newton)
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = gradient @ axes
    size = length(slopes) / radius + np.abs(curvatures).max()
    if size == 0.0:
        return np.zeros_like(gradient)
    shifted = (curvatures - min(curvatures[0], 0.0)) / size + 1e-12
    slopes /= size
    step: Array = -slopes / shifted
    if length(step) < radius and curvatures[0] < -1e-10 * size:
        step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), step[0])
    for _ in range(50):
        norm = length(step)
        if norm <= 1.01 * radius:
            break
        # Newton's method on 1/‖step‖ approaches the right shift from below.
        shifted += (norm / radius - 1.0) * norm**2 / (step**2 / shifted).sum()
        step = -slopes / shifted
    return np.asarray(axes @ step * (radius / max(length(step), radius)))


def _walk(gradient: Array, hessian: Array, radius: float, lower: Array, upper: Array) -> Array:
    """Head for the ball's minimizer, and hold each variable at the bound it meets."""
    step = np.zeros_like(gradient)
    free = ~(((lower >= 0) & (gradient >= 0)) | ((upper <= 0) & (gradient <= 0)))
    while free.any() and (room := radius**2 - step[~free] @ step[~free]) > 0:
        goal = step.copy()
        slope = gradient[free] + hessian[np.ix_(free, ~free)] @ step[~free]
        goal[free] = ball_step(slope, hessian[np.ix_(free, free)], math.sqrt(room))
        inside = np.clip(goal, lower, upper)
        crossing = np.flatnonzero(inside != goal)
        if not len(crossing):
            return goal
        fractions = (inside - step)[crossing] / (goal - step)[crossing]
        first = crossing[fractions.argmin()]
        step += fractions.min() * (goal - step)
        step[first], free[first] = inside[first], False
    return np.clip(step, lower, upper)


def _cauchy_step(gradient: Array, hessian: Array, radius: float, lower: Array, upper: Array) -> Array:
    """The best point towards a projected gradient step. It secures the decrease that Algorithm 1 asks for."""
    stiffness = float(np.linalg.norm(hessian)) + length(gradient) / radius
    if stiffness == 0.0:
        return np.zeros_like(gradient)
    return np.clip(-gradient / stiffness, lower, upper)


def box_step(gradient: Array, hessian: Array, radius: float, lower: Array, upper: Array) -> Array:
    """A step that nearly minimizes a quadratic in a ball and within the bounds, given as offsets."""
    step = ball_step(gradient, hessian, radius)
    if (step >= lower).all() and (step <= upper).all():
        return step
    steps = [method(gradient, hessian, radius, lower, upper) for method in (_walk, _cauchy_step)]
    return min(steps, key=lambda step: float(step @ (gradient + 0.5 * hessian @ step)))
