"""A problem as the journal describes it, and what has changed since."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from asyncdfo._base.digests import digest
from asyncdfo._base.system import relative_path
from asyncdfo._journal.fingerprint import Fingerprints
from asyncdfo._journal.records import Outline, Record, encode
from asyncdfo._statement.compile import Compiled
from asyncdfo._statement.link_specs import LinkSpec
from asyncdfo.regularizers import Prox

_DIGEST = re.compile(r"(?<![.\w])[0-9a-f]{16}\b")
_VARIABLE = {"start": "start", "lower": "lower bound", "upper": "upper bound", "scale": "scale"}
_AFTER_FIT = {
    "priors": "the prior of",
    "predictions": "the prediction",
    "validation": "the validation of block",
}


@dataclass(frozen=True)
class Source:
    """The file that a problem was read from, and the options it states."""

    file: Path
    options: Mapping[str, Any] = field(default_factory=dict)

    def record(self, folder: Path) -> Record:
        file, folder = Path(os.path.abspath(self.file)), folder.resolve()
        relative = relative_path(file.parent.resolve() / file.name, folder)
        return {"file": file, "relative": relative, "folder": folder, "options": self.options}


@dataclass(frozen=True)
class Change:
    text: str
    block: int | None = None
    """The block whose recorded values it puts in doubt."""


class Volatile:
    """The parts of a description that the simulators' own calls change, such as a log or a counter."""

    def __init__(self) -> None:
        self.files: set[str] = set()
        """Blocks may share a log, so these hold for all. A file in a folder stands for the folder too."""
        self._values: set[tuple[int, str]] = set()

    def add(self, block: int, parts: Iterable[str]) -> None:
        for part in parts:
            if part.startswith("file "):
                self.files |= {part, part.partition("/")[0]}
            else:
                self._values.add((block, part))

    def covers(self, block: int, part: str) -> bool:
        return part.partition("/")[0] in self.files or (block, part) in self._values


