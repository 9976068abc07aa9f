"""The outer loop of the default schedule: the resolution, λ and β, all free of the problem's units."""

import numpy as np

from asyncdfo._admm.coupling import Charge
from asyncdfo._admm.joint.proposal import Proposal
from asyncdfo._admm.run_state import Progress, Steps
from asyncdfo._base.types import Array

TIGHTEN = 0.1
# β as a multiple of the blocks' curvature. Inputs can agree exactly, so they are held stiffly. The β of
# outputs starts at this, and is then chosen for each step.
INPUT_STIFFNESS, OUTPUT_STIFFNESS = 100.0, 10.0
MULTIPLIER_LIMIT = 1e100
"""In units of the first slopes. A price may grow by many decades on the way, so this only averts overflow."""
SLACK_TOLERANCE = 0.01
"""As a share of the last radius."""


def typical(sizes: Array) -> float:
    positive = sizes[sizes > 0]
    return float(np.median(positive)) if len(positive) else 0.0


class Outer:
    def __init__(self, progress: Progress, radius: float, tolerance: float) -> None:
        self._progress, self.tolerance = progress, tolerance
        self._slack_tolerance = SLACK_TOLERANCE * tolerance
        self.resolution = max(radius, tolerance)
        """No radius falls below it. The last is ε₄ of the last gate."""

    @property
    def is_last(self) -> bool:
        return self.resolution <= self.tolerance

    @property
    def unit(self) -> float:
        """The size of a block's change in cost over one scale of its variables."""
        models = self._progress.models
        return typical(np.maximum(*models.sizes())) or models.force(self._progress.coupling, 1.0)

    def begin(self, multiplier: Array | None = None) -> Steps[None]:
        progress, unit = self._progress, self.unit
        progress.multiplier_limit = MULTIPLIER_LIMIT * unit
        penalty = unit * np.where(progress.wiring.row_is_output, OUTPUT_STIFFNESS, INPUT_STIFFNESS)
        if progress.options.penalty is not None:
            penalty = np.full(len(penalty), progress.options.penalty)
        self._publish_tolerances()
        yield from progress.open_outer(0.0 * penalty if multiplier is None else multiplier, penalty)

    def tighten(self) -> None:
        resolution = TIGHTEN * self.resolution
        self.resolve(self.tolerance if resolution < 2.0 * self.tolerance else resolution)

    def resolve(self, resolution: float) -> None:
        self.resolution = resolution
        self._publish_tolerances()

    def _publish_tolerances(self) -> None:
        tolerances = self._progress.tolerances
        tolerances.update(dict.fromkeys(tolerances, self.resolution), slack=self._slack_tolerance)

    def misses(self) -> Array:
        """The size of each slack on an output that (53) does not allow, and zero in all other rows.

        A sweep can leave more at x̄ than at the anchor, which hides a gain, so both count.
        """
        progress, coupling = self._progress, self._progress.coupling
        gaps = [coupling.gap(coupling.blocks, point) for point in (progress.anchor, coupling.consensus)]
        slack = np.abs(gaps).max(axis=0) * coupling.wiring.row_is_output
        return np.asarray(slack * (slack > progress.allowance(self._slack_tolerance)))

    def update(self, proposal: Proposal, outputs: Charge, *, gate: bool) -> Steps[None]:
        """Open an outer iteration in which each block, on its own, is content with its shared inputs."""
        progress, models, wiring = self._progress, self._progress.models, self._progress.wiring
        here = models.forecast(progress.coupling, progress.anchor)
        pull, penalty = outputs.pull(here.slack), outputs.penalty
        if gate:
            # The steps' β may be too low to hold a block that searches on its own.
            own = np.maximum(models.bends(pull), np.maximum(models.sizes()[0], self.unit))
            penalty = np.maximum(penalty, OUTPUT_STIFFNESS * own[wiring.row_block])
        multiplier = pull - penalty * here.slack
        gradient = models.slot_gradient(here, pull) + models.subgradient(proposal.solution.piece_weights)
        multiplier[~wiring.row_is_output] = gradient[wiring.slot_shared]
        stiffness = np.maximum(models.stiffness(pull, penalty), self.unit)[wiring.row_block]
        penalty = np.where(wiring.row_is_output, penalty, INPUT_STIFFNESS * stiffness)
        yield from progress.open_outer(multiplier, penalty)
