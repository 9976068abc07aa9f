"""A result, or one point, as the fields of the object that `--json` prints."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._report.words import entries
from asyncdfo.evaluation import Evaluation
from asyncdfo.result import Fit, Result


def result_fields(result: Result, folder: Path) -> dict[str, Any]:
    names = (
        "success",
        "message",
        "prices",
        "active_bounds",
        "violations",
        "noise",
        "roughness",
        "accuracy",
        "sensitivities",
    )
    fields = point_fields(result) | {name: _plain(getattr(result, name)) for name in names}
    if result.optima:
        fields["optima"] = _plain(
            [{"objective": each.fun, "variables": each.variables} for each in result.optima]
        )
    if result.fit is not None and result.stderr is not None:
        fields |= _plain(_fit_fields(result, result.fit, result.stderr))
    return fields | {"status": str(result.status), "folder": str(folder.absolute())}


def _fit_fields(result: Result, fit: Fit, stderr: Array) -> dict[str, Any]:
    labels = [label for label, _ in entries(result.variables)]
    ends = np.cumsum([np.size(value) for value in result.variables.values()])
    parts = zip(result.variables.items(), np.split(stderr, ends), strict=False)
    names = [labels[entry] for entry in fit.entries]
    return {
        "stderr": {name: part.reshape(np.shape(value)) for (name, value), part in parts},
        "fit": {
            **{
                name: getattr(fit, name)
                for name in ("no_stderr", "freedom", "variance", "note", "provisional")
            },
            "prior_weight": fit.prior_weight,
            "nonlinear": list(fit.nonlinear),
            "combinations": list(fit.combinations),
            "parameters": names,
            "covariance": fit.covariance,
            "correlation": fit.correlation,
            **_comparisons(fit),
        },
    }


def _comparisons(fit: Fit) -> dict[str, list[dict[str, Any]]]:
    names = (
        "block",
        "name",
        "left_out",
        "at",
        "measured",
        "fitted",
        "residuals",
        "stderr",
        "transform",
        "bound",
    )
    return {
        kind: [{name: getattr(each, name) for name in names} | {"names": list(each.names)} for each in found]
        for kind, found in (("comparisons", fit.comparisons), ("validation", fit.validation))
    }


def point_fields(point: Result | Evaluation) -> dict[str, Any]:
    fields = {name: getattr(point, name) for name in ("variables", "calls", "failures", "outputs")}
    fields["objective"] = point.fun
    if isinstance(point, Evaluation) and point.fit is not None:
        fields["fit"] = _comparisons(point.fit)
    fields["predictions"] = {
        name: vars(each) | {"labels": list(each.labels)} for name, each in point.predictions.items()
    }
    if point.links:
        keys = ("source", "value", "mismatch", "agrees")
        fields["links"] = {
            label: {key: getattr(link, key) for key in keys} for label, link in point.links.items()
        }
    fields["constraints"] = {
        name: {"value": limit.value, "margin": limit.margin, "met": limit.met}
        for name, limit in point.constraints.items()
    }
    return {name: _plain(value) for name, value in fields.items()}


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN and no infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
