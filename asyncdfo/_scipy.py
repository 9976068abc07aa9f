"""The solver as a method of `scipy.optimize.minimize`."""

import inspect
import math
import re
import warnings
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, assert_never, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from asyncdfo._api import minimize
from asyncdfo._base import checks
from asyncdfo.errors import ProblemError, SimulatorError
from asyncdfo.events import Iterate
from asyncdfo.options import Options
from asyncdfo.result import Result, Status

_OURS = {
    *(field.name for field in fields(Options)),
    *("smooth", "noise", "scale", "log", "integrality", "regularizers", "folder", "resume", "on_change"),
    *("on_event", "display", "executor", "scheduler"),
}
_THEIRS = {
    **dict.fromkeys(("tol", "xtol", "xatol"), "tolerance"),
    **dict.fromkeys(("maxfev", "maxfun"), "max_evals"),
}
_MAXITER = 2
_NOT_FINITE = re.compile(r"The output '[^']*' is (nan|-?inf)")


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> OptimizeResult:
    """For `scipy.optimize.minimize(..., method=asyncdfo.scipy_method)`. Derivatives are never called.

    The options are `maxiter`, `maxfev`, `tol`, `disp` and the keywords of `asyncdfo.minimize`. The full
    `Result` is the answer's `details`.
    """
    watch = _Watch(callback, maxiter)
    try:
        result = minimize(
            partial(_value_alone, fun) if jac is True else fun,
            x0,
            args,
            bounds=bounds,
            constraints=constraints,
            callback=watch if callback is not None or maxiter is not None else None,
            **_keywords(options),
        )
    except SimulatorError as error:
        # A wider search may hop to where the function is NaN, and must be able to go on.
        if error.result is None or not _NOT_FINITE.search(str(error)):
            raise
        result = error.result
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if disp:
        print(result)
    return _answer(result, watch.ran_out and result.status is Status.STOPPED)


def _keywords(options: dict[str, Any]) -> dict[str, Any]:
    """SciPy's `tol` gives way to any other name for it, and its 0 asks for the default."""
    given = {name: value for name, value in options.items() if value is not None}
    if unknown := [name for name in given if name not in _OURS and name not in _THEIRS]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4)
    translated = {ours: given[name] for name, ours in _THEIRS.items() if name in given}
    if translated.get("tolerance") == 0:
        del translated["tolerance"]
    return translated | {name: value for name, value in given.items() if name in _OURS}


def _value_alone(fun: Callable[..., Any], *arguments: Any) -> Any:
    return fun(*arguments)[0]


class _Watch:
    """Counts iterations, and calls back in whichever of SciPy's styles the callback is written."""

    def __init__(self, callback: Callable[..., Any] | None, maxiter: object) -> None:
        if callback is not None and not callable(callback):
            raise ProblemError(f"callback must be a function, not {checks.show(callback)}.")
        endless = maxiter is None or maxiter == math.inf
        self._maxiter = math.inf if endless else checks.whole(maxiter, "The option 'maxiter'", least=0)
        self._callback = callback
        self.ran_out = False
        try:
            parameters = list(inspect.signature(callback or print).parameters.values())
        except ValueError:
            parameters = []
        self._wants_result = [each.name for each in parameters] == ["intermediate_result"]
        needed = [each for each in parameters if each.default is each.empty]
        self._wants_both = [each.kind <= each.POSITIONAL_OR_KEYWORD for each in needed] == [True, True]

    def __call__(self, iterate: Iterate) -> None:
        if self._callback is not None:
            state = _optimize_result(x=iterate.x, fun=iterate.fun, nit=iterate.nit, nfev=int(iterate.nfev[0]))
            if self._wants_result:
                self._callback(intermediate_result=state)
            elif not self._wants_both:
                self._callback(iterate.x)
            elif self._callback(iterate.x, state):
                raise StopIteration
        if iterate.nit >= self._maxiter:
            self.ran_out = True
            raise StopIteration


def _optimize_result(**entries: Any) -> OptimizeResult:
    result: Any = OptimizeResult()
    result.update(entries)
    return cast(OptimizeResult, result)


def _code(status: Status) -> int:
    match status:
        case Status.CONVERGED | Status.NOISE_FLOOR:
            return 0
        case Status.MAX_EVALS | Status.MAX_TIME:
            return 1
        case Status.STALLED:
            return 3
        case Status.INFEASIBLE:
            return 4
        case Status.UNBOUNDED:
            return 5
        case Status.FAILED | Status.INTERRUPTED | Status.UNFINISHED:
            return 6
        case Status.STOPPED:
            return 99
        case _:
            assert_never(status)


def _answer(result: Result, ran_out: bool) -> OptimizeResult:
    misses = [-np.min(limit.margin) for limit in result.constraints.values()]
    return _optimize_result(
        x=result.x,
        fun=math.inf if math.isnan(result.fun) else result.fun,
        success=result.success,
        status=_MAXITER if ran_out else _code(result.status),
        message="The run has made as many iterations as maxiter allows." if ran_out else result.message,
        nfev=int(result.nfev[0]),
        nit=result.nit,
        maxcv=float(max([0.0, *misses])),
        details=result,
    )
