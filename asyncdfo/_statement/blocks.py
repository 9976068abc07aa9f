"""Which variables a block takes, its checked settings, and the way between its points and its inputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Array, Indices, Value, Values
from asyncdfo._messages import Brief
from asyncdfo._statement.calibration.misfit import (
    MAX_PARAMETERS,
    Measurements,
    Observations,
    check_size,
    read_measurements,
)
from asyncdfo._statement.calibration.observed import by_output, output_of
from asyncdfo._statement.cases import cases_of, without_weights
from asyncdfo._statement.discrete.grid import Grid
from asyncdfo._statement.inputs import (
    IMAGINARY,
    callable_by_name,
    function_of,
    input_names,
    naming,
    splitting,
)
from asyncdfo._statement.link_specs import linked_files, names_with_links, with_links
from asyncdfo._statement.variables import Scaling, Variables, grids_at, pick_values
from asyncdfo._tables.series import AXIS
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Block, Problem
from asyncdfo.simulator import Reading, is_simulator

MAX_BLOCKS = 10_000
MAX_INPUTS = 100


@dataclass(frozen=True, kw_only=True)
class ArrayBlock(Block):
    """A block whose one input, "x", is some entries of a vector variable."""

    variable: str
    index: Indices = field(compare=False)


@dataclass(frozen=True)
class StatedBlock:
    name: str
    block: Block
    columns: Mapping[str, Indices]
    """The entries of x for each input."""
    entries: Indices
    """All of those, each once and in the block's order."""
    family: str
    """The name that the user gave the block, which all its cases share."""
    case: str
    observations: Observations
    weight: float | None = None
    """Of its case."""
    added_outputs: tuple[str, ...] = ()
    """Those that are worked out for it, and that its simulator knows nothing of."""

    @property
    def misfit(self) -> Measurements | None:
        return self.observations.misfit


@dataclass(frozen=True, kw_only=True)
class WiredProblem(Problem):
    """A problem whose links have been replaced by ties, and by more inputs for its blocks."""

    wired: tuple[StatedBlock, ...]
    """In place of `blocks`."""


@dataclass(frozen=True)
class CompiledBlock:
    name: str
    block: Block
    brief: Brief
    entries: Indices
    """The entries of x that a point stands for."""
    scaling: Scaling
    """Of those."""
    held: Array
    """The values of the fixed inputs."""
    places: Mapping[str, Indices]
    """Where each input is found in a point followed by `held`."""
    observations: Observations = field(default_factory=Observations)
    grids: Mapping[int, Grid] = field(default_factory=dict)
    """By those places, for the inputs that are passed as ints or texts."""
    is_wide: bool = False
    """Whether its problem is."""
    linked_outputs: tuple[str, ...] = ()
    """Those that links take."""
    linked_files: tuple[str, ...] = ()
    """Likewise."""

    @property
    def misfit(self) -> Measurements | None:
        return self.observations.misfit

    @property
    def needed(self) -> tuple[str, ...]:
        """The outputs that constraints and the objective need from the simulator itself."""
        return tuple(name for name in self.brief.outputs if name != "cost" or self.misfit is None)

    @property
    def costless(self) -> bool:
        """Whether the simulator need give no cost."""
        return bool(self.observations.terms) or self.brief.weight == 0 or self.is_source

    @property
    def is_source(self) -> bool:
        """Whether a link takes something from it."""
        return bool(self.linked_outputs or self.linked_files)

    def compared(self, reading: Reading) -> Reading:
        """With the cost that the measurements give it, if there are any. Raises `CallFailed`."""
        if self.misfit is not None:
            reading = self.misfit.compared(reading)
            check_size(f"Block {self.name!r}", self.entries.size, self.misfit.count(reading.outputs))
        # Measurements that could never be scored should show before the fit, and not after it.
        for term in self.observations.held_out:
            term.check_axis(reading.units)
            term.fitted(reading.outputs)
        return reading

    @property
    def input_names(self) -> tuple[str, ...]:
        """Its variables, and its links if it has any."""
        if self.block.links:
            return *(self.block.inputs or ()), *linked_files(self.block)
        return tuple(self.places)

    @property
    def start(self) -> Array:
        """The point for which `inputs` gives exactly the starts."""
        return self.scaling.marks[0].copy()

    def inputs(self, point: Array) -> dict[str, Any]:
        """In the user's units, and exactly within the user's bounds and on the grids."""
        return pick_values(np.concatenate([self.scaling.unscale(point), self.held]), self.places, self.grids)

    def bounds(self) -> dict[str, tuple[Value, Value]]:
        """Of each input, in the user's units."""
        lower, upper = (
            pick_values(np.concatenate([bound, self.held]), self.places, {})
            for bound in (self.scaling.lower, self.scaling.upper)
        )
        linked = {name: (spec.lower, spec.upper) for name, spec in self.block.links.items() if not spec.file}
        return {name: (lower[name], upper[name]) for name in lower} | linked

    def point(self, inputs: Mapping[str, Any]) -> Array:
        """A text that is not among the choices becomes the first, so `inputs` does not give it back."""
        x = np.empty(self.entries.size + self.held.size)
        for name, place in self.places.items():
            if isinstance(value := inputs[name], str):
                texts = self.grids.get(int(place), Grid()).texts
                value = texts.index(value) if value in texts else 0
            x[place] = value
        return self.scaling.scaled(x[: self.entries.size])


