"""The standard errors of predictions and of fitted curves: their slopes, times the posterior's factor."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from asyncdfo._audit.calls import Probing, run
from asyncdfo._audit.slopes import Differences
from asyncdfo._base.checks import listed
from asyncdfo._base.types import Array
from asyncdfo._inference import bends, settings
from asyncdfo._inference.posterior import NO_FREEDOM, NOT_FITTED, Posterior, Site
from asyncdfo._inference.slopes import Measured
from asyncdfo.result import UNDETERMINED, Fit, Prediction

_ROUGH = "Its slopes could not be measured well enough for a standard error."
_NONLINEAR = (
    "It is too far from linear for its standard error to be trusted. Profile its parameters with `vary`, "
    "which gives it at each point. Or, if its block is noisy, state that block's `noise`."
)


def differences_due(site: Site, posterior: Posterior | None) -> Iterator[Differences]:
    """For the blocks whose calls so far do not show the slopes of what is predicted.

    One call cannot show a block's noise. So a step is as long as the other blocks' noise would need, and no
    less than a small share of the distance over which the data determine the variable.
    """
    compiled, determined = site.compiled, np.zeros(site.lengths.size)
    if posterior is not None:
        stderr = np.nan_to_num(np.linalg.norm(posterior.estimate.factor, axis=1))
        scatter = np.nan_to_num(posterior.estimate.variance, nan=1.0) ** 0.5
        determined[posterior.entries] = np.minimum(stderr, scatter / posterior.estimate.norms)
    elsewhere = max((each.measured_noise_share for each in site.blocks.values()), default=0.0)
    for name, outputs in compiled.scope.blocks_in(compiled.predictions.values()).items():
        if (block := site.blocks.get(name)) is None or not block.entries.size:
            continue
        calls, here = block.calls, block.calls.here
        if not (given := [each for each in outputs if each in here.outputs]):
            continue
        if name not in compiled.deferred:
            slopes, errors = (np.abs(each) @ site.lengths[block.entries] for each in block.of_outputs(given))
            if (errors <= settings.MAX_REUSED_SLOPE_ERROR * slopes.max()).all():
                continue
        size = np.linalg.norm(np.concatenate([np.ravel(here.outputs[each]) for each in given]))
        noise = max(float(np.linalg.norm(block.noise(given)) / (size + 1e-300)), elsewhere)
        lengths = site.lengths[calls.entries]
        sizes = np.abs(here.x).clip(settings.MIN_SIZE_SHARE * lengths, lengths)
        shares = np.maximum(
            settings.STEP_NOISE_FACTOR * noise**0.5,
            np.minimum(
                settings.STEP_ERROR_SHARE * determined[calls.entries] / sizes, settings.MAX_QUIET_STEP
            ),
        )
        yield Differences(calls, here, shares.clip(settings.MIN_STEP, settings.MAX_STEP) * sizes)


def with_errors(
    predicted: Mapping[str, Prediction], site: Site, posterior: Posterior
) -> dict[str, Prediction]:
    found, labels = dict(predicted), site.compiled.labels
    for name, rows in site.formulas.predictions.items():
        slopes, errors = site.chain.through(rows)
        reasons = {labels[n]: posterior.no_stderr.get(labels[n], "") for n in np.unique(slopes.nonzero()[1])}
        own = Measured(slopes[:, posterior.entries].toarray(), errors[:, posterior.entries].toarray())
        stderr, note = _propagated(posterior, own)
        if loose := [label for label, reason in reasons.items() if reason == NOT_FITTED]:
            stderr[abs(slopes)[:, [labels.index(label) for label in loose]].sum(axis=1) != 0] = np.nan
            note = f"It depends on {listed(loose)}, which nothing determines. Fix that, or give it a prior."
        elif bound := [label for label, reason in reasons.items() if reason.endswith(" bound")]:
            note = note or f"Its error assumes no error in {listed(bound)}, on a bound."
        elif site.compiled.table.grids:
            note = note or "Its error assumes no error in the discrete variables."
        stderr[np.isnan(rows.at(site.formulas.values))] = np.nan
        shown = stderr if rows.shape else float(stderr[0])
        found[name] = replace(found[name], stderr=shown, note=found[name].note or note)
    return found


def _propagated(posterior: Posterior, own: Measured) -> tuple[Array, str]:
    """The standard error of each row, and why some have none."""
    found = posterior.estimate
    if np.isnan(found.factor).any():
        return np.full(len(own.slopes), np.nan), NO_FREEDOM
    stderr = np.linalg.norm(own.slopes @ found.factor, axis=1)
    doubt = (
        np.linalg.norm(own.errors * np.linalg.norm(found.factor, axis=1), axis=1) / settings.SLOPE_DEVIATIONS
    )
    # Entries that hardly move, such as the start of a curve, are judged by the others.
    is_rough = ~(doubt <= settings.MAX_SLOPE_ERROR_SHARE * np.fmax.reduce(stderr)) & (stderr != 0)
    is_open = found.leaves_open(*own)
    note = f"It is {UNDETERMINED}." if is_open.any() else _ROUGH if is_rough.any() else ""
    return np.where(is_rough | is_open, np.nan, stderr), note


def with_bands(fit: Fit, site: Site, posterior: Posterior) -> Fit:
    """With the standard error of each fitted value."""
    bands: dict[tuple[str, int], Array] = {}
    for each in posterior.fitted:
        block, outputs, end = each.block.block, each.block.calls.here.outputs, 0
        for number, term in enumerate(block.misfit.terms if block.misfit else ()):
            rows = each.jacobian.slopes[end : (end := end + term.fitted(outputs).size)]
            if not term.measured.bound:
                stderr = np.linalg.norm(rows @ posterior.estimate.factor[each.columns], axis=1)
                bands[block.name, number] = stderr / term.rates(outputs)
    comparisons, counts = [], dict.fromkeys(site.blocks, -1)
    for one in fit.comparisons:
        counts[one.block] += 1
        comparisons.append(replace(one, stderr=bands.get((one.block, counts[one.block]))))
    return replace(fit, comparisons=tuple(comparisons))


def checked(predicted: dict[str, Prediction], site: Site, posterior: Posterior) -> Probing[None]:
    """Mark the predictions that are too far from linear, by one call at the end of the widest interval."""
    formulas, x, factor = site.formulas, site.result.x, posterior.estimate.factor
    slopes = {
        n: site.chain.through(rows).slopes[:, posterior.entries] for n, rows in formulas.predictions.items()
    }
    errors = {name: np.nan_to_num(np.ravel(predicted[name].stderr)) for name in slopes}
    widths = {n: e.max() / (np.abs(predicted[n].value).max() + e.max()) for n, e in errors.items() if e.any()}
    if not widths:
        return
    widest = max(widths, key=widths.__getitem__)
    row = int(errors[widest].argmax())
    step = np.zeros(x.size)
    step[posterior.entries] = (
        settings.INTERVAL * factor @ (slopes[widest][[row]] @ factor)[0] / errors[widest][row]
    )
    share = max((_room(site, step), -_room(site, -step)), key=abs)
    if abs(share) * settings.INTERVAL < settings.MIN_CHECK_DISTANCE:
        return
    there = (x + share * step).clip(
        site.compiled.scaling.lower[: x.size], site.compiled.scaling.upper[: x.size]
    )
    scope, bodies = site.compiled.scope, site.compiled.predictions.values()
    names = [
        name for name, each in site.blocks.items() if each.calls.is_fit or name in scope.blocks_in(bodies)
    ]
    blocks = [site.blocks[name].calls for name in names]
    moves = (there - x) != 0
    ran = yield from run([(b, np.where(moves[b.entries], there[b.entries], b.here.x)) for b in blocks])
    samples = {name: each for name, each in zip(names, ran, strict=True) if each}
    if len(samples) < len(names):
        note = "A call within its 95% interval has failed, so its standard error may not hold."
        predicted |= {name: replace(predicted[name], note=predicted[name].note or note) for name in widths}
        return
    values = formulas.values_at(there, {**site.result.outputs, **{n: s.outputs for n, s in samples.items()}})
    # Curvature that the fit would take back moves no interval.
    linear = (there - x)[posterior.entries] - bends.total_shift(posterior, samples)
    for name in widths:
        rows = formulas.predictions[name]
        remainder = np.abs(rows.at(values) - rows.at(formulas.values) - slopes[name] @ linear) / share**2
        if not remainder[errors[name] > 0].max() <= settings.MAX_BEND * errors[name].max():
            note = f"{predicted[name].note} {_NONLINEAR}".lstrip()
            predicted[name] = replace(predicted[name], nonlinear=True, note=note)


def _room(site: Site, step: Array) -> float:
    """The share of the step that stays within the bounds, and short of zero for a variable on a log scale."""
    x, compiled = site.result.x, site.compiled
    lower = np.where(compiled.log, np.maximum(compiled.lower, 0.1 * x), compiled.lower)
    rooms = np.where(step > 0, compiled.upper - x, lower - x)[step != 0] / step[step != 0]
    return float(rooms.min(initial=1.0))
