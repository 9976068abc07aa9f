"""All blocks' slopes and curvatures at the answer, as the calls so far show them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from asyncdfo._audit import cuts, slopes
from asyncdfo._audit.calls import BlockCalls, Probing, run
from asyncdfo._audit.regression import Derivatives, derivatives
from asyncdfo._audit.slopes import Differences
from asyncdfo._base.types import Array

_CUT_ATTEMPTS = 3
_MAX_SLOPE_GAP = 0.1


class Measurements:
    def __init__(
        self,
        blocks: Sequence[BlockCalls],
        lengths: Array,
        steps: Sequence[Array],
        random: np.random.Generator,
    ) -> None:
        """`steps` has the difference steps of each block."""
        self.blocks, self._lengths, self.random = blocks, lengths, random
        kinked = [block for block in blocks if block.has_kinks and block.continuous.size]
        self.cuts = {block.number: cuts.Cuts(block, lengths) for block in kinked}
        self.differences = {
            block.number: Differences(block, block.here, own)
            for block, own in zip(blocks, steps, strict=True)
            if block.number not in self.cuts or block.block.brief.outputs
        }

    def take(self, *, may_borrow: bool) -> Probing[list[int]]:
        """Returns the blocks whose failures have left slopes unknown."""
        for each in self.differences.values():
            if may_borrow and not (
                each.block.is_fit or each.block.has_kinks or np.any(each.block.measured_noise)
            ):
                each.borrow()
        yield from slopes.measure(list(self.differences.values()))
        rough_fits = [each for each in self.differences.values() if each.block.is_rough and each.block.is_fit]
        yield from slopes.measure_through_roughness(rough_fits, self._lengths)
        for _ in range(_CUT_ATTEMPTS):
            empty = [(each, each.block.here.x) for each in self.cuts.values() if each.is_empty]
            yield from cuts.measure(empty, self._lengths, self.random)
        failing = [number for number, each in self.differences.items() if not each.is_complete]
        return failing + [number for number, each in self.cuts.items() if each.is_empty]

    def longest_step(self) -> float:
        """Of the differences, in lengths."""
        shares = (each.steps / self._lengths[each.block.entries] for each in self.differences.values())
        return max((float(own.max(initial=0.0)) for own in shares), default=0.0)

    def add_cuts(self, x: Array) -> Probing[None]:
        wanted = [(each, x[each.block.entries]) for each in self.cuts.values()]
        yield from cuts.measure(wanted, self._lengths, self.random)

    def slope_changes(self, x: Array, at_answer: Sequence[Derivatives]) -> Probing[list[Array] | None]:
        """For each block, how the slopes at x differ from those at the answer. None if a call fails."""
        bases = yield from run([(block, x[block.entries]) for block in self.blocks])
        there = [
            Differences(b, base, self.differences[b.number].steps.copy())
            for b, base in zip(self.blocks, bases, strict=True)
            if base
        ]
        yield from slopes.measure(there)
        if len(there) < len(bases) or not all(each.is_complete for each in there):
            return None
        changes = []
        for each, known in zip(there, at_answer, strict=False):
            axes, own = each.block.continuous, self._lengths[each.block.entries]
            steps = np.array([each.offset(axis) for axis in axes.tolist()]) / own[axes]
            bias = 0.5 * steps * known.hessians.diagonal(axis1=1, axis2=2)
            changes.append(each.slopes(own) - bias - known.gradients)
        return changes

    def derivatives(self) -> list[Derivatives]:
        return [self._fitted(block) for block in self.blocks]

    def _fitted(self, block: BlockCalls) -> Derivatives:
        count, size, noise = block.here.values.size, block.continuous.size, block.noise(block.here)
        if block.number in self.differences:
            found = derivatives(self.differences[block.number], self._lengths)
        else:
            hessians = np.zeros((count, size, size))
            found = Derivatives(np.zeros((count, size)), hessians, hessians.copy(), noise)
        if block.number in self.cuts:
            for of_values in (found.gradients, found.hessians, found.covariances):
                of_values[0] = 0.0
            own = self.cuts[block.number]
            found = replace(found, cuts=own.rows(), known_hessian=None)
            if count > 1:
                found = _with_planes(found, own.of_outputs())
        arithmetic = 1e-13 * max(abs(block.here.values[0]), np.abs(found.gradients[0]).max(initial=0.0))
        return replace(found, reported_noise=float(noise[0]) if noise[0] > arithmetic else 0.0)


def _with_planes(found: Derivatives, planes: Array) -> Derivatives:
    """Differences that cross a kink give the slopes of no piece. Such an output takes its nearest plane's."""
    nearest = planes[planes[:, :, 0].argmin(axis=0), np.arange(planes.shape[1]), 1:]
    is_kinked = np.append(
        False,
        np.linalg.norm(found.gradients[1:] - nearest, axis=1)
        > _MAX_SLOPE_GAP * np.linalg.norm(nearest, axis=1),
    )
    found.gradients[is_kinked], found.hessians[is_kinked] = nearest[is_kinked[1:]], 0.0
    found.covariances[is_kinked] = 0.0
    return replace(found, output_cuts=planes)