def check_count(count: int) -> None:
    if count == 0:
        raise ProblemError("The problem has no blocks. State at least one function or simulator.")
    if count > MAX_BLOCKS:
        raise ProblemError(
            f"The problem has {count:,} blocks, and the limit is {MAX_BLOCKS:,}. "
            "Let each block add up several terms."
        )


def read_blocks(stated: object, pools: object, variables: Variables) -> list[StatedBlock]:
    blocks = checks.named(stated, "The blocks")
    check_count(len(blocks))
    seats = checks.named(pools, "The pools")
    for pool, count in seats.items():
        checks.whole(count, f"Pool {pool!r}: the number of seats", least=1)
    result = []
    plain, weights = {}, {}
    for family, thing in blocks.items():
        place = f"Block {family!r}"
        plain[family], weights[family] = without_weights(as_block(thing, place), variables.columns, place)
    for family, linked in with_links(plain, variables.columns, weights).items():
        place = f"Block {family!r}"
        for case, block in cases_of(_checked(place, linked, seats), place).items():
            name = f"{family}.{case}" if case else family
            if case and name in blocks:
                raise ProblemError(
                    f"{place}: its case {case!r} has the same name as the block {name!r}. Rename one."
                )
            wired, columns, entries = _wired(block, variables, f"Block {name!r}")
            wired, observations = _measured(wired, f"Block {name!r}")
            weight = weights[family].get(case)
            result.append(StatedBlock(name, wired, columns, entries, family, case, observations, weight))
        check_count(len(result))
    return result


def _wired(block: Block, variables: Variables, place: str) -> tuple[Block, dict[str, Indices], Indices]:
    if isinstance(block, ArrayBlock):
        columns = {"x": variables.columns[block.variable][block.index]}
    else:
        names = (names_with_links if block.links else input_names)(block, variables.columns, place)
        columns = {each: variables.columns[each] for each in names if each not in block.links}
        block = replace(block, inputs=names) if block.links else block
        block = replace(block, simulator=callable_by_name(block.simulator, names, place, block.constants))
    entries = dict.fromkeys(entry for index in columns.values() for entry in index.ravel().tolist())
    return block, columns, np.fromiter(entries, np.intp)


def own_observed(block: Block) -> Mapping[str, Any]:
    """The measurements in a simulator's own settings, as PEST has them."""
    return (getattr(block.simulator, "observed", None) if is_simulator(block.simulator) else None) or {}


def _measured(block: Block, place: str) -> tuple[Block, Observations]:
    known = _own_outputs(block)
    plain = [name for name in known or () if not name.endswith(AXIS)]
    only = plain[0] if len(plain) == 1 else "value" if function_of(block.simulator) else "cost"
    entries = by_output(block.observed, only, place)
    observations = read_measurements(block, entries, own_observed(block), known, place)
    if len(names := {output_of(label, entry) for label, entry in entries.items()}) == 1:
        block = replace(block, simulator=naming(block.simulator, *names))
    observed = dict.fromkeys(term.measured.name for term in observations.terms)
    if complex_ones := [
        name for name in observed if name + IMAGINARY in observed and name + IMAGINARY not in entries
    ]:
        block = replace(block, simulator=splitting(block.simulator, complex_ones))
    return block, observations


def as_block(thing: Any, place: str) -> Block:
    block = thing if isinstance(thing, Block) else Block(thing)
    if not (callable(block.simulator) or is_simulator(block.simulator)):
        remedy = (
            "Wrap a command line in Command(...)."
            if isinstance(block.simulator, str | list)
            else "Pass the function itself, without calling it."
        )
        raise ProblemError(
            f"{place} needs a function or a simulator, not {checks.show(block.simulator)}. {remedy}"
        )
    return block


