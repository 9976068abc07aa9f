"""How each limit stands at a point, and which is most worth relaxing."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from typing import NamedTuple

import numpy as np

from asyncdfo._base.types import Value, Values
from asyncdfo._report.words import count, number
from asyncdfo.result import Limit, Result, Status

RELAXED = 0.01
"""The share of its own size by which a limit is relaxed. Unlike a price, the gain from that has no units."""
_UNRECORDED = Limit(value=math.nan, lower=math.nan, upper=math.nan, margin=math.nan, met=True)
"""Stands in where a run folder holds only a constraint's price and violation."""


class Entry(NamedTuple):
    """One number of a constraint. What is not known is NaN."""

    label: str
    value: float
    lower: float
    upper: float
    margin: float
    price: float
    broken: bool

    @property
    def is_priced(self) -> bool:
        return abs(self.price) > 0

    @property
    def gain(self) -> float:
        """The gain if the nearer side gives way by 1%. An equality moves the way that pays."""
        side = self.lower if self.value - self.lower < self.upper - self.value else self.upper
        return abs(self.price * side) * RELAXED if self.is_priced and math.isfinite(side) else 0.0

    @property
    def state(self) -> str:
        return "BROKEN" if self.broken else "binding" if self.is_priced else "met"

    def sides(self, digits: int) -> str:
        lower, upper = number(self.lower, digits), number(self.upper, digits)
        if self.lower == self.upper:
            return f"= {upper}"
        if math.isfinite(self.lower):
            return f"{lower} to {upper}" if math.isfinite(self.upper) else f">= {lower}"
        return f"<= {upper}" if math.isfinite(self.upper) else ""


@dataclass(frozen=True)
class Standing:
    """One constraint as the user stated it, with all its entries or cases."""

    name: str
    entries: Sequence[Entry]
    """The broken ones first, then by their prices, then the tightest."""
    broken: bool
    gain: float
    """From relaxing all entries together. It is 0 for a limit of zero, of which 1% is nothing."""


def standings(constraints: Mapping[str, Limit], prices: Values, violations: Values) -> list[Standing]:
    """The broken constraints, then those that gain most, those with only a price, and the rest as stated."""
    found = []
    for name in {**constraints, **prices, **violations}:
        made = _entries(name, constraints.get(name, _UNRECORDED), prices.get(name), violations.get(name))
        entries = sorted(made, key=lambda at: (not at.broken, -_known(abs(at.price)), _known(at.margin)))
        if entries:
            found.append(Standing(name, entries, entries[0].broken, sum(entry.gain for entry in entries)))
    return sorted(found, key=lambda at: (not at.broken, -at.gain, not at.entries[0].is_priced))


def ranked(result: Result) -> list[Standing]:
    """Until the limits are met, and where there is no best objective, prices only grow with the penalty."""
    priced = result.status not in (Status.INFEASIBLE, Status.UNBOUNDED) and not broken_names(result)
    return standings(result.constraints, result.prices if priced else {}, result.violations)


def broken_names(result: Result) -> list[str]:
    unmet = [name for name, limit in result.constraints.items() if not limit.met]
    return list(dict.fromkeys([*unmet, *(name for name, by in result.violations.items() if np.any(by))]))


def all_met(total: int) -> str:
    return {1: "the limit", 2: "both limits"}.get(total, f"all {count(total, 'limit')}")


def foremost_entries(found: Sequence[Standing], most: int) -> Iterator[tuple[Entry, float]]:
    """Every constraint gets a row before any gets a second. Its gain comes with its first."""
    found = found[:most]
    turns = zip_longest(*([place] * min(len(each.entries), most) for place, each in enumerate(found)))
    places = list(islice((place for place in chain(*turns) if place is not None), most))
    for each, rows in zip(found, np.bincount(np.array(places, np.intp)).tolist(), strict=True):
        for row, entry in enumerate(each.entries[:rows]):
            yield entry, 0.0 if row else each.gain


def _entries(name: str, limit: Limit, price: Value | None, violation: Value | None) -> Iterator[Entry]:
    fields = [limit.value, limit.lower, limit.upper, limit.margin]
    fields += [math.nan if price is None else price, 0.0 if violation is None else violation]
    labels: Sequence[str] = [name]
    rows: Sequence[Sequence[Value]] = [fields]
    if not all(isinstance(field, float) for field in fields):
        table = np.stack(np.broadcast_arrays(*fields), axis=-1)
        rows = table.reshape(-1, len(fields)).tolist()
        if table.ndim > 1:
            labels = [f"{name}[{label}]" for label in limit.labels or range(len(rows))]
    for label, row in zip(labels, rows, strict=True):
        value, lower, upper, margin, rate, excess = map(float, row)
        # The run's violations tell which entries are off by more than noise and rounding explain.
        outside = excess != 0 if violation is not None else margin < 0 and not limit.met
        broken = outside or (math.isnan(margin) and not limit.met)
        if excess and math.isnan(margin):
            margin = -abs(excess)
        yield Entry(label, value, lower, upper, margin, rate, broken)


def _known(value: float) -> float:
    return 0.0 if math.isnan(value) else value
