"""The values that one entry of x may take."""

import math
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from asyncdfo._base.types import Array

ROUNDING = 1e-9
"""In steps, or as a share of a listed value: a number this near a value of the grid is that value."""
_EXACT_DECIMALS, _EXACT_DIGITS = 22, 1e14
"""The highest power of ten that a float holds exactly, and the longest decimal that survives a sum in one."""


@dataclass(frozen=True)
class Grid:
    """Either origin + place · step, or a list. In x, a text is its place in the list."""

    origin: float = 0.0
    step: float = 1.0
    values: tuple[float, ...] = ()
    """In rising order."""
    texts: tuple[str, ...] = ()
    whole: bool = False
    """Whether its values are passed on as ints."""

    @cached_property
    def _listed(self) -> Array:
        return np.array(self.values or range(len(self.texts)), float)

    @cached_property
    def _decimals(self) -> int:
        return max(-int(Decimal(repr(each)).as_tuple().exponent) for each in (self.origin, self.step))

    def at(self, places: Array) -> Array:
        if self._listed.size:
            return np.asarray(self._listed[places.clip(0, self._listed.size - 1).astype(np.intp)])
        values = self.origin + places * self.step
        # Three steps of 0.1 are 0.3, and not 0.30000000000000004.
        if 0 < self._decimals <= _EXACT_DECIMALS:
            is_short = np.abs(values) * 10.0**self._decimals < _EXACT_DIGITS
            values = np.where(is_short, values.round(self._decimals), values)
        return values + 0.0

    def place(self, x: Array) -> Array:
        """Of the nearest value."""
        if self._listed.size:
            return np.asarray(np.searchsorted((self._listed[1:] + self._listed[:-1]) / 2, x), float)
        return np.asarray(np.rint((x - self.origin) / self.step))

    def nearest(self, x: float) -> float:
        return float(self.at(self.place(np.array(x))))

    def has(self, x: float) -> bool:
        return abs(self.nearest(x) - x) <= ROUNDING * (abs(x) if self._listed.size else self.step)

    def within(self, lower: float, upper: float) -> tuple[float, float]:
        """The least and the greatest value between these bounds. If there is none, the first is greater."""
        if self._listed.size:
            inside = self._listed[(lower <= self._listed) & (self._listed <= upper)]
            return float(inside.min(initial=math.inf)), float(inside.max(initial=-math.inf))
        first, last = (np.array([lower, upper]) - self.origin) / self.step
        slack = 0.0 if self.whole else ROUNDING
        least, greatest = self.at(np.array([np.ceil(first - slack), np.floor(last + slack)])).tolist()
        return (
            (least, greatest)
            if least > greatest
            else (min(max(least, lower), upper), max(min(greatest, upper), lower))
        )

    def given(self, x: float) -> Any:
        """As a simulator and a user get it."""
        return self.texts[int(x)] if self.texts else int(x) if self.whole else x

    def __str__(self) -> str:
        """For messages, and for a run folder, which compares it."""
        if self.texts or self.values:
            return f"one of {[self.given(each) for each in self._listed.tolist()]}"
        if self.whole and self.step == 1:
            return "a whole number"
        return f"{self.given(self.origin)!r} plus a multiple of {self.given(self.step)!r}"
