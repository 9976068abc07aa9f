"""What keeps the answer from being better, in sentences."""

import math

from asyncdfo._base.checks import listed
from asyncdfo._report.limits import Standing, ranked
from asyncdfo._report.words import entries, number
from asyncdfo.result import Result, Status

_MOST = 6


def advice(result: Result) -> list[str]:
    limits = ranked(result)
    found = [*_violations(limits), *_gains(limits, result.history.maximize), *_bounds(result)]
    if not found and result.success:
        found.append("No bound or constraint is active at this point.")
    block = max(result.noise, key=result.noise.__getitem__, default="")
    if block and block not in result.roughness and result.status is Status.NOISE_FLOOR:
        found.append(
            f"Noise or rounding hides smaller improvements. The noise is largest in “{block}”, at about "
            f"{number(result.noise[block], 2)}."
        )
    if result.roughness:
        names = listed([f"“{block}”" for block in result.roughness], _MOST)
        found.append(
            f"Kinks, jumps or scatter in {names} make small gains a matter of luck. Finer tables, a fixed "
            "mesh or tighter inner tolerances would give a sharper answer."
        )
    if not result.success:
        found.append("The run did not converge, so a better point may exist and any prices are rough.")
    return found


def _violations(limits: list[Standing]) -> list[str]:
    broken = [each.entries[0] for each in limits if each.broken]
    said = [
        f"“{entry.label}” has no value here."
        if math.isnan(entry.margin)
        else f"“{entry.label}” does not hold: it is off by {number(abs(entry.margin), 3)}."
        for entry in broken[:_MOST]
    ]
    return said + _more(len(broken), "Other constraints that do not hold")


def _gains(limits: list[Standing], maximize: bool) -> list[str]:
    binding = [each for each in limits if each.entries[0].is_priced]
    said = [_gain(each, maximize) for each in binding[:_MOST]]
    return said + _more(len(binding), "Other constraints with a price")


def _gain(limit: Standing, maximize: bool) -> str:
    first = limit.entries[0]
    gain = f"{'raise' if maximize else 'lower'} the objective by about {number(limit.gain, 3)}"
    if limit.gain and first.lower != first.upper:
        return f"Relaxing “{limit.name}” by 1% would {gain}."
    effect = f"{'raise' if first.price > 0 else 'lower'} the objective by about {number(abs(first.price), 4)}"
    said = f"Raising the right-hand side of “{first.label}” would {effect} per unit."
    return (
        f"Moving “{limit.name}” by 1% in the favourable direction would {gain}. {said}"
        if limit.gain
        else said
    )


def _bounds(result: Result) -> list[str]:
    active, values = list(result.active_bounds), dict(entries(result.variables))
    said = [
        f"“{label}” is at its {result.active_bounds[label]} bound of {number(values[label])}."
        for label in active[:_MOST]
    ]
    return said + _more(len(active), "Other variables on a bound")


def _more(total: int, what: str) -> list[str]:
    return [f"{what}: {total - _MOST:,}."] if total > _MOST else []
