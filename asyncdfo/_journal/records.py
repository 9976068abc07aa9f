"""The records of a journal, as JSON objects. docs/run-folder.md describes each."""

import base64
import json
import math
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from asyncdfo._base.types import Array, Value, Values
from asyncdfo._messages import Pace
from asyncdfo.events import CallCancelled, CallFinished, Iterate
from asyncdfo.result import Comparison, Fit, Limit, Link, Optimum, Prediction, Result, Status
from asyncdfo.simulator import Reading

FORMAT = 1
"""Raised only when an older release would misread a journal. Unknown records and keys are passed over."""

BULKY = 2_000
"""More numbers than this in a call with measurements are packed, and stay out of the history in memory."""

Record: TypeAlias = dict[str, Any]
Shapes: TypeAlias = Mapping[str, Sequence[int]]


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


encode = json.JSONEncoder(separators=(",", ":"), default=_plain, check_circular=False).encode


@dataclass(frozen=True)
class Outline:
    """What the numbers in a journal stand for. It cannot change during a run."""

    variables: Shapes
    blocks: Mapping[str, Sequence[str]]
    """The names of each block's inputs."""
    labels: Sequence[str]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.blocks)

    def inputs(self, record: Record, key: str = "inputs") -> dict[str, Any]:
        names = self.blocks[self.names[record["block"]]]
        return {name: _input(value) for name, value in zip(names, record[key], strict=True)}

    def split(self, x: Array) -> dict[str, Value]:
        ends = np.cumsum([math.prod(shape) for shape in self.variables.values()], dtype=np.intp)
        return {
            name: part.reshape(shape) if shape else float(part[0])
            for (name, shape), part in zip(self.variables.items(), np.split(x, ends), strict=False)
        }


def _packed(value: Any) -> Any:
    """A long vector as its bytes, which are written thirty times as fast as its digits."""
    if not isinstance(value, np.ndarray) or value.size <= BULKY or value.ndim > 1:
        return value
    return {"float64": base64.b64encode(value.astype("<f8").tobytes()).decode()}


def _all_packed(values: Mapping[str, Any]) -> Record:
    return {name: _packed(value) for name, value in values.items()}


def lightened(call: CallFinished) -> CallFinished:
    """A call with measurements, as the history keeps it: if it is bulky, its cost stands for its outputs."""
    if call.outputs is None or sum(map(np.size, call.outputs.values())) <= BULKY:
        return call
    return replace(call, outputs={"cost": call.outputs["cost"]})


def _value(value: Any) -> Value:
    if type(value) is dict:
        return np.frombuffer(base64.b64decode(value["float64"], validate=True), "<f8").astype(float)
    return np.array(value, dtype=float) if type(value) is list else float(value)


def _input(value: Any) -> Any:
    """Floats are written with a point, so what has none was an int."""
    if type(value) is list and value and all(type(entry) is int for entry in value):
        return np.array(value, np.int64)
    return value if type(value) in (int, str) else _value(value)


def _from_point(point: Result | Optimum) -> Record:
    """The variables that x does not give as they are: ints and texts."""
    given = {name: value for name, value in point.variables.items() if np.asarray(value).dtype.kind != "f"}
    return {"x": point.x, "fun": point.fun} | ({"discrete": given} if given else {})


def _to_point(record: Record, outline: Outline) -> Record:
    x = np.array(record["x"], dtype=float)
    given = {name: _input(value) for name, value in record.get("discrete", {}).items()}
    return {"x": x, "fun": record["fun"], "variables": outline.split(x) | given}


def _count(value: object) -> int:
    if type(value) is not int or not 0 <= value < 2**32:
        raise ValueError(f"{value!r} is not a count")
    return value


def _values(values: Mapping[str, Any]) -> dict[str, Value]:
    # The solver keeps each call's outputs, and each line that is read brings its own copy of their names.
    return {sys.intern(name): _value(value) for name, value in values.items()}


