"""A block's `links` as the user states them, and what they change in the blocks: inputs, cases and files."""

import inspect
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any

import numpy as np

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Array
from asyncdfo._statement.inputs import function_of, input_names, own_names
from asyncdfo._statement.language.parser import parse_formula
from asyncdfo._statement.language.syntax import Apply, Constant, Mistake, Name, Node, Sum, is_reduction
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Block

KEYS = ("from", "start", "size", "lower", "upper", "file")
_OTHER_KEYS = {"source": "from", "guess": "start", "initial": "start", "shape": "size"}
MAX_SIZE = 100_000_000
_MAX_AXES = 32


@dataclass(frozen=True, eq=False)
class LinkSpec:
    source: str
    """As written: a formula, or for a file the name of a block."""
    formula: Node | None
    """None for a file."""
    file: str | None = None
    start: Array | None = None
    shape: tuple[int, ...] | None = None
    """That of the start, or else the stated size."""
    lower: Array | float = -math.inf
    upper: Array | float = math.inf

    @property
    def text(self) -> str:
        return self.source if self.file is None else f"{self.file} of {self.source}"

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())


def with_links(
    blocks: Mapping[str, Block], variables: Collection[str], weights: dict[str, dict[str, float]]
) -> Mapping[str, Block]:
    """The blocks with a `LinkSpec` for each link, the cases that they inherit, and their linked files.

    `weights` has those of each block's cases, and gains the inherited ones.
    """
    if all(block.links == {} for block in blocks.values()):
        return blocks
    linked = {}
    for family, block in blocks.items():
        specs = {}
        for name, stated in checks.named(block.links, f"Block {family!r}: 'links'").items():
            place = f"Block {family!r}, link {name!r}"
            if name in variables:
                raise ProblemError(
                    f"{place}: a variable has the same name. A linked input is no variable, so remove that "
                    "variable, or rename one of them."
                )
            spec = _read_spec(name, stated, variables, place)
            specs[name if spec.file is None else _file_name(name, place)] = spec
        linked[family] = replace(block, links=specs)
    return _with_files(_with_cases(linked, weights))


def _read_spec(name: str, stated: object, variables: Collection[str], place: str) -> LinkSpec:
    if not isinstance(stated, str | Mapping):
        raise ProblemError(
            f"{place} must be an output such as 'reactor.outlet', or a table with the key 'from', not "
            f"{checks.show(stated)}."
        )
    table: Mapping[Any, Any] = {"from": stated} if isinstance(stated, str) else stated
    for key, value in table.items():
        if key not in KEYS:
            is_split = isinstance(value, Mapping) and "file" in value
            advice = suggest(_OTHER_KEYS.get(key, str(key)), KEYS)
            advice = f'Put a name with a dot in quotes: links."{name}.{key}".' if is_split else advice
            raise ProblemError(f"{place} has no key {key!r}. {advice}")
    if not isinstance(source := table.get("from"), str):
        raise ProblemError(f"{place} needs 'from', a text that names its source, such as 'reactor.outlet'.")
    if "file" in table:
        if others := [key for key in table if key not in ("from", "file")]:
            raise ProblemError(f"{place}: {others[0]!r} does not go with a file. Remove it.")
        return LinkSpec(source, None, _file_name(table["file"], place))
    try:
        formula = parse_formula(source, variables)
    except Mistake as mistake:
        raise ProblemError(f"{place}: {mistake}") from None
    if isinstance(formula, Constant):
        raise ProblemError(f"{place} names no output. State a fixed value under 'constants'.")
    start, shape = _start_and_shape(table, place)
    lower, upper = (
        checks.numbers(table.get(key, far), f"{place}: {key!r}", finite=False, axes=_MAX_AXES)
        for key, far in (("lower", -math.inf), ("upper", math.inf))
    )
    if len(shapes := {each for each in (shape, lower.shape, upper.shape) if each}) > 1:
        sizes = checks.listed(sorted(map(describe_shape, shapes)))
        raise ProblemError(f"{place}: its start and bounds have {sizes}. Give each as many, or one number.")
    if ((lower > upper) | (lower == math.inf) | (upper == -math.inf)).any():
        raise ProblemError(f"{place}: no number lies between 'lower' and 'upper'. Swap them.")
    if shapes:
        (shape,) = shapes
    if start is not None:
        start = np.broadcast_to(start, shape or ()).clip(lower, upper)
    return LinkSpec(" ".join(source.split()), formula, None, start, shape, lower, upper)


def _start_and_shape(table: Mapping[str, Any], place: str) -> tuple[Array | None, tuple[int, ...] | None]:
    start = None
    if "start" in table:
        start = checks.numbers(table["start"], f"{place}: the start", axes=_MAX_AXES)
        if not start.size:
            raise ProblemError(f"{place}: the start has no entries. Give it one number or more.")
    if "size" not in table:
        return start, None if start is None else start.shape
    sizes = table["size"] if checks.is_list(table["size"]) else [table["size"]]
    shape = tuple(checks.whole(each, f"{place}: 'size'", least=1) for each in sizes)
    if math.prod(shape) > MAX_SIZE or len(shape) > _MAX_AXES:
        raise ProblemError(f"{place}: 'size' may be at most {MAX_SIZE:,}.")
    if start is not None and start.size > 1 and start.shape != shape:
        raise ProblemError(
            f"{place}: the start has {describe_shape(start.shape)}, but 'size' says {describe_shape(shape)}. "
            "Remove 'size'."
        )
    return start if start is None or start.size > 1 else start.reshape(()), shape


