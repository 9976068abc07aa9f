"""A block's constants, and the cases that it runs in."""

import math
from dataclasses import replace
from numbers import Integral, Real

from asyncdfo._base import checks
from asyncdfo._statement.language.expand import NO_CASE
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Block


def cases_of(block: Block, place: str) -> dict[str, Block]:
    """The block as it runs in each case, with all its constants."""
    if block.constants == {} and block.cases == {}:
        return {NO_CASE: block}
    common = _constants(block.constants, f"{place}: 'constants'", place)
    found = {}
    for case, table in checks.named(block.cases, f"{place}: 'cases'").items():
        if not case.isprintable() or "." in case:
            raise ProblemError(f"{place}: 'cases' names {case!r}. Use only letters, digits and _.")
        own = _constants(table, f"{place}: the case {case!r}", f"{place}, case {case!r}")
        found[case] = replace(block, constants=common | own, cases={})
    return found or {NO_CASE: replace(block, constants=common) if common else block}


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
