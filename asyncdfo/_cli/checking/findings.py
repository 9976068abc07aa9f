"""What the calls of `check` mean for a run: what would sink it, what may hurt it, and what it will cost."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from asyncdfo._base.checks import listed
from asyncdfo._cli.checking.probe import Probe
from asyncdfo._inference.chain import Formulas
from asyncdfo._report.words import count, duration
from asyncdfo._session.probing import ChainPass
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo._statement.compile import Compiled
from asyncdfo._tables.series import AXIS
from asyncdfo.adapters._process.driver import External

CALLS_AN_INPUT = (5, 30)
"""Times one more than the inputs of the largest block: the range that most of the benchmark falls in."""
CALLS_A_PARAMETER = (2, 15)
"""Likewise for a block with measurements, whose residuals give the curvature at once."""
DECADES = 100.0
"""With bounds this many times apart, a first step of a tenth of the range leaps over the lowest decade."""
LONGEST_SCRIPT = 100_000
"""In bytes. A longer file of a block's is not searched for `sbatch`."""
_SBATCH = re.compile(r"^(?!\s*#).*(?<![\w.-])sbatch(?![\w.-])", re.MULTILINE)


@dataclass(frozen=True)
class Finding:
    fatal: bool
    text: str


def used_outputs(probe: Probe) -> list[str]:
    assert probe.base is not None
    brief = probe.block.brief
    used = {*brief.outputs, *probe.block.linked_outputs}
    found = [name for name in probe.base.values if (name == "cost" and brief.weight) or name in used]
    # Those of a block that only predictions use.
    return found or [name for name in probe.base.values if not name.endswith(AXIS) and not brief.weight]


def block_findings(probe: Probe, compiled: Compiled) -> Iterator[Finding]:
    subject = f"Block {probe.block.name!r}"
    if probe.base is None:
        where = "at the start" + ", nor next to it" * (len(probe.trials) > 1)
        remedy = "Fix the cause shown above, or choose a start where the simulator works."
        yield Finding(True, f"{subject} gives no value {where}. {remedy}")
        return
    yield from _failures(probe, subject)
    yield from _effects(probe, subject, compiled.labels)
    yield from _too_few_measurements(probe, subject, compiled)
    timeout = getattr(probe.block.block.simulator, "_timeout", None)
    slowest = max(trial.seconds for trial in probe.trials[1:] or probe.trials)
    if isinstance(timeout, int | float) and timeout < 2 * slowest:
        remedy = "Calls at other points may take longer: raise `timeout`."
        yield Finding(
            False, f"{subject} took up to {duration(slowest)} of the {duration(timeout)} allowed. {remedy}"
        )


def _too_few_measurements(probe: Probe, subject: str, compiled: Compiled) -> Iterator[Finding]:
    if (
        (misfit := probe.block.misfit) is not None
        and probe.base is not None
        and probe.base.reading is not None
    ):
        own, given = (
            int((~compiled.shared[probe.block.entries]).sum()),
            misfit.count(probe.base.reading.outputs),
        )
        if given < own:
            yield Finding(
                False,
                f"{subject} has {count(given, 'measurement')} for {own:,} parameters of its own, so the data "
                "cannot determine them all. Fix some with equal bounds, or add measurements.",
            )


def _failures(probe: Probe, subject: str) -> Iterator[Finding]:
    others = [trial for trial in probe.trials if trial is not probe.base and trial is not probe.repeat]
    if len(others) > 2 and not any(trial.reading for trial in others):
        yield Finding(
            True,
            f"{subject} gives a value at one point, and fails at all {len(others)} points near it. Fix the "
            "cause shown above. If an input takes only whole numbers, state `integer = true`.",
        )
    elif probe.repeat is not None and probe.repeat.reading is None:
        yield Finding(False, f"{subject} failed at a point where it had just worked. Give it `retries`.")
    elif probe.trials[0].reading is None:
        yield Finding(False, f"{subject} fails at the start, but works next to it. Choose a better start.")
    elif probe.failures:
        yield Finding(
            False,
            f"{subject} failed in {len(probe.failures)} of {len(probe.trials)} calls. The search can work "
            "around failures, but bounds that exclude them save calls.",
        )


