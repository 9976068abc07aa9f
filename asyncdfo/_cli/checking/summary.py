"""What `check` saw, as lines for a person."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from asyncdfo._base.checks import listed
from asyncdfo._base.types import Values
from asyncdfo._cli.checking.findings import expected_calls, round_seconds, used_outputs
from asyncdfo._cli.checking.probe import NOISE_POINTS, Probe
from asyncdfo._report.words import count, duration, entries, number
from asyncdfo._session.idle_workers import advice
from asyncdfo._session.probing import ChainPass
from asyncdfo._statement.calibration.misfit import Term
from asyncdfo._statement.compile import Compiled
from asyncdfo._statement.inputs import unwrapped
from asyncdfo._statement.language.syntax import Name, walk
from asyncdfo._statement.link_specs import describe_shape
from asyncdfo.simulator import Reading

MOST_LINES = 12


def _labelled(label: str, text: str) -> str:
    return f"  {label:10}" + text.replace("\n", "\n" + " " * 12)


def _values(values: Values) -> str:
    return listed(
        [f"{label} = {number(value, 12)}" for label, value in entries(values)] or ["none"], MOST_LINES
    )


def block_lines(probe: Probe, labels: Sequence[str]) -> Iterator[str]:
    first = probe.base or probe.trials[0]
    yield _labelled("inputs", _values(first.inputs))
    if first.reading is not None:
        simulator = probe.block.block.simulator
        function = unwrapped(getattr(simulator, "function", simulator))
        yield _labelled("call", first.reading.trace.rstrip() or str(function))
        yield _labelled("outputs", _values(first.reading.outputs))
        if terms := probe.block.observations.terms:
            yield _labelled("observed", "\n".join(_observed(terms, first.reading)))
        yield _labelled(
            "time", f"{duration(probe.seconds)} per call, over {count(len(probe.trials), 'call')}"
        )
        if accuracies := [_accuracy(probe, name) for name in used_outputs(probe)]:
            yield _labelled("accuracy", "\n".join(accuracies))
        if effects := list(_effects(probe, labels)):
            yield _labelled("effects", "\n".join(effects))
    for failure in probe.failures[:1]:
        where = "" if failure is first else f"At {_values(failure.inputs)}:\n"
        yield _labelled("failed", where + failure.error.rstrip())


def _observed(terms: Sequence[Term], reading: Reading) -> Iterator[str]:
    """With the first pair of values, in which a wrong column or unit shows."""
    for term in terms[:MOST_LINES]:
        each = term.comparison("", reading.outputs)
        gaps = f", {each.left_out:,} left out" if each.left_out else ""
        gaps += ", for validation" * term.measured.validation
        yield (
            f"{each.name}: {count(each.fitted.size, 'measurement')}{gaps}; the first is "
            f"{each.measured[0]:.6g}, against {each.fitted[0]:.6g} simulated"
        )
    if len(terms) > MOST_LINES:
        yield f"... and {len(terms) - MOST_LINES:,} more"


def _accuracy(probe: Probe, output: str) -> str:
    assert probe.base is not None and probe.base.reading is not None
    readings = [trial.reading for trial in probe.trials if trial.reading]
    size = max(float(np.abs(reading.outputs[output]).max()) for reading in readings)
    # A format such as %g drops trailing zeros, so the longest number tells.
    digits = [
        math.floor(math.log10(magnitude) - math.log10(unit) + 1e-9) + 1
        for reading in readings
        if (unit := reading.digits.get(output)) and (magnitude := np.abs(reading.outputs[output]).max())
    ]
    parts = [f"{count(max(digits), 'digit')} printed" if digits else "full precision"]
    if output == "cost" and probe.block.misfit is not None:
        parts = ["the misfit"]
    if (noise := probe.noise(output) or 0.0) > 1e-11 * size:
        parts.append(f"noise about {noise:.0e}")
    elif len(probe.line) < NOISE_POINTS:
        parts.append("noise not measured")
    else:
        parts.append("no noise in them" if digits else "no noise seen")
    if probe.repeat is not None and probe.repeat.reading is not None:
        parts.append(
            "differs from call to call" if probe.spread(output, [probe.repeat]) else "repeats exactly"
        )
    return f"{output}: {', '.join(parts)}"


def _effects(probe: Probe, labels: Sequence[str]) -> Iterator[str]:
    base = probe.base
    assert base is not None
    for index, trial in probe.steps.items():
        step = (probe.block.scaling.unscale(trial.point) - probe.block.scaling.unscale(base.point))[index]
        changes = []
        for name in used_outputs(probe) if trial.reading else ():
            change = trial.values[name] - base.values[name]
            if change.any():
                changes.append(f"{name} {change[np.abs(change).argmax()]:+.3g}")
        if trial.reading and base.reading:
            changes += [
                f"{name} changes" for name, _ in trial.reading.files.items() - base.reading.files.items()
            ]
        outcome = ", ".join(changes) or ("no effect here" if trial.reading else "the call failed")
        move = f"{step:+.3g}"
        if (grid := probe.block.scaling.grids.get(index)) and grid.texts:
            move = f"= {number(grid.given(probe.block.scaling.unscale(trial.point)[index]))}"
        yield f"{labels[probe.block.entries[index]]} {move}: {outcome}"
    if untried := probe.size - len(probe.steps):
        yield f"{count(untried, 'input')} not tried: --max-evals {probe.size + 8} tries all"


def link_lines(first: ChainPass) -> Iterator[str]:
    feeds, links = first.chain.network.feeds, first.chain.links(first.at)
    for feed in feeds[:MOST_LINES]:
        line = f"  {feed.label} takes {feed.spec.text}"
        if (link := links.get(feed.label)) is not None and link.value is not None:
            line += f": {describe_shape(np.shape(link.value))}"
            if feed in first.at.held:
                line += f". It closes a loop, and its start is off by up to {number(link.mismatch, 3)}"
        yield line
    if len(feeds) > MOST_LINES:
        yield f"  ... and {len(feeds) - MOST_LINES:,} more"


def coupling_lines(compiled: Compiled) -> Iterator[str]:
    takers: dict[str, list[str]] = defaultdict(list)
    for block in compiled.blocks:
        for name in block.input_names:
            takers[name].append(block.name)
    free = {name for name, index in compiled.table.columns.items() if compiled.kept[index].any()}
    by_takers: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for name, sharers in takers.items():
        if len(sharers) > 1 and name in free:
            by_takers[tuple(sharers)].append(name)
    shared = {
        f"{listed(names)} {'are' if names[1:] else 'is'}": list(key) for key, names in by_takers.items()
    }
    tied: dict[str, list[str]] = {}
    for name, constraint in compiled.constraints.items():
        variables = [
            each for each in walk(constraint.relation.body) if isinstance(each, Name) and not each.block
        ]
        blocks = [str(output.block) for output in constraint.outputs]
        blocks += [block for variable in variables for block in takers.get(variable.name, [])]
        tied[name] = list(dict.fromkeys(blocks))
    for links, verb in ((shared, "shared by"), (tied, "constrains")):
        for name, names in list(links.items())[:MOST_LINES]:
            yield f"  {name} {verb} {listed(names or ['no block'])}"
        if len(links) > MOST_LINES:
            yield f"  ... and {len(links) - MOST_LINES:,} more such"
    if compiled.goal is not None and not compiled.summed:
        users = dict.fromkeys(str(output.block) for output in compiled.goal.outputs)
        yield f"  the objective uses {f'outputs of {listed(users)}' if users else 'variables only'}"
    if later := [block.name for block in compiled.blocks if block.name in compiled.deferred]:
        yield f"  called only at the answer: {listed(later)}"
    linked = {block for names in (*shared.values(), *tied.values()) if len(names) > 1 for block in names}
    for feed in compiled.network.feeds:
        linked |= {compiled.blocks[number].name for number in (feed.taker, *feed.sources)}
    if alone := [block.name for block in compiled.blocks if block.name not in linked]:
        yield f"  tied to no other block: {listed(alone)}"


def cost_lines(probes: Sequence[Probe], compiled: Compiled) -> Iterator[str]:
    few, many = expected_calls(compiled)
    seconds, budget = round_seconds(probes, compiled), compiled.options.max_evals
    workers = count(min(compiled.options.workers or len(probes), len(probes)), "worker")
    calls = " to ".join(f"{each:,}" for each in dict.fromkeys([few, many]))
    times = " to ".join(dict.fromkeys(duration(each * seconds) for each in (few, many)))
    has_jobs = any(probe.block.block.job is not None for probe in probes)
    yield f"  Roughly {calls} calls per block: {times} on {workers}{', plus time in the queue' * has_jobs}."
    if budget is None:
        yield "  The number of calls has no limit. To set one, add max_evals under [options]."
    elif not few == many == budget:
        yield f"  The whole budget of {count(budget, 'call')} would take {duration(budget * seconds)}."
    if len(probes) > 1:
        yield f"  The slowest block is {max(probes, key=lambda probe: probe.seconds).block.name}."
    each = {probe.block.name: probe.seconds for probe in probes}
    offered = seconds * (compiled.options.workers or len(probes))
    busy = compiled.options.batch * sum(each.values()) / offered if offered else 1.0
    if text := advice(each, busy, compiled.options):
        yield f"  {text}"
    elif compiled.options.priority == "time":
        yield '  With priority = "time" there will be more calls than that, and they will take less time.'
