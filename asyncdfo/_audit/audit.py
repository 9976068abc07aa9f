"""Tries to refute an answer. docs/audit.md has the pseudocode.

It is given the statement, the point, the raw calls, and a first guess of each variable's length. Guesses only
choose where it looks. What it concludes rests on values that the simulators gave.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from asyncdfo._audit import doubts, lengths, margins, revised_lengths, settings, slopes
from asyncdfo._audit.calls import BlockCalls, Probing
from asyncdfo._audit.findings import Findings, Outcome, Refuted
from asyncdfo._audit.gains import Gains
from asyncdfo._audit.measurements import Measurements
from asyncdfo._audit.program import LocalProblem
from asyncdfo._audit.slopes import Differences
from asyncdfo._audit.trying import earlier_calls, integers
from asyncdfo._audit.trying.tries import Tries
from asyncdfo._audit.trying.valley import Valley
from asyncdfo._base.types import Array
from asyncdfo._statement.compile import Compiled, compile_problem
from asyncdfo._statement.compiled import Chart


class Audit:
    _measured: Measurements
    _gains: Gains
    _tries: Tries
    """All three are of the latest examination."""

    def __init__(
        self,
        compiled: Compiled,
        x: Array,
        blocks: Sequence[BlockCalls],
        guessed_lengths: Array,
        gained: float,
        leniency: float = 1.0,
        refutations: int = 0,
    ) -> None:
        """`Gains` explains `gained` and `leniency`. `refutations` counts the run's earlier ones."""
        self._compiled, self._x, self._blocks = compiled, x, blocks
        self._gained, self._leniency, self._refutations = gained, leniency, refutations
        self._lengths, self._no_effect = guessed_lengths, np.zeros(x.size, bool)
        self._guessed, self._allowance = guessed_lengths, 1.0
        self._random = np.random.default_rng([compiled.options.seed, sum(len(b.samples) for b in blocks)])
        self._linear = _in_linear_steps(compiled, x, blocks, guessed_lengths)
        self._problem: LocalProblem | None = None
        self._shortened: Array | None = None
        """The lengths after a closer look."""
        self._kinked: Collection[int] = ()
        self._has_looked_closer = False
        self.first_findings: Findings | None = None
        """If the answer has stood, and a second look has begun. They hold if the budget cuts that short."""
        self._seen_gain, self._shortenings, self._may_borrow = 0.0, 0, True

    def run(
        self, hints: Mapping[int, float] | None = None, kinked: Collection[int] = (), rival: float = math.nan
    ) -> Probing[Findings]:
        """`hints` has the blocks that a search has found rough, and over what length. They come first.

        An earlier audit has found kinks in the blocks in `kinked`. Theirs would pass for noise. `rival` is
        how far from the answer's objective searches by different paths have ended.
        """
        self._kinked = kinked
        try:
            findings = yield from self._first_look(hints or {}, rival)
            if not (findings.outcome == "stands" and findings.problem and findings.problem.is_feasible):
                return findings
            yield from integers.refute(self._compiled, self._x, self._blocks, self._gains.refuting())
            return (yield from self._second_look(findings)) if self._has_doubts() else findings
        except Refuted as refuted:
            return replace(self._findings("refuted"), better=refuted.better)

    def _first_look(self, hints: Mapping[int, float], rival: float) -> Probing[Findings]:
        blocks, kinked = self._blocks, self._kinked
        smooth = [block for block in blocks if block.number not in kinked]
        rays = {b: hints[b.number] for b in blocks if hints.get(b.number) and b.continuous.size}
        rough = yield from slopes.measure_roughness(rays, self._lengths)
        yield from slopes.measure_noise([b for b in smooth if hints.get(b.number) == 0], self._lengths)
        room, log = margins.of_values(self._linear, self._x, blocks), self._compiled.log
        self._lengths, self._no_effect = yield from lengths.at_answer(blocks, self._lengths, log, room)
        findings = yield from self._examine()
        self._may_borrow = False
        has_borrowed = findings.problem and any(each.borrowed for each in self._measured.differences.values())
        if findings.outcome != "stands" and has_borrowed:
            findings = yield from self._examine()
        if findings.outcome == "too noisy" and rough:
            findings, rough = (yield from self._examine_up_close(rough, findings)), []
        others = [block for block in smooth if hints.get(block.number) != 0 and block not in rough]
        if findings.outcome == "unclear" and (yield from slopes.measure_noise(others, self._lengths)):
            findings = yield from self._examine()
        if findings.outcome == "unclear":
            findings = yield from self._look_closer()
        if findings.outcome == "stands":
            return (yield from self._reach_further(findings, room))
        if findings.outcome == "unclear" and kinked:
            findings = self._findings("kinked", sorted(kinked))
        if findings.outcome == "kinked" and (accuracy := self._gains.accuracy_by_agreement(rival)):
            return self._findings("stands", self._noisy(), accuracy)
        return findings

    def _has_doubts(self) -> bool:
        lengthening = self._lengths / self._guessed
        return not self._has_looked_closer and doubts.has_any(
            self._measured, self._gains, lengthening, self._refutations
        )

    def _second_look(self, findings: Findings) -> Probing[Findings]:
        """At an answer that has stood. After an easy run, a misfit may be only unknown noise."""
        self.first_findings = findings
        self._allowance = min(
            settings.ALLOWANCE_GROWTH ** max(self._refutations - 1, 0), settings.MAX_ALLOWANCE
        )
        was_easy = not doubts.has_been_hard(self._gains, self._refutations)
        if was_easy and (yield from slopes.measure_noise(doubts.misfitted(self._gains), self._lengths)):
            findings = yield from self._examine()
            if findings.outcome != "unclear" and not (findings.outcome == "stands" and self._has_doubts()):
                return findings
        return (yield from self._look_closer())

    def _examine_up_close(self, rough: Sequence[BlockCalls], findings: Findings) -> Probing[Findings]:
        """What is rough from afar may be ripples or a pole, and so smooth from near by."""
        afar = [(block.measured_noise, block.residual_noise) for block in rough]
        for block in rough:
            block.measured_noise, block.residual_noise, block.is_rough = 0.0, 0.0, False
        if not (yield from slopes.measure_noise(rough, self._lengths)):
            return (yield from self._examine())
        for block, levels in zip(rough, afar, strict=True):
            (block.measured_noise, block.residual_noise), block.is_rough = levels, True
        return findings

    def _findings(self, outcome: Outcome, blocks: Sequence[int] = (), accuracy: float = math.nan) -> Findings:
        found = self._lengths if self._shortened is None else self._shortened
        return Findings(outcome, found, self._no_effect, self._problem, None, accuracy, blocks)

    def _difference_steps(self) -> list[Array]:
        tolerance = self._compiled.options.tolerance or settings.DEFAULT_TOLERANCE
        return [
            np.maximum(
                slopes.difference_step(block, self._lengths, tolerance) * self._lengths[block.entries],
                settings.MIN_ROUNDINGS_PER_DIFFERENCE * block.rounding,
            )
            for block in self._blocks
        ]

    def _examine(
        self,
        steps: Sequence[Array] | None = None,
        closer: Sequence[Differences] = (),
        follows_valley: bool = False,
    ) -> Probing[Findings]:
        """Measure the slopes, and try what they promise. The calls of `closer` also prove curvature."""
        x, blocks = self._x, self._blocks
        measured = Measurements(blocks, self._lengths, steps or self._difference_steps(), self._random)
        for each in closer:
            own = measured.differences[each.block.number]
            own.beside, own.has_pairs = each.beside, each.has_pairs
        if failing := (yield from measured.take(may_borrow=self._may_borrow)):
            return self._findings("failures", failing)
        doubtful = [
            each.block
            for each in measured.differences.values()
            if not np.any(each.block.measured_noise) and each.are_doubtful(self._lengths)
        ]
        if (yield from slopes.measure_noise(doubtful, self._lengths)):
            return (yield from self._examine())
        self._problem = problem = LocalProblem(self._linear, x, self._lengths, blocks, measured.derivatives())
        gains = Gains(problem, blocks, self._gained, self._leniency, self._kinked, self._allowance)
        optimism = settings.MIN_CURVATURE_SHARE ** (1 if self._shortened is None else 2)
        tries = Tries(measured, gains, optimism)
        self._measured, self._gains, self._tries = measured, gains, tries
        if self._shortenings < settings.MAX_SHORTENINGS and self._shorten_huge_lengths():
            return (yield from self._examine())
        tries.find_prices()
        if problem.refuse_dear_misses(settings.MAX_OPEN_GAIN_RATIO * gains.tolerable()):
            tries.find_prices()
            yield from tries.open_gain()
            # No step has removed those misses, so they are no fault of the search.
            problem.allow_misses()
            self._tries = tries = Tries(measured, gains, optimism)
            tries.find_prices()
        earlier, gain = earlier_calls.best(problem, x, blocks)
        if gain > gains.refuting():
            raise Refuted(earlier)
        open_gain = yield from tries.open_gain()
        is_plain = problem.is_feasible and not (measured.cuts or any(block.is_fit for block in blocks))
        if follows_valley and is_plain and open_gain <= gains.most_hidden():
            valley = Valley(measured, gains)
            yield from valley.follow()
            gain = max(gain, valley.seen_gain)
        self._seen_gain = max(self._seen_gain, gain, tries.seen_gain)
        if open_gain > (gains.refuting() if tries.is_blocked else gains.most_hidden()):
            return self._findings("failures" if tries.failing else "unclear", sorted(tries.failing))
        accuracy = gains.accuracy(max(open_gain, self._seen_gain))
        return self._findings(
            "too noisy" if gains.says_nothing(accuracy) else "stands", self._noisy(), accuracy
        )

    def _noisy(self) -> list[int]:
        """The blocks whose decks round, or whose noise needs differences far longer than the tolerance."""
        longest = 10.0 * (self._compiled.options.tolerance or settings.DEFAULT_TOLERANCE) * self._lengths
        return [
            block.number
            for block, steps in zip(self._blocks, self._difference_steps(), strict=True)
            if block.rounding.any() or (steps > longest[block.entries]).any()
        ]

    def _shorten_huge_lengths(self) -> bool:
        """True if any shrinks."""
        factors = revised_lengths.huge_factors(self._measured, self._gains, self._lengths)
        self._lengths, self._shortenings = self._lengths * factors, self._shortenings + 1
        return bool((factors < 1.0).any())

    def _reach_further(self, findings: Findings, room: Sequence[Array]) -> Probing[Findings]:
        """A better point may lie a long way off. Unless a step there gains, the findings hold."""
        first = self._lengths
        for _ in range(settings.MAX_LENGTH_CHANGES):
            before, is_feasible = self._lengths, self._gains.problem.is_feasible
            yield from self._lengthen_faint() if is_feasible else self._lengthen_towards_limits(room)
            if not (self._lengths > settings.LENGTH_FACTOR**0.5 * before).any():
                break
            if (yield from self._examine()).outcome != "stands":
                break
        # A search has moved a log variable only in proportion to itself. The next should look further.
        is_longer = self._compiled.log & (self._lengths > first)
        return replace(findings, lengths=np.where(is_longer, self._lengths, findings.lengths))

    def _lengthen_faint(self) -> Probing[None]:
        """Where limits are met, an effect counts by its price."""
        blocks, gains = self._blocks, self._gains
        if not any(block.is_fit or block.is_rough or block.has_kinks for block in blocks):
            weights, least = gains.problem.weights(), settings.MIN_PRICED_EFFECT_GAINS * gains.refuting()
            self._lengths = yield from lengths.at_prices(
                blocks, self._lengths, self._compiled.log, weights, least
            )

    def _lengthen_towards_limits(self, room: Sequence[Array]) -> Probing[None]:
        """Where limits are missed, only an effect on the misses counts."""
        problem, before = self._gains.problem, self._lengths
        if (step := self._tries.solve()) is None:
            return
        room = [np.where(weights, own, np.inf) for own, weights in zip(room, problem.weights(), strict=False)]
        self._lengths = (yield from lengths.at_answer(self._blocks, before, self._compiled.log, room)).lengths
        entries, longer = revised_lengths.of_steady_helpers(step, self._tries.floor(), self._gains, before)
        self._lengths[entries] = longer

    def _look_closer(self) -> Probing[Findings]:
        """The slopes are in doubt. The differences may have been too long, or there may be a kink."""
        problem, measured, self._has_looked_closer = self._gains.problem, self._measured, True
        smooth = [each for number, each in measured.differences.items() if number not in measured.cuts]
        all_curvatures = yield from slopes.measure_curvatures(smooth)
        level = max(1e-2 * self._gains.tolerable(), settings.MIN_EFFECT_DEVIATIONS * problem.noise())
        steps, weights, shortened = self._difference_steps(), problem.weights(), self._lengths.copy()
        sharpest: list[tuple[Differences, int, float]] = []
        for each, of_values in zip(smooth, all_curvatures, strict=True):
            block, curvatures = each.block, of_values @ weights[each.block.number]
            bends = 0.5 * np.abs(curvatures) * each.steps**2
            shrink = np.sqrt(np.maximum(bends / level, 1.0))
            steps[block.number] = np.maximum(each.steps / shrink, 1e-13 * np.abs(block.here.x))
            entries = block.entries
            shortened[entries] = np.minimum(shortened[entries], self._lengths[entries] / shrink)
            if shrink.max(initial=0.0) > 1.0:
                axis = int(bends.argmax())
                sharpest.append((each.along(axis), axis, float(curvatures[axis])))
        along = [each for each, _, _ in sharpest]
        longer = yield from slopes.measure_curvatures(along, settings.KINK_TEST_LENGTH_RATIO)
        # Where one of those calls has failed, nothing is known: there is no kink, and no proof.
        shares = {
            each.block.number: found[axis] @ weights[each.block.number] / curvature if each.beside else np.nan
            for (each, axis, curvature), found in zip(sharpest, longer, strict=True)
        }
        if kinked := [
            number for number, share in shares.items() if share < settings.MIN_LONG_CURVATURE_SHARE
        ]:
            return self._findings("kinked", kinked)
        self._shortened, noisy = shortened, self._noisy()
        doubt = settings.MAX_CURVATURE_DOUBT
        proved = [each for each in smooth if abs(shares.get(each.block.number, 1.0) - 1.0) <= doubt]
        yield from slopes.measure_across([each for each in proved if each.block.number not in noisy])
        may_be_a_valley = doubts.suggest_a_valley(self._gains, self._refutations)
        return (yield from self._examine(steps, proved, may_be_a_valley))


def _in_linear_steps(compiled: Compiled, x: Array, blocks: Sequence[BlockCalls], scale: Array) -> Compiled:
    """The statement with no variable on a log scale, and with the discrete ones held."""
    log_outputs = {each.number: each.block.brief.log_outputs for each in blocks}
    if not (compiled.log.any() or compiled.table.grids or any(log_outputs.values())):
        return compiled
    held = np.isin(np.arange(x.size), list(compiled.table.grids))
    chart = Chart(scale, np.zeros(x.size, bool), log_outputs)
    return compile_problem(compiled.problem, replace(compiled.options, search="local"), x, held, chart)
