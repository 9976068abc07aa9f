"""Translates an ExecComp's expressions, by running them on arrays of formulas in place of numbers."""

from collections.abc import Callable, Mapping
from functools import partialmethod
from numbers import Real
from typing import Any

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._statement.language.parser import parse_formula

MAX_ENTRIES = 50
"""Of an input or an output. Each entry gets a formula of its own, so a wider component stays a block."""
_MAX_LENGTH = 10_000
_FAR = 2.0**60
"""So large that an offset does not blur the factor that it is multiplied by."""


class NoFormula(Exception):
    pass


class Term:
    """One number, as the text of a formula."""

    def __init__(self, text: str) -> None:
        if len(text) > _MAX_LENGTH:
            raise NoFormula
        self.text = text

    def _with(self, pattern: str, other: object) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Term(pattern.format(self.text, text_of(other)))

    def _in(self, function: str) -> "Term":
        return Term(f"{function}({self.text})")

    def __pow__(self, exponent: object) -> Any:
        # A formula has no value for a negative base unless the exponent is a plain number.
        return self._refuse() if isinstance(exponent, Term) else self._with("({0})^({1})", exponent)

    def _refuse(self, *_: object) -> bool:
        raise NoFormula

    __add__ = __radd__ = partialmethod(_with, "{0} + {1}")
    __mul__ = __rmul__ = partialmethod(_with, "({0}) * ({1})")
    __sub__, __rsub__ = partialmethod(_with, "{0} - ({1})"), partialmethod(_with, "{1} - ({0})")
    __truediv__, __rtruediv__ = partialmethod(_with, "({0}) / ({1})"), partialmethod(_with, "({1}) / ({0})")
    __neg__, __abs__ = partialmethod(_in, "-"), partialmethod(_in, "abs")
    exp, log, log10 = partialmethod(_in, "exp"), partialmethod(_in, "log"), partialmethod(_in, "log10")
    sin, cos, tan = partialmethod(_in, "sin"), partialmethod(_in, "cos"), partialmethod(_in, "tan")
    __bool__ = __eq__ = _refuse


def text_of(entry: object) -> str:
    if isinstance(entry, Term):
        return entry.text
    if not isinstance(entry, Real):
        raise NoFormula
    return repr(float(entry))


def _extreme(function: str) -> Callable[[Any], Term]:
    return lambda entries: Term(f"{function}({', '.join(map(text_of, np.ravel(entries)))})")


_OF_NUMPY = (
    "abs arange cos diff dot e exp inner linspace log log10 ones outer pi power prod sin sum tan zeros"
)
_FUNCTIONS = {name: getattr(np, name) for name in _OF_NUMPY.split()} | {
    "max": _extreme("max"),
    "min": _extreme("min"),
}


def outputs_of(component: Any, inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Flat arrays of terms and numbers, by the component's own names. Raises `NoFormula`."""
    values = {name: np.reshape(inputs[name], np.shape(component._inputs[name])) for name in inputs}
    values |= component._constants
    try:
        for code in component._codes:
            exec(code, {"__builtins__": {}, **_FUNCTIONS}, values)
        found = {name: np.empty(np.shape(each), object) for name, each in component._outputs.items()}
        for name, entries in found.items():
            entries[...] = values[name]
            if entries.size > MAX_ENTRIES:
                raise NoFormula
            for entry in entries.flat:
                parse_formula(text_of(entry))
    except Exception as error:  # whatever a term cannot do
        raise NoFormula from error
    return {name: entries.ravel() for name, entries in found.items()}


def through(convert: Callable[[Array], Array], size: int, entry: Callable[[int], Any]) -> Any:
    """What OpenMDAO's units, indices and scaling make of the `size` entries of a value.

    `convert` applies them to numbers. Each of its results must be a multiple of one entry, plus an offset.
    """
    offsets, places = convert(np.zeros(size)), np.arange(size, dtype=float)
    factors = (convert(np.full(size, _FAR)) - offsets) / _FAR
    picked = np.rint((convert(_FAR * places) - offsets) / np.where(factors, factors, 1.0) / _FAR)
    is_affine = np.allclose(convert(-1.0 - places), offsets - factors * (1.0 + picked), 1e-9, 0.0)
    if offsets.size > MAX_ENTRIES or not is_affine:
        raise NoFormula
    found = offsets.astype(object)
    for place in np.flatnonzero(factors):
        term, factor, offset = entry(int(picked[place])), factors[place], offsets[place]
        term = term if factor == 1 else term * factor
        found[place] = term + offset if offset else term
    return found