def from_call(block: int, call: CallFinished, asked: Values, outcome: Reading | str) -> Record:
    record: Record = {
        "type": "call",
        "block": block,
        "number": call.number,
        "started": round(call.started, 6),
        "time": round(call.time, 6),
        "inputs": list(asked.values()),
    }
    if call.attempt:
        record["attempt"] = call.attempt
    if call.job_seconds is not None:
        record["job_seconds"] = round(call.job_seconds, 6)
    if call.spare:
        record["spare"] = True
    if call.inputs is not asked and call.inputs is not getattr(outcome, "inputs", None):
        record["nudged"] = list(call.inputs.values())
    if isinstance(outcome, str):
        record["error"] = outcome
        return record
    record["outputs"] = raw = outcome.outputs
    # What the measurements made of the raw outputs is for people. A solver derives it anew.
    if call.outputs is None:
        record |= {"outputs": _all_packed(raw), "unfit": call.error}
    elif call.outputs is not raw:
        derived = {name: value for name, value in call.outputs.items() if raw.get(name) is not value}
        record |= {"outputs": _all_packed(raw), "derived": derived}
    if outcome.digits:
        record["digits"] = outcome.digits
    if any(outcome.units.values()):
        record["units"] = outcome.units
    if outcome.files:
        record["files"] = outcome.files
    if outcome.inputs is not None:
        record["used"] = [outcome.inputs[name] for name in asked]
    return record


def to_call(record: Record, outline: Outline) -> CallFinished:
    error, derived = record.get("error", record.get("unfit")), record.get("derived", {})
    call = CallFinished(
        block=outline.names[record["block"]],
        number=_count(record["number"]),
        inputs=outline.inputs(record, next((key for key in ("used", "nudged") if key in record), "inputs")),
        outputs=_values(record["outputs"] | derived) if error is None else None,
        error=error,
        attempt=_count(record.get("attempt", 0)),
        started=float(record["started"]),
        time=float(record["time"]),
        replayed=True,
        job_seconds=float(record["job_seconds"]) if "job_seconds" in record else None,
        spare=bool(record.get("spare")),
    )
    return lightened(call) if derived else call


def to_cancelled(record: Record, outline: Outline) -> CallCancelled:
    block, number = outline.names[record["block"]], _count(record["number"])
    return CallCancelled(
        block=block,
        number=number,
        started=float(record["started"]),
        time=float(record["time"]),
        replayed=True,
    )


def to_paces(record: Record) -> dict[int, Pace]:
    """Of a delivery, by block."""
    return {
        block: Pace(float(time), float(usual), _count(held)) for block, time, usual, held in record["paces"]
    }


def to_outcome(record: Record, outline: Outline) -> Reading | str:
    if "error" in record:
        return str(record["error"])
    used = outline.inputs(record, "used") if "used" in record else None
    digits, units, files = (record.get(key, {}) for key in ("digits", "units", "files"))
    return Reading(_values(record["outputs"]), digits, used, units=units, files=files)


_ITERATE: Mapping[str, Callable[[Any], object]] = {
    "kind": str, "outer": int, "inner": int, "nit": int, "fun": float, "lagrangian": float,
    "residuals": _values, "tolerances": _values,
}  # fmt: skip


def from_iterate(iterate: Iterate, *, with_x: bool) -> Record:
    record = {"type": "iterate", "time": round(iterate.time, 6)}
    record |= {name: getattr(iterate, name) for name in _ITERATE}
    if not math.isnan(iterate.best):
        record["best"] = iterate.best
    return record | {"x": iterate.x} if with_x else record


def to_iterate(record: Record, x: Array, nfev: Sequence[int]) -> Iterate:
    fields: Record = {name: kind(record[name]) for name, kind in _ITERATE.items()}
    fields["best"] = float(record.get("best", math.nan))
    return Iterate(**fields, x=x, nfev=np.array(nfev, dtype=np.intp), time=float(record["time"]))


_RESULT = ("status", "message", "prices", "active_bounds", "violations", "noise", "roughness")
_LIMIT = ("value", "lower", "upper", "margin")


