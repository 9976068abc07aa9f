"""Which calls must not overlap, and the seats that keep them apart.

Building a model once, then setting its inputs, running it and reading it back, is the normal way to use many
tools. Two such calls at once read each other's results, and nothing fails. So a function has a *model* if its
result depends on a place that it also changes, and all functions that touch one model take turns. A counter
or a log is changed but not read back, and a table is read but not changed: neither is a model.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from asyncdfo._actors.seats import Seats
from asyncdfo._base.checks import listed
from asyncdfo._session.sharing.effects import Effects, effects_of
from asyncdfo._session.sharing.values import WHOLE, Place
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo._statement.compile import Compiled
from asyncdfo.simulator import is_simulator


class Model(NamedTuple):
    words: str
    """What the user would know it by."""
    blocks: tuple[str, ...]


def shared_models(blocks: Sequence[CompiledBlock]) -> list[Model]:
    """The models of the functions that run in this process and do not state `thread_safe = true`."""
    effects = {
        block.name: _effects(block.block.simulator, block.block.constants)
        for block in blocks
        if block.block.thread_safe is not True and not is_simulator(block.block.simulator)
    }
    touched: dict[int, list[tuple[Place, str]]] = defaultdict(list)
    for name, each in effects.items():
        for place in each.read | each.changed.keys():
            touched[place.holder].append((place, name))
    places = {
        place: words
        for each in effects.values()
        for place, words in each.changed.items()
        if any(_overlap(place, read) for read in each.read)
    }
    users = {
        tuple(dict.fromkeys(name for other, name in touched[place.holder] if _overlap(place, other))): words
        for place, words in reversed(places.items())
    }
    return [Model(words, names) for names, words in reversed(users.items())]


def _effects(function: Any, constants: Any) -> Effects:
    try:
        return effects_of(function, constants)
    except Exception:
        # Code that cannot be read must still run. Taking turns with itself is safe, and the notice tells.
        itself = Place(id(function))
        return Effects({itself: "a function that could not be checked"}, {itself})


def _overlap(one: Place, other: Place) -> bool:
    whole = one.member is WHOLE or other.member is WHOLE
    return one.holder == other.holder and (whole or one.member == other.member)


class Turns:
    """Each model is a pool of one seat, beside the user's pools."""

    def __init__(self, compiled: Compiled, *, in_this_process: bool) -> None:
        self._compiled = compiled
        found = shared_models(compiled.blocks)
        self.on_workers = {name for model in found if not in_this_process for name in model.blocks}
        """The blocks that take turns within each worker process, since each has its own copy of a model."""
        stated = tuple(block.name for block in compiled.blocks if block.block.thread_safe is False)
        models = [*(found if in_this_process else ()), Model("thread_safe = false", stated)]
        is_wide = compiled.options.batch > 1 or compiled.options.priority == "time"
        self._models = [model for model in models if len(model.blocks) > (not is_wide)]

    @property
    def has_pools(self) -> bool:
        return bool(self._models) or any(block.block.pool is not None for block in self._compiled.blocks)

    def seats(self, workers: int | None) -> Seats:
        return Seats(workers, *self.pools())

    def pools(self) -> tuple[dict[Hashable, int], dict[str, list[Hashable]]]:
        """The seats of each, and the pools that each block needs."""
        pools: dict[Hashable, int] = dict.fromkeys(range(len(self._models)), 1)
        pools.update(self._compiled.problem.pools.items())
        needs: dict[str, list[Hashable]] = {
            block.name: [] if block.block.pool is None else [block.block.pool]
            for block in self._compiled.blocks
        }
        for number, model in enumerate(self._models):
            for name in model.blocks:
                needs[name].append(number)
        return pools, needs

    def notices(self) -> list[str]:
        unstated = {block.name for block in self._compiled.blocks if block.block.thread_safe is None}
        models = [model for model in self._models if unstated.intersection(model.blocks)]
        if not models or self._compiled.options.workers == 1:
            return []
        names = dict.fromkeys(name for model in models for name in model.blocks)
        return [
            f"The calls of {listed(names)} take turns, because they change and then read "
            f"{listed(dict.fromkeys(model.words for model in models), 3)}. To run them in parallel, make "
            "them `isolated`, or set `thread_safe` to true if they cannot disturb each other."
        ]
