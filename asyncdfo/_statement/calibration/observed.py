"""A block's `observed`, read and checked before any call."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._base.text import MEGABYTE, read_text
from asyncdfo._base.types import Array, Mask
from asyncdfo._statement.inputs import IMAGINARY
from asyncdfo._tables.filters import Where, matching, only
from asyncdfo._tables.layout import Table, TableError, find_table
from asyncdfo._tables.numbers import read_numbers
from asyncdfo._tables.series import AXIS, series_in
from asyncdfo._tables.times import DATE_STYLES, AxisKind
from asyncdfo.errors import ProblemError

_KEYS = (
    "value", "file", "column", "at", "names", "sigma", "weight", "loss", "loss_threshold",
    "output", "transform", "bound", "validation",
)  # fmt: skip
_TABLE_KEYS = ("column", "decimal", "dates", "missing", "where")
_OTHER_NAMES = {
    "values": "value", "std": "sigma", "error": "sigma", "f_scale": "loss_threshold", "log": "transform",
    "filter": "where", "holdout": "validation",
}  # fmt: skip
LOG_UNITS = {"log": 1.0, "log10": math.log(10.0)}
"""One unit of each transform, in natural logarithms."""
_LARGEST_TABLE = 64 * MEGABYTE


@dataclass(frozen=True, eq=False)
class Measured:
    """One entry of `observed`. Its arrays have a row for each measurement, or no axis if one serves all."""

    name: str
    """The output, or with `names` only a label."""
    values: Array
    """NaN where the measurement is left out."""
    factors: Array
    """What each difference is multiplied by: the weight, or one over sigma."""
    has_sigma: bool
    at: Array | None = None
    axis: str = ""
    axis_kind: AxisKind = "numbers"
    names: tuple[str, ...] = ()
    """The output that each row measures, where those are single numbers. Replicates repeat a name."""
    transform: str = ""
    """The logarithm whose differences the residuals are, if any."""
    bound: str = ""
    """"upper" if the true values are at most these, and "lower" if they are at least these."""
    validation: bool = False
    """Whether it is only scored, and not fitted."""

    def rows(self, kept: Mask) -> "Measured":
        at, names = None if self.at is None else self.at[kept], tuple(compress(self.names, kept))
        return replace(self, values=self.values[kept], factors=self.factors[kept], at=at, names=names)


def by_output(observed: object, only_output: str, place: str) -> Mapping[str, Any]:
    """A number, a list or one table that names no output speaks of the block's only one."""
    if observed is None:
        return {}
    if isinstance(observed, Mapping) and not is_one_entry(observed):
        return checks.named(observed, f"{place}: 'observed'")
    return {only_output: observed}


def is_one_entry(observed: Mapping[str, Any]) -> bool:
    return isinstance(observed.get("file"), str | os.PathLike) or (
        "value" in observed and len(observed) > 1 and observed.keys() <= {*_KEYS}
    )


def output_of(label: str, entry: object) -> Any:
    """An entry observes the output that it is listed under, unless it names another."""
    return entry.get("output", label) if isinstance(entry, Mapping) else label


def read_entry(label: str, entry: object, outputs: Sequence[str] | None, place: str) -> list[Measured]:
    """Its rows to fit and those held out, or its real and imaginary parts, each as an entry of their own.

    `outputs` are those of the simulator, if it knows them before any call.
    """
    what = f"{place}: 'observed' of {label!r}"
    if isinstance(entry, str | os.PathLike):
        raise ProblemError(
            f"{what} must be a number, a list or a table's column, not {checks.show(entry)}. "
            'For a column, write { file = "measured.csv", column = "flow" }.'
        )
    keys = dict(entry) if isinstance(entry, Mapping) else {"value": entry}
    _check_keys(keys, what)
    name = _text(output_of(label, keys), f"{what}: 'output'")
    try:
        found = [each for part in _real_parts(name, keys, what).items() for each in _read(*part, what=what)]
    except TableError as error:
        raise ProblemError(f"{what}: {error}") from None
    return found if outputs is None else [_among(each, outputs, what) for each in found]


def _real_parts(name: str, keys: Mapping[str, Any], what: str) -> dict[str, Mapping[str, Any]]:
    try:
        values = np.asanyarray(keys.get("value"))
    except ValueError:
        return {name: keys}
    if values.dtype.kind != "c":
        return {name: keys}
    for key in filter(keys.__contains__, ("names", "transform", "bound")):
        raise ProblemError(f"{what} is complex, so it cannot have {key!r}. Observe real outputs instead.")
    values = np.where(np.isnan(values) | np.ma.getmask(values), complex(np.nan, np.nan), values)
    return {name: {**keys, "value": values.real}, name + IMAGINARY: {**keys, "value": values.imag}}