def _checked(place: str, block: Block, pools: Mapping[str, int]) -> Block:
    if block.pool is not None and (not isinstance(block.pool, str) or block.pool not in pools):
        advice = suggest(str(block.pool), pools) if pools else "State its number of seats under 'pools'."
        raise ProblemError(f"{place}: there is no pool {checks.show(block.pool)}. {advice}")
    if block.resources is not None:
        for resource, amount in checks.named(block.resources, f"{place}: 'resources'").items():
            checks.positive(amount, f"{place}: the resource {resource!r}")
    if isinstance(block.noise, Mapping):
        for output, level in checks.named(block.noise, f"{place}: 'noise'").items():
            checks.nonnegative(level, f"{place}: the noise of {output!r}")
    elif block.noise is not None:
        checks.nonnegative(block.noise, f"{place}: 'noise'")
    parallel, safe = block.max_parallel, block.thread_safe
    return replace(
        block,
        smooth=checks.flag(block.smooth, f"{place}: 'smooth'"),
        thread_safe=None if safe is None else checks.flag(safe, f"{place}: 'thread_safe'"),
        retries=checks.whole(block.retries, f"{place}: 'retries'", least=0),
        fail_above=checks.number(block.fail_above, f"{place}: 'fail_above'"),
        max_parallel=None
        if parallel is None
        else checks.whole(parallel, f"{place}: 'max_parallel'", least=1),
    )


def noise_levels(block: Block) -> dict[str, float]:
    """One number is the noise of the cost, or else of the observed outputs, which the misfit knows."""
    if isinstance(block.noise, Mapping):
        return {output: float(level) for output, level in block.noise.items()}
    return {} if block.noise is None or block.observed is not None else {"cost": float(block.noise)}


def output_names(block: Block) -> Sequence[str] | None:
    """The outputs, if the simulator knows them before any call."""
    known = _own_outputs(block)
    return known if known is None or block.observed is None or "cost" in known else (*known, "cost")


def _own_outputs(block: Block) -> Sequence[str] | None:
    return getattr(block.simulator, "output_names", None) if is_simulator(block.simulator) else None


def noise_notices(blocks: Sequence[CompiledBlock]) -> list[str]:
    return [
        f"Block {block.name!r}: the noise of {output!r} has no effect, since no constraint uses that output. "
        + suggest(output, ("cost", *block.brief.outputs))
        for block in blocks
        for output in block.brief.noise
        if output not in ("cost", *block.brief.outputs, *(block.misfit.outputs if block.misfit else ()))
        and output not in block.linked_outputs
    ]


def check_cost(block: CompiledBlock, outputs: Values) -> None:
    """A misspelt cost would count as zero, and the run would report success on another problem."""
    for name in () if "cost" in outputs or not block.brief.weight else outputs:
        if name.strip().casefold() in ("cost", "costs") and name not in block.brief.outputs:
            raise ProblemError(f"Block {block.name!r} gives {name!r}, which nothing uses. Name it 'cost'.")


def compile_block(stated: StatedBlock, scaling: Scaling, make_brief: Callable[..., Brief]) -> CompiledBlock:
    moves = scaling.lower[stated.entries] < scaling.upper[stated.entries]
    free, fixed = stated.entries[moves], stated.entries[~moves]
    if free.size > (most := MAX_INPUTS if stated.misfit is None else MAX_PARAMETERS):
        raise ProblemError(
            f"Block {stated.name!r} has {free.size:,} free inputs, and the limit is {most:,}. "
            "Split it into blocks that each take fewer, or fix some variables with equal bounds."
        )
    if stated.misfit is not None:
        check_size(f"Block {stated.name!r}", free.size, stated.misfit.count())
    order = np.concatenate([free, fixed])
    sorter = np.argsort(order)
    places = {
        name: np.asarray(sorter[np.searchsorted(order, columns, sorter=sorter)])
        for name, columns in stated.columns.items()
    }
    own = scaling.pick(free)
    brief = make_brief(
        lower=own.marks[1],
        upper=own.marks[2],
        smooth=stated.block.smooth,
        noise=noise_levels(stated.block),
        misfit=stated.misfit,
    )
    # As in SciPy, the function of `minimize` gets an array of floats.
    as_floats = isinstance(stated.block, ArrayBlock) and function_of(stated.block.simulator) is not None
    grids = {} if as_floats else grids_at(scaling.grids, order)
    return CompiledBlock(
        stated.name, stated.block, brief, free, own, scaling.start[fixed], places, stated.observations, grids
    )
