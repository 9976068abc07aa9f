"""The other solvers. Each runs on a Meter until it stops or is cut off.

Where a peer has no callback for its current point, every point that it tries is judged, which can only
favour it.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks.meter import CutOff, Limits, Measurement, Meter, Task
from benchmarks.problems import Case, Flowsheet
from benchmarks.problems.case import Array

UNLIMITED = 10**7


class _Undivided:
    """The problem as one function of all variables: its cost, then the margins of its output constraints.

    A block is called only for inputs that it has not seen. Where the variables' ranges differ by orders of
    magnitude, the peer gets them scaled, as its user would see to.
    """

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._seen: list[dict[bytes, Any]] = [{} for _ in meter.indices]
        lower, upper = meter.task.box()
        widths = upper - lower
        uneven = np.isfinite(widths).all() and widths.max() > 10 * widths.min()
        self.scale = widths if uneven else np.ones(len(widths))
        self.x0 = meter.task.x0 / self.scale
        self.lower, self.upper = lower / self.scale, upper / self.scale

    def values(self, point: Array) -> Array:
        x = self._unscaled(point)
        values = self._combined(x, self._outputs(x))
        self._meter.judge(x)
        return values

    def cost(self, point: Array) -> float:
        return float(self.values(point)[0])

    def jacobian(self, point: Array) -> Array:
        """Forward differences, in which each block is called once for each of its own variables."""
        task = self._meter.task
        x = self._unscaled(point)
        steps = (1e-2 if task.noisy else 1e-7) * np.maximum(1, np.abs(point))
        steps[point + steps > self.upper] *= -1
        outputs = self._outputs(x)
        base = self._combined(x, outputs)
        columns = []
        for index, step in enumerate(steps):
            moved = x.copy()
            moved[index] += step * self.scale[index]
            changed = [
                self._output(block, moved) if index in indices else outputs[block]
                for block, indices in enumerate(self._meter.indices)
            ]
            if isinstance(task, Case):
                # Block by block, so that the rounding of the whole sum stays out of it.
                columns.append(np.array([sum(np.subtract(changed, outputs))]) / step)
            else:
                columns.append((task.combine(moved, changed) - base) / step)
        return np.array(columns).T.copy()

    def constraints(self, *, differences: bool) -> list[Any]:
        task = self._meter.task
        if isinstance(task, Case):
            scaled = [(np.asarray(rows.A) * self.scale, rows.lb, rows.ub) for rows in task.constraints]
            return [optimize.LinearConstraint(*rows) for rows in scaled]
        slopes: dict[str, Any] = {"jac": lambda point: self.jacobian(point)[1:]} if differences else {}
        upper = np.where(task.equalities, 0.0, np.inf)
        return [optimize.NonlinearConstraint(lambda point: self.values(point)[1:], 0.0, upper, **slopes)]

    def _unscaled(self, point: Array) -> Array:
        return np.clip(point, self.lower, self.upper) * self.scale

    def _output(self, block: int, x: Array) -> Any:
        inputs = x[self._meter.indices[block]]
        seen, key = self._seen[block], inputs.tobytes()
        if key not in seen:
            seen[key] = self._meter.call(block, inputs)
        return seen[key]

    def _outputs(self, x: Array) -> list[Any]:
        return [self._output(block, x) for block in range(len(self._seen))]

    def _combined(self, x: Array, outputs: list[Any]) -> Array:
        task = self._meter.task
        return task.combine(x, outputs) if isinstance(task, Flowsheet) else np.array([math.fsum(outputs)])


def _differences(meter: Meter) -> None:
    whole = _Undivided(meter)
    constraints = whole.constraints(differences=True)
    # The tolerances are tight, so that it never stops short of the benchmark's.
    options: Any = {"ftol": 1e-12, "maxiter": UNLIMITED}
    if not constraints:
        # At kinks L-BFGS-B does far better with a long memory than with its default of 10.
        memory = 10 if meter.task.smooth else 30
        options |= {"ftol": 1e-15, "gtol": 1e-7, "maxfun": UNLIMITED, "maxcor": memory}
    optimize.minimize(
        whole.cost,
        whole.x0,
        jac=lambda point: whole.jacobian(point)[0],
        method="SLSQP" if constraints else "L-BFGS-B",
        bounds=optimize.Bounds(whole.lower, whole.upper),
        constraints=constraints,
        options=options,
    )


def _cobyqa(meter: Meter) -> None:
    whole = _Undivided(meter)
    optimize.minimize(
        whole.cost,
        whole.x0,
        method="COBYQA",
        bounds=optimize.Bounds(whole.lower, whole.upper),
        constraints=whole.constraints(differences=False),
        options={"final_tr_radius": 1e-9, "maxfev": UNLIMITED, "maxiter": UNLIMITED},
    )


def _nelder_mead(meter: Meter) -> None:
    whole = _Undivided(meter)
    options: Any = {"adaptive": True, "xatol": 1e-10, "fatol": 1e-12, "maxfev": UNLIMITED}
    optimize.minimize(whole.cost, whole.x0, method="Nelder-Mead", options=options)


def _nlopt(algorithm: str, meter: Meter) -> None:
    import nlopt

    whole = _Undivided(meter)
    solver = nlopt.opt(getattr(nlopt, algorithm), len(whole.x0))
    solver.set_min_objective(lambda point, _: whole.cost(point))
    if algorithm == "LN_BOBYQA":
        solver.set_lower_bounds(whole.lower)
        solver.set_upper_bounds(whole.upper)
    solver.set_xtol_abs(1e-8)
    with suppress(nlopt.RoundoffLimited):
        solver.optimize(whole.x0)


def _upoqa(meter: Meter) -> None:
    import upoqa

    task = meter.task
    upoqa.minimize(
        {block: partial(meter.call, block) for block in range(len(meter.indices))},
        task.x0.copy(),
        coords=dict(enumerate(meter.indices)),
        maxfev=UNLIMITED,
        noise_level=int(task.noisy),
        callback=lambda intermediate_result: meter.judge(intermediate_result.x),
        disp=False,
        seed=0,
    )


def _nomad(meter: Meter) -> None:
    import PyNomad

    whole = _Undivided(meter)

    def black_box(point: Any) -> int:
        if meter.cut_off:
            return 0
        # No exception passes through NOMAD. It is told to stop by the callback below.
        with suppress(CutOff):
            cost = whole.cost(np.array([point.get_coord(i) for i in range(point.size())]))
            point.setBBO(repr(cost).encode())
        return int(not meter.cut_off)

    def should_stop(_: Any) -> bool:
        return meter.cut_off

    PyNomad.setCustomMegaIterEndCallback(should_stop)
    settings = ["BB_OUTPUT_TYPE OBJ", "DISPLAY_DEGREE 0", "SEED 1"]
    PyNomad.optimize(black_box, whole.x0.tolist(), [], [], settings)


PEERS: dict[str, Callable[[Meter], None]] = {
    "UPOQA": _upoqa,
    "differences": _differences,
    "NEWUOA": partial(_nlopt, "LN_NEWUOA"),
    "BOBYQA": partial(_nlopt, "LN_BOBYQA"),
    "COBYQA": _cobyqa,
    "Nelder–Mead": _nelder_mead,
    "NOMAD": _nomad,
}


def run_peer(name: str, task: Task, limits: Limits) -> Measurement:
    meter = Meter(task, limits)
    with warnings.catch_warnings(action="ignore"), suppress(CutOff):
        PEERS[name](meter)
    return meter.read()
