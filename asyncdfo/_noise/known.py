"""The noise in a block's values that takes no call to find: what is stated, and what the digits show."""

import numpy as np

from asyncdfo._base.types import Array, Values
from asyncdfo._messages import Brief
from asyncdfo._noise.digits import Digits, SharedDigits


class KnownNoise:
    def __init__(self, brief: Brief) -> None:
        self._brief, self._digits = brief, Digits()
        self._stated = np.zeros(0)
        self.raw_digits = SharedDigits()
        """Of the numbers that residuals are made of."""

    def see(self, outputs: Values) -> None:
        """Read the digits of a call, as they were printed."""
        brief = self._brief
        names = ("cost", *brief.outputs)
        printed = [np.ravel(outputs.get(name, () if k else 0.0)) for k, name in enumerate(names)]
        if not self._stated.size:
            levels = [brief.noise.get(name, 0.0) for name in names]
            self._stated = np.repeat(levels, [each.size for each in printed])
        self._digits.see(np.concatenate(printed))
        if brief.misfit is not None:
            self.raw_digits.see(brief.misfit.raw(outputs))

    def of(self, values: Array) -> Array:
        """The standard deviations of one call's values, or of each row of several calls'."""
        weight, logs = abs(self._brief.weight), [place + 1 for place in self._brief.log_outputs]
        printed = np.abs(values)
        printed[..., 0] /= weight or 1.0
        printed[..., logs] = np.exp(values[..., logs])
        noise = np.maximum(self._stated, self._digits.noise(printed))
        noise[..., 0] *= weight
        noise[..., logs] = np.log1p(noise[..., logs] / printed[..., logs].clip(min=1e-150))
        return np.asarray(noise)
