"""What a result says of its measurements: each against its fitted value, and the parameters' errors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from asyncdfo._admm.form import Form
from asyncdfo._base.types import Array, Indices, Mask, Values
from asyncdfo._messages import Report
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo._statement.calibration.uncertainty import PINNED, Part, estimate
from asyncdfo.result import UNDETERMINED, Comparison, Fit

ACTIVE = 1e-6
"""In scaled units: a row this close to its limit holds the point."""
MOST_PARAMETERS = 3_000
"""In all blocks together. A dense factorisation of more would take minutes."""

NOT_CONVERGED = "There are no standard errors, since the run has not converged."
_NO_JACOBIAN = "There are no standard errors, since the run has no model of the residuals at this point."
_NOT_SUMMED = "There are no standard errors, since the objective does not add up the blocks' sums of squares."
_TOO_MANY = f"There are no standard errors for more than {MOST_PARAMETERS:,} parameters."
_NO_FREEDOM = (
    "There are no standard errors, since too few measurements are left to estimate their scatter. "
    "State sigma, or add measurements."
)
_OTHER_TERMS = "The standard errors are those of the measurements alone, without the objective's other terms."


@dataclass(frozen=True)
class Site:
    """The reported point, in x̄ and in the user's x."""

    form: Form
    point: Array
    free: Indices
    """The entries of x that the first entries of x̄ stand for."""
    slopes: Array
    """The change of each entry of x for a scaled unit."""
    labels: Sequence[str]
    held: Mapping[str, str]
    """Why an entry of x cannot move, by its label."""
    sign: float


def compared(blocks: Sequence[CompiledBlock], outputs: Mapping[str, Values]) -> Fit | None:
    """With no errors. None if no block with measurements has given outputs."""
    fitted: list[Comparison] = []
    held_out: list[Comparison] = []
    for block in blocks:
        for term in block.observations.terms if outputs.get(block.name) else ():
            found = held_out if term.measured.validation else fitted
            found.append(term.comparison(block.name, outputs[block.name]))
    return Fit(comparisons=tuple(fitted), validation=tuple(held_out)) if fitted or held_out else None


def fit_of(blocks: Sequence[CompiledBlock], reports: Sequence[Report], site: Site) -> Fit | None:
    pairs = list(zip(blocks, reports, strict=True))
    if (fit := compared(blocks, {block.name: report.outputs for block, report in pairs})) is None:
        return None
    summed = [
        (block, report) for block, report in pairs if block.misfit and site.sign * block.brief.weight > 0
    ]
    if not summed:
        return replace(fit, note=_NOT_SUMMED)
    if any(report.jacobian is None and block.entries.size for block, report in summed):
        return replace(fit, note=_NO_JACOBIAN)
    entries = np.unique(np.concatenate([block.entries for block, _ in summed]))
    if entries.size > MOST_PARAMETERS:
        return replace(fit, note=_TOO_MANY)
    fit = _with_errors(fit, summed, entries, reports, site)
    others = any(
        block.brief.weight and not block.misfit and report.outputs.get("cost") for block, report in pairs
    )
    return replace(fit, note=_OTHER_TERMS) if not fit.note and (others or _has_terms(site.form)) else fit


def _has_terms(form: Form) -> bool:
    costs = any(formula.output is None for formula in form.formulas)
    return bool(costs or form.terms or np.any(form.linear) or form.l1.any() or form.ridge.any())


