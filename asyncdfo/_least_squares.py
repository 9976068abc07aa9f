"""The entry point `least_squares`: `minimize`, for functions that return residuals."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from asyncdfo._api import minimize
from asyncdfo._base import checks
from asyncdfo._statement.blocks import as_block, own_observed
from asyncdfo._statement.bounds import EitherForm
from asyncdfo._statement.indexed import for_each
from asyncdfo._statement.inputs import RESIDUALS
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Block
from asyncdfo.result import Result
from asyncdfo.simulator import Simulator, is_simulator


def least_squares(
    residuals: Callable[..., Any] | Block | Simulator | Sequence[tuple[Any, Any]],
    x0: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    sigma: Any = None,
    loss: Literal["linear", "huber"] = "linear",
    f_scale: float | None = None,
    **keywords: Any,
) -> Result:
    """Minimize the sum of squares of a function's residuals, or of several `(function, indices)`.

    `fun` is that sum, not half of it. A complex array counts as its real parts, then its imaginary ones.
    The other keywords are those of `minimize`.

    Args:
        bounds: `(lower, upper)` as in SciPy's `least_squares`, a `Bounds`, or a pair for each entry of x.
        sigma: The standard deviation of each residual, or of all; with several functions, one such entry for
            each. Without it, the standard errors are scaled by the residual variance.
        loss: "huber" counts a residual beyond `f_scale`, by default 1, in proportion and not squared.
    """
    if callable(residuals) or isinstance(residuals, Block) or is_simulator(residuals):
        pairs, sigmas = [(residuals, slice(None))], [sigma]
    else:
        pairs = checks.sequence(residuals, "The residuals", "a function, or a list of (function, indices)")
        sigmas = for_each(sigma, len(pairs), "sigma")
    terms = []
    for number, (pair, own) in enumerate(zip(pairs, sigmas, strict=True)):
        place = f"Block 'term{number}'"
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ProblemError(f"{place} must be a pair (function, indices), not {checks.show(pair)}.")
        block = as_block(pair[0], place)
        if not _has_measurements(block):
            entry = {"value": 0.0} if own is None else {"value": 0.0, "sigma": own}
            block = replace(block, observed={RESIDUALS: entry})
        elif own is not None:
            raise ProblemError(f"{place} has measurements of its own. State 'sigma' beside those.")
        if (loss, f_scale) != ("linear", None):
            block = replace(block, loss=loss, loss_threshold=f_scale)
        terms.append((block, pair[1]))
    return minimize(terms, x0, args, bounds=EitherForm(bounds), **keywords)


def _has_measurements(block: Block) -> bool:
    in_cases = any("observed" in case for case in block.cases.values())
    return in_cases or block.observed is not None or bool(own_observed(block))
