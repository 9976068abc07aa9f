"""The entry points: solve, minimize, resume and load."""

import inspect
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

from numpy.typing import ArrayLike

from asyncdfo._base.checks import is_list, show
from asyncdfo._base.spelling import suggest
from asyncdfo._journal.description import Source
from asyncdfo._local.event_loop import Interrupt, run_blocking
from asyncdfo._session import loading, sitting
from asyncdfo._session.resuming import OnChange
from asyncdfo._statement.indexed import indexed_problem
from asyncdfo.errors import ProblemError
from asyncdfo.events import Event, Iterate
from asyncdfo.options import given_options
from asyncdfo.problem import Block, Problem
from asyncdfo.result import Result
from asyncdfo.simulator import Simulator

Folder: TypeAlias = str | os.PathLike[str]


def solve(
    problem: Problem,
    *,
    callback: Callable[[Iterate], object] | None = None,
    on_event: Callable[[Event], object] | None = None,
    display: bool | Literal["details"] = False,
    folder: Folder | None = None,
    reuse: Folder | Result | Sequence[Folder | Result] = (),
    executor: Executor | None = None,
    scheduler: Any = None,
    **options: Any,
) -> Result:
    """Minimize a problem. Ctrl-C ends the run and returns its best point, with `Status.INTERRUPTED`.

    Args:
        callback: Gets the `Iterate` after every sweep and joint step. Raise StopIteration to end the run.
        on_event: Gets every event of `asyncdfo.events`.
        display: Whether to show the run as it goes. "details" adds the method's own quantities.
        folder: Where to record every call, so that the run can be resumed.
        reuse: Earlier runs whose calls it begins with: their folders, or results that have one.
        executor: A `concurrent.futures.Executor` to run the calls on.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`, to run the calls on.
        options: The fields of `Options`, such as `max_evals`, `workers` and `batch`, one by one or together
            as `options=`.
    """
    keywords = {"callback": callback, "on_event": on_event, "display": display, "scheduler": scheduler}
    setup = setup_of(problem, folder, None, executor=executor, reuse=reuse, **keywords, **options)
    return run_blocking(partial(sitting.run, setup))


async def solve_async(problem: Problem, *, folder: Folder | None = None, **keywords: Any) -> Result:
    """`solve` on the running loop, asyncio's or Trio's. Cancel it to stop the run and its simulators."""
    return await sitting.run(setup_of(problem, folder, None, **keywords), Interrupt())


def resume(folder: Folder, problem: Problem, *, on_change: OnChange = "refuse", **keywords: Any) -> Result:
    """Continue the run in `folder`, repeating no recorded call. It takes the keywords of `solve`.

    Options stay as recorded unless given, and `max_evals` counts the recorded calls too. If the problem or a
    simulator has changed, `on_change` decides: "refuse" raises an error that names the changes, "keep" trusts
    the recorded calls, and "discard" drops those of the changed simulators.
    """
    return run_blocking(
        partial(sitting.run, setup_of(problem, folder_path(folder), checked_choice(on_change), **keywords))
    )


async def resume_async(
    folder: Folder, problem: Problem, *, on_change: OnChange = "refuse", **keywords: Any
) -> Result:
    """`resume` on the running loop."""
    return await sitting.run(
        setup_of(problem, folder_path(folder), checked_choice(on_change), **keywords), Interrupt()
    )


