"""The variables' priors, as squares that are added to the objective."""

from collections.abc import Mapping

import numpy as np

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Array, Indices
from asyncdfo._statement.language.syntax import Apply, Constant, Name, Node, Reduce, Sum, Times
from asyncdfo._statement.variables import Variables
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Variable

_KEYS = ("mean", "sigma", "factor")
_OTHER_NAMES = {"std": "sigma", "sd": "sigma", "stddev": "sigma", "mu": "mean", "value": "mean"}


def read_priors(stated: Mapping[str, object], table: Variables) -> Node | None:
    """Σ ((x − mean) / sigma)², or the same of the logarithms for the entries that are on a log scale."""
    squares: list[Node] = []
    for name, variable in stated.items():
        if not isinstance(variable, Variable) or variable.prior is None:
            continue
        what, entries = f"Variable {name!r}: the prior", table.columns[name]
        if variable.choices is not None:
            raise ProblemError(f"{what} needs a number, but the variable is a choice among texts. Remove it.")
        mean, width = _read(variable.prior, entries.ravel(), table, what)
        for is_log in np.unique(log := table.log[entries.ravel()]).tolist():
            own = np.flatnonzero(log == is_log)
            x: Node = Name(name, index=own if entries.ndim else None)
            centre = np.log(mean[own]) if is_log else mean[own]
            miss = Sum((Apply("log", (x,), f"log({name})") if is_log else x, Constant(-centre)))
            square = Apply(
                "^", (Times(1 / width[own], miss), Constant(np.array(2.0))), f"the prior of {name}"
            )
            squares.append(Reduce(False, square))
    return Sum(tuple(squares)) if squares else None


def _read(prior: object, entries: Indices, table: Variables, what: str) -> tuple[Array, Array]:
    """The mean, and the standard deviation of the value or of its logarithm."""
    example = "Write it as { mean = 0.2, sigma = 0.05 }."
    if not isinstance(prior, Mapping):
        raise ProblemError(f"{what} cannot be {checks.show(prior)}. {example}")
    for key in prior:
        if key not in _KEYS:
            raise ProblemError(
                f"{what} has no key {key!r}. {suggest(_OTHER_NAMES.get(key, str(key)), _KEYS)}"
            )
    if "mean" not in prior or len(prior) != 2:
        raise ProblemError(f"{what} needs 'mean', and either 'sigma' or 'factor'. {example}")
    key, least = ("sigma", 0) if "sigma" in prior else ("factor", 1)
    mean, width = (checks.spread(prior[each], entries.size, f"{what}: {each!r}") for each in ("mean", key))
    lower, upper, log = table.lower[entries], table.upper[entries], table.log[entries]
    if (width <= least).any():
        raise ProblemError(
            f"{what}: {key!r} must be above {least}. To fix the variable, make its bounds equal."
        )
    if key == "factor" and not log.all():
        raise ProblemError(f"{what} has a 'factor', which needs log = true. Set that, or state 'sigma'.")
    for n in np.flatnonzero(log & (mean <= 0)):
        raise ProblemError(f"{what} is log-normal, so its mean must be above 0, not {mean[n]:g}.")
    # A profile fixes the variable away from its mean.
    for n in np.flatnonzero((lower < upper) & ((mean < lower) | (mean > upper))):
        raise ProblemError(
            f"{what} has the mean {mean[n]:g}, which is outside the bounds {lower[n]:g} and {upper[n]:g}. "
            "Move the mean, or widen the bounds."
        )
    return mean, np.log(width) if key == "factor" else width / np.where(log, mean, 1.0)
