"""The two ways in which SciPy spells bounds: a pair for each entry, or `(lower, upper)`."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds

from asyncdfo._base import checks
from asyncdfo._base.types import Array
from asyncdfo.errors import ProblemError


class EitherForm(NamedTuple):
    """The bounds given to `least_squares`, which takes both forms. `minimize` takes only pairs."""

    bounds: Any


class Read(NamedTuple):
    lower: Any
    upper: Any
    notices: tuple[str, ...] = ()


def read_bounds(stated: Any, start: Array) -> Read:
    takes_sides = isinstance(stated, EitherForm)
    bounds = stated.bounds if takes_sides else stated
    if bounds is None:
        return Read(-math.inf, math.inf)
    if isinstance(bounds, Bounds):
        return Read(bounds.lb, bounds.ub)
    forms = "(lower, upper), Bounds(lower, upper)" if takes_sides else "Bounds(lower, upper)"
    wanted = f"{forms}, or {start.size} pairs (low, high), one for each entry of x0"
    parts = checks.sequence(bounds, "The bounds", wanted)
    pairs, sides = _as_pairs(parts, start.size), _as_sides(parts, start.size)
    if pairs is not None and sides is not None and _is_ordered(pairs):
        return _choose(bounds, pairs, sides, start, takes_sides)
    if (read := (sides if takes_sides else None) or pairs) is None:
        raise ProblemError(f"The bounds must be {wanted}, not {checks.show(bounds)}.")
    return read


def _as_pairs(parts: list[Any], size: int) -> Read | None:
    pairs = [[None, None] if each is None else list(each) if checks.is_list(each) else [] for each in parts]
    if len(pairs) not in (1, size) or any(len(pair) != 2 for pair in pairs):
        return None
    return Read(
        [-math.inf if low is None else low for low, _ in pairs],
        [math.inf if high is None else high for _, high in pairs],
    )


def _as_sides(parts: list[Any], size: int) -> Read | None:
    """Each side is one number, or one for each entry."""
    try:
        lower, upper = (np.broadcast_to(np.asarray(each, float), size) for each in parts)
    except (TypeError, ValueError):
        return None
    return None if np.isnan([lower, upper]).any() else Read(lower, upper)


def _choose(bounds: Any, pairs: Read, sides: Read, start: Array, takes_sides: bool) -> Read:
    """For two variables, `([a, b], [c, d])` fits both forms. The start and the spelling tell them apart."""
    # SciPy refuses equal sides, and a start outside them.
    is_possible = np.all(sides.lower < sides.upper) and _holds(sides, start)
    if not is_possible or np.array_equal(pairs[:2], sides[:2]):
        return pairs
    inner_tuples = all(isinstance(each, tuple) for each in bounds)
    spelt_as_pairs = inner_tuples and isinstance(bounds, list)
    spelt_as_sides = not inner_tuples and isinstance(bounds, tuple)
    likely_sides = spelt_as_sides or not (spelt_as_pairs or _holds(pairs, start))
    if not (takes_sides or likely_sides):
        return pairs
    chosen, other = (sides, pairs) if takes_sides and likely_sides else (pairs, sides)
    notice = (
        f"The bounds can be read in two ways. They are taken as {_words(chosen)}, not as {_words(other)}. "
        "To leave no doubt, pass scipy.optimize.Bounds(lower, upper)."
    )
    return chosen._replace(notices=(notice,))


def _is_ordered(read: Read) -> bool:
    return bool(np.all(np.asarray(read.lower, float) <= np.asarray(read.upper, float)))


def _holds(read: Read, start: Array) -> bool:
    return bool(np.all((np.asarray(read.lower, float) <= start) & (start <= np.asarray(read.upper, float))))


def _words(read: Read) -> str:
    sides = enumerate(zip(read.lower, read.upper, strict=True))
    return " and ".join(f"{float(low):g} <= x[{entry}] <= {float(high):g}" for entry, (low, high) in sides)
