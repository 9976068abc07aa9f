"""How well the measurements and the priors determine the variables, within the active limits."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from asyncdfo._base.types import Array, Indices, Mask
from asyncdfo._inference import settings
from asyncdfo._inference.chain import Chain, Formulas
from asyncdfo._inference.covariance import PINNED, Estimate, Part, estimate
from asyncdfo._inference.slopes import BlockSlopes, Measured
from asyncdfo._statement.compile import Compiled
from asyncdfo.result import UNDETERMINED, Fit, Result

NOT_FITTED = "not fitted"
_NO_SLOPES = "There are no standard errors, since the calls so far do not show the slopes well enough."
_ROUGH = (
    "There are no standard errors, since the slopes are too rough to tell whether the data separate the "
    "variables. Let the simulator print more digits or converge further, or narrow the bounds."
)
_NOT_SUMMED = "There are no standard errors, since the objective does not add up the blocks' sums of squares."
_TOO_MANY = f"There are no standard errors for more than {settings.MAX_PARAMETERS:,} parameters."
NO_FREEDOM = (
    "There are no standard errors, since too few measurements are left to estimate their scatter. "
    "State sigma, or add measurements."
)


class Site(NamedTuple):
    """The reported point, with all that is known of the slopes there."""

    compiled: Compiled
    result: Result
    lengths: Array
    blocks: Mapping[str, BlockSlopes]
    formulas: Formulas
    chain: Chain


def site_at(compiled: Compiled, result: Result, blocks: Mapping[str, BlockSlopes], lengths: Array) -> Site:
    formulas = Formulas(compiled, result.x, result.outputs)
    return Site(compiled, result, lengths, blocks, formulas, formulas.linearized(blocks))


class Fitted(NamedTuple):
    """A block whose squared residuals the objective adds up."""

    block: BlockSlopes
    jacobian: Measured
    columns: Indices
    """The places of its inputs among the posterior's entries."""


@dataclass(frozen=True)
class Posterior:
    entries: Indices
    """Those of x that the measurements or the priors speak of. The estimate is of these."""
    estimate: Estimate
    fitted: tuple[Fitted, ...]
    no_stderr: Mapping[str, str]

    def told(self, fit: Fit, labels: tuple[str, ...]) -> Fit:
        found = self.estimate
        fit = replace(fit, no_stderr=self.no_stderr, freedom=found.freedom, variance=found.variance)
        if np.isnan(found.factor).any():
            return replace(fit, note=NO_FREEDOM)
        sure = np.array([labels[entry] not in self.no_stderr for entry in self.entries.tolist()], bool)
        return replace(fit, entries=self.entries[sure], covariance=found.factor[sure] @ found.factor[sure].T)

    def correction(self, fitted: Fitted, remainder: Array) -> Array:
        """How the fit would move if this were added to a block's residuals: one step of Gauss and Newton."""
        pull = fitted.block.calls.cost_weight * (remainder @ fitted.jacobian.slopes)
        return np.asarray(-self.estimate.inverse @ (pull @ self.estimate.inverse[fitted.columns]))


