"""The settings of a run."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Options:
    """Each field is a keyword of `solve` and `minimize`, and a key under `[options]` in a problem file."""

    max_evals: int | None = None
    """The most calls a block may make, retries included. None means no limit."""
    tolerance: float | None = None
    """The last trust-region radius, as a fraction of each variable's scale. None means the preset's."""
    radius: float | None = None
    """The first trust-region radius, likewise."""
    maximize: bool = False
    preset: Literal["default", "published"] = "default"
    penalty: float | None = None
    """The first penalty β. By default it comes from the blocks' curvature."""
    batch: int = 1
    """The most points a block asks for at once."""
    workers: int | None = None
    """The most calls that run at once. None means no limit."""
    seed: int = 0
    keep_folders: bool = False
    """Whether to keep the folders of calls that succeeded."""
