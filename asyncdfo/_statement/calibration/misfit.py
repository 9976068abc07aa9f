"""The residuals and the cost of a call, from its raw outputs and the measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from asyncdfo._base import checks
from asyncdfo._base.digests import digest
from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Array, Mask, Value, Values
from asyncdfo._statement.calibration.observed import LOG_UNITS, Measured, read_entry
from asyncdfo._statement.inputs import IMAGINARY
from asyncdfo._tables.layout import TableError
from asyncdfo._tables.series import AXIS, neighbours
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.problem import Block
from asyncdfo.result import Comparison
from asyncdfo.simulator import Reading

MAX_PARAMETERS, MAX_RESIDUALS = 1_000, 100_000
BYTES_A_PAIR = 64
"""For each parameter and residual: three samples, their outputs, a Jacobian and its factors."""
RAW_COST = "raw_cost"
"""What becomes of a simulator's own "cost", since the misfit takes that name."""
_LOSSES = ("linear", "huber")
_NEAR_OVERFLOW = 1e300


@dataclass(frozen=True, eq=False)
class Term:
    """One entry of `observed`, against the outputs of a call. Its methods raise `CallFailed`."""

    measured: Measured
    noise: Array
    """As the user stated it, for each measurement that counts or for all."""
    cost_key: str = RAW_COST
    """Where the simulator's own "cost" is found. It keeps its name in a block that has no misfit."""

    @cached_property
    def used(self) -> Mask:
        return ~np.isnan(self.measured.values)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(compress(self.measured.names, self.used.flat))

    @cached_property
    def keys(self) -> list[str]:
        return [self.cost_key if name == "cost" else name for name in self.names or [self.measured.name]]

    @cached_property
    def values(self) -> Array:
        return self.measured.values[self.used]

    @cached_property
    def factors(self) -> Array:
        return self.measured.factors[self.used]

    @cached_property
    def at(self) -> Array | None:
        return None if self.measured.at is None else self.measured.at[self.used]

    @cached_property
    def content(self) -> bytes:
        """All that its residuals depend on."""
        measured = self.measured
        kinds = self.keys, measured.has_sigma, *filter(None, (measured.transform, measured.bound))
        arrays = self.values, self.factors, self.noise, self.used if self.at is None else self.at
        return b"|".join([repr(kinds).encode(), *(each.tobytes() for each in arrays)])

    def sides(self, outputs: Values) -> tuple[Array, Array, Array | float]:
        """The simulated values on either side of each measurement, and how far it lies between them."""
        name = self.measured.name
        try:
            given = [outputs[key] for key in self.keys]
        except KeyError as error:
            lost = "cost" if error.args[0] == RAW_COST else error.args[0]
            raise CallFailed(
                f"There is no output {lost!r}, which is observed. {suggest(lost, outputs)}"
            ) from None
        if self.names:
            for each in (
                each for each, value in zip(self.names, given, strict=True) if not isinstance(value, float)
            ):
                raise CallFailed(f"The output {each!r} is a vector, but 'names' is for single numbers.")
            return (values := np.array(given)), values, 0.0
        values, axis = np.atleast_1d(given[0]), outputs.get(name + AXIS)
        if self.at is None:
            return (values := self._in_order(values, axis is not None)), values, 0.0
        if axis is None or np.size(axis) != values.size:
            raise CallFailed(
                f"The output {name!r} is matched to its measurements with 'at', so it needs an axis of the "
                f"same length, in the output {name + AXIS!r}."
            )
        try:
            left, right, share = neighbours(np.atleast_1d(axis), values, self.at)
        except TableError as error:
            raise CallFailed(f"The output {name!r} does not fit its measurements. {error}") from None
        return values[left], values[right], share

    def _in_order(self, values: Array, has_axis: bool) -> Array:
        if not self.used.ndim and not has_axis:
            return values
        if values.size != self.used.size:
            raise CallFailed(
                f"The output {self.measured.name!r} has {values.size:,} values, but its measurements have "
                f"{self.used.size:,} rows. Make them equal, or match them on a column with 'at'."
            )
        return values[self.used.ravel()]

    def fitted(self, outputs: Values) -> Array:
        left, right, share = self.sides(outputs)
        return left if self.at is None else left + share * (right - left)

    def misses(self, outputs: Values) -> Array:
        """The residuals as if no measurement were a bound. NaN where a logarithm has no value."""
        fitted = self.fitted(outputs)
        if not self.measured.transform:
            return (fitted - self.values) * self.factors
        ratios = np.where(fitted > 0, fitted, np.nan) / self.values
        return np.log(ratios) / LOG_UNITS[self.measured.transform] * self.factors

    def residuals(self, outputs: Values) -> Array:
        misses, bound = self.misses(outputs), self.measured.bound
        return misses if not bound else misses.clip(min=0.0) if bound == "upper" else misses.clip(max=0.0)

    def rates(self, outputs: Values) -> Array:
        """The change of each miss for a unit of the simulated value."""
        if not self.measured.transform:
            return self.factors
        return self.factors / (LOG_UNITS[self.measured.transform] * self.fitted(outputs))

    def check_logarithm(self, outputs: Values) -> None:
        if self.measured.transform and (fitted := self.fitted(outputs)).min() <= 0:
            row = int(fitted.argmin())
            place = "" if self.at is None else f" at {self.at[row]:g}"
            raise CallFailed(
                f"The output {self.names[row] if self.names else self.measured.name!r} is "
                f"{fitted[row]:g}{place}, which has no logarithm for its `transform`. "
                "Leave that measurement out, or keep the output above 0."
            )

    def check_axis(self, units: Mapping[str, str]) -> None:
        """Minutes against seconds, or local time against UTC, would match without a word and be wrong."""
        name, ours = self.measured.name, self.measured.axis_kind
        if self.at is not None and (theirs := units.get(name + AXIS) or ours) != ours:
            hint = ' If the numbers are a spreadsheet\'s dates, set dates = "spreadsheet" for them.'
            raise CallFailed(
                f"The axis of the output {name!r} has {theirs}, but that of its measurements has {ours}. "
                f"Write both in the same form.{hint if {ours, theirs} == {'numbers', 'dates'} else ''}"
            )

    def comparison(self, block: str, outputs: Values) -> Comparison:
        fitted, measured = self.fitted(outputs), self.measured
        return Comparison(
            block=block,
            name=measured.name,
            measured=np.broadcast_to(self.values, fitted.shape).copy(),
            fitted=fitted.copy(),
            residuals=self.residuals(outputs),
            left_out=int((~self.used).sum()),
            at=self.at,
            axis=measured.axis,
            dates=measured.axis_kind.startswith("dates"),
            names=self.names,
            transform=measured.transform,
            bound=measured.bound,
        )


