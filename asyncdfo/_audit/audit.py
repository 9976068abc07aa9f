"""Tries to refute an answer. docs/method.md has the pseudocode.

It is given the statement, the point, the raw calls, and a first guess of each variable's length. Guesses only
choose where it looks. What it concludes rests on values that the simulators gave.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from asyncdfo._audit import cuts, integers, lengths, margins, settings, slopes
from asyncdfo._audit.calls import BlockCalls, Probing, Sample, run
from asyncdfo._audit.program import LocalProblem, Step
from asyncdfo._audit.regression import Derivatives, derivatives
from asyncdfo._audit.slopes import Differences
from asyncdfo._base.types import Array, Mask
from asyncdfo._statement.compile import Compiled, compile_problem
from asyncdfo._statement.compiled import Chart

Outcome: TypeAlias = Literal["stands", "refuted", "unclear", "kinked", "failures", "too noisy"]
"""Whether the answer stands, or a better point is known. The others say why neither could be shown."""


@dataclass(frozen=True)
class Findings:
    outcome: Outcome
    lengths: Array
    no_effect: Mask
    problem: LocalProblem | None = None
    """With the limits that the point misses, their prices, and the statement that those belong to."""
    derivatives: Sequence[Derivatives] = ()
    better: Array | None = None
    accuracy: float = math.nan
    blocks: Sequence[int] = ()
    """Those that have kinks or fail. If the answer stands, those whose noise limits its accuracy."""


class _Refuted(Exception):
    def __init__(self, better: Array) -> None:
        self.better = better


class _Try(NamedTuple):
    gain: float
    """Minus infinity if a call has failed."""
    x: Array


class Audit:
    def __init__(
        self,
        compiled: Compiled,
        x: Array,
        blocks: Sequence[BlockCalls],
        guessed_lengths: Array,
        gained: float,
        leniency: float = 1.0,
    ) -> None:
        """`gained` is how much the objective has changed since the start.

        `leniency` multiplies the gain that may be left. The accuracy that is reported grows with it.
        """
        self._leniency = leniency
        self._compiled, self._x, self._blocks, self._gained = compiled, x, blocks, gained
        self._lengths, self._no_effect = guessed_lengths, np.zeros(x.size, bool)
        self._tolerance = compiled.options.tolerance or 1e-5
        self._random = np.random.default_rng([compiled.options.seed, sum(len(b.samples) for b in blocks)])
        self._linear = compiled
        log_outputs = {each.number: each.block.brief.log_outputs for each in blocks}
        if compiled.log.any() or compiled.table.grids or any(log_outputs.values()):
            held = np.isin(np.arange(x.size), list(compiled.table.grids))
            chart = Chart(guessed_lengths, np.zeros(x.size, bool), log_outputs)
            options = replace(compiled.options, search="local")
            self._linear = compile_problem(compiled.problem, options, x, held, chart)
        self._differences: dict[int, Differences] = {}
        self._cuts: dict[int, cuts.Cuts] = {}
        self._problem: LocalProblem | None = None
        self._derivatives: list[Derivatives] = []
        self._failing: set[int] = set()
        self._seen_gain = 0.0
        self._shortened: Array | None = None
        self._optimism = settings.MIN_CURVATURE_SHARE

    def run(self, maybe_noisy: Collection[int] = ()) -> Probing[Findings]:
        """The noise of the blocks in `maybe_noisy` is measured first, and that of others only if need be."""
        try:
            yield from slopes.measure_noise([self._blocks[n] for n in maybe_noisy], self._lengths)
            room = margins.of_values(self._linear, self._x, self._blocks)
            self._lengths, self._no_effect = yield from lengths.at_answer(self._blocks, self._lengths, room)
            findings = yield from self._examine(self._difference_steps())
            for _ in range(settings.MAX_LENGTH_CHANGES):
                if findings.outcome != "stands" or not self._lengthen_towards_limits():
                    break
                findings = yield from self._examine(self._difference_steps())
            others = [block for block in self._blocks if block.number not in maybe_noisy]
            if findings.outcome == "unclear" and (yield from slopes.measure_noise(others, self._lengths)):
                findings = yield from self._examine(self._difference_steps())
            if findings.outcome == "unclear":
                findings = yield from self._look_closer()
            if findings.outcome == "stands" and self.problem.is_feasible and self._compiled.table.grids:
                better = yield from integers.better_value(
                    self._compiled, self._x, self._blocks, self._threshold()
                )
                if better is not None:
                    raise _Refuted(better)
            return findings
        except _Refuted as refuted:
            return self._findings("refuted", better=refuted.better)

    @property
    def problem(self) -> LocalProblem:
        assert self._problem is not None
        return self._problem

    def _findings(
        self,
        outcome: Outcome,
        better: Array | None = None,
        accuracy: float = math.nan,
        blocks: Sequence[int] = (),
    ) -> Findings:
        return Findings(
            outcome,
            self._lengths if self._shortened is None else self._shortened,
            self._no_effect,
            self._problem,
            self._derivatives,
            better,
            accuracy,
            blocks,
        )

    # --- Measuring ---

    def _difference_steps(self) -> list[Array]:
        return [
            slopes.difference_step(block, self._lengths, self._tolerance) * self._lengths[block.entries]
            for block in self._blocks
        ]

    def _examine(self, steps: Sequence[Array]) -> Probing[Findings]:
        """Measure the slopes over these steps, and try what they promise."""
        kinked = [block for block in self._blocks if block.has_kinks and block.continuous.size]
        self._cuts = {block.number: cuts.Cuts(block, self._lengths) for block in kinked}
        self._differences = {
            block.number: Differences(block, block.here, own)
            for block, own in zip(self._blocks, steps, strict=True)
            if block.number not in self._cuts or block.block.brief.outputs
        }
        yield from slopes.measure(list(self._differences.values()))
        for _ in range(3):
            empty = [(each, each.block.here.x) for each in self._cuts.values() if each.is_empty]
            yield from cuts.measure(empty, self._lengths, self._random)
        failing = [n for n, each in self._differences.items() if not each.is_complete]
        if failing := failing + [n for n, each in self._cuts.items() if each.is_empty]:
            return self._findings("failures", blocks=failing)
        self._derivatives = [self._fitted(block) for block in self._blocks]
        self._problem = LocalProblem(self._linear, self._x, self._lengths, self._blocks, self._derivatives)
        self._weigh()
        if self.problem.refuse_dear_misses(settings.MAX_OPEN_GAIN_RATIO * self._tolerable()):
            self._weigh()
        self._compare_earlier_calls()
        return self._verdict((yield from self._open_gain()))

    def _lengthen_towards_limits(self) -> bool:
        """Where limits are missed, lengthen the variables that lower the misses steadily, but too little."""
        problem = self.problem
        if problem.is_feasible or (step := self._solve()) is None:
            return False
        # Where no curvature is proved, the floor alone has kept the step short.
        slopes = self._floor() * np.abs(step.point[:-1] - problem.base)[: problem.count]
        least = np.maximum(problem.curvatures()[: problem.count], max(problem.noise(), 1e-15))
        is_steady = slopes > np.maximum(10.0 * least, 0.01 * slopes.max(initial=0.0))
        factor = np.clip(100.0 * self._tolerable() / slopes[is_steady], settings.LENGTH_FACTOR, 1e4)
        entries, self._lengths = self._linear.free[is_steady], self._lengths.copy()
        widths = (self._linear.upper - self._linear.lower)[entries]
        self._lengths[entries] = np.minimum(factor * self._lengths[entries], 2.0 * widths)
        return bool(entries.size)

    def _fitted(self, block: BlockCalls) -> Derivatives:
        count, size = block.here.values.size, block.continuous.size
        found = Derivatives(
            np.zeros((count, size)),
            np.zeros((count, size, size)),
            np.zeros((count, size, size)),
            block.noise(block.here),
        )
        if block.number in self._differences:
            found = derivatives(self._differences[block.number], self._lengths)
        if block.number in self._cuts:
            for of_values in (found.gradients, found.hessians, found.covariances):
                of_values[0] = 0.0
            found = replace(found, cuts=self._cuts[block.number].rows(), known_hessian=None)
        noise = float(block.noise(block.here)[0])
        return replace(
            found,
            reported_noise=noise
            * (noise > 1e-13 * max(abs(block.here.values[0]), np.abs(found.gradients[0]).max(initial=0.0))),
        )

    def _refit(self) -> None:
        self._derivatives = [self._fitted(block) for block in self._blocks]
        self.problem.update(self._derivatives)

    def _weigh(self) -> None:
        """The prices weigh the curvatures, which decide the step, which gives the prices."""
        problem = self.problem
        slopes = [np.abs(each.gradients[0]).max(initial=0.0) for each in self._derivatives]
        slope = max(*slopes, float(np.abs(problem.stated.linear).max(initial=0.0)), self._threshold())
        for floor in (slope if problem.is_feasible else 1.0, None) if len(problem.prices) else ():
            step = self._solve() if floor is None else problem.solve(floor, floor)
            problem.set_prices(problem.prices if step is None else step.prices)

    def _solve(
        self,
        *,
        push: Array | None = None,
        softness: float = 1.0,
        reach: float = 1.0,
        link_errors: Array | float = 0.0,
    ) -> Step | None:
        return self.problem.solve(
            self._floor(),
            self._tolerable() * 1e-2,
            push=push,
            softness=softness,
            reach=reach,
            link_errors=link_errors,
        )

    def _floor(self) -> float:
        return max(self._optimism * self.problem.curvature(), self._tolerable())

    # --- What counts as a gain ---

    def _spread(self) -> float:
        """How the cost varies among the calls: its upper quartile above the answer's."""
        return sum(
            float(np.quantile([abs(each.values[0] - block.here.values[0]) for each in block.samples], 0.75))
            for block in self._blocks
        )

    def _span(self) -> float:
        """What the run has gained, unless it began at its answer."""
        spread = self._spread() or self.problem.curvature() * settings.LONG_STEP**2
        return self._gained if self._gained > 1e-6 * spread else spread

    def _tolerable(self) -> float:
        """The gain that may be left, noise aside."""
        problem, tolerance, asked = self.problem, self._tolerance, self._compiled.options.accuracy
        if not problem.is_feasible:
            return settings.MIN_VIOLATION_GAIN
        if asked is not None:
            return asked / (2.0 * settings.ACCURACY_MARGIN)
        curvature, span = problem.curvature(), self._span()
        size = min(abs(problem.objective), span + curvature)
        relative = (
            settings.RELATIVE_GAIN_FACTOR
            * min(max(tolerance, settings.MIN_TOLERANCE), settings.MAX_TOLERANCE) ** 2
        )
        absolute = (
            settings.ABSOLUTE_GAIN_FACTOR * tolerance**2 * min(span, max(curvature, self._spread()) or span)
        )
        absolute = min(absolute, settings.MAX_ABSOLUTE_GAIN_SHARE * max(abs(problem.objective), 1.0))
        if tolerance > settings.MAX_TOLERANCE:
            absolute = max(absolute, tolerance**2 * curvature)
        at_kinks = settings.KINK_GAIN_FACTOR * tolerance * problem.kink_slope()
        return self._leniency * max(relative * size, absolute, at_kinks, 1e-100)

    def _threshold(self) -> float:
        """A larger gain refutes the answer."""
        problem = self.problem
        return max(self._tolerable(), settings.MIN_GAIN_DEVIATIONS * problem.noise()) + problem.leeway_cost(
            self._tolerable()
        )

    def _most_hidden(self) -> float:
        return max(
            settings.MAX_OPEN_GAIN_RATIO * self._tolerable(),
            self._threshold(),
            settings.MAX_HIDDEN_DEVIATIONS * self.problem.noise(),
        )

    # --- Refuting ---

    def _compare_earlier_calls(self) -> None:
        """A block's call is a whole point if it differs from the answer only in the block's private inputs.

        The calls of earlier runs are left out, since the user may have chosen another valley on purpose.
        """
        problem, blocks = self.problem, self._blocks
        takers = np.bincount(np.concatenate([block.entries for block in blocks]), minlength=self._x.size)
        takers[list(self._compiled.table.grids)] += 1
        found = []
        for block in blocks if problem.is_feasible else ():
            shared = takers[block.entries] > 1
            for sample in block.samples:
                is_whole = not (sample.x != block.here.x)[shared].any()
                if is_whole and not (sample is block.here or sample.is_inherited):
                    found.append((sample.values[0] - block.here.values[0], block, sample))
        found = sorted(found, key=lambda each: each[0])[
            : settings.MAX_EARLIER_ENTRIES // (problem.base.size + len(blocks))
        ]
        if not found:
            return
        xs, values = (
            np.tile(self._x, (len(found), 1)),
            [np.tile(b.here.values, (len(found), 1)) for b in blocks],
        )
        for row, (_, block, sample) in enumerate(found):
            xs[row, block.entries], values[block.number][row] = sample.x, sample.values
        points, objectives = problem.evaluate(
            xs[:, self._linear.free] / problem.stated.scale[: problem.count], values
        )
        gains = np.where(
            problem.excess(points) > 0,
            0.0,
            problem.objective - objectives - 2.0 * problem.cost_of_misses(points),
        )
        if gains.max() > self._threshold():
            raise _Refuted(xs[gains.argmax()])
        self._seen_gain = max(self._seen_gain, float(gains.max()))

    def _run(self, point: Array) -> Probing[tuple[Array, Array, float] | None]:
        """x, the true x̄ and the objective at this x̄. None if a call fails."""
        problem = self.problem
        x = problem.x(point)
        moving = [block for block in self._blocks if (x[block.entries] != self._x[block.entries]).any()]
        samples: list[Sample] = [block.here for block in self._blocks]
        for block, sample in zip(moving, (yield from run([(b, x[b.entries]) for b in moving])), strict=True):
            if sample is None:
                self._failing.add(block.number)
                return None
            samples[block.number] = sample
        points, objectives = problem.evaluate(point[None], [sample.values[None] for sample in samples])
        return (x, points[0], float(objectives[0])) if np.isfinite(objectives[0]) else None

    def _try(self, step: Step, **how: Array | float) -> Probing[_Try]:
        """The true gain of a step. One that matters is corrected back to the limits, and then refutes."""
        problem, first_excess, first = self.problem, np.inf, None
        for _ in range(settings.MAX_CORRECTIONS + 1):
            if (found := (yield from self._run(step.point))) is None:
                return first or _Try(-np.inf, problem.x(step.point))
            x, point, objective = found
            gain = problem.true_gain(step, point, objective)
            first = first or _Try(gain, x)
            if gain <= self._threshold():
                self._seen_gain = max(self._seen_gain, gain)
                return first._replace(gain=min(first.gain, self._threshold()))
            excess = (
                float(problem.excess(point[None], 1.0 - 0.5 * gain)[0])
                if not problem.is_feasible
                else float(problem.excess(point[None])[0])
            )
            if not excess or excess <= 0.01 * first_excess < np.inf:
                raise _Refuted(x)
            first_excess = excess if np.isinf(first_excess) else first_excess
            corrected = self._solve(link_errors=problem.link_errors(point), **how)  # type: ignore[arg-type]
            if corrected is None or excess > first_excess:
                break
            step = corrected
        return _Try(-np.inf, x)

    def _open_gain(self) -> Probing[float]:
        """The most that the measurements leave open, after tries along the best and the flattest direction.

        It is infinite if a try contradicts the slopes.
        """
        problem, reach = self.problem, 1.0
        most_tries = settings.MAX_TRIES + 2 * max(block.continuous.size for block in self._blocks)
        for turn in range(most_tries):
            if (best := self._solve()) is None:
                return np.inf
            problem.set_prices(best.prices)
            enough = self._threshold() if turn < settings.MAX_TRIES else self._most_hidden()
            if best.gain <= enough and (turn or self._cuts):
                break
            if best.gain <= settings.MIN_TRIED_GAIN_SHARE * self._tolerable():
                self._seen_gain = max(
                    self._seen_gain, best.gain / settings.MIN_TRIED_GAIN_SHARE / settings.ACCURACY_MARGIN
                )
                break
            # A step that promises little is stretched, so that its try shows the curvature.
            softness = (
                1.0 if best.gain > enough else max(settings.MIN_TRY_DISTANCE / (best.length + 1e-300), 1.0)
            )
            how = {"reach": reach, "softness": min(softness, 1e12)}
            step = self._solve(**how) or best  # type: ignore[arg-type]
            if best.gain <= enough and step.length <= 1e-3 * settings.MIN_TRY_DISTANCE:
                break  # the limits hold the point
            tried = yield from self._try(step, **how)
            if np.isinf(tried.gain):
                reach = 0.3 * step.length
            elif self._cuts:
                wanted = [(each, tried.x[each.block.entries]) for each in self._cuts.values()]
                yield from cuts.measure(wanted, self._lengths, self._random)
                self._refit()
            elif (yield from self._contradicts(step, tried.gain)):
                return np.inf
            else:
                self._refit()
                problem.add_curvature(step, tried.gain, self._floor())
                if tried.gain < -10.0 * step.slope_gain:
                    reach = min(reach, max(0.3 * step.length, settings.MIN_TRY_DISTANCE))
        yield from self._try_flattest()
        draws = [self._solve(push=problem.slope_errors(self._random)) for _ in range(settings.SLOPE_DRAWS)]
        gains = [np.inf if step is None else step.gain for step in (self._solve(), *draws)]
        return max(gains[0], float(np.mean(gains[1:])), 0.0)

    def _contradicts(self, step: Step, gain: float) -> Probing[bool]:
        """Whether the parabola through a try promises much, and a try at its lowest point then loses."""
        if step.slope_gain <= max(gain, 0.0):
            return False
        share = min(0.5 * step.slope_gain / (step.slope_gain - gain), 1.0)
        if (best := 0.5 * share * step.slope_gain) <= self._threshold() or share > 0.8:
            self._seen_gain = max(self._seen_gain, min(best, self._threshold()))
            return False
        base = np.append(self.problem.base, 1.0)
        shorter = replace(step, point=base + share * (step.point - base), slope_gain=share * step.slope_gain)
        tried = yield from self._try(shorter, reach=share * step.length)
        noise = settings.MAX_HIDDEN_DEVIATIONS * self.problem.noise()
        return -np.inf < tried.gain < -0.5 * best and best > noise

    def _try_flattest(self) -> Probing[None]:
        """A random push moves the program's step furthest where the calls have proved the least curvature."""
        push = settings.FLAT_TRY_DISTANCE * self._floor() * self.problem.inward(self._random)
        step = self._solve(push=push, reach=settings.FLAT_TRY_DISTANCE)
        if step is not None and step.length > 0.2 * settings.FLAT_TRY_DISTANCE:
            step = replace(
                step, slope_gain=step.slope_gain - float(push @ (step.point[:-1] - self.problem.base))
            )
            yield from self._try(step, push=push, reach=settings.FLAT_TRY_DISTANCE)
            self._refit()

    def _look_closer(self) -> Probing[Findings]:
        """The slopes have promised what no try gave. The differences were too long, or there is a kink."""
        all_differences = [each for each in self._differences.values() if each.block.number not in self._cuts]
        weights = [self.problem.weights()[each.block.number] for each in all_differences]
        curvatures = yield from slopes.measure_curvatures(all_differences)
        steps, level = self._difference_steps(), max(1e-2 * self._tolerable(), 30.0 * self.problem.noise())
        sharpest, shortened = [], self._lengths.copy()
        for each, own, found in zip(all_differences, weights, curvatures, strict=True):
            bends = 0.5 * np.abs(found @ own) * each.steps**2
            shrink = np.sqrt(np.maximum(bends / level, 1.0))
            steps[each.block.number] = np.maximum(each.steps / shrink, 1e-13 * np.abs(each.block.here.x))
            entries = each.block.entries
            shortened[entries] = np.minimum(shortened[entries], self._lengths[entries] / shrink)
            if shrink.max(initial=0.0) > 1.0:
                only = Differences(each.block, each.base, each.steps)
                only.forward = {(axis := int(bends.argmax())): each.forward[axis]}
                sharpest.append((only, own, float(found[axis] @ own), axis))
        longer = yield from slopes.measure_curvatures(
            [each[0] for each in sharpest], settings.KINK_TEST_LENGTH_RATIO
        )
        kinked = [
            only.block.number
            for (only, own, curvature, axis), found in zip(sharpest, longer, strict=True)
            if found[axis] @ own / curvature < settings.MIN_LONG_CURVATURE_SHARE
        ]
        if kinked:
            return self._findings("kinked", blocks=kinked)
        self._optimism *= settings.MIN_CURVATURE_SHARE
        self._shortened = shortened
        return (yield from self._examine(steps))

    # --- The verdict ---

    def _verdict(self, open_gain: float) -> Findings:
        problem = self.problem
        if open_gain > self._most_hidden():
            return (
                self._findings("failures", blocks=sorted(self._failing))
                if self._failing
                else self._findings("unclear")
            )
        noise = problem.noise()
        is_noisy = settings.MAX_HIDDEN_DEVIATIONS * noise > self._tolerable()
        margin = settings.NOISY_ACCURACY_MARGIN if is_noisy else settings.ACCURACY_MARGIN
        accuracy = (
            margin * max(open_gain, self._seen_gain) + 6.0 * noise + problem.leeway_cost(self._tolerable())
        )
        noisy = [
            block.number
            for block, step in zip(self._blocks, self._difference_steps(), strict=True)
            if block.rounding.any()
            or (step / self._lengths[block.entries]).max(initial=0.0) > 10.0 * self._tolerance
        ]
        largest = settings.MAX_ACCURACY_SHARE * max(abs(problem.objective), self._span())
        is_empty = problem.is_feasible and accuracy > max(
            largest, self._compiled.options.accuracy or 0.0, 1e-90
        )
        return self._findings("too noisy" if is_empty else "stands", accuracy=accuracy, blocks=noisy)
