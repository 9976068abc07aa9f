"""The settings of a run."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import Any, Literal

from asyncdfo._base import checks, durations
from asyncdfo._base.spelling import suggest
from asyncdfo.errors import ProblemError

_WORDS = {"preset": ("default", "published"), "search": ("local", "global"), "priority": ("calls", "time")}

# What other optimizers call these settings, which no spelling distance would find.
_ALIASES = {
    "maxfev": "max_evals", "maxfun": "max_evals", "maxiter": "max_evals", "max_iter": "max_evals",
    "budget": "max_evals", "tol": "tolerance", "xtol": "tolerance", "rhoend": "tolerance", "rhobeg": "radius",
    "n_jobs": "workers", "random_state": "seed", "beta": "penalty", "ftol": "accuracy", "fatol": "accuracy",
    "timeout": "max_time", "time_limit": "max_time", "walltime": "max_time", "deadline": "max_time",
}  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Options:
    """Each field is a keyword of `solve` and `minimize`, and a key under `[options]` in a problem file."""

    max_evals: int | None = None
    """The maximum number of calls per block, including retries. None means no limit."""
    max_time: float | str | None = None
    """Seconds, or text such as "36h", from the start of this run or resume. It is kept as seconds."""
    tolerance: float | None = None
    """The final trust-region radius, as a fraction of each variable's scale. None means the preset's."""
    radius: float | None = None
    """The initial trust-region radius, as a fraction of each variable's scale."""
    accuracy: float | None = None
    """Good enough, in the objective's units: stop once no more than this is left to gain."""
    prior_weight: float = 1.0
    """What the priors are multiplied by: all of the objective but the blocks' costs."""
    target_misfit: float | None = None
    """Adjust `prior_weight` until the measurements' sum of squares is this."""
    maximize: bool = False
    preset: Literal["default", "published"] = "default"
    search: Literal["local", "global"] = "local"
    """"global" looks beyond the nearest local optimum. It needs `max_evals` and bounds."""
    penalty: float | None = None
    """The initial penalty β of the published preset. By default it comes from the blocks' curvature."""
    priority: Literal["calls", "time"] = "calls"
    """"calls" spends the fewest, and the same ones whatever the timing. "time" uses all `workers` to finish
    soonest."""
    batch: int = 1
    """The maximum number of points that a block evaluates at once."""
    workers: int | None = None
    """The maximum number of calls that run at once. None means no limit."""
    seed: int = 0
    keep_folders: bool = False
    """Whether to keep the folders of calls that succeeded."""

    def __post_init__(self) -> None:
        def tidy(name: str, check: Any, **limits: int) -> None:
            object.__setattr__(self, name, check(getattr(self, name), f"The option {name!r}", **limits))

        count = partial(checks.whole, least=1)
        for name, check in (("max_evals", count), ("workers", count), ("max_time", durations.seconds)):
            if isinstance(limit := getattr(self, name), float) and limit == math.inf:
                object.__setattr__(self, name, None)
            elif limit is not None:
                tidy(name, check)
        if isinstance(self.accuracy, str) and "%" in self.accuracy:
            raise ProblemError(
                "The option 'accuracy' is in the objective's units, not a percentage. For 0.1% of an "
                "objective near 500, give 0.5."
            )
        for name in ("tolerance", "radius", "accuracy", "penalty", "target_misfit"):
            if getattr(self, name) is not None:
                tidy(name, checks.positive)
        tidy("prior_weight", checks.positive)
        tidy("batch", checks.whole, least=1)
        tidy("seed", checks.whole, least=0)
        tidy("maximize", checks.flag)
        tidy("keep_folders", checks.flag)
        for name, words in _WORDS.items():
            if not isinstance(word := getattr(self, name), str) or word not in words:
                raise ProblemError(
                    f"The option {name!r} cannot be {checks.show(word)}. {suggest(str(word), words)}"
                )
        if self.accuracy is not None and self.preset == "published":
            raise ProblemError(
                "The option 'accuracy' needs the default preset: the published one stops by the paper's own "
                "tests. Remove one of the two, or set 'tolerance'."
            )
        if self.target_misfit is not None and self.preset == "published":
            raise ProblemError("The option 'target_misfit' needs the default preset. Remove one of the two.")
        if self.tolerance is not None and self.radius is not None and self.tolerance > self.radius:
            raise ProblemError(
                f"The option 'tolerance' ({self.tolerance:g}) is the final trust-region radius, so it "
                f"cannot exceed the initial one, 'radius' ({self.radius:g}). Lower 'tolerance' or raise "
                "'radius'."
            )

    @property
    def max_seconds(self) -> float | None:
        """`max_time`, which is a number once it has been checked."""
        return None if self.max_time is None else float(self.max_time)


def build_options(keywords: Mapping[str, Any]) -> Options:
    """Options from a user's keywords, or a ProblemError that offers the nearest right name."""
    known = [field.name for field in fields(Options)]
    for name in keywords:
        if name not in known:
            raise ProblemError(
                f"There is no option {name!r}. {suggest(_ALIASES.get(name, str(name)), known)}"
            )
    return Options(**keywords)


def given_options(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of a call over its `options=`. None counts as not given, where it is no value."""
    singles = dict(keywords)
    bundle = singles.pop("options", None)
    if isinstance(bundle, Options):
        bundle = asdict(bundle)
    if bundle is not None and not isinstance(bundle, Mapping):
        raise ProblemError(f"options must be an Options or a mapping, not {checks.show(bundle)}.")
    defaulted = {field.name for field in fields(Options) if field.default is not None}
    given = {**(bundle or {}), **singles}
    return {name: value for name, value in given.items() if value is not None or name not in defaulted}
