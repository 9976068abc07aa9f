"""Checks of the adapters' arguments, which may come straight from a problem file."""

import math
import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import PurePath
from typing import Any, TypeAlias

from asyncdfo._base import checks
from asyncdfo._base.system import slashed
from asyncdfo._base.text import path_advice
from asyncdfo.errors import ProblemError

PathLike: TypeAlias = str | os.PathLike[str]


def wrong(key: str, value: object, wanted: str) -> ProblemError:
    return ProblemError(f"`{key}` must be {wanted}, not {checks.show(value)}.")


def number(key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not -math.inf < float(value) < math.inf:
        raise wrong(key, value, "a number")
    return float(value)


def seconds(key: str, value: object) -> float | None:
    if value is None or value == math.inf:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise wrong(key, value, "a positive number of seconds")
    return float(value)


def flag(key: str, value: object) -> bool:
    return checks.flag(value, f"`{key}`")


def text(key: str, value: object) -> str:
    plain = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(plain, str) or not plain.strip() or "\0" in plain:
        raise wrong(key, value, "some text")
    return plain


def texts(key: str, value: object) -> list[str]:
    """One text or a list of them."""
    if isinstance(value, str | os.PathLike):
        return [text(key, value)]
    if not isinstance(value, Sequence):
        raise wrong(key, value, "a text or a list of texts")
    return [text(key, item) for item in value]


def table(key: str, value: object, example: str) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise wrong(key, value, f"a table such as {example}")
    return {text(key, name): item for name, item in value.items()}


def local_name(key: str, value: object) -> str:
    """The name of a file in a call's folder. Anywhere else, parallel calls would collide."""
    name = slashed(text(key, value))
    path = PurePath(name)
    if "\\" in name or not name.isprintable():
        raise ProblemError(f"`{key}` names the file {name!r}. {path_advice(name)}")
    if path.anchor or ".." in path.parts or not path.parts:
        raise ProblemError(
            f"`{key}` names {name!r}, which is outside the call's own folder, so calls would overwrite each "
            "other's files. Give a relative name without '..'."
        )
    return path.as_posix()
