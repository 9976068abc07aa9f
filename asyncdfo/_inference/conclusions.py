"""From the blocks' slopes to the result: the order of the work, and the calls that predictions need."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice

import numpy as np

from asyncdfo._audit import slopes as differences
from asyncdfo._audit.calls import Probing
from asyncdfo._base.checks import listed
from asyncdfo._base.types import Array, Value
from asyncdfo._inference import bends, predictions, settings
from asyncdfo._inference.combinations import combinations
from asyncdfo._inference.posterior import Posterior, Site, posterior_at, site_at
from asyncdfo._inference.slopes import BlockSlopes
from asyncdfo._statement.compile import Compiled
from asyncdfo.result import Fit, Result

PROVISIONAL = "The standard errors are provisional, since the run has not converged."
_OTHER_TERMS = "The standard errors are those of the measurements alone, without the objective's other terms."


def concluded(
    compiled: Compiled, result: Result, blocks: Mapping[str, BlockSlopes], lengths: Array
) -> Probing[Result]:
    """The result with its errors, predictions and sensitivities. Only predictions cost calls."""
    site = site_at(compiled, result, blocks, lengths)
    fit, predicted = compiled.compared(result.outputs), site.formulas.predicted()
    posterior = posterior_at(site) if fit is not None and fit.comparisons else None
    if due := list(
        predictions.differences_due(site, posterior if isinstance(posterior, Posterior) else None)
    ):
        yield from differences.measure(due)
        site = site._replace(chain=site.formulas.linearized(blocks))
    if isinstance(posterior, Posterior) and fit is not None:
        predicted = predictions.with_errors(predicted, site, posterior)
        if result.success:
            yield from predictions.checked(predicted, site, posterior)
        fit = _described(posterior.told(fit, compiled.labels), site, posterior)
    elif isinstance(posterior, str) and fit is not None:
        fit = replace(fit, note=posterior)
        predicted = {name: replace(each, note=each.note or posterior) for name, each in predicted.items()}
    if not result.success:
        note = "It is provisional, since the run has not converged."
        predicted = {
            name: replace(each, note=f"{note} {each.note}".rstrip()) for name, each in predicted.items()
        }
    found = _sensitivities(site) if result.success else {}
    return replace(result, fit=fit, predictions=predicted, sensitivities=found)


def _described(fit: Fit, site: Site, posterior: Posterior) -> Fit:
    """With its error bands, and with what the user must know of its errors."""
    compiled, x, notes = site.compiled, site.result.x, [fit.note]
    if np.isnan(posterior.estimate.factor).any():
        return fit
    fit = predictions.with_bands(fit, site, posterior)
    if not site.result.success:
        return replace(fit, provisional=True, note=PROVISIONAL)
    labels = [compiled.labels[entry] for entry in posterior.entries]
    groups = list(
        islice(combinations(posterior.estimate, labels, x[posterior.entries]), settings.MAX_COMBINATIONS)
    )
    for group in groups:
        notes.append(
            f"The data cannot separate {listed(group.labels)}. They determine only {listed(group.formulas)}."
        )
    bent = bends.parameter_bends(posterior)[np.isin(posterior.entries, fit.entries)]
    # The interval of a variable on a log scale is lopsided, if it is wide.
    widths = settings.INTERVAL * fit.stderr / np.where(compiled.log, x, np.inf)[fit.entries]
    bent = np.where(widths > 1.0, np.maximum(bent, widths), bent)
    worst = [n for n in np.argsort(-bent, kind="stable").tolist() if bent[n] > settings.MAX_BEND]
    if nonlinear := tuple(compiled.labels[fit.entries[n]] for n in worst):
        example = _profile(site, int(fit.entries[worst[0]]), fit.stderr[worst[0]])
        notes.append(
            f"The model is too far from linear for the standard error of {listed(nonlinear)} to be trusted. "
            f"Compute a profile with `vary`, as in {example}."
        )
    penalties = compiled.penalties
    if site.formulas.squares[1] or penalties.terms or penalties.l1.any() or penalties.ridge.any():
        notes.append(
            _OTHER_TERMS.replace(
                "measurements alone", "measurements and priors", len(site.formulas.squares[0])
            )
        )
    formulas = tuple(formula for group in groups for formula in group.formulas)
    return replace(fit, combinations=formulas, nonlinear=nonlinear, note=" ".join(filter(None, notes)))


def _profile(site: Site, entry: int, stderr: float) -> str:
    """The argument of `vary` that covers three standard errors on either side."""
    compiled, x = site.compiled, site.result.x[entry]
    ends = x + np.array([-3.0, 3.0]) * stderr
    if compiled.log[entry]:
        ends[0] = max(ends[0], 0.1 * x)
    first, last = (
        repr(float(bound)) if side * (float(f"{end:.4g}") - bound) > 0 else f"{end:.4g}"
        for end, bound, side in zip(
            ends, (compiled.lower[entry], compiled.upper[entry]), (-1, 1), strict=True
        )
    )
    return f"'{compiled.labels[entry]}={first}:{last}:9'"


def _sensitivities(site: Site) -> dict[str, dict[str, Value]]:
    """By formula, then by each variable that has a continuous entry that is free. Other entries have NaN."""
    compiled, formulas, x = site.compiled, site.formulas, site.result.x
    is_free = compiled.lower < compiled.upper
    is_free[list(compiled.table.grids)] = False
    columns = {name: own for name, own in compiled.table.columns.items() if is_free[own].any()}
    penalties, sign = compiled.penalties, -1.0 if compiled.options.maximize else 1.0
    has_no_slope = penalties.in_terms | ((penalties.l1 > 0) & (x == 0))
    objective = site.chain.through([formulas.objective]).slopes.toarray()[0]
    objective += np.where(has_no_slope, np.nan, sign * (penalties.l1 * np.sign(x) + penalties.ridge * x))
    found, room = {"objective": objective}, settings.MAX_SENSITIVITIES - x.size
    for name, rows in (formulas.predictions | formulas.limits).items():
        if name not in found and rows.size * x.size <= room:
            room -= rows.size * x.size
            found[name] = site.chain.through(rows).slopes.toarray().reshape(*rows.shape, x.size)
    return {
        name: {
            variable: _plain(np.where(is_free, slopes, np.nan)[..., own]) for variable, own in columns.items()
        }
        for name, slopes in found.items()
        if columns
    }


def _plain(values: Array) -> Value:
    return values if values.ndim else float(values)
