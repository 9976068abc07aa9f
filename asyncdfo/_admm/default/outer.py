"""The outer loop of the default schedule: the resolution, λ and β, all free of the problem's units."""

import numpy as np

from asyncdfo._admm import settings
from asyncdfo._admm.coupling import SlackCost
from asyncdfo._admm.joint.proposal import Proposal
from asyncdfo._admm.run_state import RunState, Steps
from asyncdfo._base.types import Array


def typical(sizes: Array) -> float:
    positive = sizes[sizes > 0]
    return float(np.median(positive)) if len(positive) else 0.0


class Outer:
    """Owns the resolution and the tolerance, and sets λ and β at the start and before each sweep."""

    def __init__(self, state: RunState, radius: float, tolerance: float) -> None:
        self._state, self.tolerance = state, tolerance
        self.resolution = max(radius, tolerance)
        """No radius falls below it. The last is ε₄ of the last gate."""

    @property
    def _slack_tolerance(self) -> float:
        return settings.SLACK_TOLERANCE_SHARE * self.tolerance

    @property
    def is_last(self) -> bool:
        return self.resolution <= self.tolerance

    @property
    def cost_scale(self) -> float:
        """The size of a block's change in cost over one scale of its variables."""
        models = self._state.models
        return typical(np.maximum(*models.sizes())) or models.max_slope(self._state.coupling, 1.0)

    def begin(self, multiplier: Array | None = None) -> Steps[None]:
        """Open the first outer iteration, with β a multiple of the cost's scale."""
        state, cost_scale = self._state, self.cost_scale
        penalty = cost_scale * np.where(
            state.wiring.row_is_output, settings.OUTPUT_PENALTY_RATIO, settings.INPUT_PENALTY_RATIO
        )
        self._state.set_tolerances(self.resolution, self._slack_tolerance)
        yield from state.open_outer(
            0.0 * penalty if multiplier is None else multiplier,
            penalty,
            settings.MAX_MULTIPLIER_RATIO * cost_scale,
        )

    def set_tolerance(self, tolerance: float) -> None:
        self.tolerance = tolerance

    def tighten(self) -> None:
        resolution = settings.RESOLUTION_SHRINK * self.resolution
        self.set_resolution(self.tolerance if resolution < 2.0 * self.tolerance else resolution)

    def set_resolution(self, resolution: float) -> None:
        self.resolution = resolution
        self._state.set_tolerances(self.resolution, self._slack_tolerance)

    def violations(self) -> Array:
        """The size of each slack on an output that (53) does not allow, and zero in all other rows.

        A sweep can leave more at x̄ than at the anchor, which hides a gain, so both count.
        """
        state, coupling = self._state, self._state.coupling
        gaps = [coupling.gap(coupling.blocks, point) for point in (state.anchor, coupling.consensus)]
        slack = np.abs(gaps).max(axis=0) * coupling.wiring.row_is_output
        return np.asarray(slack * (slack > state.row_tolerances(self._slack_tolerance)))

    def update(self, proposal: Proposal, outputs: SlackCost, *, gate: bool) -> Steps[None]:
        """Open an outer iteration with the multipliers that the models predict. It takes the place of (22).

        On a shared input, λ is the block's own gradient of the Lagrangian, so that the block is stationary on
        its own. On an output, λ is such that λ + βz is the last step's multiplier. β on inputs is
        INPUT_PENALTY_RATIO times the block's curvature.
        """
        state, models, wiring = self._state, self._state.models, self._state.wiring
        here = models.predict(state.coupling, state.anchor)
        multipliers, penalty = outputs.multiplier_estimate(here.slack), outputs.penalty
        if gate:
            # The steps' β may be too low to hold a block that searches on its own.
            own = np.maximum(
                models.curvature_sizes(multipliers), np.maximum(models.sizes()[0], self.cost_scale)
            )
            penalty = np.maximum(penalty, settings.OUTPUT_PENALTY_RATIO * own[wiring.row_block])
        multiplier = multipliers - penalty * here.slack
        gradient = models.slot_gradient(here, multipliers) + models.subgradient(
            proposal.solution.piece_weights
        )
        multiplier[~wiring.row_is_output] = gradient[wiring.slot_shared]
        stiffness = np.maximum(models.stiffness(multipliers, penalty), self.cost_scale)[wiring.row_block]
        penalty = np.where(wiring.row_is_output, penalty, settings.INPUT_PENALTY_RATIO * stiffness)
        yield from state.open_outer(multiplier, penalty)
