"""Every public import path, parameter and member of each release."""

import importlib
import json
from enum import EnumType
from pathlib import Path

import pytest

from tests.released.record import members, parameters

HERE = Path(__file__).parent
SURFACES = {"de9a1ac": HERE / "surface.json", "dcaf93a": HERE / "dcaf93a" / "surface.json"}


def broken_calls(before, now):
    """How a call that fitted the parameters `before` could fail to fit those of `now`."""
    before, now = ([each.split() for each in listed] for listed in (before, now))
    kinds = {name: kind for name, kind, _ in now}
    for place, (name, kind, _) in enumerate(before):
        if kind.startswith("VAR"):
            fits = kind in kinds.values()
        elif kind == "KEYWORD_ONLY":
            fits = "KEYWORD" in kinds.get(name, "") or "VAR_KEYWORD" in kinds.values()
        else:
            fits = [name, kind] in [each[:2] for each in now[place : place + 1]]
        if not fits:
            yield f"{name} is gone or has moved"
    needed = {name for name, _, need in before if need == "required"}
    for name, kind, need in now:
        if need == "required" and name not in needed and not kind.startswith("VAR"):
            yield f"{name} is now required"


@pytest.mark.parametrize("release", SURFACES)
def test_every_name_imports_and_takes_what_it_took(release):
    faults = []
    for path, entry in json.loads(SURFACES[release].read_text()).items():
        module, name = path.split(":")
        thing = getattr(importlib.import_module(module), name)
        # An enum's signature is Python's own, and changes with it.
        if entry and not isinstance(thing, EnumType):
            faults += [f"{path}: {each}" for each in broken_calls(entry["parameters"], parameters(thing))]
        if entry.get("members"):
            now = {*members(thing), *dir(thing)}
            faults += [f"{path}.{each} is gone" for each in entry["members"] if each not in now]
    assert not faults


def test_a_changed_signature_is_noticed():
    before = parameters(lambda a, b=1, *, c=2: None)
    assert not list(broken_calls(before, parameters(lambda a=0, b=1, d=3, *, c=2, e=4: None)))
    for now in (lambda b, a=1, *, c=2: None, lambda a, b, *, c=2: None, lambda a, b=1: None):
        assert list(broken_calls(before, parameters(now)))