@dataclass(frozen=True, eq=False)
class Measurements:
    """All that one block is compared with. To the numerics it is a `Misfit`."""

    terms: tuple[Term, ...]
    huber: float | None
    stated: bool
    """Whether the block has measurements or a loss beyond those in its simulator's own settings."""
    keeps_cost: bool
    """Whether a cost that the simulator gives is an output, and not its own account of the misfit."""

    def compared(self, reading: Reading) -> Reading:
        """The reading with the misfit as its cost, or `CallFailed`."""
        outputs: dict[str, Value] = dict(reading.outputs)
        if "cost" in outputs and self.keeps_cost:
            outputs[RAW_COST] = outputs.pop("cost")
        for term in self.terms:
            term.check_axis(reading.units)
            term.check_logarithm(outputs)
        with np.errstate(over="ignore", invalid="ignore"):
            cost = outputs["cost"] = self.cost(self.residuals(outputs))
        if not cost < _NEAR_OVERFLOW:
            raise CallFailed(
                "The outputs are so far from the measurements that the sum of squares overflows."
            )
        digits = dict(reading.digits)
        if "cost" in digits and self.keeps_cost:
            digits[RAW_COST] = digits.pop("cost")
        return replace(reading, outputs=outputs, digits=digits)

    def cost(self, residuals: Array) -> float:
        inner = residuals if self.huber is None else residuals.clip(-self.huber, self.huber)
        return float((inner * (2 * residuals - inner)).sum())

    def residuals(self, outputs: Values) -> Array:
        return np.concatenate([term.residuals(outputs) for term in self.terms])

    def raw(self, outputs: Values) -> list[Array]:
        sides = [term.sides(outputs)[: 1 if term.at is None else 2] for term in self.terms]
        return [np.concatenate(pair) for pair in sides]

    def spread(self, raw_noise: Array, outputs: Values) -> Array:
        parts, end = [], 0
        for term in self.terms:
            left, _, share = term.sides(outputs)
            noise = raw_noise[end : (end := end + left.size)]
            if term.at is not None:
                noise = (1 - share) * noise + share * raw_noise[end : (end := end + left.size)]
            parts.append(np.maximum(noise, term.noise) * term.rates(outputs))
        return np.concatenate(parts)

    def count(self, outputs: Values | None = None) -> int:
        """Of the residuals. Without outputs, a number that serves a whole vector counts as one."""
        return sum(
            term.values.size if term.used.ndim or outputs is None else np.size(term.fitted(outputs))
            for term in self.terms
        )

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """Those that are observed, as a compared reading names them."""
        return tuple(key for term in self.terms for key in term.keys)

    @cached_property
    def digest(self) -> str:
        """Of the numbers, so that a table that is only saved another way has not changed."""
        return digest(b"|".join([repr(self.huber).encode(), *(term.content for term in self.terms)]))