def _read(name: str, keys: Mapping[str, Any], what: str) -> list[Measured]:
    found, table = _from_table(name, keys, what) if "file" in keys else (_from_lists(name, keys, what), None)
    found = _weighed(found, keys, table, what)
    if "bound" in keys:
        found = replace(found, bound=_text(keys["bound"], f"{what}: 'bound'", ("upper", "lower")))
    if "transform" in keys:
        found = replace(found, transform=_text(keys["transform"], f"{what}: 'transform'", tuple(LOG_UNITS)))
        _check_positive(found, keys.get("column", name), table, what)
    if not isinstance(held_out := keys.get("validation", False), Mapping):
        return [replace(found, validation=checks.flag(held_out, f"{what}: 'validation'"))]
    if table is None:
        raise ProblemError(f"{what}: 'validation' picks rows of a table, but there is no 'file'. Write true.")
    rows = matching(table, _conditions(keys, "validation", what), keys.get("decimal")).sure
    parts = found.rows(~rows), replace(found.rows(rows), validation=True)
    return [each for each in parts if each.values.size]


def _check_positive(found: Measured, column: str, table: Table | None, what: str) -> None:
    fault = f'has no logarithm, which transform = "{found.transform}" needs'
    for row in np.flatnonzero(found.values <= 0).tolist():
        if table is not None:
            remedy = f"Remove 'transform', or leave such rows out with missing = {found.values[row]:g}."
            raise table.error(row, column, table.cells(column)[row], f"{fault}. {remedy}")
        raise ProblemError(
            f"{what}: the measurement {found.values.flat[row]:g} {fault}. Remove 'transform', or write nan "
            "to leave it out."
        )


def _conditions(keys: Mapping[str, Any], key: str, what: str) -> Where:
    stated = keys.get(key, {})
    where = {c: _listed(each) for c, each in stated.items()} if isinstance(stated, Mapping) else None
    if where is None or not all(
        isinstance(column, str) and wanted and all(map(_may_be_cell, wanted))
        for column, wanted in where.items()
    ):
        raise ProblemError(
            f"{what}: {key!r} must give a text, a number or a list of them for each column, as in "
            f'{{ species = "A", dose = [1, 10] }}, not {checks.show(stated)}.'
        )
    return where


def _may_be_cell(value: object) -> bool:
    return isinstance(value, str | Real) and not isinstance(value, bool)


def _check_keys(keys: Mapping[str, Any], what: str) -> None:
    for key in keys:
        if key not in (known := (*_KEYS, *_TABLE_KEYS)):
            raise ProblemError(
                f"{what} has no key {key!r}. {suggest(_OTHER_NAMES.get(key, str(key)), known)}"
            )
    for one, other in (("value", "file"), ("sigma", "weight"), ("at", "names"), ("output", "names")):
        if one in keys and other in keys:
            raise ProblemError(f"{what} has both {one!r} and {other!r}. Keep one.")
    if "file" not in keys:
        for key in filter(keys.__contains__, _TABLE_KEYS):
            raise ProblemError(f"{what} has {key!r}, but no 'file'. Name the table of measurements.")
        if "value" not in keys:
            raise ProblemError(f"{what} has no measurements. Give it 'value', or 'file' and 'column'.")


def _from_lists(name: str, keys: Mapping[str, Any], what: str) -> Measured:
    values = _with_gaps(keys["value"], what)
    found = Measured(name, values, np.array(1.0), False)
    if "at" in keys:
        at = np.atleast_1d(checks.numbers(keys["at"], f"{what}: 'at'"))
        found = replace(found, values=np.atleast_1d(values), at=at)
        _check_rows(at.size, values.size, f"{what}: 'at'")
    if "names" in keys:
        names = checks.sequence(keys["names"], f"{what}: 'names'", "a list of outputs' names")
        found = replace(found, values=np.atleast_1d(values), names=tuple(map(str, names)))
        _check_rows(len(names), values.size, f"{what}: 'names'")
    return found


def _with_gaps(stated: Any, what: str) -> Array:
    """A number or a list of them, in which NaN, None and a masked entry are gaps."""
    try:
        if np.ma.isMaskedArray(stated):
            stated = np.ma.filled(stated.astype(float), np.nan)
        array = np.asarray(stated)
        if (
            array.dtype.kind in "iufO"
            and array.ndim <= 1
            and not np.isinf(array := array.astype(float)).any()
        ):
            return array
    except (TypeError, ValueError, OverflowError):
        pass
    return checks.numbers(stated, what)


def _check_rows(size: int, rows: int, what: str) -> None:
    if size != rows:
        raise ProblemError(f"{what} has {size:,} entries for {rows:,} measurements. Give one for each.")