def minimize(
    terms: Callable[..., Any] | Block | Simulator | Sequence[tuple[Any, Any]],
    x0: ArrayLike,
    args: Any = (),
    *,
    objective: str | None = None,
    bounds: Any = None,
    constraints: Any = (),
    smooth: bool | Sequence[bool] = True,
    noise: Any = None,
    scale: ArrayLike | None = None,
    log: ArrayLike = False,
    integrality: ArrayLike | None = None,
    regularizers: Any = (),
    folder: Folder | None = None,
    resume: bool = False,
    **keywords: Any,
) -> Result:
    """Minimize a function of x, or a sum of terms `(function, indices)` that each get `x[indices]`.

    `args`, `bounds`, `constraints` and `integrality` are as in SciPy, and the other keywords are those of
    `solve`. With `resume`, it continues the run in `folder`, and takes `on_change` too.
    """
    problem = indexed_problem(
        terms,
        x0,
        args,
        objective=objective,
        bounds=bounds,
        constraints=constraints,
        smooth=smooth,
        noise=noise,
        scale=scale,
        log=log,
        integrality=integrality,
        regularizers=regularizers,
    )
    on_change = checked_choice(keywords.pop("on_change", "refuse")) if resume else None
    setup = setup_of(problem, folder_path(folder) if resume else folder, on_change, **keywords)
    return run_blocking(partial(sitting.run, setup))


def load(folder: Folder) -> Result:
    """The result and the history of the run in `folder`, whether it is finished, interrupted or running."""
    return loading.load(folder_path(folder))


def setup_of(
    problem: Problem,
    folder: Folder | None,
    on_change: OnChange | None,
    /,
    *,
    callback: Any = None,
    on_event: Any = None,
    display: Any = False,
    executor: Any = None,
    scheduler: Any = None,
    reuse: Any = (),
    _source: Source | None = None,
    **options: Any,
) -> sitting.Setup:
    for name, function in (("callback", callback), ("on_event", on_event)):
        if function is not None and not callable(function):
            raise ProblemError(f"{name} must be a function, not {show(function)}.")
    if inspect.iscoroutinefunction(on_event):
        raise ProblemError("on_event is called between the solver's steps, so it must be a plain function.")
    if executor is not None and scheduler is not None:
        raise ProblemError("The calls can go to an executor or to a scheduler. Give only one of them.")
    if _is_client(executor):
        executor, scheduler = None, executor
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ProblemError(
            f"executor must be a concurrent.futures.Executor, not {show(executor)}. "
            "For the address of a Dask scheduler, use scheduler=."
        )
    for name in options.keys() & {"client", "cluster"}:
        raise ProblemError(f"There is no option {name!r}. Pass a Dask client or cluster as scheduler=.")
    return sitting.Setup(
        problem=problem,
        options=given_options(options),
        callback=callback,
        on_event=on_event,
        display=_display(display),
        folder=None if folder is None else folder_path(folder),
        executor=executor,
        scheduler=scheduler,
        source=_source,
        on_change=on_change,
        reuse=folders_to_reuse(reuse),
    )


def folders_to_reuse(given: Any) -> tuple[Path, ...]:
    folders = []
    for each in () if given is None else given if is_list(given) else [given]:
        if (folder := getattr(each, "folder", each)) is None and each is not None:
            raise ProblemError("A result to reuse must come from a run with a folder. Give that run folder=.")
        folders.append(folder_path(folder))
    return tuple(dict.fromkeys(folders))


def _display(wanted: object) -> Callable[[], AbstractContextManager[Callable[[Event], object]]] | None:
    if not wanted:
        return None
    from asyncdfo._display import Display  # Rich loads only for those who watch.

    if isinstance(wanted, str) and wanted != "details" and wanted.casefold().startswith("det"):
        raise ProblemError(f"display cannot be {show(wanted)}. Did you mean 'details'?")
    return partial(Display, details=True) if wanted == "details" else Display


def _is_client(thing: object) -> bool:
    return hasattr(thing, "scheduler_info")


def folder_path(folder: object) -> Path:
    if not isinstance(folder, str | os.PathLike) or "\0" in str(folder) or folder == "":
        raise ProblemError(f"The run folder must be a path, not {show(folder)}.")
    return Path(os.path.abspath(os.path.expanduser(folder)))


def checked_choice(on_change: OnChange) -> OnChange:
    if on_change not in (choices := get_args(OnChange)):
        raise ProblemError(f"on_change cannot be {show(on_change)}. {suggest(str(on_change), choices)}")
    return on_change
