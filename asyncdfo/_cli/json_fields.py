"""A result, or one point, as the fields of the object that `--json` prints."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from asyncdfo.evaluation import Evaluation
from asyncdfo.result import Result


def result_fields(result: Result, folder: Path) -> dict[str, Any]:
    names = ("success", "message", "prices", "active_bounds", "violations", "noise")
    fields = point_fields(result) | {name: _plain(getattr(result, name)) for name in names}
    return fields | {"status": str(result.status), "folder": str(folder.absolute())}


def point_fields(point: Result | Evaluation) -> dict[str, Any]:
    fields = {name: getattr(point, name) for name in ("variables", "calls", "failures", "outputs")}
    fields["objective"] = point.fun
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
