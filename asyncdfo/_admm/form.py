"""The canonical form: the only statement of a problem that the method knows.

x̄ holds the free variables, then the coupled outputs, then the values of formulas and of convex maxima, each
divided by its scale. There is no shift, so a zero stays exactly zero.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from asyncdfo._base.types import Array, Indices, Value, Values
from asyncdfo._messages import Report
from asyncdfo.events import Layout


@dataclass(frozen=True)
class ProxTerm:
    """A convex term of g that the user gives by its value and its prox, in the user's units."""

    index: Indices
    value: Callable[[Array], float]
    prox: Callable[[Array, float], Array]


@dataclass(frozen=True)
class Formula:
    """A nonlinear function of x̄ that is known exactly. It joins the method as a block that costs no call."""

    name: str
    """The statement that it comes from, as a message names it."""
    inputs: Indices
    """The entries of x̄ that it takes: variables, outputs and maxima."""
    output: int | None
    """The entry of x̄ that stands for its value in the rows. None if it is a term of the objective."""
    expand: Callable[[Array], tuple[float, Array, Array] | None]
    """From its inputs, scaled: its value, not scaled, with gradient and Hessian. None where it has none."""


@dataclass(frozen=True)
class Form:
    """min Σ f_i + Σ formulas + linear·x̄ + Σ l1·|x̄| + Σ ridge/2·x̄² + Σ terms + constant, in a polyhedron."""

    layout: tuple[Layout, ...]
    scale: Array
    start: Array
    """Within the bounds, but not always within the rows."""
    lower: Array
    upper: Array
    matrix: csr_array
    """The linear constraints, low ≤ matrix @ x̄ ≤ high. No row is empty; each has a largest entry of 1."""
    low: Array
    high: Array
    l1: Array
    ridge: Array
    terms: tuple[ProxTerm, ...] = ()
    constant: float = 0.0
    """The part of the objective that no free variable changes."""
    linear: Array | float = 0.0
    formulas: tuple[Formula, ...] = ()
    ridge_centre: Array | float = 0.0
    """The ridge is on the distance from here."""

    def smooth_slope(self, point: Array) -> Array:
        """The gradient of the linear part and the ridge."""
        return np.asarray(self.linear + self.ridge * (point - self.ridge_centre))

    def shares_of_rows(self) -> Array:
        """For each entry of x̄, one over the most outputs that a row sums with it. Their leeways add up."""
        is_output, entries, counts = np.zeros(self.start.size), self.matrix.tocoo(), np.ones(self.start.size)
        for block in self.layout:
            is_output[block.outputs] = 1.0
        by_row = np.bincount(entries.row, is_output[entries.col], self.matrix.shape[0])
        np.maximum.at(counts, entries.col, by_row[entries.row])
        return np.asarray(1.0 / counts)


def entry_leeways(form: Form, variables: int, own: Array, formula_slopes: Sequence[Array]) -> Array:
    """How far each entry of x̄ may be off: its `own` leeway, plus what a formula or a maximum inherits."""
    leeway, maxima = own.copy(), variables + np.flatnonzero(own[variables:] == 0)
    ties = abs(form.matrix[:, maxima]).tocoo() if len(maxima) else None
    for _ in range(2 if form.formulas or ties is not None else 0):  # a maximum of formulas, or the reverse
        for formula, slopes in zip(form.formulas, formula_slopes, strict=True):
            if formula.output is not None:
                inherited = np.abs(slopes) @ leeway[formula.inputs]
                leeway[formula.output] = own[formula.output] + inherited / form.scale[formula.output]
        if ties is not None:
            leeway[maxima] = 0.0
            np.maximum.at(leeway, maxima[ties.col], (abs(form.matrix) @ leeway)[ties.row] / ties.data)
    return leeway


class Statement(Protocol):
    """The way between a user's problem and its canonical form."""

    @property
    def form(self) -> Form:
        """Before `with_outputs`, it has no entry for an output and no row that names one."""

    @property
    def free(self) -> Indices:
        """The entries of the user's `x` that are not fixed."""

    def with_outputs(self, outputs: Sequence[Values], scales: Sequence[Array], point: Array) -> "Statement":
        """Add the coupled outputs and the formulas, from the outputs at `point` and a scale for each."""

    @property
    def has_formulas(self) -> bool:
        """Whether the form needs `with_outputs`, even if no block has a coupled output."""

    def completed(self, point: Array) -> Array | str:
        """x̄ with the formulas' entries worked out from the others, or why one of them has no value."""

    def stretched(self, factors: Array) -> "Statement":
        """The same problem, with the scales of x̄ multiplied by these."""

    def x(self, consensus: Array) -> Array:
        """All variables in the user's units. Bounds and starts come back exactly."""

    def variables(self, consensus: Array) -> dict[str, Value]: ...

    def prices(self, row_prices: Array) -> dict[str, Value]:
        """By constraint and in the user's units, from the change of the minimum for a unit of each row."""

    def violations(self, row_violations: Array) -> dict[str, Value]:
        """By constraint and in the user's units, leaving out the constraints whose rows are all zero."""

    def active_bounds(self, consensus: Array) -> dict[str, str]: ...

    def fit(self, consensus: Array, reports: Sequence[Report]) -> dict[str, Any]:
        """The keywords of `Result` that compare with measurements. Errors need the reports' Jacobians."""
