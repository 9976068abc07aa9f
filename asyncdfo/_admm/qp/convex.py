"""Minimizes a convex quadratic plus g, by the cheapest way that g allows."""

from dataclasses import replace

import numpy as np

from asyncdfo._admm import settings
from asyncdfo._admm.form import Form, ProxTerm
from asyncdfo._admm.qp import screening
from asyncdfo._admm.qp.polyhedral import Polyhedral
from asyncdfo._admm.qp.program import Program, Solution, is_inside, outside
from asyncdfo._admm.qp.symmetric import Pattern, summed
from asyncdfo._base.types import Array


def regularizer(form: Form, point: Array) -> float:
    """g at a point of the polyhedron."""
    ridge = 0.5 * form.ridge @ (point - form.ridge_centre) ** 2
    total = form.constant + float(form.l1 @ np.abs(point) + np.sum(form.linear * point) + ridge)
    for term in form.terms:
        values = (form.scale * point)[term.index]
        value = term.value(values)
        # Scaling can leave a point one rounding error outside the domain of an indicator.
        total += value if np.isfinite(value) else term.value(term.prox(values, 1e-12))
    return total


def minimize(program: Program) -> Solution | None:
    """None if the QP solver fails."""
    return _split(program) if program.form.terms else screening.minimize(program)


def _split(program: Program) -> Solution | None:
    """A user's term is known only by its prox, so it gets a copy of its variables, and ADMM joins the two."""
    form, pattern = program.form, program.pattern
    diagonal = program.hessian[pattern.diagonal] / form.scale**2
    typical = max(np.median(diagonal[term.index]) for term in form.terms)
    penalty = max(float(typical), 1e-6 * float(diagonal.max()))
    index = np.concatenate([term.index for term in form.terms])
    scale = form.scale[index]
    copies, dual = scale * program.base[index], np.zeros(len(index))
    solution = None
    for _ in range(settings.MAX_PROX_PENALTIES):
        hessian = pattern.plus_diagonal(program.hessian, summed(index, penalty * scale**2, pattern.size))
        solve = pattern.factor(hessian)
        assert solve is not None
        inner = Polyhedral(replace(program, hessian=hessian, solve=solve))
        for _ in range(settings.MAX_PROX_SWEEPS):
            copy_gradient = scale * (penalty * (scale * program.base[index] - copies) + dual)
            solution = inner.minimize(program.gradient + summed(index, copy_gradient, pattern.size))
            if solution is None:
                return None
            values, previous = scale * solution.point[index], copies
            copies = _prox(form.terms, values + dual / penalty, 1.0 / penalty)
            dual += penalty * (values - copies)
            apart, moved = np.abs((values - copies) / scale).max(), np.abs((copies - previous) / scale).max()
            if done := max(apart, moved) <= settings.PROX_TOLERANCE * program.unit + 1e-14:
                break
        if done:
            break
        penalty *= float(np.clip(np.sqrt((apart + 1e-300) / (moved + 1e-300)), 0.1, 10.0))
    assert solution is not None
    point = solution.point.copy()
    point[index] = np.clip(copies / scale, form.lower[index], form.upper[index])
    if program.pinned is not None:
        point[program.pinned] = program.base[program.pinned]
    return replace(solution, point=point)


def _prox(terms: tuple[ProxTerm, ...], values: Array, step: float) -> Array:
    parts = np.split(values, np.cumsum([len(term.index) for term in terms])[:-1])
    return np.concatenate([term.prox(part, step) for term, part in zip(terms, parts, strict=True)])


def nearest(
    form: Form, base: Array, weights: Array, gradient: Array, *, restore: bool = False
) -> Solution | None:
    """The program whose Hessian is diagonal: the prox of g."""
    weights, gradient = weights + form.ridge, gradient + form.smooth_slope(base)
    if not len(form.low) and not form.terms:
        point = base - gradient / weights
        point = np.sign(point) * np.maximum(np.abs(point) - form.l1 / weights, 0.0)
        return Solution(np.clip(point, form.lower, form.upper), form.low)
    moves = (np.abs(gradient) + form.l1) / np.maximum(weights, np.median(weights))
    unit = max(float(moves.max()), outside(form, base), 1e-6 if form.terms else 1e-12)
    pattern = Pattern(len(base), np.empty(0, np.intp), np.empty(0, np.intp))
    return minimize(
        Program(form, pattern, weights, lambda right: right / weights, base, gradient, unit, restore=restore)
    )


def project(form: Form, point: Array, weights: Array, hold: int = 0) -> Array | None:
    """The nearest point where g is finite. The first `hold` entries stay as they are, if they can."""
    zero = np.zeros(len(point))
    terms = tuple(
        term for term in form.terms if not np.isfinite(term.value((form.scale * point)[term.index]))
    )
    domain = replace(form, l1=zero, ridge=zero, linear=0.0, terms=terms)
    if hold:
        lower, upper = form.lower.copy(), form.upper.copy()
        lower[:hold] = upper[:hold] = point[:hold]
        # A rounding error in a row of held entries alone would make the QP infeasible.
        rows = np.flatnonzero(abs(form.matrix) @ (np.arange(len(point)) >= hold))
        rest = replace(
            domain,
            lower=lower,
            upper=upper,
            matrix=form.matrix[rows],
            low=form.low[rows],
            high=form.high[rows],
        )
        held = project(rest, point, np.ones(len(point)))
        if held is not None and is_inside(form, held, settings.PROJECTION_TOLERANCE):
            return held
    for turn in range(settings.MAX_PROJECTION_PASSES):  # each removes the error of the last
        if turn >= 2 and is_inside(form, point, settings.ROW_ROUNDING):
            break
        if not domain.terms and outside(form, point) <= 1e-14:
            break
        solution = nearest(domain, point, weights, zero, restore=True)
        if solution is None:
            break
        point, domain = solution.point, replace(domain, terms=())
    return point if is_inside(form, point, settings.PROJECTION_TOLERANCE) else None
