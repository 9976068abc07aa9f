"""All blocks' models as one model of the merit Φ, as a function of x̄.

Each block's inputs follow x̄ exactly, so a step leaves no slack on them. An output's slack is what x̄ asks
for less what its model predicts. A formula is its own model.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from asyncdfo._admm.coupling import Coupling, Wiring
from asyncdfo._admm.form import Form
from asyncdfo._admm.formula_blocks import reports_at
from asyncdfo._admm.joint.active import Constraints
from asyncdfo._admm.qp.program import Pieces, joined, walls_of_pieces
from asyncdfo._admm.qp.symmetric import Pattern, summed
from asyncdfo._base.types import Array, Indices, Mask
from asyncdfo._messages import Report


class _Group:
    """The blocks that have the same numbers of inputs and of outputs, stacked."""

    def __init__(self, form: Form, wiring: Wiring, members: list[int]) -> None:
        def stacked(parts: list[slice]) -> Indices:
            return np.array([np.arange(part.start, part.stop) for part in parts], dtype=np.intp)

        self.members = np.array(members)
        self.slots = stacked([wiring.slots[number] for number in members])
        self.rows = stacked([wiring.output_rows[number] for number in members])
        self.entries = np.hstack([wiring.slot_entry[self.slots], wiring.row_entry[self.rows]])
        self.units = np.hstack([np.ones((len(members), 1)), wiring.row_unit[self.rows]])
        count, size, values = len(members), self.slots.shape[1], self.units.shape[1]
        self.gradient = np.zeros((count, values, size))
        self.hessian = np.zeros((count, values, size, size))

    def places(self) -> tuple[Indices, Indices]:
        """The rows and columns in x̄ of its Hessian: among the inputs, between them and the outputs both
        ways, and of each output with itself. No output is tied to another."""
        inputs, outputs = np.hsplit(self.entries, [self.slots.shape[1]])
        among = np.broadcast_arrays(inputs[:, :, None], inputs[:, None, :])
        between = np.broadcast_arrays(outputs[:, :, None], inputs[:, None, :])
        rows, columns = (
            np.concatenate([part.ravel() for part in (among[k], between[k], between[1 - k], outputs)])
            for k in (0, 1)
        )
        return rows, columns

    def exactly(self, old: Sequence[Report], new: Mapping[int, Report]) -> tuple[Array, Array, Array]:
        """The changes, gradients and Hessians of a group of formulas, from their reports at two points."""
        changes, slopes, hessians = (
            np.empty(self.units.shape),
            np.empty_like(self.gradient),
            np.empty_like(self.hessian),
        )
        for place, number in enumerate(self.members.tolist()):
            before, after, model = old[number].values, new[number].values, new[number].model
            assert before is not None and after is not None and model is not None
            changes[place], slopes[place], hessians[place] = after - before, model.gradient, model.hessian
        units = self.units
        return changes / units, slopes / units[..., None], hessians / units[..., None, None]


@dataclass(frozen=True, slots=True)
class Prediction:
    """What the models say of one x̄."""

    point: Array
    steps: Array
    """By slot."""
    changes: Array
    """Of each block's cost."""
    slack: Array
    slopes: list[Array]
    """The gradients of each group's values."""
    hessians: list[Array]
    defined: bool
    """Whether every formula has a value here."""


