"""Splits a model into the parts that can be run on their own, where that is sound."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import openmdao.api as om

_RUN_IN_TURN = (om.NonlinearRunOnce, om.NonlinearBlockGS, om.NonlinearBlockJac)
"""The solvers that only run their group's subsystems, once or until they agree."""
_ROOT_FINDERS = (om.NewtonSolver, om.BroydenSolver)
MAX_STATES = 10
"""Of all implicit components together, if they are to become variables."""


class Unsplit(Exception):
    """Why the model has to be one block."""


@dataclass(eq=False)
class Part:
    """A component, or a group whose solver its components depend on."""

    system: Any
    groups: tuple[Any, ...]
    """Those that hold it, the model first."""
    outputs: list[str]
    """Those that it computes. By absolute name, as are the others."""
    sources: dict[str, "Part | None"] = field(default_factory=dict)
    """The outputs outside it that its inputs are connected to, each with its part, or None if independent."""
    states: dict[str, Any] = field(default_factory=dict)
    """The outputs that become variables, with their metadata. It then gives only their residuals."""

    def fill_inputs(self) -> None:
        """By OpenMDAO's own transfers, so units and `src_indices` work as always."""
        with self.groups[0]._scaled_context_all():
            for group, child in zip(self.groups, (*self.groups[1:], self.system), strict=True):
                group._transfer("nonlinear", "fwd", child.name)

    def run(self) -> None:
        self.fill_inputs()
        with self.groups[0]._scaled_context_all():
            (self.system._apply_nonlinear if self.states else self.system._solve_nonlinear)()


def split(model: Any, designed: Collection[str]) -> list[Part]:
    """In the order in which the model runs them. `designed` has the design variables. Raises `Unsplit`."""
    parts = list(_parts(model, ()))
    if not _can_open(model):
        _free_states(model, parts)
    owners = {name: part for part in parts for name in part.outputs}
    if computed := next((name for name in designed if name in owners), None):
        raise Unsplit(f"the design variable {computed!r} is no output of an IndepVarComp")
    for part in parts:
        for name, meta in _variables(part.system, "input").items():
            source = model.get_source(name)
            if (owner := owners.get(source)) is part and isinstance(part.system, om.Group):
                continue
            if owner is not None and meta["discrete"]:
                raise Unsplit(f"{name!r} takes a discrete value from another subsystem")
            if owner is not None and parts.index(owner) >= parts.index(part) and not _is_solved(owner, part):
                raise Unsplit(f"{source!r} feeds back to {name!r}, and no solver converges that loop")
            part.sources[source] = owner
    return parts


def _free_states(model: Any, parts: Sequence[Part]) -> None:
    """A root finder's few implicit states become variables, and their residuals equality constraints."""
    for part in parts:
        if isinstance(part.system, om.ImplicitComponent):
            part.states = dict(part.system.get_io_metadata("output", return_rel_names=False))
            part.sources, part.outputs = dict.fromkeys(part.states), []
    states = [meta for part in parts for meta in part.states.values()]
    solvers = [each.system.nonlinear_solver for each in parts if isinstance(each.system, om.Group)]
    if (
        any(type(each) not in _ROOT_FINDERS for each in (model.nonlinear_solver, *solvers))
        or any(meta["discrete"] for meta in states)
        or sum(meta["size"] for meta in states) > MAX_STATES
    ):
        raise Unsplit(f"its {type(model.nonlinear_solver).__name__} solves for all its states at once")


def reached(parts: Sequence[Part], seeds: Collection[Part], *, downstream: bool) -> list[Part]:
    """The seeds, and all that they feed or all that feed them."""
    found, count = set(seeds), -1
    while count < (count := len(found)):
        for part in parts:
            owners = {owner for owner in part.sources.values() if owner is not None}
            if downstream and not found.isdisjoint(owners):
                found.add(part)
            elif not downstream and part in found:
                found |= owners
    return [part for part in parts if part in found]


def _variables(system: Any, kind: str) -> dict[str, Any]:
    return dict(system.get_io_metadata(iotypes=kind, metadata_keys=["units"], return_rel_names=False))


def _can_open(group: Any) -> bool:
    """A root finder over explicit components finds what running them in turn would converge to."""
    solver = type(group.nonlinear_solver)
    implicit = next(group.system_iter(typ=om.ImplicitComponent), None)
    return solver in _RUN_IN_TURN or (solver in _ROOT_FINDERS and implicit is None)


def _parts(group: Any, above: tuple[Any, ...]) -> Iterator[Part]:
    for system in group.system_iter(recurse=False):
        if isinstance(system, om.Group) and _can_open(system):
            yield from _parts(system, (*above, group))
        elif not isinstance(system, om.IndepVarComp):
            yield Part(system, (*above, group), list(_variables(system, "output")))


def _is_solved(one: Part, other: Part) -> bool:
    around_both = (group for group in one.groups if group in other.groups)
    return any(type(group.nonlinear_solver) is not om.NonlinearRunOnce for group in around_both)
