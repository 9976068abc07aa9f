"""The trust-region step on a max-linear model: the QP (9), with bounds and walls."""

import numpy as np
import piqp

from asyncdfo._base.types import Array
from asyncdfo._dfo.steps.quadratic import length


def max_linear_step(
    cuts: Array, hessian: Array, radius: float, lower: Array, upper: Array, walls: Array | None = None
) -> tuple[Array, Array]:
    """Minimize max(cuts @ [1, s]) + ½ s·hessian·s in a ball. Returns the step and each cut's multiplier.

    The ball is imposed by a shift on the Hessian, and a box around it keeps each QP bounded.
    """
    count, size = len(cuts), len(lower)
    walls = np.empty((0, size + 1)) if walls is None else walls
    curvatures = np.linalg.eigvalsh(hessian)
    slope = float(np.abs(cuts[:, 1:]).max())
    unit = max(slope, float(np.abs(curvatures).max()) * radius, 1e-300)
    rows = np.block([[cuts[:, 1:] / unit, -np.ones((count, 1))], [walls[:, 1:], np.zeros((len(walls), 1))]])
    limits = np.append((cuts[:, 0].max() - cuts[:, 0]) / unit, np.maximum(-walls[:, 0], 0.0)) / radius
    low, high = (
        np.append(np.maximum(lower / radius, -2.0), -np.inf),
        np.append(np.minimum(upper / radius, 2.0), np.inf),
    )

    shift = max(-curvatures[0], 0.0) * radius / unit + 1e-9
    step, multipliers = np.zeros(size), np.full(count, 1.0 / count)
    for _ in range(8):
        quadratic = np.zeros((size + 1, size + 1), order="F")
        quadratic[:size, :size] = hessian * (radius / unit) + shift * np.eye(size)
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
        solver.setup(
            quadratic,
            np.eye(size + 1)[-1],
            G=np.asfortranarray(rows),
            h_u=np.minimum(limits, 1e6),
            x_l=low,
            x_u=high,
        )
        if solver.solve() != piqp.PIQP_SOLVED:
            shift = 10.0 * shift + 1e-6
            continue
        step, multipliers = solver.result.x[:size].copy(), solver.result.z_u[:count].copy()
        if length(step) <= 1.1:
            break
        force = length(multipliers @ rows[:count, :size])
        shift = max(shift * length(step), shift + force * (1.0 - 1.0 / length(step)))
    return np.clip(step * (radius / max(length(step), 1.0)), lower, upper), multipliers


def max_linear_decrease(cuts: Array, hessian: Array, step: Array) -> float:
    """The max-linear model at zero, less its value at this step."""
    return float(cuts[:, 0].max() - (cuts[:, 0] + cuts[:, 1:] @ step).max() - 0.5 * step @ hessian @ step)