def _effects(probe: Probe, subject: str, labels: Sequence[str]) -> Iterator[Finding]:
    assert probe.base is not None
    moved = [trial for trial in probe.trials if trial.reading and (trial.point != probe.base.point).any()]
    if not moved:
        return
    outputs = used_outputs(probe)
    flat = [name for name in outputs if probe.spread(name, moved) == 0]
    # The links are held here, and an output may follow only those.
    if probe.block.block.links or probe.block.linked_files:
        outputs = [name for name in outputs if name not in flat]
    if outputs and flat == outputs and len(probe.steps) == probe.size:
        yield Finding(
            True,
            f"{subject} gives the same {listed(map(repr, flat))} whatever its inputs. Check that they reach "
            "the simulator, that it prints enough digits, and that `outputs` picks the right number.",
        )
        return
    if probe.idle:
        names = listed(labels[probe.block.entries[index]] for index in probe.idle)
        remedy = (
            "Check that the value reaches the simulator and that it prints enough digits, or remove the "
            "input."
        )
        yield Finding(False, f"{subject} shows no effect of {names}. {remedy}")
    for name in outputs:
        effect, noise = probe.spread(name, moved), probe.noise(name) or 0.0
        # The finest, since a format such as %g drops trailing zeros.
        unit = min(trial.reading.digits.get(name, 0.0) for trial in probe.trials if trial.reading)
        if name in flat:
            yield Finding(False, f"{subject} gave the same {name!r} in every call. Is the right number read?")
        elif effect < 10 * noise and noise > unit:
            yield Finding(
                name == "cost" and effect < 5 * noise,
                f"{subject}: the noise in {name!r} ({noise:.1g}) hides the inputs' effect ({effect:.1g}). "
                "If a time or a counter is read by mistake, pick the right number with `outputs`. Otherwise "
                "tighten the simulator's tolerances, fix its random seed, or raise the variables' `scale`.",
            )
        elif (step := probe.spread(name, list(probe.steps.values())) or effect) < 100 * unit:
            yield Finding(
                False,
                f"{subject} prints {name!r} in steps of {unit:g}, and a tenth of the inputs' range changes "
                f"it by only {step:.1g}. The answer will be rough: make the simulator print more digits.",
            )


def link_findings(first: ChainPass, probes: Sequence[Probe]) -> Iterator[Finding]:
    yield from (Finding(True, fault) for fault in first.at.faults.values())
    if untried := [repr(probe.block.name) for probe in probes if not probe.trials]:
        yield Finding(True, f"Not tried, for lack of a value from a link: {listed(untried)}.")
    for feed in first.chain.network.feeds if not untried and not first.at.failures else ():
        if feed not in first.at.held and not first.chain.link(feed, first.at).agrees:
            text = f"{feed.subject}: {feed.spec.source} is outside the link's bounds at the start."
            yield Finding(False, f"{text} The block got the nearest value within them.")


def expected_calls(compiled: Compiled) -> tuple[int, int]:
    """A block's calls follow the largest block's, since all move together."""
    if compiled.options.search == "global" and compiled.options.max_evals is not None:
        least = max(CALLS_AN_INPUT[0] * (block.entries.size + 1) for block in compiled.blocks)
        return (max(compiled.options.max_evals, least),) * 2
    ranges = [
        [
            factor * (_input_count(block, compiled) + 1)
            for factor in (CALLS_A_PARAMETER if block.misfit else CALLS_AN_INPUT)
        ]
        for block in compiled.blocks
    ]
    return max(few for few, _ in ranges), max(many for _, many in ranges)


def _input_count(block: CompiledBlock, compiled: Compiled) -> int:
    """With the variables that reach it through links."""
    if not block.block.links:
        return block.entries.size
    upstream = compiled.network.upstream([block.brief.number], lambda feed: True)
    return np.unique(np.concatenate([compiled.blocks[number].entries for number in upstream])).size


