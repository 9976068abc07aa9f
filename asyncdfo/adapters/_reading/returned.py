"""What a black box may return, and what counts as a failure."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np

from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Value, Values
from asyncdfo._tables.series import AXIS
from asyncdfo.adapters._reading import units
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Reading

HUGE = 1e20
"""The default of `fail_above`, and NOMAD's mark of a failure."""
_LIMITS = (1.70141e38, 3.40282e38, 9.96921e36)
"""The largest single on old machines and on new ones, and netCDF's fill value."""
_NEAR_OVERFLOW = 1e300


def as_outputs(returned: object, block: str) -> dict[str, Value]:
    """A function's return value as named floats and arrays."""
    if isinstance(returned, float):
        return {"cost": float(returned)}
    if not isinstance(returned, Mapping):
        return {"cost": _as_value(returned, "cost", block)}
    if not returned or not all(isinstance(name, str) for name in returned):
        raise ProblemError(
            f"Block {block!r} returned {reprlib.repr(returned)}. Name each output, as in {{'cost': 1.5}}."
        )
    return {name: _as_value(value, name, block) for name, value in returned.items()}


def _as_value(value: Any, name: str, block: str) -> Value:
    if isinstance(value, float):
        return float(value)
    try:
        if isinstance(value, Number) and not isinstance(value, bool | complex | np.generic):
            return float(value)  # type: ignore[arg-type]
        array = np.asarray(value)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind == "c":
        # A negative number to a fractional power: Python's way of leaving a function's domain.
        if array.imag.any():
            raise CallFailed(f"The output {name!r} is complex: {reprlib.repr(value)}.")
        array = array.real
    if np.ma.is_masked(value):
        raise CallFailed(f"The output {name!r} is masked.")
    if array.dtype.kind not in ("fiu" if name == "cost" else "fiub"):
        advice = "Is a `return` missing?" if value is None else "Convert it, or leave it out."
        raise ProblemError(
            f"Block {block!r} returned {reprlib.repr(value)} as its output {name!r}, which is not a number. "
            f"{advice} To mark a call as failed, raise an exception or return NaN."
        )
    if array.ndim == 0 or (name == "cost" and array.size == 1):
        return float(array.item())
    if name == "cost" or array.size == 0:
        raise _wrong_shape(array.shape, name, block)
    return array.astype(np.float64)


def _wrong_shape(shape: tuple[int, ...], name: str, block: str) -> ProblemError:
    return ProblemError(
        f"Block {block!r} returned an array of shape {shape} as its output {name!r}. The cost is one number, "
        "and other outputs are numbers or vectors: return {'cost': ..., 'flows': [...]}. Only an output "
        "that nothing but links take may have several axes."
    )


def require_usable(outputs: Values, fail_above: float) -> None:
    """Raise `CallFailed` for NaN, infinity, or a value that stands for a failure.

    At the default threshold only a value that looks like a marker does. Any other threshold is strict.
    """
    huge = max(fail_above, HUGE)
    for name, value in outputs.items():
        low, high = (value, value) if isinstance(value, float) else (float(value.min()), float(value.max()))
        # The user's threshold is in the cost's units, so it says nothing of the outputs beside a cost.
        limit = fail_above if name == "cost" or ("cost" not in outputs and not name.endswith(AXIS)) else huge
        if -huge < low and high < limit:
            continue
        worst = low if high < limit else high
        if fail_above == HUGE:
            entries = np.ravel(value)
            markers = filter(_is_marker, entries[~(np.abs(entries) < HUGE)].tolist())
            if (marker := next(markers, None)) is None:
                continue
            worst = marker
        reason = ", which counts as a failure (see `fail_above`)" if math.isfinite(worst) else ""
        raise CallFailed(f"The output {name!r} is {worst:g}{reason}.")


