"""Why a run ends, in words for its user."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from asyncdfo._base.figures import rounded_up
from asyncdfo._base.types import Values
from asyncdfo.errors import SimulatorError
from asyncdfo.result import Status

MOVED_START = (
    "The start does not meet the linear constraints, so the run begins at the nearest point that does."
)
PENALTY_UNUSED = (
    "The option 'penalty' has no effect: the default preset chooses its own for each step. Remove it, or set "
    'preset = "published".'
)
_MORE_DIGITS = "For more accuracy, print more digits or tighten the simulator's own tolerances."
SEARCH_ENDED = "Converged."
"""What a search says before the audit has measured its accuracy."""


@dataclass(eq=False)
class Halt(Exception):
    """The end of a run. Raised, it leaves the three loops from any depth."""

    status: Status
    message: str
    accuracy: float = math.nan


def _listed(items: Iterable[str]) -> str:
    items = list(items)
    return ", ".join(items[:5]) + (f" and {len(items) - 5} more" if len(items) > 5 else "")


def _blocks(names: list[str]) -> str:
    return ("block " if len(names) == 1 else "blocks ") + _listed(map(repr, names))


def converged(accuracy: float) -> Halt:
    return Halt(
        Status.CONVERGED,
        f"Converged: no point nearby improves the objective by more than {rounded_up(accuracy)}.",
    )


def noise_floor(names: list[str], accuracy: float) -> Halt:
    return Halt(
        Status.NOISE_FLOOR,
        f"Converged as far as the noise or the rounded digits of {_blocks(names)} allow: the objective to "
        f"±{rounded_up(accuracy)}. {_MORE_DIGITS}",
    )


def published_converged(tolerance: float) -> Halt:
    return Halt(Status.CONVERGED, f"Converged: the paper's stopping tests are met to {tolerance:.1g}.")


def published_noise_floor(names: list[str], radius: float) -> Halt:
    return Halt(
        Status.NOISE_FLOOR,
        f"Converged as far as the noise or the rounded digits of {_blocks(names)} allow: the variables to "
        f"about {radius:.1g} of their scales. {_MORE_DIGITS}",
    )


def too_noisy(names: list[str], accuracy: float) -> Halt:
    return Halt(
        Status.STALLED,
        f"The noise{f' of {_blocks(names)}' if names else ''} could hide a gain of {rounded_up(accuracy)}, "
        f"which is not small beside what the run has gained. {_MORE_DIGITS}",
    )


def is_rough(name: str) -> str:
    return (
        f"Block {name!r} is rough: it has kinks, jumps or scatter, as lookup tables, meshes and inner "
        "solvers give. The search will follow its trend."
    )


def roughness(levels: Mapping[str, Mapping[str, float]]) -> str:
    said = (
        f"{name!r} ({_listed(f'{output} ±{rounded_up(level)}' for output, level in own.items())})"
        for name, own in levels.items()
    )
    return f"Rough block{'s' * (len(levels) > 1)}: {_listed(said)}."


def broke_down(error: Exception) -> Halt:
    return Halt(
        Status.STALLED,
        f"The solver's arithmetic broke down here ({error}). The values may span too many decades. Narrow "
        "the bounds, or let the simulator give logarithms.",
    )


def singular() -> Halt:
    return Halt(
        Status.UNBOUNDED,
        "The objective improves without limit towards this point, as it does where a divisor goes to zero. "
        "Keep the point out with a bound or a constraint.",
    )


def out_of_calls(names: list[str], limit: int | None) -> Halt:
    return Halt(
        Status.MAX_EVALS,
        f"Stopped at max_evals = {limit}, which {_blocks(names)} reached before the run converged. "
        "This is the best point so far; raise max_evals to go on.",
    )


def stopped() -> Halt:
    return Halt(Status.STOPPED, "Stopped by the callback. This is the best point so far.")


def no_start(name: str, calls: int, error: str | None) -> SimulatorError:
    return SimulatorError(
        f"Block {name!r} gave no value at the start, nor next to it ({calls} calls). Mend the call, or "
        f"choose a start where it works. The first failure:\n{error}"
    )


def always_fails(name: str, error: str | None) -> Halt:
    return Halt(
        Status.FAILED,
        f"Block {name!r} now fails on every call, so this is the best point so far. Mend the simulator, then "
        f"resume. The first of these failures:\n{error}",
    )


def at_failing_region(names: list[str]) -> Halt:
    return Halt(
        Status.STALLED,
        f"Stopped at the edge of a region where calls of {_blocks(names)} fail: better points may lie "
        "inside it. Mend the simulator there, or keep the region out with bounds or constraints.",
    )


def not_stationary(names: list[str]) -> Halt:
    return Halt(
        Status.STALLED,
        f"No step helps any more, but the models of {_blocks(names)} do not fit their values, so the point "
        "may not be the best. Set smooth = false for a block with kinks, or state its noise.",
    )


def not_converged() -> Halt:
    return Halt(
        Status.STALLED,
        "The steps have stopped helping, but the point could not be shown to be the best. Check the "
        "variables' scales, state any noise, set smooth = false for a block with kinks, or start again "
        "from this point.",
    )


def disagreeing() -> Halt:
    return Halt(
        Status.STALLED,
        "The blocks' copies of the shared variables no longer draw together. Raise the option 'penalty', "
        "or use the default preset.",
    )


def unconfirmed() -> Halt:
    return Halt(
        Status.STALLED,
        "The run converged, but a call at the final point failed, so this is the best earlier point. "
        "Allow retries, and run again.",
    )


def infeasible() -> Halt:
    return Halt(
        Status.INFEASIBLE,
        "No point near here meets the constraints, and no step brings them closer. Loosen them or the "
        "bounds, or try another start.",
    )


def misses(violations: Values) -> str:
    amounts = (f"{name!r} by {np.max(np.abs(amount)):.4g}" for name, amount in violations.items())
    return f"This point misses {_listed(amounts)}."


def unbounded() -> Halt:
    return Halt(
        Status.UNBOUNDED,
        "The objective keeps improving as the variables grow without limit. Add bounds, or check its sign "
        "(maximize).",
    )


def diverged() -> Halt:
    return Halt(
        Status.STALLED,
        "The variables grow without limit, and still no point has met the constraints. Add bounds, or check "
        "that the constraints can be met.",
    )


def no_value(why: str) -> Halt:
    return Halt(
        Status.STALLED,
        f"Stopped at the edge of a region where a formula has no value. {why} Keep the region out with a "
        "constraint, or change the formula.",
    )
