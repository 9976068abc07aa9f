"""How plain data gets shown, without importing the reports that read it.

The package registers the module that holds the views. It is loaded when something is first shown.
"""

from importlib import import_module
from typing import Any

_homes: list[str] = []


def register(module: str) -> None:
    _homes.append(module)


def view(name: str) -> Any:
    return getattr(import_module(_homes[-1]), name)
