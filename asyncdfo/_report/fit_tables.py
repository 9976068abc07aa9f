"""A calibration as tables of text: how each measurement is met, and which parameters move together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from asyncdfo._base.checks import listed
from asyncdfo._base.types import Values
from asyncdfo._report.tables import Table, foremost, table
from asyncdfo._report.words import count, number, visible
from asyncdfo._tables.series import AXIS
from asyncdfo.result import Comparison, Fit, Prediction

STRONG = 0.95
"""Beyond this correlation, the data fix a combination of two parameters three times better than either."""
_PAIRS = 6
"""Listed even if they are weak."""
_SHORT = 3
"""A prediction with no more entries is always listed in full."""


def errors(fit: Fit | None, labels: Sequence[str]) -> dict[str, float | str]:
    """By label: the standard error, or why there is none."""
    if fit is None:
        return {}
    return {**fit.no_stderr, **dict(zip((labels[n] for n in fit.entries), fit.stderr.tolist(), strict=True))}


def unobserved(outputs: Mapping[str, Values], fit: Fit | None) -> Mapping[str, Values]:
    """The outputs that the table of measurements does not stand for."""
    shown = {
        (each.block, name + end)
        for each in ((*fit.comparisons, *fit.validation) if fit else ())
        for name in each.names or [each.name]
        for end in ("", AXIS)
    }
    return {
        block: {name: value for name, value in values.items() if (block, name) not in shown}
        for block, values in outputs.items()
    }


def gathered(comparisons: Sequence[Comparison]) -> list[Comparison]:
    """The comparisons, with a block's single numbers as one if it has several."""
    found = []
    for _, group in groupby(comparisons, lambda each: each.block):
        own = list(group)
        singles = [each for each in own if each.fitted.size == 1 and not each.names]
        if len(singles) > 1:
            joined: dict[str, Any] = {
                part: np.concatenate([getattr(each, part) for each in singles])
                for part in ("measured", "fitted", "residuals")
            }
            names, gaps = tuple(each.name for each in singles), sum(each.left_out for each in singles)
            own = [each for each in own if each.fitted.size > 1 or each.names]
            own.append(replace(singles[0], **joined, name="", names=names, left_out=gaps, at=None))
        found += own
    return found


def title(each: Comparison) -> str:
    return f"{each.block}.{each.name}" if each.name else each.block


def measurements(fit: Fit | None, limit: int) -> Table:
    fitted, held_out = (
        gathered(each) if len(each) > limit else list(each)
        for each in ((fit.comparisons, fit.validation) if fit else ((), ()))
    )
    found, rows = [*fitted, *held_out], []
    for each in foremost(found, limit, held_out.__contains__):
        misses = np.where(each.residuals != 0, each.fitted - each.measured, 0.0)
        worst = int(np.abs(each.residuals).argmax())
        rows.append(
            [
                title(each),
                f"{misses.size:,}",
                f"{each.left_out:,}" if each.left_out else "",
                number(float(np.sqrt(np.mean(misses**2))), 3),
                number(float(np.sqrt(np.mean(each.residuals**2))), 3) if held_out else "",
                number(float(each.residuals[worst]), 3),
                each.names[worst] if each.names else "",
                "validation" * (each in held_out),
            ]
        )
    notes = [f"Showing {limit:,} of {len(found):,}. For all, use --json or result.fit."] * (
        len(found) > limit
    )
    logs = ", of the logarithms where there is a transform" * any(each.transform for each in found)
    notes.append(f"A residual is (fitted - measured) / sigma{logs}.")
    headers = ["Observed", ">Points", ">Left out", ">RMS miss", ">RMS residual", ">Worst residual", "Of", ""]
    return table("Measurements", headers, rows, "\n".join(notes))


def predictions(found: Mapping[str, Prediction], limit: int) -> Table:
    """A long curve is shown by its last entry."""
    rows, notes = [], dict[str, list[str]]()
    for name, each in found.items():
        values, errors = np.ravel(each.value).tolist(), np.ravel(each.stderr).tolist()
        is_long = len(values) > max(limit // len(found), _SHORT)
        for n in range(len(values))[-1 if is_long else 0 :]:
            entry = f"[{each.labels[n] if each.labels else n}]" if np.ndim(each.value) else ""
            ends = " to ".join(number(values[n] + side * 1.96 * errors[n], 5) for side in (-1, 1))
            error = ["", ""] if np.isnan(errors[n]) else [number(errors[n], 3), ends]
            at = "" if each.at is None else number(float(each.at[n]))
            rows.append([name + entry, at, number(values[n]), *error, f"last of {len(values):,}" * is_long])
        if each.note:
            notes.setdefault(each.note, []).append(name)
    said = [visible(f"{listed(names)}: {note}") for note, names in notes.items()][:limit]
    said += [f"Showing {limit:,} of {len(rows):,}. For all, use --json or result.predictions."] * (
        len(rows) > limit
    )
    headers = ["Prediction", ">At", ">Value", ">Std. error", ">95% interval", ""]
    return table("Predictions", headers, rows[:limit], "\n".join(said))


def basis(fit: Fit | None) -> str:
    """What the standard errors rest on, or why there are none."""
    if fit is None or not fit.entries.size or fit.freedom is None:
        return fit.note if fit else ""
    freedom = count(fit.freedom, "degree") + " of freedom"
    if not np.isnan(fit.variance):
        said = (
            "No sigma was given, so the errors are scaled by the residual variance: "
            f"{number(fit.variance, 3)}, on {freedom}."
        )
        return f"{said} {fit.note}".rstrip()
    squares = sum(float(each.residuals @ each.residuals) for each in fit.comparisons)
    said = (
        f"The errors are computed from sigma. The squared residuals add up to {number(squares, 3)} on "
        f"{freedom}."
    )
    # Four standard deviations of a chi-squared sum.
    if fit.freedom and squares > fit.freedom + 4 * np.sqrt(2 * fit.freedom):
        said += (
            " That is more than sigma explains: look for outliers, or for an effect that the model leaves "
            "out."
        )
    return f"{said} {fit.note}".rstrip()


def correlations(fit: Fit | None, labels: Sequence[str], limit: int) -> Table:
    if fit is None:
        return table("Correlations", [], [])
    first, second = np.triu_indices(fit.entries.size, 1)
    values = np.nan_to_num(fit.correlation[first, second])
    strong = int((np.abs(values) > STRONG).sum())
    order = np.argsort(-np.abs(values), kind="stable")[: min(max(strong, _PAIRS), limit)].tolist()
    rows = [
        [labels[fit.entries[first[n]]], labels[fit.entries[second[n]]], f"{values[n]:.4f}"] for n in order
    ]
    notes = [f"The strongest {len(rows):,} of {values.size:,}."] * (values.size > len(rows))
    notes += [f"Beyond {STRONG}, a change in one variable can be largely cancelled by the other."] * bool(
        strong
    )
    return table("Correlations", ["Variable", "With", ">Correlation"], rows, " ".join(notes))