def posterior_at(site: Site) -> Posterior | str:
    """Or why there is none."""
    blocks = [each for each in site.blocks.values() if each.calls.is_fit]
    if not blocks:
        return _NOT_SUMMED
    squares = site.formulas.squares[0]
    priors = site.chain.through(squares).slopes
    entries = np.unique(np.concatenate([priors.indices, *(each.entries for each in blocks)]))
    if entries.size > settings.MAX_PARAMETERS:
        return _TOO_MANY
    fitted = [Fitted(each, each.of_residuals(), np.searchsorted(entries, each.entries)) for each in blocks]
    parts = [part for each in fitted for part in _parts(each)]
    if (rows := np.flatnonzero(abs(priors).sum(axis=1))).size:
        # A factor on the whole objective is no part of a prior's sigma.
        weight, values = max(part.weight for part in parts), site.formulas.values.tolist()
        residuals = np.array([squares[row].at(values) for row in rows]) / weight**0.5
        jacobian = priors[rows][:, entries].toarray() / weight**0.5
        parts.append(Part(np.arange(entries.size), jacobian, residuals, weight, True, None))
    if not all(np.isfinite(part.jacobian).all() for part in parts):
        return _NO_SLOPES
    error = np.zeros((sum(each.columns.size for each in fitted), entries.size))
    for each, end in zip(fitted, np.cumsum([each.columns.size for each in fitted]), strict=True):
        error[end - each.columns.size : end, each.columns] = (
            each.block.calls.cost_weight**0.5 * each.jacobian.errors
        )
    held, labels = _held(site), site.compiled.labels
    still = np.array([label in held for label in labels], bool)
    if (directions := _directions(site, entries, still)) is not None and not np.isfinite(directions).all():
        return _NO_SLOPES
    lengths, bound = site.lengths[entries], [labels[n] in site.result.active_bounds for n in entries.tolist()]
    parts = [replace(part, jacobian=part.jacobian * lengths[part.columns]) for part in parts]
    found = estimate(parts, error * lengths, directions, np.flatnonzero(bound).tolist())
    if found.undetermined.any() and not site.result.success:
        return _NO_SLOPES
    if (np.linalg.norm(found.null * found.norms[:, None], axis=0) < 1 / settings.MAX_HIDDEN_EFFECT).any():
        return _ROUGH
    reasons = dict.fromkeys(labels, NOT_FITTED)
    for entry, is_pinned, is_open in zip(entries.tolist(), found.pinned, found.undetermined, strict=True):
        reasons[labels[entry]] = "held by a limit" if is_pinned else UNDETERMINED if is_open else ""
    reasons = {label: reason for label, reason in (reasons | held).items() if reason}
    return Posterior(entries, found.stretched(lengths), tuple(fitted), reasons)


def _held(site: Site) -> dict[str, str]:
    """Why an entry of x cannot move, by its label."""
    compiled = site.compiled
    held = {label: f"at its {side} bound" for label, side in site.result.active_bounds.items()}
    fixed = [*np.flatnonzero(compiled.lower == compiled.upper).tolist(), *compiled.table.grids]
    return held | {compiled.labels[entry]: "fixed" for entry in fixed}


def _parts(fitted: Fitted) -> Iterator[Part]:
    calls, misfit = fitted.block.calls, fitted.block.block.misfit
    assert misfit is not None
    pieces = [term.residuals(calls.here.outputs) for term in misfit.terms]
    residuals, sizes = np.concatenate(pieces), [each.size for each in pieces]
    has_sigma = np.repeat([term.measured.has_sigma for term in misfit.terms], sizes)
    # A bound that holds tells nothing.
    counts = ~np.repeat([bool(term.measured.bound) for term in misfit.terms], sizes) | (residuals != 0)
    for kind in np.unique(has_sigma).tolist():
        rows = (has_sigma == kind) & counts
        jacobian = fitted.jacobian.slopes[rows]
        yield Part(fitted.columns, jacobian, residuals[rows], calls.cost_weight, kind, misfit.huber)


def _directions(site: Site, entries: Indices, still: Mask) -> Array | None:
    """Orthonormal steps of these entries, in lengths, that keep the active bounds and limits active."""
    if not (active := [rows for rows in _active_rows(site) if rows.nnz]):
        return np.eye(entries.size)[:, ~still[entries]] if still[entries].any() else None
    matrix = sparse.vstack(active, format="csr")
    columns = np.union1d(entries, matrix.indices)
    if not np.isfinite(rows := matrix[:, columns].toarray() * ~still[columns]).all():
        return np.full((1, 1), np.nan)
    rows /= np.abs(rows).max(axis=1, keepdims=True) + 1e-300
    moves = ~still[columns]
    free = linalg.null_space(rows[:, moves]) if moves.any() else np.zeros((0, 0))
    steps = (np.eye(columns.size)[:, moves] @ free)[np.searchsorted(columns, entries)]
    left, sizes, _ = np.linalg.svd(steps, full_matrices=False)
    return np.asarray(left[:, sizes > PINNED])


def _active_rows(site: Site) -> Iterator[sparse.csr_array]:
    """The slopes, in lengths, of the limits that the point lies on. Under noise, a price shows that."""
    result = site.result
    for name, rows in site.formulas.limits.items():
        slopes = sparse.csr_array(site.chain.through(rows).slopes.multiply(site.lengths[None]))
        margin, price = np.ravel(result.constraints[name].margin), np.ravel(result.prices.get(name, 0.0))
        distance = margin / (abs(slopes).sum(axis=1) + 1e-300)
        is_priced = (np.nan_to_num(price) != 0) & (distance <= settings.MAX_PRICED_DISTANCE) & result.success
        yield slopes[np.flatnonzero((distance <= settings.ACTIVE_DISTANCE) | is_priced)]
