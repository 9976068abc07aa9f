"""Formulas as blocks. They are known exactly and cost no call, so the coordinator works them itself."""

from dataclasses import replace

import numpy as np

from asyncdfo._admm import settings
from asyncdfo._admm.form import Form, Formula
from asyncdfo._base.types import Array
from asyncdfo._messages import Model, Report, SolveSubproblem
from asyncdfo.events import Layout


def with_formula_blocks(form: Form) -> Form:
    """The same form, with a block for each formula after those of the simulators."""
    layout, row = list(form.layout), form.layout[-1].rows.stop
    for formula in form.formulas:
        outputs = np.array([] if formula.output is None else [formula.output], np.intp)
        rows = slice(row, row := row + len(formula.inputs) + len(outputs))
        shared, names = np.ones(len(formula.inputs), bool), ("value",) * len(outputs)
        layout.append(
            Layout(
                name=formula.name,
                inputs=formula.inputs,
                shared=shared,
                output_names=names,
                outputs=outputs,
                rows=rows,
            )
        )
    return replace(form, layout=tuple(layout)) if form.formulas else form


def report_at(formula: Formula, point: Array) -> Report:
    """As from a block at this point of its inputs. A formula in a constraint is an output, with no cost."""
    expansion = formula.expand(point)
    if expansion is None:
        return Report(point, None, {}, 0.0, "reached", 0, 0)
    count, size = 1 if formula.output is None else 2, len(point)
    values, model = np.zeros(count), Model(np.zeros((count, size)), np.zeros((count, size, size)))
    values[-1], model.gradient[-1], model.hessian[-1] = expansion
    return Report(point, values, {}, 0.0, "reached", 0, 0, model)


def reports_at(form: Form, consensus: Array) -> dict[int, Report]:
    """Of all formulas, by their numbers as blocks."""
    return {
        number: report_at(formula, consensus[formula.inputs])
        for number, formula in enumerate(form.formulas, len(form.layout) - len(form.formulas))
    }


def solve_subproblem(form: Form, formula: Formula, report: Report, order: SolveSubproblem) -> Report:
    """Its part of a sweep: damped Newton steps on its subproblem, until one is within the radius."""
    lower, upper, size = form.lower[formula.inputs], form.upper[formula.inputs], len(report.point)

    def residuals(at: Report) -> Array:
        assert at.values is not None
        return np.concatenate([at.point, at.values[1:]]) - order.target

    def value_at(at: Report) -> float:
        return np.inf if at.values is None else float(at.values[0] + 0.5 * order.penalty @ residuals(at) ** 2)

    damping = 0.0
    for _ in range(settings.MAX_FORMULA_NEWTON_STEPS):
        assert report.model is not None
        jacobian = np.vstack([np.eye(size), report.model.gradient[1:]])
        gradient = report.model.gradient[0] + (order.penalty * residuals(report)) @ jacobian
        held = np.where(gradient > 0, report.point <= lower, report.point >= upper)
        curvatures, axes = np.linalg.eigh(report.model.hessian[0])
        hessian = (jacobian.T * order.penalty) @ jacobian + (axes * np.abs(curvatures)) @ axes.T
        hessian = np.where(held | held[:, None], 0.0, hessian) + np.diag(
            (damping + held) * hessian.diagonal()
        )
        point = np.clip(report.point - np.linalg.lstsq(hessian, gradient * ~held)[0], lower, upper)
        if np.abs(point - report.point).max() <= 0.5 * order.tolerance:
            break
        trial = report_at(formula, point)
        report, damping = (
            (trial, 0.0) if value_at(trial) < value_at(report) else (report, 4.0 * damping + 1.0)
        )
    return replace(report, radius=order.tolerance)