def _is_marker(value: float) -> bool:
    """Whether a huge value was typed to say "no result", and not computed."""
    size = abs(value)
    if not size < _NEAR_OVERFLOW:
        return True
    # Seven digits, since 1e30 may have passed through single precision.
    digits = f"{size:.6e}".partition("e")[0].replace(".", "").rstrip("0")
    near_a_limit = any(math.isclose(size, limit, rel_tol=1e-4) for limit in _LIMITS)
    return len(digits) <= 3 or set(digits) == {"9"} or near_a_limit


class Checker:
    """Passes one block's readings if they are finite, and alike in names, sizes and units.

    An output `flow` that comes with an axis `flow.at` may change its size, unless it is `needed`.
    """

    def __init__(
        self,
        block: str,
        *,
        fail_above: float = HUGE,
        needed: Sequence[str] = (),
        costless: bool = False,
        linked: Sequence[str] = (),
    ) -> None:
        """With `costless`, the block need give neither a cost nor a needed output.

        The outputs that are `linked` keep their sizes, and may have several axes.
        """
        self._costless, self._linked = costless, linked
        self._block = block
        self._fail_above = fail_above
        self._needed = needed
        self._sizes: dict[str, int] | None = None
        self._units: dict[str, str] = {}

    def __call__(self, reading: Reading) -> Reading:
        if not isinstance(reading, Reading):
            raise ProblemError(
                f"The simulator of block {self._block!r} returned {reprlib.repr(reading)}. "
                "Have `evaluate` return a Reading, such as Reading({'cost': 1.5})."
            )
        outputs = reading.outputs
        is_plain = type(outputs) is dict and type(outputs.get("cost")) is float and len(outputs) == 1
        if not is_plain and not (reading.files and outputs == {}):
            outputs = {
                name: self._shaped(name, each) for name, each in as_outputs(outputs, self._block).items()
            }
            reading = replace(reading, outputs=outputs)
        require_usable(outputs, self._fail_above)
        sizes = {name: 0 if isinstance(value, float) else value.size for name, value in outputs.items()}
        for axis in [name for name in sizes if name.endswith(AXIS)]:
            name = axis.removesuffix(AXIS)
            if sizes.get(name) == sizes[axis] and {name, axis}.isdisjoint([*self._needed, *self._linked]):
                sizes[name] = sizes[axis] = 0
        if self._sizes is None:
            self._require_needed(outputs)
            self._sizes = sizes
        elif sizes != self._sizes:
            raise CallFailed(f"The outputs are {_list(sizes)}, but earlier calls gave {_list(self._sizes)}.")
        self._require_same_units(reading)
        return reading

    def _shaped(self, name: str, value: Value) -> Value:
        if isinstance(value, float) or value.ndim == 1 or (name in self._linked and name not in self._needed):
            return value
        if value.size != max(value.shape):
            raise _wrong_shape(value.shape, name, self._block)
        return value.ravel()

    def _require_same_units(self, reading: Reading) -> None:
        """980 mV would pass for more than 1.02 V. As a failed call it would fence off good points."""
        for name, now in reading.units.items():
            earlier = self._units.get(name, now)
            if units.clash(earlier, now):
                raise ProblemError(
                    f"Block {self._block!r} printed {name!r} with {repr(now) if now else 'no unit'}, but "
                    f"earlier with {repr(earlier) if earlier else 'none'}. Have it print one unit, or "
                    'state the `unit` to convert to under `outputs`, such as unit = "V".'
                )
            self._units[name] = earlier or now

    def _require_needed(self, outputs: Values) -> None:
        for name in self._needed:
            if name not in outputs:
                raise ProblemError(
                    f"A constraint or the objective uses the output {name!r} of block {self._block!r}, which "
                    f"gives no such output. {suggest(name, outputs)}"
                )
        if "cost" not in outputs and not self._needed and not self._costless:
            raise ProblemError(
                f"Block {self._block!r} gives {', '.join(map(repr, outputs))}, but no 'cost', and no "
                "constraint uses its outputs. Name its term of the objective 'cost', or constrain an output."
            )


def _list(sizes: Mapping[str, int]) -> str:
    return ", ".join(f"{name} ({size} values)" if size else name for name, size in sizes.items())
