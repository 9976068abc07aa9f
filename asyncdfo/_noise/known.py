"""The noise in a block's values that takes no call to find: what is stated, and what the digits show."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from asyncdfo._base.types import Array, Values
from asyncdfo._messages import Brief
from asyncdfo._noise.digits import Digits, SharedDigits

FINE_ROUNDING = 1e-4
"""Of a value. One with so many digits is no count, nor a price from a list."""


class KnownNoise:
    def __init__(self, brief: Brief, *, is_continuous: bool = True) -> None:
        """Without a continuous input, a block's round values are more likely exact than rounded."""
        self._brief, self._digits, self._is_continuous = brief, Digits(), is_continuous
        self._stated = np.zeros(0)
        self._raw_digits: defaultdict[int, SharedDigits] = defaultdict(SharedDigits)
        """Of each output that residuals are made of."""

    def see(self, outputs: Values) -> None:
        """Read the digits of a call, as they were printed."""
        brief = self._brief
        names = ("cost", *brief.outputs)
        printed = [np.ravel(outputs.get(name, () if k else 0.0)) for k, name in enumerate(names)]
        if not self._stated.size:
            levels = [brief.noise.get(name, 0.0) for name in names]
            self._stated = np.repeat(levels, [each.size for each in printed])
        self._digits.see(np.concatenate(printed))
        if brief.misfit is not None and self._is_continuous:
            for place, numbers in enumerate(brief.misfit.raw(outputs)):
                self._raw_digits[place].see(numbers)

    def of_raw(self, raw: Sequence[Array]) -> Array:
        """The rounding in each of the numbers that residuals are made of."""
        return np.concatenate([self._raw_digits[place].noise(numbers) for place, numbers in enumerate(raw)])

    def of(self, values: Array) -> Array:
        """The standard deviations of one call's values, or of each row of several calls'."""
        weight, logs = abs(self._brief.weight), [place + 1 for place in self._brief.log_outputs]
        printed = np.abs(values)
        printed[..., 0] /= weight or 1.0
        printed[..., logs] = np.exp(values[..., logs])
        rounding = self._digits.noise(printed)
        noise = np.maximum(
            self._stated, rounding * (self._is_continuous | (rounding < FINE_ROUNDING * printed))
        )
        noise[..., 0] *= weight
        noise[..., logs] = np.log1p(noise[..., logs] / printed[..., logs].clip(min=1e-150))
        return np.asarray(noise)
