"""Generated problems with links: chains, fans and loops, whose steady states are known."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo.errors import CallFailed
from asyncdfo.problem import Variable

BOUND, START, STEP = 2.0, 0.5, 0.25
"""Of every variable. The step is that of a discrete one."""
LOOP_GAIN = 0.6
"""A stream changes by at most this share of the largest change in its block's links."""
_PASSES = 60


@dataclass(frozen=True, kw_only=True)
class Unit:
    """One black box. `unit(**inputs)` gives `stream`, its mean `level`, and `cost`. It can be pickled."""

    variables: tuple[str, ...]
    links: Mapping[str, Mapping[str, Any]]
    """As `Block` takes them. Each has the name of its source."""
    size: float
    """Of its stream. Links divide by it."""
    slopes: Array = field(repr=False)
    gains: Mapping[str, Array] = field(repr=False)
    centre: Array = field(repr=False)
    fails_above: float = np.inf
    """In its first variable."""

    def __call__(self, **inputs: Any) -> dict[str, Any]:
        if inputs[self.variables[0]] > self.fails_above:
            raise CallFailed("too hot")
        return self.outputs(inputs)

    def outputs(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        x = np.array([inputs[name] for name in self.variables])
        stream = sum((gain @ np.tanh(np.ravel(inputs[n])) for n, gain in self.gains.items()), self.slopes @ x)
        cost = float(np.sum((x - self.centre) ** 2) + 0.3 * np.mean(stream**2))
        return {"stream": self.size * stream, "level": float(stream.mean()), "cost": cost}


@dataclass(frozen=True, kw_only=True)
class System:
    """Minimize the sum of the costs, with the last unit's level at or below `limit`."""

    variables: Mapping[str, Variable]
    units: Mapping[str, Unit]
    limit: float

    def steady(self, x: Array) -> tuple[float, float]:
        """The objective and the limited level, with all loops converged by plain passes."""
        inputs: dict[str, Any] = dict(zip(self.variables, x, strict=True))
        inputs |= {name: np.zeros(len(unit.slopes)) for name, unit in self.units.items()}
        has_loops = any("start" in link for unit in self.units.values() for link in unit.links.values())
        for _ in range(_PASSES if has_loops else 1):
            outputs = []
            for name, unit in self.units.items():
                outputs.append(unit.outputs(inputs))
                inputs[name] = outputs[-1]["stream"] / unit.size
        return sum(each["cost"] for each in outputs), outputs[-1]["level"]


def generate_system(
    seed: int,
    widths: Sequence[int],
    sizes: Sequence[float],
    sources: Sequence[Collection[int]],
    *,
    failures: bool = False,
    discrete: bool = False,
) -> System:
    """Each unit has a variable of its own, and some share one more."""
    random, units, count = np.random.default_rng(seed), {}, len(widths)
    names = [f"x{number}" for number in range(count + 1)]
    slopes = [random.normal(size=(widths[n], 2 if n == 0 else random.integers(1, 3))) for n in range(count)]
    for number, own in enumerate(slopes):
        gains, links = {}, {}
        for source in sorted(sources[number]):
            most = LOOP_GAIN / widths[source] / len(sources[number])
            gains[f"u{source}"] = random.uniform(-most, most, (widths[number], widths[source]))
            # No steady state lies outside these bounds, but a tie would without them.
            reach = float(BOUND * np.abs(slopes[source]).sum(axis=1).max() + LOOP_GAIN)
            links[f"u{source}"] = {
                "from": f"u{source}.stream" + f" / {sizes[source]}" * (sizes[source] != 1),
                **({"lower": -reach, "upper": reach} if random.random() < 0.5 else {}),
                **({"start": 0, "size": widths[source]} if source >= number else {}),
            }
        units[f"u{number}"] = Unit(
            variables=(names[number], names[-1])[: own.shape[1]],
            links=links,
            size=sizes[number],
            slopes=own,
            gains=gains,
            centre=np.asarray(random.normal(size=own.shape[1])),
            fails_above=random.uniform(START, 1.0) if failures and number == 0 else np.inf,
        )
    variables = dict.fromkeys(names, Variable(START, -BOUND, BOUND))
    if discrete:
        variables[names[-1]] = Variable(START, -BOUND, BOUND, step=STEP)
    system = System(variables=variables, units=units, limit=0.0)
    # The limit holds at some point, and may not at the start.
    _, level = system.steady(np.append(START - random.uniform(0.0, 0.5, count), START))
    return replace(system, limit=level)