def _with_errors(
    fit: Fit,
    summed: Sequence[tuple[CompiledBlock, Report]],
    entries: Indices,
    reports: Sequence[Report],
    site: Site,
) -> Fit:
    unknown = dict.fromkeys(site.labels, "not fitted") | dict(site.held)
    held = np.array([site.labels[entry] in site.held for entry in entries.tolist()], bool)
    if held.all():
        return replace(fit, no_stderr=unknown)
    parts: list[Part] = []
    error = np.zeros(entries.size)
    for block, report in summed:
        columns = np.searchsorted(entries, block.entries)
        parts += _parts(block, report, columns)
        if report.jacobian_error is not None:
            error[columns] += abs(block.brief.weight) * report.jacobian_error**2
    if not all(np.isfinite(part.jacobian).all() for part in parts):
        return replace(fit, note=_NO_JACOBIAN)
    found = estimate(
        parts, np.sqrt(error), _directions(site, entries, held, reports), np.flatnonzero(held).tolist()
    )
    sure = ~(found.undetermined | found.pinned)
    for entry, pinned in zip(
        entries[~sure & ~held].tolist(), found.pinned[~sure & ~held].tolist(), strict=True
    ):
        unknown[site.labels[entry]] = "held by a limit" if pinned else UNDETERMINED
    for entry in entries[sure].tolist():
        del unknown[site.labels[entry]]
    fit = replace(fit, no_stderr=unknown, freedom=found.freedom, variance=found.variance)
    if np.isnan(found.covariance).any():
        return replace(fit, note=_NO_FREEDOM)
    slopes = site.slopes[entries[sure]]
    covariance = found.covariance[np.ix_(sure, sure)] * slopes * slopes[:, None]
    return replace(fit, entries=entries[sure], covariance=covariance)


def _parts(block: CompiledBlock, report: Report, columns: Indices) -> Iterator[Part]:
    misfit = block.misfit
    assert misfit is not None
    pieces = [term.residuals(report.outputs) for term in misfit.terms]
    residuals = np.concatenate(pieces)
    has_sigma = np.repeat([term.measured.has_sigma for term in misfit.terms], [each.size for each in pieces])
    jacobian = np.zeros((residuals.size, 0)) if report.jacobian is None else report.jacobian
    for kind in np.unique(has_sigma).tolist():
        rows = has_sigma == kind
        yield Part(
            columns,
            jacobian[rows],
            residuals[rows],
            abs(block.brief.weight),
            kind,
            misfit.huber,
        )


def _directions(site: Site, entries: Indices, held: Mask, reports: Sequence[Report]) -> Array | None:
    """Orthonormal steps of these entries that keep the active bounds and rows active. None if none is."""
    form, point = site.form, site.point
    values = form.matrix @ point
    active = np.flatnonzero(np.minimum(values - form.low, form.high - values) <= ACTIVE)
    if not active.size:
        return np.eye(entries.size)[:, ~held] if held.any() else None
    matrix = form.matrix[active]
    ties: list[tuple[Any, Array]] = [
        (matrix.indices[a:b], matrix.data[a:b]) for a, b in pairwise(matrix.indptr)
    ]
    ties += _links(form, point, reports)
    own = np.searchsorted(site.free, entries)
    columns = np.unique(np.concatenate([own, *(index for index, _ in ties)]))
    rows = np.zeros((len(ties), columns.size))
    for row, (index, factors) in zip(rows, ties, strict=True):
        np.add.at(row, np.searchsorted(columns, index), factors / np.abs(factors).max())
    still = [place for place, entry in enumerate(site.free.tolist()) if site.labels[entry] in site.held]
    moves = ~np.isin(columns, still)
    steps = (np.eye(columns.size)[:, moves] @ linalg.null_space(rows[:, moves]))[
        np.searchsorted(columns, own)
    ]
    left, sizes, _ = np.linalg.svd(steps, full_matrices=False)
    return np.asarray(left[:, sizes > PINNED])


def _links(form: Form, point: Array, reports: Sequence[Report]) -> Iterator[tuple[Indices, Array]]:
    """How each output and each formula in x̄ follows its inputs, as a row that must stay zero."""
    for layout, report in zip(form.layout, reports, strict=True):
        if report.model is not None:
            for output, slopes in zip(layout.outputs, report.model.gradient[1:], strict=True):
                yield np.append(layout.inputs, output), np.append(slopes, -form.scale[output])
    for formula in form.formulas:
        if formula.output is not None and (expansion := formula.expand(point[formula.inputs])) is not None:
            yield (
                np.append(formula.inputs, formula.output),
                np.append(expansion[1], -form.scale[formula.output]),
            )


def without_errors(fit: Fit) -> Fit:
    """Errors speak of an optimum."""
    return Fit(comparisons=fit.comparisons, validation=fit.validation, note=NOT_CONVERGED)
