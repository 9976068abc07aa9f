"""The outer loop of the default schedule: the resolution, λ and β, all free of the problem's units."""

import numpy as np

from asyncdfo._admm.joint.proposal import Proposal
from asyncdfo._admm.run_state import Progress, Steps
from asyncdfo._base.types import Array

TIGHTEN, MOST_TIGHTEN = 0.1, 1e-3
# β as a multiple of the blocks' curvature. Inputs can agree exactly, so they are held stiffly. An output is
# known only through its model, whose error a stiff penalty would magnify, so its β starts low and grows when
# it must.
INPUT_STIFFNESS, OUTPUT_STIFFNESS, MOST_STIFFNESS = 100.0, 10.0, 1e7
SLACK_DECAY, PENALTY_GROWTH = 0.25, 4.0
SLACK_TOLERANCE = 0.01
"""As a share of the last radius."""
# Updates of λ between two gates. Beyond this many, λ waits for the gate as in the paper, so it cannot cycle.
EARLY_UPDATES = 30


def typical(sizes: Array) -> float:
    positive = sizes[sizes > 0]
    return float(np.median(positive)) if len(positive) else 1.0


class Outer:
    def __init__(self, progress: Progress, radius: float, tolerance: float) -> None:
        self._progress, self._coupling = progress, progress.coupling
        self._is_output = progress.wiring.row_is_output
        self._first_radius, self.tolerance = radius, tolerance
        self.resolution = max(radius, tolerance)
        """ε₄: no radius falls below it, and the next gate certifies it."""
        self.first_sizes: Array = np.maximum(*progress.models.sizes())
        self.unit = typical(self.first_sizes)
        """The size of a block's change in cost over one scale of its variables."""
        self._early_updates = 0
        self._last_excess = np.inf

    @property
    def is_last(self) -> bool:
        return self.resolution <= self.tolerance

    def begin(self) -> Steps[None]:
        progress = self._progress
        progress.multiplier_limit = 1e3 * MOST_STIFFNESS * self.unit
        penalty = self.unit * np.where(self._is_output, OUTPUT_STIFFNESS, INPUT_STIFFNESS)
        if progress.options.penalty is not None:
            penalty = np.full(len(penalty), progress.options.penalty)
        self._publish_tolerances()
        yield from progress.open_outer(self._coupling.slack_multiplier, penalty)

    def tighten(self, step: float) -> None:
        """If the models' next step is far shorter still, the gates in between would only cost calls."""
        self.resolution = min(max(step, MOST_TIGHTEN * self.resolution), TIGHTEN * self.resolution)
        if self.resolution < 2.0 * self.tolerance:
            self.resolution = self.tolerance
        self._early_updates = 0
        self._publish_tolerances()

    def _publish_tolerances(self) -> None:
        tolerances = self._progress.tolerances
        tolerances.update(dict.fromkeys(tolerances, self.resolution), slack=SLACK_TOLERANCE * self.tolerance)

    def excess(self, slack: Array | None = None) -> float:
        """The largest slack on an output, in units of what (53) allows it. By default, the present one."""
        if slack is None:
            slack = self._coupling.gap(self._coupling.blocks, self._progress.anchor)
        allowed = self._progress.allowance(SLACK_TOLERANCE * self.tolerance)
        return float((np.abs(slack) / allowed)[self._is_output].max(initial=0.0))

    def output_multipliers(self, proposal: Proposal) -> Array:
        """λ + βz at the models' minimizer. The rows' prices give it without multiplying an error by β."""
        return np.asarray(self._progress.form.matrix.T @ proposal.solution.prices)[
            self._progress.wiring.row_entry
        ]

    def is_due(self, proposal: Proposal) -> bool:
        """Whether λ should be updated before this step, since the step would leave slack that matters."""
        slack = proposal.forecast.slack
        if self._early_updates >= EARLY_UPDATES or self.excess(slack) <= 0.1:
            return False
        charge = 0.5 * float(self._coupling.penalty @ slack**2)
        # A step that its radii confine is far from the minimizer, and says little of λ, unless it gains
        # little.
        return proposal.gain < (0.3 if proposal.confined else 1e3) * charge

    def update(self, proposal: Proposal, *, early: bool) -> Steps[None]:
        """Open an outer iteration with the λ that the models predict, and a higher β if the slack stays."""
        progress, models, wiring = self._progress, self._progress.models, self._progress.wiring
        self._early_updates += early
        multiplier, penalty = self.output_multipliers(proposal), self._coupling.penalty
        gradient = models.slot_gradient(models.forecast(self._coupling, progress.anchor), multiplier)
        gradient += models.subgradient(proposal.solution.piece_weights)
        multiplier[~self._is_output] = gradient[wiring.slot_shared]

        excess = self.excess(proposal.forecast.slack)
        if excess > max(1.0, SLACK_DECAY * self._last_excess):
            raised = np.clip(self._penalty_cap(), penalty, PENALTY_GROWTH * penalty)
            penalty = np.where(self._is_output, raised, penalty)
        self._last_excess = excess
        stiff = INPUT_STIFFNESS * models.stiffness(multiplier, penalty)[wiring.row_block]
        yield from progress.open_outer(
            multiplier, np.where(self._is_output, penalty, np.maximum(penalty, stiff))
        )

    def _penalty_cap(self) -> Array:
        """The models' errors fall with the resolution, so the cap rises. Noise does not, and limits it."""
        most = 10.0 * OUTPUT_STIFFNESS * self._first_radius / self.resolution * 1.3**self._early_updates
        most = MOST_STIFFNESS if self.is_last else min(most, MOST_STIFFNESS)
        return self.unit * np.clip(1.0 / self._progress.allowance(1e-300), OUTPUT_STIFFNESS, most)
