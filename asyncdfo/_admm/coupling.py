"""The variables of the method, its Lagrangian, and the updates (21) that end a sweep."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from asyncdfo._admm.form import Form
from asyncdfo._admm.qp import convex
from asyncdfo._admm.qp.symmetric import summed
from asyncdfo._base.types import Array, Indices
from asyncdfo._messages import Report, SolveSubproblem


def _joined(parts: Sequence[Indices]) -> Indices:
    return np.concatenate([*parts, np.empty(0, np.intp)]).astype(np.intp)


class Wiring:
    """Index arrays that let the coordinator treat all blocks at once.

    An entry is one element of x̄. A slot is one input of one block. A row is one element of the coupling
    h_i(x_i) − x̄ + z = 0: a shared input or a coupled output of one block.
    """

    def __init__(self, form: Form) -> None:
        layout = form.layout
        self.blocks, self.size = len(layout), len(form.start)
        numbers = np.arange(self.blocks)
        sizes = [len(block.inputs) for block in layout]
        self.simulated = numbers < self.blocks - len(form.formulas)
        """The blocks that are no formulas."""
        self.widest = max(sizes[: self.blocks - len(form.formulas)])
        ends = np.cumsum(sizes).tolist()
        self.slots = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
        self.slot_entry = _joined([block.inputs for block in layout])
        self.slot_block = np.repeat(numbers, sizes)
        self.shared = [np.flatnonzero(block.shared) for block in layout]
        self.slot_shared = np.concatenate([block.shared for block in layout]).astype(bool)
        self.row_entry = _joined([part for b in layout for part in (b.inputs[b.shared], b.outputs)])
        self.row_block = np.repeat(numbers, [block.rows.stop - block.rows.start for block in layout])
        self.output_rows = [slice(b.rows.stop - len(b.outputs), b.rows.stop) for b in layout]
        self.row_is_output = np.zeros(len(self.row_entry), bool)
        for rows in self.output_rows:
            self.row_is_output[rows] = True
        self.row_unit = np.where(self.row_is_output, form.scale[self.row_entry], 1.0)
        """Blocks give outputs in the user's units, and inputs scaled."""
        self.row_visible = np.where(self.row_is_output, form.shares_of_rows()[self.row_entry], 1.0)
        self.row_visible /= self.row_unit
        """An output's size, scaled, below which its miss is judged against this and not against itself."""
        self.has_outputs = bool(self.row_is_output.any())

    def lengths(self, by_slot: Array) -> Array:
        """The length of each block's part of a vector."""
        return np.sqrt(summed(self.slot_block, by_slot**2, self.blocks))


class Blocks:
    """Where the blocks are, and what they gave there."""

    def __init__(self, wiring: Wiring, reports: Sequence[Report]) -> None:
        self._wiring = wiring
        self.reports = list(reports)
        self.points = np.empty(len(wiring.slot_entry))
        self.costs = np.empty(wiring.blocks)
        self._outputs = np.zeros(len(wiring.row_entry))
        self.update(dict(enumerate(reports)))

    def update(self, reports: Mapping[int, Report]) -> None:
        wiring = self._wiring
        for number, report in reports.items():
            assert report.values is not None
            self.reports[number] = report
            self.points[wiring.slots[number]] = report.point
            self.costs[number] = report.values[0]
            if wiring.has_outputs:
                self._outputs[wiring.output_rows[number]] = report.values[1:]
        self.exposed = self._outputs / wiring.row_unit
        self.exposed[~wiring.row_is_output] = self.points[wiring.slot_shared]

    def moved(self, reports: Mapping[int, Report]) -> "Blocks":
        """A copy, with these blocks elsewhere."""
        other = object.__new__(Blocks)
        other._wiring, other.reports = self._wiring, self.reports.copy()
        other.points, other.costs, other._outputs = (
            self.points.copy(),
            self.costs.copy(),
            self._outputs.copy(),
        )
        other.update(reports)
        return other

    def as_run(self, consensus: Array) -> Array:
        """x̄ as the decks rounded it, in the entries that all their blocks rounded alike."""
        entries, rounded = self._wiring.slot_entry, consensus.copy()
        rounded[entries] = self.points
        disputed = entries[rounded[entries] != self.points]
        rounded[disputed] = consensus[disputed]
        return rounded

    def mirrored(self, consensus: Array) -> Array:
        """x̄ with its private entries taken from the blocks."""
        private = ~self._wiring.slot_shared
        consensus = consensus.copy()
        consensus[self._wiring.slot_entry[private]] = self.points[private]
        return consensus


@dataclass(frozen=True, slots=True)
class SlackCost:
    """λ and β, which charge λz + β/2 z² for the slack in each row."""

    multiplier: Array
    penalty: Array

    def by_row(self, slack: Array) -> Array:
        return slack * (self.multiplier + 0.5 * self.penalty * slack)

    def multiplier_estimate(self, slack: Array) -> Array:
        """λ + βz, the derivative of that cost."""
        return self.multiplier + self.penalty * slack


