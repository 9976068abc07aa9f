"""Checks of single values. Each returns a clean value, or raises a ProblemError that opens with `what`."""

import math
import re
import reprlib
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from asyncdfo._base.types import Array, Indices, Mask
from asyncdfo.errors import ProblemError

_PREFIXED = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+))\s*((?i:meg)|[fpnuµμmkKMGT])(?:F|H|Hz|V|A|W|s|Pa|[oO]hms?|Ω)?\s*"
)
_POWERS = {
    "f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "k": 3, "K": 3, "M": 6, "G": 9, "T": 12,
}  # fmt: skip


def show(value: object) -> str:
    """A user's value, short enough for a message."""
    return reprlib.repr(value)


def listed(words: Iterable[str], most: int = 8) -> str:
    """ "a, b and c", cut short if there are many."""
    *first, last = words
    if len(first) >= most:
        return f"{', '.join(first[:most])} and {len(first) + 1 - most} more"
    return f"{', '.join(first)} and {last}" if first else last


def _real(value: object) -> float:
    """NaN for whatever is not a number, so that every comparison with it fails."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.nan


def _refusal(value: object, what: str, wanted: str) -> ProblemError:
    items = value if isinstance(value, list | tuple) else [value]
    hint = next((_for_text(item, "number" in wanted) for item in items if isinstance(item, str)), "")
    return ProblemError(f"{what} must be {wanted}, not {show(value)}.{hint}")


def _for_text(text: str, as_number: bool) -> str:
    if as_number and (found := _PREFIXED.fullmatch(text[:100])):
        number = f"{found[1]}e{_POWERS.get(found[2], 6)}"
        return f" If {found[2]} is a prefix, write {number}, with no quotes and no unit."
    if as_number and re.fullmatch(r"\s*[-+]?[\d.]+\s*(?![eE][-+]?\d)[^\d\s.,_].*", text[:100]):
        return " Write the number alone, with no quotes and no unit."
    return " Write it without quotes."


def flags(value: Any, what: str) -> Mask:
    """One flag, or a list of them, in which 0 and 1 will do."""
    if not is_list(value):
        return np.array(flag(value, what))
    return np.array([flag(bool(each) if _real(each) in (0, 1) else each, what) for each in value], bool)


def flag(value: object, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise _refusal(value, what, "true or false")
    return bool(value)


def whole(value: Any, what: str, *, least: int) -> int:
    if not (_real(value) >= least and _real(value).is_integer()):
        raise _refusal(value, what, f"a whole number, {least} or more")
    return int(value)


def positive(value: object, what: str) -> float:
    if not 0 < _real(value) < math.inf:
        raise _refusal(value, what, "a number above 0")
    return _real(value)


def nonnegative(value: object, what: str) -> float:
    if not 0 <= _real(value) < math.inf:
        raise _refusal(value, what, "a number, 0 or more")
    return _real(value)


def number(value: object, what: str) -> float:
    if math.isnan(_real(value)):
        raise _refusal(value, what, "a number")
    return _real(value)


def named(value: object, what: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ProblemError(f"{what} must be a mapping by name, such as {{'name': ...}}, not {show(value)}.")
    for name in value:
        if not isinstance(name, str) or not name:
            raise ProblemError(f"{what} must be named by text that is not empty, not by {show(name)}.")
    return value


def is_list(value: Any) -> bool:
    """Whether it holds items in a fixed order. A sparse matrix is iterable, but is never meant as a list."""
    return np.iterable(value) and not (
        isinstance(value, str | bytes | Mapping | set | frozenset) or hasattr(value, "nnz")
    )


def sequence(value: Any, what: str, wanted: str) -> list[Any]:
    if not is_list(value):
        raise ProblemError(f"{what} must be {wanted}, not {show(value)}.")
    return list(value)


def numbers(value: Any, what: str, *, finite: bool = True, axes: int = 1) -> Array:
    """A copy of a number or of an array of them, with at most so many axes."""
    kinds = {1: "a number or a flat list of numbers", 2: "a matrix of numbers"}
    wanted = kinds.get(axes, "a number or an array of numbers")
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "iufO" or array.ndim > axes:
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise _refusal(value, what, wanted) from None
    if np.isnan(array).any():
        raise _refusal(value, what, wanted)
    if finite and np.isinf(array).any():
        raise _refusal(value, what, "finite")
    return array


def spread(value: Any, size: int, what: str, *, finite: bool = True) -> Array:
    """One number for each of `size` entries, from one for all or one for each."""
    array = numbers(value, what, finite=finite)
    if array.size not in (1, size):
        raise ProblemError(f"{what} has {array.size} entries where {size} are needed. Give {size}, or one.")
    return np.full(size, array)


def indices(value: Any, size: int, what: str) -> Indices:
    """Positions in a vector of this size, read as NumPy would: a list, a range, a slice or a mask."""
    try:
        if isinstance(value, slice):
            return np.arange(*value.indices(size))
        index = np.atleast_1d(value)
    except (TypeError, ValueError):
        raise _refusal(value, what, "a flat list of whole numbers") from None
    if index.dtype.kind == "b" and index.shape == (size,):
        return np.flatnonzero(index)
    if index.ndim != 1 or (index.size and index.dtype.kind not in "iu"):
        raise _refusal(value, what, "a flat list of whole numbers")
    if (outside := index[(index < -size) | (index >= size)]).size:
        raise ProblemError(
            f"{what} include {outside[0]}, but x has {size} entries, numbered 0 to {size - 1}."
        )
    return index.astype(np.intp) % size