def describe_shape(shape: tuple[int, ...]) -> str:
    return f"{' × '.join(f'{each:,}' for each in shape)} entries" if shape else "a single number"


def _file_name(name: object, place: str) -> str:
    path = PureWindowsPath(name) if isinstance(name, str) and name.isprintable() else PureWindowsPath()
    if path.anchor or ".." in path.parts or not path.parts:
        raise ProblemError(
            f"{place}: {checks.show(name)} is not the name of a file in a call's own folder. Give a relative "
            "name without '..'."
        )
    return str(PurePosixPath(*path.parts))


def names_by_case(node: Node) -> Iterator[Name]:
    """The outputs that no sum, mean, max or min ranges over, which therefore go case by case."""
    if isinstance(node, Name):
        yield from [node] if node.block is not None else []
    elif not (isinstance(node, Constant) or is_reduction(node)):
        for operand in node.operands if isinstance(node, Sum | Apply) else [node.operand]:
            yield from names_by_case(operand)


def _with_cases(blocks: dict[str, Block], weights: dict[str, dict[str, float]]) -> dict[str, Block]:
    """A block with no cases of its own takes those of the first block that feeds it and has some."""
    feeders = {
        family: [
            source
            for spec in block.links.values()
            for source in ([n.block for n in names_by_case(spec.formula)] if spec.formula else [spec.source])
            if source in blocks
        ]
        for family, block in blocks.items()
    }
    has_grown = True
    while has_grown:
        has_grown = False
        for family, block in blocks.items():
            source = next((each for each in feeders[family] if blocks[each].cases), family)
            if block.cases == {} and source != family and isinstance(cases := blocks[source].cases, Mapping):
                blocks[family], has_grown = replace(block, cases={case: {} for case in cases}), True
            for each in feeders[family] if isinstance(own := blocks[family].cases, Mapping) else ():
                if weights[each] and not weights[family] and weights[each].keys() == own.keys():
                    weights[family], has_grown = weights[each], True
    return blocks


def _with_files(blocks: dict[str, Block]) -> dict[str, Block]:
    given: dict[str, list[str]] = {family: [] for family in blocks}
    for block in blocks.values():
        for spec in block.links.values():
            family = spec.source if spec.source in blocks else spec.source.rpartition(".")[0]
            if spec.file is not None and family in blocks:
                given[family].append(spec.file)
    for family, block in blocks.items():
        if (taken := linked_files(block)) or given[family]:
            if not hasattr(block.simulator, "with_linked_files"):
                raise ProblemError(
                    f"Block {family!r} cannot {'take' if taken else 'hand over'} the file "
                    f"{(taken or given[family])[0]!r}, since its calls have no folder of their own. Make it "
                    "a command, or link numbers."
                )
            try:
                simulator = block.simulator.with_linked_files(taken, sorted(set(given[family])))
            except ProblemError as error:
                raise ProblemError(f"Block {family!r}: {error}") from None
            blocks[family] = replace(block, simulator=simulator)
    return blocks


def linked_files(block: Block) -> list[str]:
    """The names in its call's folder of the files that it takes."""
    return [name for name, spec in block.links.items() if spec.file is not None]


def names_with_links(block: Block, variables: Collection[str], place: str) -> list[str]:
    """The variables and the linked numbers that a block takes, in its order."""
    linked = [name for name, spec in block.links.items() if spec.file is None]
    if clash := next((name for name in linked if name in block.constants), None):
        raise ProblemError(f"{place}: {clash!r} is both a link and a constant. Remove one of them.")
    known = [*variables, *linked]
    own = own_names(block.simulator, {*known, *block.constants}, place)
    listed = own if block.inputs is None else checks.sequence(block.inputs, f"{place}: 'inputs'", "a list")
    for name in linked:
        if name not in (*listed, *own) and (remedy := _unreached(block, name, known)):
            others = [each for each in own if each not in known and each not in block.constants]
            advice = suggest(name, others) if others else f"{remedy}, or remove the link."
            raise ProblemError(f"{place}: the link {name!r} never reaches the simulator. {advice}")
    inputs = [*listed, *(name for name in linked if name not in listed)]
    return input_names(replace(block, inputs=inputs), known, place)


def _unreached(block: Block, name: str, known: Collection[str]) -> str | None:
    """A remedy, if the simulator says which inputs it takes. A function may take its `inputs` by position."""
    simulator: Any = block.simulator
    if (function := function_of(simulator)) is None:
        has_placeholders = hasattr(simulator, "select_inputs") and simulator.select_inputs(known) is not None
        return f"Put {{{name}}} in its command or its template" if has_placeholders else None
    try:
        inspect.signature(function).bind_partial(**{name: None})
    except TypeError:
        return f"Give the function a parameter {name}" if block.inputs is None else None
    except ValueError:
        pass
    return None