class Coupling:
    """x_i, x̄, z, y, λ and β. Arrays are replaced and never changed in place, so events may keep them."""

    def __init__(self, form: Form, wiring: Wiring, blocks: Blocks, consensus: Array) -> None:
        self.form, self.wiring, self.blocks = form, wiring, blocks
        self.consensus = consensus
        self.penalty = np.ones(len(wiring.row_entry))
        self.slack_multiplier = np.zeros(len(wiring.row_entry))
        self.prices = np.zeros(len(form.low))
        self.close()

    def close(self) -> None:
        """Set z = x̄ − h(x), so that the coupling holds. Then L equals Φ, which by (47) is no higher."""
        self.slack = self.gap(self.blocks, self.consensus)
        self.restart(self.slack_multiplier, self.penalty)

    def move_to(self, point: Array) -> None:
        self.consensus = self.blocks.mirrored(point)

    def restart(self, slack_multiplier: Array, penalty: Array) -> None:
        """Open an outer iteration, with λ + βz + y = 0."""
        self.slack_multiplier, self.penalty = slack_multiplier, penalty
        self.multiplier = -slack_multiplier - penalty * self.slack

    def gap(self, blocks: Blocks, consensus: Array) -> Array:
        """x̄ − h(x), by row: the slack with which the coupling would hold."""
        return consensus[self.wiring.row_entry] - blocks.exposed

    @property
    def slack_cost(self) -> SlackCost:
        return SlackCost(self.slack_multiplier, self.penalty)

    def merit_changes(
        self, slack_cost: SlackCost, costs: Array, slack: Array, point: Array
    ) -> tuple[Array, float]:
        """The change in each block's part of Φ = Σ f + g + λᵀz + β/2 ‖z‖², and the decrease of all of Φ.

        `costs` are the changes of the blocks' costs. `slack` and `point` are the new z and x̄.
        """
        slack_changes = slack_cost.by_row(slack) - slack_cost.by_row(self.gap(self.blocks, self.consensus))
        changes = costs + summed(self.wiring.row_block, slack_changes, self.wiring.blocks)
        rise = convex.regularizer(self.form, point) - convex.regularizer(self.form, self.consensus)
        return changes, -float(changes.sum()) - rise

    def objective(self) -> float:
        return float(self.blocks.costs.sum()) + convex.regularizer(self.form, self.consensus)

    def lagrangian(self) -> float:
        """L of (20): Σ f + g + yᵀr + β‖r‖² + λᵀz + β/2 ‖z‖², with r = h(x) − x̄ + z."""
        residual = self.slack - self.gap(self.blocks, self.consensus)
        coupling = residual @ (self.multiplier + self.penalty * residual)
        return self.objective() + float(coupling + self.slack_cost.by_row(self.slack).sum())

    def orders(self, tolerance: float, descend: bool) -> dict[int, SolveSubproblem]:
        """Each block's subproblem (23)."""
        wiring, rho = self.wiring, 2.0 * self.penalty
        target = (self.consensus[wiring.row_entry] - self.slack - self.multiplier / rho) * wiring.row_unit
        penalty = rho / wiring.row_unit**2
        return {
            number: SolveSubproblem(
                wiring.shared[number], target[block.rows], penalty[block.rows], tolerance, descend
            )
            for number, block in enumerate(self.form.layout)
            if len(block.inputs)
        }

    def finish_sweep(self) -> tuple[Array, Array, Array]:
        """The updates (21), once every block has passed the gate. Returns the three residuals of (35).

        x̄ minimizes L, which is the prox of g. Then z = (ρ (x̄ − h) − y − λ) / (ρ + β), and y grows by ρr.
        """
        wiring, rho = self.wiring, 2.0 * self.penalty
        before, slack_before = self.blocks.mirrored(self.consensus), self.slack
        multipliers = self.multiplier + rho * (self.slack - self.gap(self.blocks, before))
        weights = summed(wiring.row_entry, rho, wiring.size)
        # An entry that no block exposes has no penalty to hold it, so a slight one keeps the QP regular.
        weights[weights == 0] = 1e-6 * rho.min() if len(rho) else 1e-6
        gradient = -summed(wiring.row_entry, multipliers, wiring.size)
        solution = convex.nearest(self.form, before, weights, gradient) if wiring.size else None
        point = solution.point if solution else before
        rise = convex.regularizer(self.form, point) - convex.regularizer(self.form, before)
        # Under a very stiff penalty the QP can be so inexact that its answer is worse than staying.
        is_worse = rise + (gradient + 0.5 * weights * (point - before)) @ (point - before) > 0
        self.consensus = before if is_worse else self.blocks.mirrored(point)
        self.prices = solution.prices if solution else self.prices

        gap = self.gap(self.blocks, self.consensus)
        self.slack = (rho * gap - self.multiplier - self.slack_multiplier) / (rho + self.penalty)
        # This is y + ρr, written so that λ + βz + y = 0 holds to the last digit.
        self.multiplier = -self.slack_multiplier - self.penalty * self.slack
        slack_change = self.slack - slack_before
        return (
            rho * (slack_change - (self.consensus - before)[wiring.row_entry]),
            summed(wiring.row_entry, rho * slack_change, wiring.size),
            self.slack - gap,
        )
