"""How coarsely a simulator rounds, read from its values alone."""

import math
from dataclasses import dataclass, field

import numpy as np

from asyncdfo._base.types import EPSILON, Array

FULL_PRECISION_DIGITS = 13
"""A value with this many digits was not rounded in a way that matters."""
DIGIT_SAMPLES_PER_CALL = 32
"""Of many numbers that are printed alike, this many are looked at."""


@dataclass(slots=True)
class _Format:
    """The most significant digits and the most decimals that one output has shown.

    Those of one number say little, since `%g` drops trailing zeros. Over several numbers, the first count
    reveals a `%g` or `%e` format and the second a `%f`. The one that does not apply errs on the fine side.
    """

    significant: int = 0
    decimals: int = -300
    single_precision: bool = True
    distinct: set[float] = field(default_factory=set)

    def see(self, size: float) -> None:
        mantissa, exponent = np.format_float_scientific(size, trim="-").split("e")
        significant = len(mantissa.replace(".", ""))
        self.significant = max(self.significant, significant)
        self.decimals = max(self.decimals, significant - 1 - int(exponent))
        self.single_precision &= size < 1e38 and float(np.float32(size)) == size
        if len(self.distinct) < 3:
            self.distinct.add(size)

    def unit(self, sizes: Array) -> Array:
        """The value of the last place at these sizes. A constant or a flag shows no format."""
        if len(self.distinct) < 3:
            return np.zeros(sizes.shape)
        unit = 10.0 ** (np.floor(np.log10(np.maximum(sizes, 1e-280))) + 1 - self.significant)
        if self.single_precision:
            unit = np.maximum(unit, np.spacing(sizes.astype(np.float32)))
        return np.asarray(np.maximum(unit, 10.0**-self.decimals))


class Digits:
    """Each value's rounding, as noise with a standard deviation of one unit of the last place over √12.

    A value is watched until it proves to have full precision.
    """

    def __init__(self) -> None:
        self._formats: dict[int, _Format] = {}
        self._begun = False

    def see(self, values: Array) -> None:
        if not self._begun:
            self._formats, self._begun = {k: _Format() for k in range(len(values))}, True
        for k, shown in list(self._formats.items()):
            if values[k]:
                shown.see(abs(float(values[k])))
            if shown.significant >= FULL_PRECISION_DIGITS and not shown.single_precision:
                del self._formats[k]

    def noise(self, values: Array) -> Array:
        """The standard deviation of the rounding error in one sample's values, or in each row of several."""
        noise = np.zeros(values.shape)
        for k, shown in self._formats.items():
            noise[..., k] = shown.unit(np.abs(values[..., k])) / math.sqrt(12.0)
        return noise


class SharedDigits:
    """Many numbers that are printed alike, such as a column. A few of them show the format of all."""

    def __init__(self) -> None:
        self._format = _Format()

    @property
    def _is_full(self) -> bool:
        return self._format.significant >= FULL_PRECISION_DIGITS and not self._format.single_precision

    def see(self, numbers: Array) -> None:
        for number in () if self._is_full else numbers[:: -(-len(numbers) // DIGIT_SAMPLES_PER_CALL) or 1]:
            if number:
                self._format.see(abs(float(number)))

    def noise(self, numbers: Array) -> Array:
        return (
            EPSILON * np.abs(numbers)
            if self._is_full
            else self._format.unit(np.abs(numbers)) / math.sqrt(12.0)
        )