def _text(value: object, what: str, choices: Sequence[str] = ()) -> Any:
    if not isinstance(value, str) or not value.strip() or (choices and value not in choices):
        wanted = " or ".join(f'"{each}"' for each in choices) or "a name"
        raise ProblemError(f"{what} must be {wanted}, not {checks.show(value)}.")
    return value


def _listed(value: Any) -> list[Any]:
    return list(value) if checks.is_list(value) else [value]


def _missing(keys: Mapping[str, Any]) -> list[Any]:
    return _listed(keys.get("missing", ()))


def _from_table(name: str, keys: Mapping[str, Any], what: str) -> tuple[Measured, Table]:
    path = keys["file"]
    path = os.path.expanduser(path if isinstance(path, os.PathLike) else _text(path, f"{what}: 'file'"))
    at = [_text(each, f"{what}: 'at'") for each in _listed(keys.get("at", ()))]
    column = _text(keys.get("column", name), f"{what}: 'column'")
    decimal = _text(keys["decimal"], f"{what}: 'decimal'", (".", ",")) if "decimal" in keys else None
    dates = _text(keys["dates"], f"{what}: 'dates'", DATE_STYLES) if "dates" in keys else None
    try:
        text = read_text(path, limit=_LARGEST_TABLE)
    except ProblemError as error:
        raise TableError(str(error)) from None
    words = [each for each in _missing(keys) if isinstance(each, str)]
    marks = checks.numbers([each for each in _missing(keys) if each not in words], f"{what}: 'missing'")
    where = _conditions(keys, "where", what)
    table = find_table(text, os.path.basename(path), [column, *at, *where])
    sure, doubtful = matching(table, where, decimal)
    series = series_in(only(table, sure | doubtful), column, at, decimal=decimal, dates=dates, missing=words)
    # A doubtful row stays as a gap, so that the user is told of it.
    values = np.where(np.isin(series.values, marks) | doubtful[sure | doubtful], np.nan, series.values)
    names: list[str] = []
    if "names" in keys:
        names = series.table.cells(_text(keys["names"], f"{what}: 'names'"))
        for row in np.flatnonzero(~np.isnan(values) & (np.array(names) == "")).tolist():
            raise series.table.error(
                row, column, series.table.cells(column)[row], "has no name. Fill that in."
            )
    kind = series.axis_kind or "numbers"
    found = Measured(name, values, np.array(1.0), False, series.axis, " ".join(at), kind, tuple(names))
    return found, series.table


def _weighed(found: Measured, keys: Mapping[str, Any], table: Table | None, what: str) -> Measured:
    key = "sigma" if "sigma" in keys else "weight"
    stated, values = keys.get(key, 1.0), found.values
    if isinstance(stated, str) and table is not None:
        words = [each for each in _missing(keys) if isinstance(each, str)]
        sizes = read_numbers(table, stated, keys.get("decimal"), words)[0]
    else:
        sizes, table = _with_gaps(stated, f"{what}: {key!r}"), None
    if sizes.ndim:
        values = np.full(sizes.shape, values) if not values.ndim else values
        _check_rows(sizes.size, values.size, f"{what}: {key!r}")
    wanted = "above 0" if key == "sigma" else "0 or more"
    wrong = ~np.isnan(values) & ~(sizes > 0 if key == "sigma" else sizes >= 0)
    for row in np.flatnonzero(wrong).tolist():
        if table is not None:
            raise table.error(row, stated, table.cells(stated)[row], f"must be a number, {wanted}.")
        raise ProblemError(f"{what}: {key!r} must be {wanted}, not {sizes[row] if sizes.ndim else sizes:g}.")
    with np.errstate(all="ignore"):
        factors = np.broadcast_to(1 / sizes if key == "sigma" else sizes, values.shape)
    values = np.where(factors == 0, np.nan, values)
    return replace(found, values=values, factors=factors, has_sigma=key == "sigma")


def _among(found: Measured, outputs: Sequence[str], what: str) -> Measured:
    """PEST reads names in any letter case, and gives them in lower case."""
    known = set(outputs)
    names = tuple(
        name if name in known or name.lower() not in known else name.lower() for name in found.names
    )
    used = [name for name, value in zip(names, found.values.flat, strict=False) if not np.isnan(value)]
    for name in used if names else [found.name]:
        if name not in known:
            raise ProblemError(f"{what}: the simulator has no output {name!r}. {suggest(name, outputs)}")
    if found.at is not None and found.name + AXIS not in known:
        raise ProblemError(
            f"{what} has 'at', but the output has no axis to match it on. "
            "Give the output an 'at' too, or remove this one to match the rows in order."
        )
    return replace(found, names=names)
