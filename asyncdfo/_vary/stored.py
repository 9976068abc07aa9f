"""A curve from its points, in memory or in a folder."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from asyncdfo._journal import curve_log
from asyncdfo._journal.journal import holds_run
from asyncdfo._journal.records import Record
from asyncdfo._session.loading import load
from asyncdfo.curve import Curve
from asyncdfo.result import Result, Status


def without_answer(message: str) -> Result:
    """A value at which the limits contradict each other, as is seen without a search."""
    return Result(
        status=Status.INFEASIBLE,
        message=message,
        x=np.empty(0),
        fun=math.nan,
        nfev=np.zeros(0, np.intp),
        nit=0,
        variables={},
        prices={},
        outputs={},
        calls={},
        failures={},
    )


def curve_of(plan: Record, points: Sequence[Result], folder: Path | None) -> Curve:
    name, sign = plan["slope"] or ("", math.nan)
    slopes = [
        sign * np.sum(point.prices.get(name, math.nan)) if point.success else math.nan for point in points
    ]
    return Curve(
        name=plan["name"],
        values=np.array(plan["values"][: len(points)], float),
        points=tuple(points),
        slopes=np.array(slopes, float),
        planned=len(plan["values"]),
        folder=folder,
    )


def load_curve(folder: Path) -> Curve:
    """Whether it is finished, broken off or running."""
    plan, points = curve_log.read(folder), []
    for number in range(len(plan["values"])):
        run = curve_log.point_folder(folder, number)
        point = load(run) if holds_run(run) else None
        if (message := plan["infeasible"].get(str(number))) is not None:
            point = replace(point or without_answer(message), status=Status.INFEASIBLE, message=message)
        if point is None:
            break
        points.append(point)
    return curve_of(plan, points, folder)
