"""Results in the user's terms, with the links kept apart from the variables and the limits."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from asyncdfo._base.checks import listed
from asyncdfo._base.types import Array, Value, Values
from asyncdfo._links import settings
from asyncdfo._links.lowering import Lowered
from asyncdfo._links.passes import Chain, Pass
from asyncdfo._links.searchers import LinkedSearcher
from asyncdfo._solver.words import with_verdict, without_misses
from asyncdfo.result import Result, Status


def of_search(found: Result, lowered: Lowered, chain: Chain, searchers: Sequence[LinkedSearcher]) -> Result:
    """From a result of the lowered problem."""
    stated, ties = chain.compiled, set(lowered.ties.values())
    at = Pass(found.variables)
    passes = {
        each.real: each.pass_behind(found.outputs[name])
        for each in searchers
        if (name := stated.blocks[each.real].name) in found.outputs
    }
    for before in passes.values():
        at.made |= before.made
    at.made |= {block: own.made[block] for block, own in passes.items()}
    links = {}
    for feed in (each for each in chain.network.feeds if each.taker in at.made):
        if feed in lowered.ties:
            # The search knows the noise that it has measured, so its verdict on a tie holds.
            agrees = lowered.ties[feed] not in found.violations
            if modes := lowered.modes.get(lowered.ties[feed]):
                agrees &= modes.covers(chain.source_value(feed, at), chain.loop_floor(feed, at))
            links[feed.label] = replace(chain.link(feed, at, tied=True), agrees=agrees)
        else:
            own = next(each for each in passes.values() if each.made.get(feed.taker) is at.made[feed.taker])
            links[feed.label] = chain.link(feed, own)
    labels = set(stated.labels)
    result = replace(
        found,
        x=found.x[: len(stated.labels)],
        variables={name: value for name, value in found.variables.items() if name not in ties},
        prices={name: price for name, price in found.prices.items() if name not in ties},
        violations={name: amount for name, amount in found.violations.items() if name not in ties},
        active_bounds={label: side for label, side in found.active_bounds.items() if label in labels},
        outputs=chain.outputs(at),
        links=links,
        sensitivities=_through_ties(found.sensitivities, list(dict.fromkeys(lowered.ties.values()))),
    )
    return result if found.success else with_verdict(result, found.status, without_misses(found))


def _through_ties(slopes: Mapping[str, Values], ties: Sequence[str]) -> Mapping[str, Values]:
    """Total slopes, for ties t with rows c: df/dx = ∂f/∂x − ∂f/∂t · (∂c/∂t)⁻¹ · ∂c/∂x."""
    if not ties or not slopes:
        return slopes
    if not all(name in slopes and name in slopes["objective"] for name in ties):
        return {}
    sizes = {name: np.size(each) for name, each in slopes["objective"].items()}

    def matrix(formula: str, names: Sequence[str]) -> Array:
        return np.hstack([np.reshape(slopes[formula][name], (-1, sizes[name])) for name in names])

    try:
        inverse = np.linalg.inv(np.vstack([matrix(tie, ties) for tie in ties]))
    except np.linalg.LinAlgError:
        return {}
    totals: dict[str, dict[str, Value]] = {formula: {} for formula in slopes if formula not in ties}
    for name in (each for each in sizes if each not in ties):
        response = inverse @ np.vstack([matrix(tie, [name]) for tie in ties])
        for formula, found in totals.items():
            direct = slopes[formula][name]
            total = direct - (matrix(formula, ties) @ response).reshape(np.shape(direct))
            found[name] = total if np.ndim(total) else float(total)
    return totals


def of_pass(x: Array, at: Pass, chain: Chain, lowered: Lowered | None) -> Result:
    """For a pass in which every block has a value. Each limit is judged by its own size."""
    stated, outputs, violations = chain.compiled, chain.outputs(at), {}
    for name, limit in stated.limits(x, outputs).items():
        size = np.abs(np.where(limit.value > limit.upper, limit.upper, limit.lower))
        missed = np.where(np.asarray(limit.margin) >= -settings.AGREEMENT * size, 0.0, -limit.margin)
        if not limit.met and missed.any():
            violations[name] = missed if missed.ndim else float(missed)
    sides = {"lower": x <= stated.lower, "upper": x >= stated.upper}
    return Result(
        status=Status.UNFINISHED,
        message="",
        x=x,
        fun=stated.objective(x, outputs),
        nfev=np.zeros(len(stated.blocks), np.intp),
        nit=0,
        variables=stated.table.named(x),
        prices={},
        outputs=outputs,
        calls={},
        failures={},
        active_bounds={
            stated.labels[entry]: side
            for side, is_at in sides.items()
            for entry in np.flatnonzero(is_at & (stated.lower < stated.upper))
        },
        violations=violations,
        fit=stated.compared(outputs),
        links=chain.links(at, lowered.ties if lowered else ()),
    )


def rank(result: Result, sign: float) -> tuple[bool, bool, float, float]:
    """Lower is better: a consistent design first, then one that meets the limits, then the objective."""
    missed = sum(float(np.sum(amount)) for amount in result.violations.values())
    return math.isnan(result.fun + missed), not result.is_consistent, missed, sign * result.fun


def announced(result: Result, status: Status, message: str) -> Result:
    """With this verdict, and a warning if the point is no consistent design."""
    if message and (apart := [repr(label) for label, link in result.links.items() if not link.agrees]):
        message = f"This is not yet a consistent design: the links disagree at {listed(apart, 4)}. {message}"
    return with_verdict(result, status, message)


def with_blame(message: str, chain: Chain, searchers: Sequence[LinkedSearcher]) -> str:
    """The search takes a failure upstream for one of the block that it asked for. Name the right one."""
    head, newline, rest = message.partition("\n")
    names, faults = [block.name for block in chain.compiled.blocks], []
    culprits = {}
    for each in searchers if " fail" in head else ():
        if (at := each.last_failure) is not None and repr(names[each.real]) in head:
            culprits[repr(names[each.real])] = repr(names[next(iter(at.failures | at.faults))])
            faults += [] if at.failures else list(at.faults.values())[:1]
    if culprits:
        head = re.sub("|".join(map(re.escape, culprits)), lambda found: culprits[found[0]], head)
        head = re.sub(r"('[^']*')(, \1)+", r"\1", head)
        head = re.sub(r"blocks ('[^']*' fail)", r"block \1", head)
    return f"{head} {faults[0]}" if faults and not rest else head + newline + rest
