"""A problem as the journal describes it, and what has changed since."""

import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from asyncdfo._runtime.fingerprint import Fingerprints
from asyncdfo._runtime.records import Outline, Record, encode
from asyncdfo._statement.compile import Compiled

_DIGEST = re.compile(r"(?<![.\w])[0-9a-f]{16}\b")
_VARIABLE = {"start": "start", "lower": "lower bound", "upper": "upper bound", "scale": "scale"}


@dataclass(frozen=True)
class Source:
    """The file that a problem was read from, and the options it states."""

    file: Path
    options: Mapping[str, Any] = field(default_factory=dict)

    def record(self, folder: Path) -> Record:
        file, folder = Path(os.path.abspath(self.file)), folder.resolve()
        relative = os.path.relpath(file.parent.resolve() / file.name, folder)
        return {"file": file, "relative": relative, "folder": folder, "options": self.options}


@dataclass(frozen=True)
class Change:
    text: str
    block: int | None = None
    """The block whose recorded values it puts in doubt."""


def outline_of(compiled: Compiled) -> Outline:
    return Outline(
        {name: list(columns.shape) for name, columns in compiled.table.columns.items()},
        {block.name: list(block.input_names) for block in compiled.blocks},
        list(compiled.labels),
    )


def describe(compiled: Compiled, simulators: Sequence[object], fingerprints: Fingerprints) -> Record:
    size, problem = len(compiled.labels), compiled.problem
    blocks = []
    for compiled_block, simulator in zip(compiled.blocks, simulators, strict=True):
        block, parts = compiled_block.block, fingerprints.of(simulator)
        parts["fail_above"] = encode(block.fail_above)
        if (index := getattr(block, "index", None)) is not None:
            parts["indices"] = encode(index)
        search = {"smooth": block.smooth, "noise": compiled_block.brief.noise, "retries": block.retries}
        blocks.append({"simulator": parts, "search": {name: encode(value) for name, value in search.items()}})
    return {
        "start": compiled.scaling.start[:size].tolist(),
        "lower": compiled.lower.tolist(),
        "upper": compiled.upper.tolist(),
        "scale": compiled.scaling.scale[:size].tolist(),
        "constraints": {
            name: encode(" ".join(each.split())) if isinstance(each, str) else fingerprints.data(each)
            for name, each in problem.constraints.items()
        },
        "regularizers": {name: fingerprints.data(each) for name, each in problem.regularizers.items()},
        "blocks": blocks,
    }


def outline_changes(old: Outline, new: Outline) -> list[str]:
    found = []
    for kind, before, after in (
        ("variable", old.variables, new.variables),
        ("block", old.blocks, new.blocks),
    ):
        what = "the shape" if kind == "variable" else "the inputs"
        found += [f"the {kind} {name!r} is gone" for name in before if name not in after]
        found += [f"the {kind} {name!r} is new" for name in after if name not in before]
        found += [
            f"{what} of the {kind} {name!r} changed from {before[name]} to {after[name]}"
            for name in before
            if name in after and before[name] != after[name]
        ]
        if before == after and list(before) != list(after):
            found.append(f"the {kind}s are in another order")
    return found


def changes(
    old: Record, new: Record, outline: Outline, volatile: Mapping[int, Collection[str]]
) -> Iterator[Change]:
    for key, what in _VARIABLE.items():
        # The scale follows from the bounds and the start, unless it is stated.
        for entry in np.flatnonzero(np.array(old[key]) != np.array(new[key])).tolist():
            if key != "scale" or all(old[k][entry] == new[k][entry] for k in ("start", "lower", "upper")):
                label = outline.labels[entry]
                yield Change(f"the {what} of {label!r} changed from {old[key][entry]} to {new[key][entry]}")
    for key, what in (("constraints", "the constraint"), ("regularizers", "the regularizer of")):
        for name, how in _differences(old[key], new[key]):
            yield Change(f"{what} {name!r} {how}")
    for number, (before, after) in enumerate(zip(old["blocks"], new["blocks"], strict=True)):
        place = f"block {outline.names[number]!r}"
        for name, how in _differences(before["search"], after["search"]):
            yield Change(f"{place}: {name} {how}")
        for name, how in _differences(before["simulator"], after["simulator"]):
            if not _own_doing(name, before["simulator"], volatile.get(number, ())):
                yield Change(f"{place}: {name} {how}", number)


def _own_doing(part: str, before: Collection[str], volatile: Collection[str]) -> bool:
    """Whether the simulator's calls explain a change, as of a log that its command names, or a counter."""
    folder, inside, _ = part.partition("/")
    if inside:
        return any(each.startswith(folder + "/") for each in volatile)
    return part in volatile or (part not in before and part.startswith(("file ", "value ")))


def _differences(old: Mapping[str, str], new: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    for name in {**old, **new}:
        if name not in old:
            yield name, "is new"
        elif name not in new:
            yield name, "is gone"
        elif old[name] != new[name]:
            hidden = any(_DIGEST.search(text) for text in (old[name], new[name]))
            yield name, "changed" if hidden else f"changed from {old[name]} to {new[name]}"


def listed(texts: Sequence[str], *, inline: bool = False) -> str:
    shown = [*texts[:12], *([f"and {len(texts) - 12:,} more"] if len(texts) > 12 else [])]
    return "; ".join(shown) if inline else "".join(f"\n  - {text}" for text in shown)
