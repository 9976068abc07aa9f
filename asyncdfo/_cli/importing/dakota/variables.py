"""The variables block, with its linear constraints."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

from asyncdfo._cli.importing.dakota.syntax import Node
from asyncdfo._cli.importing.study import Entry, Study, bounded, default_start, limited, weighted_sum

# In the order of a parameters file: the keywords of each kind, and the stem of its default descriptors.
_KINDS = (
    ("continuous_design", "", "cdv"),
    ("discrete_design_range", "", "ddriv"),
    ("discrete_design_set", "integer", "ddsiv"),
    ("discrete_design_set", "string", "ddssv"),
    ("discrete_design_set", "real", "ddsrv"),
    ("continuous_state", "", "csv"),
    ("discrete_state_range", "", "dsriv"),
    ("discrete_state_set", "integer", "dssiv"),
    ("discrete_state_set", "string", "dsssv"),
    ("discrete_state_set", "real", "dssrv"),
)


class Declared(NamedTuple):
    descriptor: str
    line: int
    table: dict[str, Any]
    """As under [variables]."""
    is_state: bool
    is_active: bool
    kind: str
    """continuous, integer, string or real. The last is a set of real numbers."""
    is_categorical: bool


class Row(NamedTuple):
    name: str
    line: int
    terms: list[tuple[float, str]]
    lower: float
    upper: float


def read_variables(block: Node, *, scaling: bool) -> list[Declared]:
    view = next((name for name in ("all", "state", "design") if block["active"][name]), "design")
    block["mixed"].is_read = True
    declared: dict[str, Declared] = {}
    for keyword, listing, stem in _KINDS:
        if not (node := block[keyword][listing] if listing else block[keyword]):
            continue
        is_state, count = "state" in keyword, node.count()
        starts = node["initial_state" if is_state else "initial_point"]
        tables = _sets(node, starts, count) if listing else _ranges(node, starts, count, scaling)
        names = descriptors(node["descriptors"], [f"{stem}_{number + 1}" for number in range(count)])
        categorical = [flag[:1].lower() in ("y", "t") for flag in node.peek("categorical").texts(count)]
        kind = listing or ("integer" if keyword.endswith("range") else "continuous")
        for name, table, is_categorical in zip(names, tables, categorical, strict=True):
            if name in declared:
                raise node.error(f"has the descriptor {name!r} a second time. Rename one.")
            is_active = view in ("all", "state" if is_state else "design")
            declared[name] = Declared(name, node.line, table, is_state, is_active, kind, is_categorical)
    if not any(each.is_active for each in declared.values()):
        raise block.error("has nothing to optimize. Add design variables.")
    return list(declared.values())


def descriptors(node: Node, defaults: list[str]) -> list[str]:
    names = node.texts(len(defaults)) if node else defaults
    for name in names:
        if name.split() != [name] or not name.isprintable():
            raise node.error(f"has {name!r}, but a descriptor must be one word.")
    return names


def _whole(node: Node, values: Sequence[float]) -> list[Any]:
    if any(math.isfinite(each) and not each.is_integer() for each in values):
        raise node.error("takes whole numbers.")
    return [int(each) if math.isfinite(each) else each for each in values]


def _ranges(node: Node, starts: Node, count: int, scaling: bool) -> Iterator[dict[str, Any]]:
    is_whole = node.name.endswith("range")
    columns = [
        starts.numbers(count),
        node["lower_bounds"].bounds(count, -math.inf),
        node["upper_bounds"].bounds(count, math.inf),
    ]
    scales = node.peek("scale_types").texts(count, spread=True) if scaling else [""] * count
    node.peek("scale_types").is_read = "log" in scales
    for *ends, scale in zip(*columns, scales, strict=True):
        start, lower, upper = _whole(node, ends) if is_whole else ends
        if not starts:
            middle = default_start(lower, upper)
            start = math.floor(middle) if is_whole else middle
        flags = {"integer": is_whole, "log": scale == "log" and lower > 0}
        yield bounded(start, lower, upper, **{key: True for key, is_set in flags.items() if is_set})


def _sets(node: Node, starts: Node, count: int) -> Iterator[dict[str, Any]]:
    def values(keyword: Node, size: int | None) -> list[Any]:
        if node.name == "string":
            return keyword.texts(size)
        return _whole(keyword, keyword.numbers(size)) if node.name == "integer" else keyword.numbers(size)

    elements = values(node["elements"], None)
    sizes = node["elements_per_variable"].counts(count, len(elements) // max(count, 1))
    if sum(sizes) != len(elements) or 0 in sizes:
        raise node.error(f"has {len(elements)} elements, but elements_per_variable does not add up to that.")
    for size, end, start in zip(sizes, accumulate(sizes), values(starts, count), strict=True):
        ordered = sorted(elements[end - size : end])
        key = "choices" if node.name == "string" else "values"
        yield {"start": start if starts else ordered[(size - 1) // 2], key: ordered}


def matrix_columns(variables: Sequence[Declared], *, relaxed: bool) -> list[str]:
    """The variables of a linear constraint, in Dakota's order. Strings have no column.

    Args:
        relaxed: Whether the method treats discrete variables as continuous, unless they are categorical.
    """

    def rank(variable: Declared) -> int:
        is_relaxed = relaxed and not variable.is_categorical
        return 0 if is_relaxed else ("continuous", "integer", "real").index(variable.kind)

    numeric = [each for each in variables if each.is_active and each.kind != "string"]
    return [each.descriptor for each in sorted(numeric, key=rank)]


def linear_rows(blocks: Sequence[Node], columns: Sequence[str]) -> Iterator[Row]:
    """They stand in the variables block. Older inputs have them in the block of each method instead."""
    for key in ("linear_inequality", "linear_equality"):
        stated = [
            (block, {each.name: block[each.name].values for each in block.children if _limits(each, key)})
            for block in blocks
        ]
        if not (given := [(block, keywords) for block, keywords in stated if keywords]):
            continue
        (block, keywords), size = given[0], len(columns)
        for other, others in given[1:]:
            if others != keywords:
                raise other.error(f"has other {key} keywords than the block on line {block.line}. Keep one.")
        matrix = block[f"{key}_constraint_matrix"]
        factors = matrix.numbers()
        if not factors or not size or len(factors) % size:
            raise block.source.error(
                matrix.line or block.line,
                f"{matrix.name} has {len(factors)} values, but each row needs {size}: one for each active "
                "variable that is not a string.",
            )
        count = len(factors) // size
        if key == "linear_equality":
            lower = upper = block[f"{key}_targets"].numbers(count, 0.0)
        else:
            lower = block[f"{key}_lower_bounds"].bounds(count, -math.inf)
            upper = block[f"{key}_upper_bounds"].bounds(count, 0.0)
        for row, limits in enumerate(zip(lower, upper, strict=True)):
            terms = [term for term in zip(factors[row * size :], columns, strict=False) if term[0]]
            yield Row(f"{key}_{row + 1}", matrix.line, terms, *limits)


def _limits(keyword: Node, key: str) -> bool:
    """Whether it states a part of these constraints. Their scales do not move them."""
    return keyword.name.startswith(key) and "scale" not in keyword.name


def state_variables(study: Study, variables: Sequence[Declared], names: Mapping[str, str]) -> dict[str, Any]:
    """Returns the constants. Those come last in a parameters file, so an earlier one is a fixed variable."""
    last = max(index for index, each in enumerate(variables) if each.is_active)
    for each in variables[: last + 1]:
        table, start = each.table, each.table["start"]
        if not each.is_active:
            whole = {"integer": True} if isinstance(start, int) else {}
            is_text = isinstance(start, str)
            table = {"start": start, "choices": [start]} if is_text else bounded(start, start, start, **whole)
        name = names.get(each.descriptor, each.descriptor)
        study.variables[name] = Entry(table, each.line, "held fixed" * (not each.is_active))
    study.set("inputs", list(study.variables), variables[0].line, "in the order of the parameters file")
    return {each.descriptor: each.table["start"] for each in variables[last + 1 :]}


def state_rows(study: Study, rows: Sequence[Row], names: Mapping[str, str]) -> None:
    for row in rows:
        if (row.lower, row.upper) == (-math.inf, math.inf) or (not row.terms and row.lower <= 0 <= row.upper):
            study.note(row.line, f"{row.name} holds everywhere, so it is left out.")
        else:
            formula = weighted_sum((factor, names.get(name, name)) for factor, name in row.terms)
            study.constraints[row.name] = Entry(limited(formula, row.lower, row.upper), row.line)
