"""Corrects scales that the simulators show to be far off. They are mere guesses from bounds and starts.

Factors are powers of two, so that every point already run keeps its exact value.
"""

from collections.abc import Sequence

import numpy as np

from asyncdfo._admm import settings
from asyncdfo._admm.form import Form
from asyncdfo._admm.run_state import RunState
from asyncdfo._base.types import Array
from asyncdfo._messages import Report


def _powers_of_two(factors: Array) -> Array:
    return np.asarray(2.0 ** np.round(np.log2(factors)))


def _effects(form: Form, reports: Sequence[Report]) -> tuple[Array, Array]:
    """Each variable's largest effect on a cost, and on an output against that output's other inputs."""
    on_costs, on_outputs = np.zeros((2, len(form.start)))
    for block, report in zip(form.layout, reports, strict=True):
        assert report.model is not None
        slopes = np.abs(report.model.gradient)
        if report.model.cuts is not None:
            slopes[0] = np.abs(report.model.cuts[:, 1:]).max(axis=0)
        on_costs[block.inputs] = np.maximum(on_costs[block.inputs], slopes[0])
        if len(slopes) > 1 and slopes.size:
            shares = slopes[1:] / (slopes[1:].max(axis=1, keepdims=True) + 1e-300)
            on_outputs[block.inputs] = np.maximum(on_outputs[block.inputs], shares.max(axis=0))
    return on_costs, on_outputs


def for_strong(form: Form, reports: Sequence[Report], radius: float, shrunk: Array) -> Array:
    """Factors that reduce the scales whose first samples changed the cost far more than the others did.

    One sample on an axis cannot tell a steep slope from an overshoot. The sample after a first reduction can:
    the scale goes back if it was a slope, and shrinks further while curvature outweighs slope. `shrunk` is
    the product of the factors so far.
    """
    (slopes, on_outputs), curvatures = _effects(form, reports), np.zeros(len(form.start))
    for block, report in zip(form.layout, reports, strict=True):
        assert report.model is not None
        curvatures[block.inputs] = np.maximum(
            curvatures[block.inputs], radius * report.model.hessian[0].diagonal()
        )
    effects = np.maximum(slopes, curvatures)
    peers = effects[(effects > 0) & (on_outputs < settings.WEAK_EFFECT_SHARE)]
    if not len(peers):
        return np.ones(len(effects))
    typical = np.quantile(peers, 0.25, method="lower")
    if (shrunk == 1.0).all():
        return np.where(effects > settings.STRONG_EFFECT_RATIO * typical, settings.SCALE_SHRINK, 1.0)
    further = (shrunk < 1.0) & (curvatures > np.maximum(slopes, settings.STRONG_CURVATURE_RATIO * typical))
    return np.where(
        (shrunk == settings.SCALE_SHRINK) & (curvatures < settings.MAX_LINEAR_CURVATURE_SHARE * slopes),
        1.0 / settings.SCALE_SHRINK,
        np.where(further, settings.SCALE_SHRINK, 1.0),
    )


def for_moved_start(form: Form, point: Array) -> Array:
    """A start that the constraints have moved far says nothing of the scales, but its new place does."""
    moves = np.abs(point - form.start)
    return _powers_of_two(np.where(moves > settings.MAX_MOVE_BEFORE_RESCALING, moves, 1.0))


def for_even_rows(form: Form) -> Array:
    """Factors with which every variable weighs fully in one of the linear constraints."""
    largest = abs(form.matrix).max(axis=0).toarray().ravel()
    return _powers_of_two(1.0 / np.where(largest > 0, largest, 1.0))


def for_outgrown(form: Form, moves: Array) -> Array:
    """For the variables that have moved by many times their scale, and are likely to move on."""
    wanted = np.minimum(
        settings.MAX_MOVE_BEFORE_RESCALING * np.abs(moves), (form.upper - form.lower)[: len(moves)]
    )
    return _powers_of_two(np.where(np.abs(moves) > settings.MAX_MOVE_BEFORE_RESCALING, wanted, 1.0))


def for_first_outputs(report: Report) -> Array:
    """How much each of a block's coupled outputs changes over one scale of its inputs."""
    assert report.model is not None and report.values is not None
    slope = np.linalg.norm(report.model.gradient[1:], axis=1)
    # The squares of a steep output's slopes may overflow.
    slope = np.where(np.isinf(slope), np.abs(report.model.gradient[1:]).max(axis=1, initial=0.0), slope)
    curvature = np.abs(report.model.hessian[1:]).max(axis=(1, 2), initial=0.0)
    size, change = np.abs(report.values[1:]), np.maximum(slope, settings.OUTPUT_SCALE_LENGTH * curvature)
    return np.where(change > settings.MIN_OUTPUT_CHANGE_SHARE * size, change, np.where(size > 0, size, 1.0))


class ScaleMonitor:
    """Tells when the joint steps show that a scale is far off."""

    def __init__(self, state: RunState, radii: Array) -> None:
        self._state, self._origin = state, state.anchor
        self.note_outputs(radii)

    def note_outputs(self, radii: Array) -> None:
        wiring = self._state.wiring
        self._first_changes = np.where(wiring.simulated[wiring.row_block], 1.0, self._output_changes(radii))

    def for_variables(self, radii: Array) -> Array:
        state, count = self._state, len(self._state.statement.free)
        if radii[state.wiring.simulated].max() > settings.MAX_RADIUS_BEFORE_RESCALING:
            return for_outgrown(state.form, (state.anchor - self._origin)[:count])
        return np.ones(count)

    def _output_changes(self, radii: Array) -> Array:
        coupling = self._state.coupling
        changes = self._state.models.output_changes(np.minimum(radii, settings.OUTPUT_SCALE_LENGTH))
        moves = changes > settings.MIN_OUTPUT_CHANGE_SHARE * np.abs(coupling.blocks.exposed)
        # An output that misses its constraints keeps a scale in which the miss is of a fair size.
        return np.where(moves, np.maximum(changes, np.minimum(np.abs(coupling.slack), 1.0)), 1.0)

    def for_outputs(self, radii: Array) -> Array | None:
        """New scales by coupling row, once an output has become far steeper or flatter than it was."""
        changes = self._output_changes(radii)
        drift = np.abs(np.log(changes / self._first_changes))[self._state.wiring.row_is_output]
        return (
            changes * self._state.wiring.row_unit
            if (drift > np.log(settings.MAX_OUTPUT_SCALE_DRIFT)).any()
            else None
        )
