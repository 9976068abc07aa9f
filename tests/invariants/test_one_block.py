"""One block on its way to the gate. In a whole run, joint steps do that work and would hide a fault."""

from itertools import pairwise

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from asyncdfo import Options
from asyncdfo._dfo.block import BlockSearch
from asyncdfo._messages import Answer, Brief, SolveSubproblem, Start
from asyncdfo.testing import cases
from asyncdfo.testing._truth import POISE

TOLERANCES = (1e-2, 1e-4, 1e-6)
PRESETS = st.sampled_from(["default", "published"])
SMOOTH = st.sampled_from(["oscillating", "ill-conditioned", None]).flatmap(
    lambda hardship: cases(hardship=hardship, constraints=False, max_blocks=1)
)


class Lone:
    """The one block of a case, in its units, with a penalty that draws it to the solution."""

    def __init__(self, case, preset):
        assume((case.lower < case.upper).all())
        (self.term,) = case.terms
        self.units = case.units[self.term.index]
        start, self.lower, self.upper, self.target = (
            each[self.term.index] / self.units for each in (case.x0, case.lower, case.upper, case.solution)
        )
        self.penalty = 0.1 * self.term.cost.level
        options = Options(preset=preset, max_evals=2000)
        self.search = BlockSearch(Brief(0, self.lower, self.upper, (), self.term.smooth, {}, options))
        self.centres = []
        self.obey(Start(start, 0.1977, np.ones(start.size)))

    def obey(self, order):
        asking, answers = self.search.obey(order), None
        try:
            while True:
                answers = {
                    each.id: Answer(each.point, {"cost": self.term.cost(each.point * self.units)})
                    for each in asking.send(answers)
                }
                if isinstance(order, SolveSubproblem):
                    self.centres.append(self.search._search.centre.point)
        except StopIteration as ended:
            self.centres.append(ended.value.point)
            return ended.value

    def reach(self, tolerance, descend=True):
        size = self.target.size
        return self.obey(
            SolveSubproblem(np.arange(size), self.target, np.full(size, self.penalty), tolerance, descend)
        )

    def height(self, u):
        return self.term.cost(u * self.units) + self.penalty / 2 * ((u - self.target) ** 2).sum()

    def gradient(self, u):
        return self.term.cost.gradient(u * self.units) * self.units + self.penalty * (u - self.target)


@settings(max_examples=30)
@given(SMOOTH | cases(smooth=False, constraints=False, max_blocks=1), PRESETS)
def test_a_block_never_moves_uphill(case, preset):
    block = Lone(case, preset)
    block.reach(1e-3)
    for before, after in pairwise(map(block.height, block.centres)):
        assert after <= before + 1e-12 * (abs(before) + block.penalty), "The block moved uphill."


@settings(max_examples=30)
@given(SMOOTH, PRESETS)
def test_a_smooth_block_reaches_the_gate_with_a_small_gradient(case, preset):
    block = Lone(case, preset)
    bend = POISE * block.units.size**0.5 * block.term.cost.lipschitz(block.units)
    for tolerance in TOLERANCES:
        # The default schedule's orders let a block pass at once, and allow it only a few calls each.
        report = block.reach(tolerance, descend=preset == "published")
        if report.reason == "misfit":
            report = block.reach(tolerance)
        assert report.reason == "reached" and report.radius <= tolerance
        gradient, point = block.gradient(report.point), report.point
        room = np.where(gradient > 0, point - block.lower, block.upper - point)
        projected = np.minimum(np.abs(gradient), (block.penalty + bend) * room).max()
        assert projected <= (block.penalty + 2 * bend) * report.radius, "The gradient is large at the gate."


@settings(max_examples=15)
@given(cases(smooth=False, convex=True, constraints=False, max_blocks=1))
def test_a_kinked_block_reaches_the_gate_near_its_least_value(case):
    block = Lone(case, "default")
    slope = np.abs(block.term.cost.normal * block.units).sum() + np.abs(block.gradient(block.target)).sum()
    for tolerance in TOLERANCES[:2]:
        report = block.reach(tolerance)
        above = block.height(report.point) - block.height(block.target)
        assert above <= 10 * slope * report.radius, "The value is high at the gate."