def from_result(result: Result, outline: Outline, time: float) -> Record:
    kind = "best" if result.status is Status.UNFINISHED else "result"
    record: Record = {"type": kind, "time": round(time, 6)}
    record |= {name: getattr(result, name) for name in _RESULT} | _from_point(result)
    if result.optima:
        record["optima"] = list(map(_from_point, result.optima))
    if result.constraints:
        record["constraints"] = {name: vars(limit) for name, limit in result.constraints.items()}
    if result.links:
        record["links"] = {label: _all_packed(vars(link)) for label, link in result.links.items()}
    if not math.isnan(result.accuracy):
        record["accuracy"] = result.accuracy
    if result.predictions:
        record["predictions"] = {name: vars(each) for name, each in result.predictions.items()}
    if result.sensitivities:
        record["sensitivities"] = result.sensitivities
    outputs = [result.outputs.get(name, {}) for name in outline.names]
    if (fit := result.fit) is None:
        return record | {"outputs": outputs}
    # A snapshot may be written every second.
    if kind == "result" or sum(each.fitted.size for each in (*fit.comparisons, *fit.validation)) <= BULKY:
        record["fit"] = vars(fit) | {
            "comparisons": [_all_packed(vars(each)) for each in fit.comparisons],
            "validation": [_all_packed(vars(each)) for each in fit.validation],
            "covariance": _packed(fit.covariance.ravel()),
        }
    return record | {"outputs": list(map(_all_packed, outputs))}


def _fit(record: Record) -> Fit:
    entries = np.array(record["entries"], dtype=np.intp)
    return Fit(
        comparisons=tuple(map(_comparison, record["comparisons"])),
        validation=tuple(map(_comparison, record.get("validation", ()))),
        entries=entries,
        covariance=np.reshape(_value(record["covariance"]), (entries.size, entries.size)),
        **{name: record[name] for name in ("no_stderr", "freedom", "variance", "note")},
        prior_weight=float(record.get("prior_weight", 1.0)),
        provisional=bool(record.get("provisional")),
        nonlinear=tuple(record.get("nonlinear", ())),
        combinations=tuple(record.get("combinations", ())),
    )


def _comparison(record: Record) -> Comparison:
    arrays = (
        "measured",
        "fitted",
        "residuals",
        *(key for key in ("at", "stderr") if record.get(key) is not None),
    )
    fields = {name: record[name] for name in ("block", "name", "left_out", "axis", "dates")}
    fields |= {name: record.get(name, "") for name in ("transform", "bound")}
    fields |= {name: _value(record[name]) for name in arrays}
    return Comparison(**fields, names=tuple(record["names"]))


def _prediction(record: Record) -> Prediction:
    numbers: Record = {
        key: _value(record[key]) for key in ("value", "stderr", "at") if record[key] is not None
    }
    return Prediction(
        **numbers, labels=tuple(record["labels"]), nonlinear=record["nonlinear"], note=record["note"]
    )


def _limit(record: Record) -> Limit:
    numbers = {name: _value(record[name]) for name in _LIMIT}
    return Limit(**numbers, met=bool(record["met"]), labels=tuple(record.get("labels", ())))


def _link(record: Record) -> Link:
    fields = {name: record[name] for name in ("block", "name", "source", "mismatch", "agrees", "tied")}
    value = None if record["value"] is None else _value(record["value"])
    return Link(**fields, sources=tuple(record["sources"]), value=value)


def to_result(record: Record, outline: Outline) -> Result:
    """Without the counts, which follow from the other records."""
    return Result(
        status=Status(record["status"]),
        message=record["message"],
        **_to_point(record, outline),
        optima=tuple(Optimum(**_to_point(each, outline)) for each in record.get("optima", ())),
        nfev=np.zeros(len(outline.names), dtype=np.intp),
        nit=0,
        prices=_values(record.get("prices", {})),
        outputs=dict(zip(outline.names, map(_values, record.get("outputs", ())), strict=False)),
        calls={},
        failures={},
        active_bounds=record.get("active_bounds", {}),
        constraints={name: _limit(limit) for name, limit in record.get("constraints", {}).items()},
        violations=_values(record.get("violations", {})),
        links={label: _link(link) for label, link in record.get("links", {}).items()},
        noise=record.get("noise", {}),
        roughness=record.get("roughness", {}),
        accuracy=float(record.get("accuracy", math.nan)),
        fit=_fit(record["fit"]) if "fit" in record else None,
        predictions={name: _prediction(each) for name, each in record.get("predictions", {}).items()},
        sensitivities={name: _values(each) for name, each in record.get("sensitivities", {}).items()},
    )
