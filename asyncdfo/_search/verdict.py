"""What a wide search that has run its course may say of its answer."""

import numpy as np

from asyncdfo._admm import verdicts
from asyncdfo._admm.run_state import Steps
from asyncdfo._admm.verdicts import Halt
from asyncdfo._base.checks import listed
from asyncdfo._messages import Visit
from asyncdfo._search import settings
from asyncdfo._search.shared.points import Point
from asyncdfo._search.shared.wide_state import WideState
from asyncdfo.result import Status


def verdict(state: WideState, answer: Point) -> Steps[Halt]:
    local, is_global = answer.local, state.compiled.options.search == "global"
    if not state.space.discrete.any():
        return Halt(local.status, local.message) if local and answer.is_polished else verdicts.not_converged()
    unseen = yield from _neighbours_without_value(state, answer)
    gaps = f" Calls gave no value at {listed(unseen, 4)}." if unseen else ""
    if answer.violation:
        remedy = "or raise max_evals" if is_global else 'try another start, or set search = "global"'
        return Halt(
            Status.INFEASIBLE,
            "No point that was tried meets the constraints, and no neighbouring value brings them closer."
            f"{gaps} Loosen them or the bounds, {remedy}.",
        )
    if local is None or not answer.is_polished:
        return verdicts.not_converged()
    if not local.success:
        return Halt(local.status, local.message)
    lead = f"{local.message} No"
    further = "" if is_global else ' To try values further away, set search = "global".'
    return Halt(local.status, f"{lead} neighbouring value of a discrete variable helps.{gaps}{further}")


def _neighbours_without_value(state: WideState, answer: Point) -> Steps[list[str]]:
    """As text. Raises `Halt` if that is because a simulator has broken, or if a block has no other."""
    unseen: dict[str, None] = {}
    for number, (points, _) in enumerate((yield from state.gather(answer))):
        block, space = state.compiled.blocks[number], state.spaces[number]
        at = answer.at[state.layout[number].inputs]
        neighbours = list(space.neighbours(at, space.moves)) if state.latest[number].failures else []
        missing = [each for each in neighbours if not (points == each)[:, space.discrete].all(axis=1).any()]
        if missing and space.continuous.any():
            yield from _check_alive(state, number, answer)
        elif missing and len(missing) == len(neighbours):
            raise verdicts.at_failing_region([block.name])
        for point in missing:
            axis = int(np.argmax(point != at))
            value = block.scaling.grids[axis].given(float(block.scaling.unscale(point)[axis]))
            unseen[f"{state.compiled.labels[block.entries[axis]]} = {value!r}"] = None
    return list(unseen)


def _check_alive(state: WideState, number: int, answer: Point) -> Steps[None]:
    space, at = state.spaces[number], answer.at[state.layout[number].inputs]
    step = space.beside(at, space.moves) - at
    for count in range(settings.CONTROL_CALLS):
        control = space.snapped(at + step / (state.latest[number].calls + count))
        report = (yield from state.exchange("joint", {number: Visit([control])}))[number]
        if report.values is not None or report.left <= 0:
            return
    raise verdicts.always_fails(state.layout[number].name, report.error)
