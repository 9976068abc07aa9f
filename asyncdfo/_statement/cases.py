"""A block's constants, and the cases that it runs in."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from asyncdfo._base import checks
from asyncdfo._statement.inputs import takes_constant
from asyncdfo._statement.language.expand import NO_CASE
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Block

WEIGHT = "weight"


def cases_of(block: Block, place: str) -> dict[str, Block]:
    """The block as it runs in each case, with all its constants."""
    if block.constants == {} and block.cases == {}:
        return {NO_CASE: block}
    common = _constants(block.constants, f"{place}: 'constants'", place)
    found = {}
    for case, table in checks.named(block.cases, f"{place}: 'cases'").items():
        if not case.isprintable() or "." in case:
            raise ProblemError(f"{place}: 'cases' names {case!r}. Use only letters, digits and _.")
        keys = dict(checks.named(table, f"{place}: the case {case!r}"))
        observed = _merged(block.observed, keys.pop("observed", None))
        own = _constants(keys, f"{place}: the case {case!r}", f"{place}, case {case!r}")
        found[case] = replace(block, constants=common | own, cases={}, observed=observed)
    return found or {NO_CASE: replace(block, constants=common) if common else block}


def without_weights(block: Block, variables: Collection[str], place: str) -> tuple[Block, dict[str, float]]:
    """The block, and its cases' weights. For a simulator that takes a `weight`, that stays a constant."""
    tables = block.cases if isinstance(block.cases, Mapping) else {}
    weighed = [case for case, table in tables.items() if isinstance(table, Mapping) and WEIGHT in table]
    if not weighed or takes_constant(block, WEIGHT, variables, place):
        return block, {}
    if bare := next((case for case in tables if case not in weighed), None):
        raise ProblemError(f"{place}: the case {bare!r} has no 'weight', but others do. Give each case one.")
    weights = {
        case: checks.nonnegative(table[WEIGHT], f"{place}, case {case!r}: 'weight'")
        for case, table in tables.items()
    }
    if not any(weights.values()):
        raise ProblemError(f"{place}: all its cases have a weight of 0. Give one a weight above 0.")
    cases = {
        case: {key: each for key, each in table.items() if key != WEIGHT} for case, table in tables.items()
    }
    return replace(block, cases=cases), weights


def _merged(common: Any, own: Any) -> Any:
    """A case adds to the block's measurements key by key, so it may name only its file."""
    if isinstance(common, Mapping) and isinstance(own, Mapping):
        return {**common, **{key: _merged(common.get(key), each) for key, each in own.items()}}
    if isinstance(common, Mapping) and own is not None and common.keys() & {"sigma", "weight", "at"}:
        return own if "file" in common else {**common, "value": own}
    return common if own is None else own


def _constants(stated: object, what: str, place: str) -> dict[str, float | str]:
    return {name: _constant(name, value, place) for name, value in checks.named(stated, what).items()}


def _constant(name: str, value: object, place: str) -> float | str:
    if isinstance(value, str) and "\0" not in value:
        return value
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    raise ProblemError(
        f"{place}: the constant {name!r} must be a finite number or text, not {checks.show(value)}."
    )
