"""Which gains matter. They are in the objective's units, or shares of the misses where limits are missed."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from asyncdfo._audit import settings
from asyncdfo._audit.calls import BlockCalls
from asyncdfo._audit.program import LocalProblem
from asyncdfo._base.types import EPSILON


@dataclass(frozen=True)
class Gains:
    problem: LocalProblem
    blocks: Sequence[BlockCalls]
    gained: float
    """How much the objective has changed since the start."""
    leniency: float
    """Multiplies the gain that may be left. The accuracy that is reported grows with it."""
    kinked: Collection[int] = ()
    """The blocks in which an earlier audit has found a kink that the user has not declared."""
    allowance: float = 1.0
    """Multiplies it near an objective of zero. The accuracy grows only by what is really found."""

    @cached_property
    def _spread(self) -> float:
        """How the cost varies among the calls: its upper quartile above the answer's."""
        return sum(
            float(np.quantile([abs(each.values[0] - block.here.values[0]) for each in block.samples], 0.75))
            for block in self.blocks
        )

    def span(self) -> float:
        """What the run has gained, unless it began at its answer."""
        if self.gained > 1e-6 * (self._spread or abs(self.problem.objective)):
            return self.gained
        return self._spread or self.problem.curvature() * settings.LONG_STEP**2

    def size(self) -> float:
        """Of the objective, or of what the run has gained if that is more."""
        return max(abs(self.problem.objective), self.span())

    def tolerable(self) -> float:
        """The gain that may be left, noise aside."""
        return self._tolerable(self.leniency, self.allowance)

    def _tolerable(self, leniency: float, allowance: float) -> float:
        problem, options = self.problem, self.problem.statement.options
        if not problem.is_feasible:
            return settings.MIN_VIOLATION_GAIN
        if options.accuracy is not None:
            return options.accuracy / (2.5 * settings.ACCURACY_MARGIN)
        tolerance = options.tolerance or settings.DEFAULT_TOLERANCE
        curvature, span, size = problem.curvature(), self.span(), abs(problem.objective)
        clipped = min(max(tolerance, settings.MIN_TOLERANCE), settings.MAX_TOLERANCE)
        relative = settings.RELATIVE_GAIN_FACTOR * clipped**2 * min(size, span + curvature)
        fallen = min(span, max(curvature, self._spread) or span)
        near_zero = min(
            allowance * settings.ABSOLUTE_GAIN_FACTOR * tolerance**2 * fallen,
            settings.MAX_ABSOLUTE_GAIN_SHARE * max(size, 1.0),
        )
        coarse = tolerance**2 * curvature * (tolerance > settings.MAX_TOLERANCE)
        at_kinks = settings.KINK_GAIN_FACTOR * tolerance * problem.kink_slope()
        return leniency * max(relative, near_zero, coarse, at_kinks, settings.MIN_GAIN)

    def refuting(self) -> float:
        """A larger gain refutes the answer.

        Leniency is for promises that no try has kept, and for the small gains that a deck's rounding feigns.
        """
        leniency = self.leniency if any(block.rounding.any() for block in self.blocks) else 1.0
        tolerable, noise = self._tolerable(leniency, self.allowance), self.problem.noise()
        return max(tolerable, settings.MIN_GAIN_DEVIATIONS * noise) + self.problem.leeway_cost(tolerable)

    def worth_calls(self) -> float:
        """A smaller promise gets one try, and then goes into the accuracy."""
        problem = self.problem
        in_noise = min(
            settings.MIN_PURSUED_DEVIATIONS * problem.noise(),
            settings.MAX_UNPURSUED_SHARE * abs(problem.objective),
        )
        is_asked = problem.statement.options.accuracy is not None
        return max(self.refuting(), in_noise * (problem.is_feasible and not is_asked))

    def most_hidden(self) -> float:
        """An answer that no try has refuted stands if no larger gain is left open."""
        is_asked = self.problem.is_feasible and self.problem.statement.options.accuracy is not None
        return max(
            (2.0 if is_asked else settings.MAX_OPEN_GAIN_RATIO) * self.tolerable(),
            self.refuting(),
            settings.MAX_HIDDEN_DEVIATIONS * self.problem.noise(),
        )

    def accuracy(self, left_open: float) -> float:
        tolerable, noise = self._tolerable(self.leniency, 1.0), self.problem.noise()
        is_noisy = settings.MAX_HIDDEN_DEVIATIONS * noise > tolerable
        margin = settings.NOISY_ACCURACY_MARGIN if is_noisy else settings.ACCURACY_MARGIN
        # Where searches have stopped short before, tries that end at the tolerable gain prove no less.
        left_open = max(left_open, tolerable * (self.leniency > 1.0))
        in_noise = settings.ACCURACY_DEVIATIONS * (noise + EPSILON * min(self.span(), 1.0))
        return margin * left_open + in_noise + self.problem.leeway_cost(tolerable) + self._beside_kinks()

    def _beside_kinks(self) -> float:
        """Differences step over a kink that lies nearer than they are long, and over the gain up to it."""
        problem = self.problem
        pairs = ((problem.weights()[n], problem.derivatives[n].gradients) for n in self.kinked)
        slope = sum(float(np.abs(weights @ gradients).max(initial=0.0)) for weights, gradients in pairs)
        return settings.KINK_GAIN_FACTOR * settings.DEFAULT_TOLERANCE * slope

    def accuracy_by_agreement(self, rival: float) -> float | None:
        """Slopes prove nothing at a kink. But two paths that are stuck on a ridge hardly end at one value."""
        most = settings.MAX_DISAGREEMENT * min(abs(self.problem.objective), self.span())
        if not (self.problem.is_feasible and rival <= most):
            return None
        accuracy = settings.ACCURACY_MARGIN * max(rival, 0.1 * most) + self.accuracy(0.0)
        return None if self.says_nothing(accuracy) else accuracy

    def says_nothing(self, accuracy: float) -> bool:
        """Whether an accuracy is not small beside the objective, nor beside what the run has gained."""
        largest = settings.MAX_ACCURACY_SHARE * self.size()
        if any(block.is_rough for block in self.blocks):
            # A run that reuses another begins at an answer, and has that one's gain to show.
            is_reused = any(each.is_inherited for block in self.blocks for each in block.samples)
            gained = max(self.gained, self._spread * is_reused)
            largest = min(largest, settings.MAX_ROUGH_ACCURACY_SHARE * gained)
        asked = self.problem.statement.options.accuracy or 0.0
        return self.problem.is_feasible and accuracy > max(largest, asked, 1e10 * settings.MIN_GAIN)