def newcomers(old: Record, new: Record) -> list[tuple[int, list[str]]]:
    """For each block, the files that an unchanged command names but that did not exist before: its logs."""
    found = []
    for number, (before, after) in enumerate(zip(old["blocks"], new["blocks"], strict=True)):
        before, after = before["simulator"], after["simulator"]
        known = {part.partition("/")[0] for part in before}
        parts = [part for part in after if part.startswith("file ") and part.partition("/")[0] not in known]
        if parts and "command" in after and before.get("command") == after["command"]:
            found.append((number, parts))
    return found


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
        parts |= {f"constant {name!r}": encode(value) for name, value in block.constants.items()}
        search = {"smooth": block.smooth, "noise": compiled_block.brief.noise, "retries": block.retries}
        blocks.append({"simulator": parts, "search": {name: encode(value) for name, value in search.items()}})
    # These are left out unless stated, so that a problem without them is described as it always was.
    optional = {
        "log": compiled.log.tolist() if compiled.log.any() else None,
        "grids": {compiled.labels[entry]: str(grid) for entry, grid in compiled.table.grids.items()},
        "objective": encode(" ".join(problem.objective.split())) if problem.objective else None,
        "observed": {
            each.name: each.misfit.digest for each in compiled.blocks if each.misfit and each.misfit.stated
        },
        "priors": {
            name: encode(prior)
            for name, each in problem.variables.items()
            if (prior := getattr(each, "prior", None))
        },
        "predictions": {name: encode(" ".join(each.split())) for name, each in problem.predictions.items()},
        "validation": {
            each.name: digest(b"|".join(term.content for term in terms))
            for each in compiled.blocks
            if (terms := each.observations.held_out)
        },
        "weights": {str(block): encode(each) for block, each in compiled.scope.weights.items()},
        "links": {feed.label: _link(feed.spec, fingerprints) for feed in compiled.network.feeds},
        "regularizer files": _regularizer_files(problem.regularizers, fingerprints),
    }
    return {key: value for key, value in optional.items() if value} | {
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


def _link(spec: LinkSpec, fingerprints: Fingerprints) -> str:
    numbers = [spec.start, spec.lower, spec.upper]
    is_plain = spec.start is None and not spec.is_bounded
    return encode(spec.text) if is_plain else f"{encode(spec.text)} {fingerprints.data(numbers)}"


def _regularizer_files(regularizers: Mapping[str, Any], fingerprints: Fingerprints) -> dict[str, str]:
    """A second digest for terms whose functions are in files. Unlike the first, it stays when those move."""

    def portable(term: object) -> object:
        if not (isinstance(term, Prox) and hasattr(term.value, "files") and hasattr(term.prox, "files")):
            return term
        return [fingerprints.of(SimpleNamespace(function=each)) for each in (term.value, term.prox)]

    return {
        name: fingerprints.data(list(map(portable, terms)))
        for name, terms in regularizers.items()
        if isinstance(terms, list) and any(isinstance(term, Prox) for term in terms)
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


def changes(old: Record, new: Record, outline: Outline, volatile: Volatile) -> Iterator[Change]:
    logs = set(np.flatnonzero(new.get("log", ())).tolist())
    switched = logs.symmetric_difference(np.flatnonzero(old.get("log", ())).tolist())
    for entry in sorted(switched):
        yield Change(f"{outline.labels[entry]!r} is {'now' if entry in logs else 'no longer'} on a log scale")
    for label, how in differences(old.get("grids", {}), new.get("grids", {})):
        yield Change(f"the grid of {label!r} {how}")
    stated = ({"objective": each["objective"]} if "objective" in each else {} for each in (old, new))
    for _, how in differences(*stated):
        yield Change(f"the objective {how}")
    for name, how in differences(old.get("observed", {}), new.get("observed", {})):
        yield Change(f"block {name!r}: what is observed {how}")
    for key, what in _AFTER_FIT.items():
        for name, how in differences(old.get(key, {}), new.get(key, {})):
            yield Change(f"{what} {name!r} {how}")
    for name, how in differences(old.get("weights", {}), new.get("weights", {})):
        yield Change(f"block {name!r}: the weights of its cases {how}")
    for label, how in differences(old.get("links", {}), new.get("links", {})):
        yield Change(f"the link {label!r} {how}")
    for key, what in _VARIABLE.items():
        # The scale follows from the bounds and the start, unless it is stated.
        for entry in np.flatnonzero(np.array(old[key]) != np.array(new[key])).tolist():
            alike = all(old[k][entry] == new[k][entry] for k in ("start", "lower", "upper"))
            if key != "scale" or (alike and entry not in switched):
                label = outline.labels[entry]
                yield Change(f"the {what} of {label!r} changed from {old[key][entry]} to {new[key][entry]}")
    files = old.get("regularizer files", {}).items() & new.get("regularizer files", {}).items()
    moved = {("regularizers", name) for name, _ in files}
    for key, what in (("constraints", "the constraint"), ("regularizers", "the regularizer of")):
        for name, how in differences(old[key], new[key]):
            if (key, name) not in moved:
                yield Change(f"{what} {name!r} {how}")
    for number, (before, after) in enumerate(zip(old["blocks"], new["blocks"], strict=True)):
        place = f"block {outline.names[number]!r}"
        for name, how in differences(before["search"], after["search"]):
            yield Change(f"{place}: {name} {how}")
        for name, how in differences(before["simulator"], after["simulator"]):
            # A value that is new under unchanged code has come from the calls, as into an empty list.
            filled = name.startswith("value ") and name not in before["simulator"]
            if not filled and not volatile.covers(number, name):
                yield Change(f"{place}: {name} {how}", number)


def differences(old: Mapping[str, str], new: Mapping[str, str]) -> Iterator[tuple[str, str]]:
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