class Models:
    def __init__(self, form: Form, wiring: Wiring) -> None:
        self._wiring = wiring
        self._form = form
        shapes: dict[tuple[int, int, bool], list[int]] = {}
        for number, block in enumerate(form.layout):
            shape = len(block.inputs), len(block.outputs), bool(wiring.simulated[number])
            shapes.setdefault(shape, []).append(number)
        self._groups = [_Group(form, wiring, members) for members in shapes.values()]
        self._place = {
            number: (group, place)
            for group in self._groups
            for place, number in enumerate(group.members.tolist())
        }
        self._cuts: dict[int, Array] = {}
        self._walls: dict[int, Array] = {}
        self._output_cuts: dict[int, Array] = {}
        self._expansions: dict[int, Callable[[Array], tuple[float, Array, Array]]] = {}
        self.floors = np.zeros(wiring.blocks)
        self.certified_radius = np.zeros(wiring.blocks)
        self.rounding = np.zeros(wiring.blocks)
        self.noise = np.zeros(wiring.blocks)
        self.row_noise = np.zeros(len(wiring.row_entry))
        self.row_slopes = np.ones(len(wiring.row_entry))
        """How far each row can move when every input of its block moves by one."""
        rows, columns = np.hstack([group.places() for group in self._groups])
        self._own_entries = len(rows)
        self.constraints = Constraints(form)
        rows, columns = np.append(rows, self.constraints.rows), np.append(columns, self.constraints.columns)
        self.pattern = Pattern(wiring.size, rows, columns)

    def update(self, reports: Mapping[int, Report]) -> None:
        for number, report in reports.items():
            model, (group, place) = report.model, self._place[number]
            assert model is not None
            group.gradient[place], group.hessian[place] = model.gradient, model.hessian
            self.floors[number], self.rounding[number] = report.floor, report.rounding
            self.certified_radius[number] = report.certified_radius
            self.noise[number] = 0.0 if report.noise is None else report.noise[0]
            if group.rows.shape[1]:
                units = group.units[place]
                group.gradient[place] /= units[:, None]
                group.hessian[place] /= units[:, None, None]
                self.row_slopes[group.rows[place]] = 2.0 * np.abs(group.gradient[place, 1:]).sum(axis=1)
                self.row_noise[group.rows[place]] = (
                    0.0 if report.noise is None else (report.noise / units)[1:]
                )
            self._expansions.pop(number, None)
            if model.expand is not None:
                self._expansions[number] = model.expand
            stores = self._cuts, self._walls, self._output_cuts
            for store, rows in zip(stores, (model.cuts, model.walls, model.output_cuts), strict=True):
                if rows is None:
                    store.pop(number, None)
                else:
                    store[number] = rows

    @property
    def are_quadratic(self) -> bool:
        """Whether the model of the merit is no more than that, cuts aside."""
        return not (self._wiring.has_outputs or self._form.formulas or self._expansions)

    def kink_slopes(self) -> Array:
        """For each block, the steepest of its cuts, or zero if it is smooth."""
        slopes = np.zeros(self._wiring.blocks)
        for number, cuts in self._cuts.items():
            slopes[number] = np.abs(cuts[:, 1:]).max()
        return slopes

    def predict(self, coupling: Coupling, point: Array) -> Prediction:
        """Each block's model g·s + ½ s·H·s at this x̄, with its cuts, and the slack that its outputs leave."""
        wiring = self._wiring
        steps = point[wiring.slot_entry] - coupling.blocks.points
        changes, slack, slopes = np.empty(wiring.blocks), np.zeros(len(wiring.row_entry)), []
        exact = reports_at(self._form, point)
        defined, hessians = all(report.values is not None for report in exact.values()), []
        for group in self._groups:
            if defined and not wiring.simulated[group.members[0]]:
                change, slope, hessian = group.exactly(coupling.blocks.reports, exact)
            else:
                step = steps[group.slots]
                gradient_change = np.einsum("bkij,bj->bki", group.hessian, step)
                change = np.einsum("bki,bi->bk", group.gradient + 0.5 * gradient_change, step)
                slope, hessian = group.gradient + gradient_change, group.hessian
                for place, number in enumerate(group.members.tolist() if self._expansions else ()):
                    if (expand := self._expansions.get(number)) and step[place].any():
                        hessian = hessian.copy() if hessian is group.hessian else hessian
                        change[place, 0], slope[place, 0], hessian[place, 0] = expand(step[place])
            changes[group.members] = change[:, 0]
            slopes.append(slope)
            hessians.append(hessian)
            if group.rows.size:
                asked = point[wiring.row_entry[group.rows]]
                slack[group.rows] = asked - coupling.blocks.exposed[group.rows] - change[:, 1:]
        for number, cuts in self._cuts.items():
            changes[number] += (cuts[:, 0] + cuts[:, 1:] @ steps[wiring.slots[number]]).max()
        return Prediction(point, steps, changes, slack, slopes, hessians, defined)

    def slot_gradient(self, prediction: Prediction, multipliers: Array) -> Array:
        """∇f − Σ μ ∇h by slot, for the multipliers μ of the outputs, without the cuts."""
        by_slot = np.empty(len(prediction.steps))
        for group, slopes in zip(self._groups, prediction.slopes, strict=True):
            by_slot[group.slots] = slopes[:, 0]
            if group.rows.size:
                by_slot[group.slots] -= np.einsum("bk,bki->bi", multipliers[group.rows], slopes[:, 1:])
        return by_slot

    def gradient(self, prediction: Prediction, multipliers: Array) -> Array:
        """The gradient of the model of Φ in x̄, without g and the cuts."""
        wiring = self._wiring
        gradient = summed(wiring.slot_entry, self.slot_gradient(prediction, multipliers), wiring.size)
        gradient[wiring.row_entry[wiring.row_is_output]] += multipliers[wiring.row_is_output]
        return gradient

    def curvatures(self, multipliers: Array, prediction: Prediction | None = None) -> list[Array]:
        """∇²f − Σ μ ∇²h by group. By default, at the blocks' own points."""
        hessians = [group.hessian for group in self._groups] if prediction is None else prediction.hessians
        return [
            hessian[:, 0] - np.einsum("bk,bkij->bij", multipliers[group.rows], hessian[:, 1:])
            if group.rows.size
            else hessian[:, 0]
            for group, hessian in zip(self._groups, hessians, strict=True)
        ]

    def hessian(self, prediction: Prediction, multipliers: Array, penalty: Array) -> Array:
        """The Hessian of the model of Φ in x̄: `curvatures`, plus β JᵀJ for the Jacobian J of the slack."""
        parts = []
        for group, slopes, part in zip(
            self._groups, prediction.slopes, self.curvatures(multipliers, prediction), strict=True
        ):
            weighted = slopes[:, 1:] * penalty[group.rows][..., None]
            among = part + slopes[:, 1:].transpose(0, 2, 1) @ weighted if group.rows.size else part
            parts += [among.ravel(), -weighted.ravel(), -weighted.ravel(), penalty[group.rows].ravel()]
        return self.pattern.assemble(np.concatenate([*parts, np.zeros(len(self.constraints.rows))]))

    def stiffening(self, active: Mask) -> Array:
        """Σ a·aᵀ over the active constraints a."""
        return self.pattern.assemble(np.append(np.zeros(self._own_entries), self.constraints.entries(active)))

    def slack_after(self, prediction: Prediction, point: Array) -> Array:
        """The slack at another x̄, to first order."""
        slack, move = prediction.slack.copy(), point - prediction.point
        for group, slopes in zip(self._groups, prediction.slopes, strict=True):
            local, size = move[group.entries], group.slots.shape[1]
            slack[group.rows] += local[:, size:] - np.einsum("bki,bi->bk", slopes[:, 1:], local[:, :size])
        return slack

    def concavity(self, prediction: Prediction, multipliers: Array) -> Array:
        """The shift that makes each block's own Hessian semidefinite."""
        shifts = np.zeros(self._wiring.blocks)
        for group, part in zip(self._groups, self.curvatures(multipliers, prediction), strict=True):
            if part.size:
                shifts[group.members] = np.maximum(-np.linalg.eigvalsh(part)[:, 0], 0.0)
        return shifts

    def curvature_along(self, steps: Array, multipliers: Array) -> Array:
        """sᵀHs for each block."""
        curvature_along = np.empty(self._wiring.blocks)
        for group, part in zip(self._groups, self.curvatures(multipliers), strict=True):
            curvature_along[group.members] = np.einsum(
                "bi,bij,bj->b", steps[group.slots], part, steps[group.slots]
            )
        return curvature_along

    def stiffness(self, multipliers: Array, penalty: Array) -> Array:
        """The largest curvature in each block's part of the merit, leaving out the penalty on its inputs."""
        stiffness = np.zeros(self._wiring.blocks)
        for group, part in zip(self._groups, self.curvatures(multipliers), strict=True):
            through_outputs = np.einsum("bk,bki->bi", penalty[group.rows], group.gradient[:, 1:] ** 2)
            stiffness[group.members] = (np.abs(part).max(axis=2, initial=0.0) + through_outputs).max(
                axis=1, initial=0.0
            )
        return stiffness

    def sizes(self) -> tuple[Array, Array]:
        """The largest entries of the gradient and of the Hessian of each block's cost."""
        slope, curvature = np.zeros((2, self._wiring.blocks))
        for group in self._groups:
            slope[group.members] = np.abs(group.gradient[:, 0]).max(axis=1, initial=0.0)
            curvature[group.members] = np.abs(group.hessian[:, 0]).max(axis=(1, 2), initial=0.0)
        return slope + self.kink_slopes(), curvature

    def max_slope(self, coupling: Coupling, radius: float) -> float:
        """The most that a part of the objective's slope can be within this radius. Never zero."""
        (slope, curvature), form = self.sizes(), self._form
        known = (
            np.abs(form.linear)
            + form.l1
            + form.ridge * (np.abs(coupling.consensus - form.ridge_centre) + radius)
        )
        return max(float((slope + radius * curvature).max()), float(known.max(initial=0.0))) or 1.0

    def curvature_sizes(self, multipliers: Array) -> Array:
        """The largest entry of each block's Hessian of the Lagrangian."""
        curvature_sizes = np.zeros(self._wiring.blocks)
        for group, part in zip(self._groups, self.curvatures(multipliers), strict=True):
            curvature_sizes[group.members] = np.abs(part).max(axis=(1, 2), initial=0.0)
        return curvature_sizes

    def output_changes(self, radii: Array) -> Array:
        """By row, how steep each output is within its block's radius."""
        changes = np.ones(len(self._wiring.row_entry))
        for group in self._groups:
            gradient_change = (
                np.abs(group.hessian[:, 1:]).max(axis=(2, 3), initial=0.0) * radii[group.members, None]
            )
            changes[group.rows] = np.maximum(np.linalg.norm(group.gradient[:, 1:], axis=2), gradient_change)
        return changes

    def _piecewise(self) -> list[tuple[int, int, Array]]:
        """The block, the set and the rows of all cuts and then all walls."""
        cuts = [(number, place, rows) for place, (number, rows) in enumerate(self._cuts.items())]
        return cuts + [(number, -1, rows) for number, rows in self._walls.items()]

    def pieces(self, prediction: Prediction, coupling: Coupling, radii: Array) -> Pieces | None:
        """The cuts and the walls, as functions of a further step from the predicted point."""
        parts, wiring = [self._of_costs_and_failures(prediction)], self._wiring
        for number, cuts in self._output_cuts.items():
            block, origin, rows = (
                self._form.layout[number],
                coupling.consensus.copy(),
                wiring.output_rows[number],
            )
            origin[block.inputs] = coupling.blocks.points[wiring.slots[number]]
            origin[block.outputs] = coupling.blocks.exposed[rows]
            reach = radii[number] / block.inputs.size**0.5
            walls = walls_of_pieces(self._form, origin, block.inputs, block.outputs, cuts, reach)
            parts.append(replace(walls, offset=walls.offset + walls.matrix @ (prediction.point - origin)))
        return joined(parts)

    def _of_costs_and_failures(self, prediction: Prediction) -> Pieces | None:
        wiring, offsets, slopes, columns, widths, sets = self._wiring, [], [], [], [], []
        for number, place, rows in self._piecewise():
            slots = wiring.slots[number]
            values = rows[:, 0] + rows[:, 1:] @ prediction.steps[slots]
            offsets.append(values - values.max() if place >= 0 else np.minimum(values, 0.0))
            slopes.append(rows[:, 1:].ravel())
            columns.append(np.tile(wiring.slot_entry[slots], len(rows)))
            widths += [rows.shape[1] - 1] * len(rows)
            sets += [place] * len(rows)
        if not sets:
            return None
        parts = (np.concatenate(slopes), np.concatenate(columns), np.cumsum([0, *widths]))
        return Pieces(csr_array(parts, (len(sets), wiring.size)), np.concatenate(offsets), np.array(sets))

    def _weighted(self, weights: Array) -> Iterator[tuple[int, int, Array, Array]]:
        """`_piecewise`, with the multipliers that a QP gave the rows."""
        first = 0
        for number, place, rows in self._piecewise() if len(weights) else ():
            yield number, place, rows, weights[first : (first := first + len(rows))]

    def subgradient(self, weights: Array) -> Array:
        """The part of the gradient that cuts and walls make up, by slot."""
        by_slot = np.zeros(len(self._wiring.slot_entry))
        for number, _, rows, own in self._weighted(weights):
            by_slot[self._wiring.slots[number]] += own @ rows[:, 1:]
        return by_slot

    def walled(self, weights: Array, threshold: float) -> Mask:
        """The blocks that have a wall whose multiplier is above this threshold."""
        walled = np.zeros(self._wiring.blocks, bool)
        for number, place, _, own in self._weighted(weights):
            walled[number] |= place < 0 and own.max() > threshold
        return walled