class Observations(NamedTuple):
    """All of a block's `observed`."""

    misfit: Measurements | None = None
    """None if nothing is to be fitted."""
    held_out: tuple[Term, ...] = ()
    gaps: tuple[tuple[str, int, int], ...] = ()
    """Each entry that has measurements left out, with their count and that of its rows."""

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*(self.misfit.terms if self.misfit else ()), *self.held_out)


def read_measurements(
    block: Block,
    entries: Mapping[str, Any],
    own: Mapping[str, Any],
    outputs: Sequence[str] | None,
    place: str,
) -> Observations:
    """`own` are the entries that the simulator brings."""
    huber = _threshold(block, entries, place)
    if huber is not None and not (entries or own):
        raise ProblemError(f"{place} has a 'loss', but nothing under 'observed'. Add the measurements.")
    stated = (*own.items(), *entries.items())
    found = [each for name, entry in stated for each in read_entry(name, entry, outputs, place)]
    terms = [_term(each, block, bool(entries)) for each in found if not np.isnan(each.values).all()]
    if entries and not terms:
        raise ProblemError(f"{place}: every measurement is missing or has a weight of 0. Give at least one.")
    gaps = tuple(
        (each.name, count, each.values.size) for each in found if (count := int(np.isnan(each.values).sum()))
    )
    fitted, held_out = (tuple(t for t in terms if t.measured.validation is kind) for kind in (False, True))
    misfit = Measurements(fitted, huber, bool(entries) or huber is not None, not own) if fitted else None
    return Observations(misfit, tuple(t if misfit else replace(t, cost_key="cost") for t in held_out), gaps)


def _term(measured: Measured, block: Block, stated: bool) -> Term:
    term = Term(measured, np.zeros(1))
    if isinstance(levels := block.noise, Mapping):
        names = term.names or [measured.name.removesuffix(IMAGINARY)]
        return replace(term, noise=np.array([levels.get(name, 0.0) for name in names]))
    return replace(term, noise=np.array([levels], float)) if levels and stated else term


def _threshold(block: Block, entries: Mapping[str, Any], place: str) -> float | None:
    """The loss is the block's, but may be written beside its measurements."""
    found = set()
    for entry in entries.values() or [None]:
        keys = entry if isinstance(entry, Mapping) else {}
        loss, threshold = keys.get("loss", block.loss), keys.get("loss_threshold", block.loss_threshold)
        if not isinstance(loss, str) or loss not in _LOSSES:
            raise ProblemError(
                f"{place}: there is no 'loss' {checks.show(loss)}. {suggest(str(loss), _LOSSES)}"
            )
        if loss == "linear" and threshold is not None:
            raise ProblemError(f"{place} has a 'loss_threshold', which needs loss = \"huber\".")
        threshold = checks.positive(1.0 if threshold is None else threshold, f"{place}: 'loss_threshold'")
        found.add(threshold if loss == "huber" else None)
    if len(found) > 1:
        raise ProblemError(f"{place}: its measurements differ in 'loss'. State one for the whole block.")
    return found.pop()


def check_size(place: str, parameters: int, residuals: int) -> None:
    if residuals > MAX_RESIDUALS:
        raise ProblemError(
            f"{place} has {residuals:,} residuals, and the limit is {MAX_RESIDUALS:,}. "
            "Thin out or average the measurements, or split them among several blocks."
        )
    if (needed := BYTES_A_PAIR * parameters * residuals) > _memory():
        raise ProblemError(
            f"{place} has {parameters:,} parameters and {residuals:,} residuals, which take about "
            f"{needed / 1e9:.1f} GB. This machine has {_memory() / 1e9:.1f} GB. Use fewer of either."
        )


@cache
def _memory() -> float:
    import psutil

    return float(psutil.virtual_memory().total)
