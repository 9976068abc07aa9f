"""What a wide search that has run its course may say of its answer."""

import numpy as np

from asyncdfo._admm import verdicts
from asyncdfo._admm.run_state import Steps
from asyncdfo._admm.verdicts import Halt
from asyncdfo._base.checks import listed
from asyncdfo._messages import Visit
from asyncdfo._search.shared.campaign import Campaign
from asyncdfo._search.shared.points import Point
from asyncdfo.result import Status

CONTROLS = 3
"""So many calls beside the answer must fail before its simulator counts as broken."""


def verdict(campaign: Campaign, answer: Point) -> Steps[Halt]:
    local, is_global = answer.local, campaign.compiled.options.search == "global"
    if not campaign.space.discrete.any():
        return Halt(local.status, local.message) if local and answer.is_polished else verdicts.unsettled()
    unseen = yield from _neighbours_without_value(campaign, answer)
    gaps = f" Calls gave no value at {listed(unseen, 4)}." if unseen else ""
    if answer.violation:
        remedy = "or raise max_evals" if is_global else 'try another start, or set search = "global"'
        return Halt(
            Status.INFEASIBLE,
            "No point that was tried meets the constraints, and no neighbouring value brings them closer."
            f"{gaps} Loosen them or the bounds, {remedy}.",
        )
    if local is None or not answer.is_polished:
        return verdicts.unsettled()
    if not local.success:
        return Halt(local.status, local.message)
    lead = f"{local.message} No" if campaign.space.continuous.any() else "Converged: no"
    further = "" if is_global else ' To try values further away, set search = "global".'
    return Halt(local.status, f"{lead} neighbouring value of a discrete variable helps.{gaps}{further}")


def _neighbours_without_value(campaign: Campaign, answer: Point) -> Steps[list[str]]:
    """As text. Raises `Halt` if that is because a simulator has broken, or if a block has no other."""
    unseen: dict[str, None] = {}
    for number, (points, _) in enumerate((yield from campaign.gather(answer))):
        block, space = campaign.compiled.blocks[number], campaign.spaces[number]
        at = answer.at[campaign.layout[number].inputs]
        neighbours = list(space.neighbours(at, space.moves)) if campaign.latest[number].failures else []
        missing = [each for each in neighbours if not (points == each)[:, space.discrete].all(axis=1).any()]
        if missing and space.continuous.any():
            yield from _check_alive(campaign, number, answer)
        elif missing and len(missing) == len(neighbours):
            raise verdicts.hemmed_in([block.name])
        for point in missing:
            axis = int(np.argmax(point != at))
            value = block.scaling.grids[axis].given(float(block.scaling.unscale(point)[axis]))
            unseen[f"{campaign.compiled.labels[block.entries[axis]]} = {value!r}"] = None
    return list(unseen)


def _check_alive(campaign: Campaign, number: int, answer: Point) -> Steps[None]:
    space, at = campaign.spaces[number], answer.at[campaign.layout[number].inputs]
    step = space.beside(at, space.moves) - at
    for count in range(CONTROLS):
        control = space.snapped(at + step / (campaign.latest[number].calls + count))
        report = (yield from campaign.exchange("joint", {number: Visit([control])}))[number]
        if report.values is not None or report.left <= 0:
            return
    raise verdicts.only_fails(campaign.layout[number].name, report.error)
