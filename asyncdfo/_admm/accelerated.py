"""The default schedule: joint steps while they pay, and a gated sweep to certify each resolution."""

import numpy as np

from asyncdfo._admm import radii, scales, verdicts
from asyncdfo._admm.joint import JointProblem, Proposal, merit_changes
from asyncdfo._admm.progress import Progress, Steps
from asyncdfo._messages import Order, Settle, Try
from asyncdfo._types import Array, Mask

TIGHTEN = 0.1
INPUT_STIFFNESS = 100.0
OUTPUT_STIFFNESS = 10.0
OUTPUT_GROWTH = 4.0
SLACK_DECAY = 0.25
CAP = 10.0
MOST_STIFFNESS = 1e7
NEGLIGIBLE = 0.02
FIRST = 1.0
UPDATES = 30
CONFINED = 0.3
REVIEW = 5
KINK_GAIN = 0.1
IDLE_GATES = 10
EPSILON = float(np.finfo(float).eps)


class Accelerated:
    def __init__(self, progress: Progress, radius: float, tolerance: float) -> None:
        self._progress, self._coupling = progress, progress.coupling
        self._models, self._wiring = progress.models, progress.wiring
        self._final = tolerance
        self._first_radius, self._origin = radius, progress.anchor
        self._resolution = max(FIRST * radius, self._final)
        self._radii = np.full(self._wiring.blocks, radius)
        self._shifts = np.zeros(self._wiring.blocks)
        self._first_sizes = np.maximum(*self._models.sizes())
        self._unit = _typical(self._first_sizes)
        """The size of a block's change in cost over one scale of its variables."""
        self._updates = 0
        self._last_excess = np.inf
        self._setbacks = 0
        self._patience = 10 + 3 * max(len(block.inputs) for block in progress.form.layout)
        self._next_review = self._review_after(progress.iterations)

    def solve(self) -> Steps[verdicts.Halt]:
        progress, coupling, wiring = self._progress, self._coupling, self._wiring
        progress.multiplier_limit = 1e3 * MOST_STIFFNESS * self._unit
        stiffness = np.where(wiring.row_is_output, OUTPUT_STIFFNESS, INPUT_STIFFNESS)
        penalty = np.full(len(stiffness), progress.options.penalty or 0.0)
        self._publish_tolerances()
        yield from progress.open_outer(
            coupling.slack_multiplier, np.where(penalty, penalty, stiffness * self._unit)
        )
        idle_gates = 0
        while True:
            proposal = yield from self._joint_steps()
            calls = progress.calls
            inner_test_met = yield from self._gate(proposal)
            if self._resolution > self._final:
                self._tighten()
            elif progress.calls == calls:
                idle_gates += 1
                if (inner_test_met and self._slack_is_met()) or idle_gates > IDLE_GATES:
                    return self._verdict(proposal, inner_test_met)

    # The outer loop

    def _publish_tolerances(self) -> None:
        tolerances = self._progress.tolerances
        tolerances.update(dict.fromkeys(tolerances, self._resolution), slack=self._slack_tolerance)

    @property
    def _slack_tolerance(self) -> float:
        return 0.01 * self._final

    def _tighten(self) -> None:
        self._radii = np.maximum(self._radii, 0.5 * self._resolution)
        self._resolution *= TIGHTEN
        if self._resolution < 2.0 * self._final:
            self._resolution = self._final
        self._updates = 0
        self._publish_tolerances()

    def _excess(self, slack: Array) -> float:
        """The largest slack on an output, in units of what the stopping test allows it."""
        allowed = self._progress.allowance(self._slack_tolerance)
        return float((np.abs(slack) / allowed)[self._wiring.row_is_output].max(initial=0.0))

    def _slack_is_met(self) -> bool:
        return self._excess(self._coupling.gap(self._coupling.blocks, self._progress.anchor)) <= 1.0

    def _penalty_cap(self) -> Array:
        """A stiffer penalty would magnify the error of an output's model, or its noise, beyond the gain of a step."""
        most = min(
            CAP * OUTPUT_STIFFNESS * self._first_radius / self._resolution * 1.3**self._updates,
            MOST_STIFFNESS,
        )
        most = MOST_STIFFNESS if self._resolution <= self._final else most
        noise = self._progress.allowance(1e-300)
        return self._unit * np.clip(1e-2 / noise, OUTPUT_STIFFNESS, max(most, OUTPUT_STIFFNESS))

    def _output_multipliers(self, proposal: Proposal) -> Array:
        """λ + βz at the models' minimizer. The rows' prices give the same without multiplying an error by β."""
        return np.asarray(self._progress.form.matrix.T @ proposal.solution.prices)[self._wiring.row_entry]

    def _open_outer(self, proposal: Proposal) -> Steps[None]:
        """Update λ as the models predict it, and raise β on the outputs if their slack has not fallen enough."""
        coupling, models, wiring = self._coupling, self._models, self._wiring
        multiplier, penalty = self._output_multipliers(proposal), coupling.penalty
        here = models.forecast(coupling, self._progress.anchor)
        gradient = models.slot_gradient(here, multiplier) + models.subgradient(
            proposal.solution.piece_weights
        )
        multiplier[~wiring.row_is_output] = gradient[wiring.slot_shared]
        excess = self._excess(proposal.forecast.slack)
        if excess > max(1.0, SLACK_DECAY * self._last_excess):
            raised = np.clip(self._penalty_cap(), penalty, OUTPUT_GROWTH * penalty)
            penalty = np.where(wiring.row_is_output, raised, penalty)
        self._last_excess = excess
        stiff = INPUT_STIFFNESS * models.stiffness(multiplier, penalty)[wiring.row_block]
        penalty = np.where(wiring.row_is_output, penalty, np.maximum(penalty, stiff))
        yield from self._progress.open_outer(multiplier, penalty)

    def _gate(self, proposal: Proposal) -> Steps[bool]:
        """One sweep. Returns whether it meets the test (35), whose residuals are divided by ρ to shed their units."""
        progress, coupling, wiring = self._progress, self._coupling, self._wiring
        yield from self._open_outer(proposal)
        blocks, consensus, residual = yield from progress.sweep(self._resolution)
        rho = 2.0 * coupling.penalty
        weights = np.bincount(wiring.row_entry, rho, wiring.size)[wiring.row_entry]
        residuals = (blocks / rho, consensus[wiring.row_entry] / weights, residual)
        sizes = [np.abs(part) for part in residuals]
        names = ("blocks", "consensus", "coupling")
        progress.residuals.update(zip(names, (float(size.max(initial=0.0)) for size in sizes), strict=True))
        yield from progress.announce("sweep")
        allowed = max(self._resolution, float(self._models.floors.max()))
        return all((size <= allowed).all() for size in sizes)

    def _verdict(self, proposal: Proposal, inner_test_met: bool) -> verdicts.Halt:
        progress, models = self._progress, self._models
        if walled := models.walled(proposal.solution.piece_weights, 1e-4 * self._unit):
            return verdicts.hemmed_in([progress.form.layout[number].name for number in walled])
        # At a kink, a quadratic model's curvature grows as the radius shrinks, so that no step seems to help.
        curvature = np.where(models.kink_slopes() > 0, 0.0, models.sizes()[1])
        kinked = curvature > max(1e3, 1e-2 / self._final) * np.maximum(self._first_sizes, self._unit)
        if kinked.any() or not inner_test_met:
            return verdicts.not_stationary(
                progress.names(kinked if kinked.any() else curvature == curvature.max())
            )
        return progress.verdict(self._final)

    # The joint steps

    def _joint_steps(self) -> Steps[Proposal]:
        """Step until the models have nothing more to offer at this resolution."""
        self._setbacks = 0
        while True:
            proposal = yield from self._propose()
            self._progress.prices = proposal.solution.prices
            if self._is_short(proposal):
                return proposal
            promising = yield from self._step(*self._without_idle_blocks(proposal))
            self._check_scales(proposal)
            if not promising:
                return self._problem().solve(self._shifts)

    def _check_scales(self, proposal: Proposal) -> None:
        progress, count = self._progress, len(self._progress.statement.free)
        factors = np.ones(count)
        if self._radii.max() > scales.OUTGROWN:
            factors = scales.for_outgrown(progress.form, (progress.anchor - self._origin)[:count])
        elif progress.iterations >= self._next_review:
            # New scales cost fresh samples, so only a run that drags on is reviewed, and ever more rarely.
            self._next_review = self._review_after(progress.iterations)
            slopes, curvatures = self._models.along_axes(self._output_multipliers(proposal))
            factors = scales.for_stiff(slopes[:count], curvatures[:count])
        if (factors != 1.0).any():
            raise scales.Rescale(factors)

    def _review_after(self, iterations: int) -> float:
        return 1.3 * iterations + REVIEW * (
            1 + max(len(block.inputs) for block in self._progress.form.layout)
        )

    def _smallest_radii(self) -> Array:
        return np.maximum(self._models.floors, self._resolution)

    def _problem(self) -> JointProblem:
        self._radii = np.maximum(self._radii, self._smallest_radii())
        return JointProblem(self._coupling, self._models, self._progress.anchor, self._radii, self._unit)

    def _propose(self) -> Steps[Proposal]:
        """Where the models' minimizer leaves slack on outputs, update λ first: the step becomes an SQP step."""
        proposal = self._problem().solve(self._shifts)
        for attempt in range(3):
            slack = proposal.forecast.slack
            charge = 0.5 * self._coupling.penalty @ slack**2
            if self._updates >= UPDATES or self._excess(slack) <= 0.1 or charge <= 1e-3 * proposal.gain:
                break
            if proposal.confined and (attempt or self._setbacks or proposal.gain > CONFINED * charge):
                break
            self._updates += 1
            yield from self._open_outer(proposal)
            proposal = self._problem().solve(proposal.shifts)
        self._shifts = proposal.shifts
        return proposal

    def _noise(self, moving: Mask) -> float:
        """The error in a difference of two merits."""
        coupling, models = self._coupling, self._models
        rows = moving[self._wiring.row_block] & self._wiring.row_is_output
        through_outputs = coupling.slack_multiplier[rows] * models.row_noise[rows]
        rounding = EPSILON * (
            np.abs(coupling.blocks.costs[moving]).sum()
            + np.abs(coupling.slack_multiplier * coupling.blocks.exposed)[rows].sum()
        )
        return float(np.sqrt((models.noise[moving] ** 2).sum() + (through_outputs**2).sum()) + rounding)

    def _is_short(self, proposal: Proposal) -> bool:
        long = proposal.lengths >= 0.5 * self._smallest_radii()
        if self._resolution <= self._final and proposal.gain > 0:
            excess = self._excess(self._coupling.gap(self._coupling.blocks, self._progress.anchor))
            if excess > 1.0 and self._excess(proposal.forecast.slack) < 0.5 * excess:
                return False
        curvature = min(_typical(self._models.sizes()[1]), self._unit)
        at_kinks = KINK_GAIN * float(self._models.kink_slopes()[long].max(initial=0.0)) * self._resolution
        least = max(self._noise(long), 0.01 * curvature * self._resolution**2, at_kinks)
        return not long.any() or proposal.gain <= least

    def _without_idle_blocks(self, proposal: Proposal) -> tuple[Proposal, Mask]:
        """A block whose part is negligible makes no call, unless holding it back costs much of the gain."""
        lengths = proposal.lengths
        for share in (NEGLIGIBLE, 0.03 * NEGLIGIBLE):
            idle = lengths <= np.maximum(share * lengths.max(), share * 10 * self._models.floors)
            if not (idle & (lengths > 0)).any() or idle.all():
                break
            lean = self._problem().solve(np.where(idle, 0.0, proposal.shifts), idle)
            if lean.gain >= 0.9 * proposal.gain:
                proposal = lean
                break
        away = self._wiring.lengths(proposal.forecast.steps) > 1e-11
        return proposal, away & (proposal.lengths > 0)

    def _step(self, proposal: Proposal, moving: Mask) -> Steps[bool]:
        """Try a joint step. Returns whether there is reason to try another at this resolution."""
        progress, coupling, wiring = self._progress, self._coupling, self._wiring
        progress.check(moving)
        point, numbers = proposal.forecast.point, np.flatnonzero(moving).tolist()
        pull = self._output_multipliers(proposal)
        weights, targets = -pull / wiring.row_unit, point[wiring.slot_entry]
        orders: dict[int, Order] = {
            number: Try(targets[wiring.slots[number]], weights[wiring.output_rows[number]], self._resolution)
            for number in numbers
        }
        reports = yield from progress.exchange("joint", orders, self._resolution)

        failed = [number for number, report in reports.items() if report.values is None]
        trial = coupling.blocks.moved(
            {n: report for n, report in reports.items() if report.values is not None}
        )
        costs = trial.costs - coupling.blocks.costs
        changes, gain = merit_changes(coupling, costs, coupling.gap(trial, point), point)
        errors = changes - proposal.changes
        errors[failed] = np.inf
        accepted = gain > 0 and not failed
        ratio = gain / proposal.gain if not failed else -np.inf

        smallest = self._smallest_radii()
        can_shrink, blamed = self._radii > 1.5 * smallest, np.zeros(wiring.blocks, bool)
        if numbers:
            stakes = (
                np.abs(0.5 * self._models.bending(proposal.forecast.steps, pull))
                + proposal.shifts * proposal.lengths**2
            )
            score = radii.scores(errors, stakes, moving, proposal.gain)
            blamed = score < radii.POOR
            resized = radii.updated(
                self._radii, proposal.lengths, score, (self._models.kink_slopes() > 0) | np.isinf(errors)
            )
            self._radii = np.maximum(np.where(moving, resized, self._radii), smallest)
        improve = blamed & (ratio < IMPROVE_BELOW)
        orders = {
            n: Settle(accepted, float(self._radii[n]), self._resolution, bool(improve[n])) for n in numbers
        }
        calls = progress.calls
        progress.adopt((yield from progress.exchange("joint", orders, self._resolution)))
        if accepted:
            coupling.consensus = coupling.blocks.mirrored(point)
            progress.set_anchor(point)
        coupling.close()
        yield from progress.announce("joint")
        self._setbacks = 0 if ratio >= radii.POOR and numbers else self._setbacks + 1
        within_noise = proposal.gain < 30.0 * self._noise(moving) * len(numbers) ** 0.5
        if self._setbacks >= (3 if within_noise or not numbers else self._patience):
            return False
        return ratio >= radii.POOR or progress.calls > calls or bool((blamed & can_shrink).any())


IMPROVE_BELOW = 0.1


def _typical(sizes: Array) -> float:
    positive = sizes[sizes > 0]
    return float(np.median(positive)) if len(positive) else 1.0