def round_seconds(probes: Sequence[Probe], compiled: Compiled) -> float:
    """The time for one call of every block, which the slowest block, the workers or a pool sets."""
    pooled: dict[str, float] = defaultdict(float)
    for probe in probes:
        if (pool := probe.block.block.pool) is not None:
            pooled[pool] += probe.seconds / compiled.problem.pools[pool]
    shared = sum(probe.seconds for probe in probes) / (compiled.options.workers or len(probes))
    return max(shared, *pooled.values(), *(probe.seconds for probe in probes))


def own_submissions(compiled: Compiled) -> Iterator[Finding]:
    """A job that a command submits itself is unknown to the run, which can neither adopt nor cancel it."""
    for name, block in compiled.problem.blocks.items():
        if isinstance(simulator := getattr(block, "simulator", block), External) and _calls_sbatch(simulator):
            yield Finding(
                False,
                f"Block {name!r} calls sbatch itself, so its jobs are neither cancelled with the run nor "
                "taken over by `resume`. Make the simulator the command, and add "
                'job = { scheduler = "slurm", time = "1:00:00" } to the block.',
            )


def _calls_sbatch(simulator: External) -> bool:
    settings = simulator.signature()
    texts = [str(settings.get(key, "")) for key in ("before", "command", "after")]
    for path in simulator.sources():
        with suppress(OSError):
            if path.is_file() and path.stat().st_size <= LONGEST_SCRIPT:
                texts.append(path.read_text(encoding="utf-8", errors="replace"))
    return any(map(_SBATCH.search, texts))


def _log_scales(compiled: Compiled) -> Iterator[Finding]:
    lower, upper, penalties = compiled.lower, compiled.upper, compiled.penalties
    wide = (lower > 0) & (upper < np.inf) & (upper / DECADES >= lower * (1 - 1e-9))
    wide &= compiled.kept & ~(compiled.log | penalties.in_terms | (penalties.l1 + penalties.ridge > 0))
    # A tiny bound far below the start only says "above zero".
    wide &= compiled.scaling.start / DECADES**3 < lower
    if names := [name for name, entries in compiled.table.columns.items() if wide[entries].all()]:
        yield Finding(
            False,
            f"The bounds of {listed(names)} span decades. If relative changes matter, as for most component "
            "values and rates, `log = true` saves calls.",
        )


def run_findings(probes: Sequence[Probe], compiled: Compiled) -> Iterator[Finding]:
    yield from (Finding(False, notice) for notice in compiled.notices)
    yield from _log_scales(compiled)
    budget, (few, many) = compiled.options.max_evals, expected_calls(compiled)
    largest = max(probes, key=lambda probe: probe.size)
    if budget is not None and budget < few:
        fatal = budget < largest.size + 3
        outlook = f"ends before block {largest.block.name!r} can take a step" if fatal else "will hardly do"
        remedy = f"Raise it to {many} or more."
        yield Finding(fatal, f"A budget of {count(budget, 'call')} per block (max_evals) {outlook}. {remedy}")
    if all(probe.base for probe in probes):
        outputs = [probe.base.reading.outputs for probe in probes if probe.base and probe.base.reading]
        sizes = [
            sum(np.size(values[name]) for name in block.brief.outputs)
            for block, values in zip(compiled.blocks, outputs, strict=True)
        ]
        x = compiled.x(compiled.form.start)
        given = {block.name: values for block, values in zip(compiled.blocks, outputs, strict=True)}
        if compiled.predictions:
            formulas = Formulas(compiled, x, given)
            for name, each in formulas.predicted().items():
                if each.note:
                    yield Finding(
                        name not in formulas.predictions, f"Prediction {name!r}, at the start: {each.note}"
                    )
        if (why := compiled.why_no_value(x, given)) and compiled.form.low.size:
            # The run starts where the linear constraints hold, and that may be elsewhere.
            yield Finding(False, f"{why} This happens at the start. Choose a start where it can be computed.")
        else:
            # This raises for a formula that does not fit the outputs' sizes, or has no value.
            compiled.with_outputs(outputs, [np.ones(size) for size in sizes])
