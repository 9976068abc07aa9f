"""Places in a command or a deck that take a variable's value, and the rounding that their formats cause."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import TypeAlias

import numpy as np

from asyncdfo._base.spelling import suggest
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Call, Input, Inputs

_PLACEHOLDER = r"\{(?P<name>[^\W\d][\w.-]*+)(?:\[(?P<index>-?[0-9]{1,9})\])?(?::(?P<format>[^{}\n]{0,40}))?\}"
_IN_COMMAND = re.compile(r"(?P<escaped>\{\{|\}\})|" + _PLACEHOLDER)
_IN_DECK = re.compile(_PLACEHOLDER)
_FORMAT = re.compile(
    r"(?P<flags>[<>^]?[-+ ]?)(?P<point>#?)(?P<zeros>0?)(?P<width>[1-9][0-9]{0,2})?"
    r"(?:(?:\.(?P<precision>[0-9]{1,2}))?(?P<kind>[eEfFgG])|(?P<whole>d))?"
)


@dataclass(frozen=True)
class Field:
    name: str
    index: int | None = None
    format: str = ""
    source: str = ""
    """As the user wrote it."""
    no_exponent: bool = False
    zero_padded: bool = False
    """These two bear on a format that is only a width."""

    def __post_init__(self) -> None:
        if not _FORMAT.fullmatch(self.format):
            raise ProblemError(
                f"{self.source} has no valid number format. Write it as {{{self.name}:.6e}}, "
                f"{{{self.name}:10.4f}}, or {{{self.name}:10}} for as many digits as fit ten columns."
            )

    def entries(self, inputs: Inputs) -> Sequence[int]:
        """Which entries of its variable this field writes."""
        if self.name not in inputs:
            raise ProblemError(
                f"{self.source} is not among the block's inputs. {suggest(self.name, inputs)} "
                "Double the braces if they are meant literally."
            )
        size = np.size(inputs[self.name])
        if self.index is None:
            return range(size)
        if not -size <= self.index < size:
            raise ProblemError(f"{self.source} is out of range: the entries are numbered 0 to {size - 1}.")
        return [self.index % size]

    def words(self, inputs: Inputs) -> list[str]:
        entries = self.entries(inputs)
        if isinstance(value := inputs[self.name], str):
            return [self._padded(value)]
        values = np.ravel(value)
        return [self.write(values[entry].item()) for entry in entries]

    def fill(self, inputs: Inputs) -> str:
        """A vector's entries fill adjacent columns if the format has a width, and are otherwise spaced."""
        return ("" if self._width else " ").join(self.words(inputs))

    @property
    def _width(self) -> int:
        """Zero unless the format fixes the columns: that of {x:1.6e} can never be met."""
        parts = _FORMAT.fullmatch(self.format)
        assert parts
        width = int(parts["width"] or 0)
        return width if not parts["kind"] or len(format(0.0, self.format)) <= width else 0

    def _padded(self, text: str) -> str:
        if self.format[-1:].isalpha():
            raise ProblemError(f"{self.source} has a number format, but is given the text {text!r}. Drop it.")
        if len(text) > self._width > 0:
            raise ProblemError(f"{text!r} does not fit the {self._width} columns of {self.source}. Widen it.")
        return text.rjust(self._width) if ">" in self.format else text.ljust(self._width)

    def write(self, value: float) -> str:
        """An int gets a decimal point only from a format that asks for one."""
        if not self.format:
            return repr(value)
        parts = _FORMAT.fullmatch(self.format)
        assert parts
        width = self._width
        if parts["whole"]:
            choices: Iterable[str] = [format(round(value), self.format)]
        elif parts["kind"]:
            # Rather lose digits than shift the columns. Keep the point, or Fortran would imply one.
            lead = f"{parts['flags']}#{parts['zeros']}{width}"
            fewer = range(int(parts["precision"] or 6) - 1, -1, -1) if width else ()
            choices = [
                format(value, self.format),
                *(format(value, f"{lead}.{n}{parts['kind']}") for n in fewer),
            ]
        else:
            is_fitted = width and not isinstance(value, int)
            fitted = _best_fit(value, width, self.no_exponent) if is_fitted else repr(value)
            fitted = fitted.zfill(width * self.zero_padded)
            choices = [fitted.ljust(width) if "<" in parts["flags"] else fitted.rjust(width)]
        for choice in choices:
            if not width or len(choice) <= width:
                return choice
        raise CallFailed(f"{self.name} = {value!r} does not fit the {width} columns of {self.source}.")


@lru_cache(maxsize=4096)
def _best_fit(value: float, width: int, no_exponent: bool) -> str:
    """The nearest number that these columns can hold, with a decimal point."""
    exact = np.format_float_positional(value, trim="0") if no_exponent else repr(value)
    if "." in exact and len(exact) <= width:
        return exact

    def fixed(digits: int) -> str:
        return re.sub(r"^(-?)0(?=\.[0-9])", r"\1", f"{value:#.{digits}f}")

    def scientific(digits: int) -> str:
        mantissa, _, exponent = f"{value:#.{digits}e}".partition("e")
        return f"{mantissa}E{int(exponent)}"

    fitting: list[str] = []
    for style in (fixed,) if no_exponent else (fixed, scientific):
        choices = map(style, reversed(range(width if no_exponent else min(width, 17))))
        fitting += islice((choice for choice in choices if len(choice) <= width), 1)
    return min(fitting, key=lambda choice: abs(float(choice) - value), default=repr(value).ljust(width + 1))


Pieces: TypeAlias = tuple[str | Field, ...]


def _field(match: re.Match[str]) -> Field:
    index = None if match["index"] is None else int(match["index"])
    return Field(match["name"], index, match["format"] or "", match[0])


def split_command(text: str) -> Pieces:
    """Every {name} is a field, and doubled braces stand for single ones."""
    pieces: list[str | Field] = []
    done = 0
    for match in _IN_COMMAND.finditer(text):
        pieces += [text[done : match.start()], match[0][0] if match["escaped"] else _field(match)]
        done = match.end()
    return tuple(piece for piece in [*pieces, text[done:]] if piece)


def deck_names(text: str) -> dict[str, bool]:
    """The names in a deck's braces, and for each whether a number format shows that it is meant for us."""
    names: dict[str, bool] = {}
    for match in _IN_DECK.finditer(text):
        if not _doubled(match):
            ours = bool(re.fullmatch(r"[-+ #0-9]*\.[0-9]+[eEfFgG]", match["format"] or ""))
            names[match["name"]] = names.get(match["name"], False) or ours
    return names


def split_deck(text: str, variables: Iterable[str]) -> Pieces:
    """Only {name} of a variable is a field, and {{name}} its escape. All other braces are the deck's own."""
    known = set(variables)
    pieces: list[str | Field] = []
    done = 0
    for match in _IN_DECK.finditer(text):
        if match["name"] not in known:
            continue
        if _doubled(match):
            pieces += [text[done : match.start() - 1], match[0]]
            done = match.end() + 1
        else:
            pieces += [text[done : match.start()], _field(match)]
            done = match.end()
    return (*pieces, text[done:])


def _doubled(match: re.Match[str]) -> bool:
    return match.string.endswith("{", 0, match.start()) and match.string.startswith("}", match.end())


def fields_of(*texts: Pieces) -> list[Field]:
    return [piece for pieces in texts for piece in pieces if isinstance(piece, Field)]


def fill(pieces: Pieces, inputs: Inputs) -> str:
    return "".join(piece if isinstance(piece, str) else piece.fill(inputs) for piece in pieces)


def require_plain(fields: Iterable[Field], inputs: Inputs, pattern: str, place: str, remedy: str) -> None:
    """Refuse a text that would be taken for more than a text where these fields put it."""
    for field in fields:
        if isinstance(text := inputs.get(field.name), str) and not re.fullmatch(pattern, text):
            raise ProblemError(f"{field.name} = {text!r} would not stay one text in {place}. {remedy}")


def require_inert(pieces: Pieces, inputs: Inputs) -> None:
    """No quoting is right at every place in a script, so only what needs none may go there."""
    remedy = """Pass it as an argument of its own, as in sh -c './sim "$1"' sh {name}."""
    require_plain(fields_of(pieces), inputs, r"[\w@%+=:,./-]+", "a script", remedy)


def rounded(fields: Iterable[Field], call: Call) -> dict[str, Input]:
    """The inputs nearest to the call's that every field writes exactly, and that lie within the bounds.

    The constants follow them.
    """
    given = call.given
    formats = defaultdict[tuple[str, int], list[Field]](list)
    for field in dict.fromkeys(fields):
        for entry in field.entries(given):
            if field.format and field.name in call.inputs and not isinstance(given[field.name], str):
                formats[field.name, entry].append(field)
    arrays = {name: np.array(call.inputs[name]) for name in {name for name, _ in formats}}
    for (name, entry), writers in formats.items():
        values = arrays[name]
        bounds = (call.bounds or {}).get(name, (-math.inf, math.inf))
        low, high = (float(np.broadcast_to(bound, values.shape).flat[entry]) for bound in bounds)
        values.flat[entry] = writable(values.flat[entry].item(), writers, low, high)
    return {**given, **{name: each if each.ndim else each.item() for name, each in arrays.items()}}


def writable(value: float, fields: Sequence[Field], low: float = -math.inf, high: float = math.inf) -> float:
    """The nearest number within these bounds that all these fields write exactly."""
    nearest = [float(field.write(value)) for field in fields]
    # A fixed value such as 1/3 has no exact form, and as a constant it misleads no model.
    if low == high and all(math.isclose(each, value, rel_tol=1e-5) for each in nearest):
        return value
    if low <= value <= high and all(each == value for each in nearest):
        return value
    beyond = [_other_side(value, each, field) for each, field in zip(nearest, fields, strict=True)]
    inside = [each for each in nearest + beyond if low <= each <= high]
    if not inside:
        raise ProblemError(
            f"{fields[0].source} cannot write any value of {fields[0].name} from {low!r} to {high!r}: "
            f"{value!r} would become {nearest[0]!r}. Give it more digits."
        )

    def misfit(candidate: float) -> tuple[float, float]:
        return max(abs(float(field.write(candidate)) - candidate) for field in fields), abs(candidate - value)

    return min(inside, key=misfit)


def _other_side(value: float, nearest: float, field: Field) -> float:
    """The next number that the field can write, on the side of the value away from the nearest."""
    step = value - nearest
    try:
        while step and math.isfinite(value + step):
            if (other := float(field.write(value + step))) != nearest:
                return other
            step *= 2
    except CallFailed:
        pass  # the field holds nothing that large
    return nearest


def changed(inputs: Inputs, call: Call) -> Inputs | None:
    """The inputs, without the constants, if they differ from the call's."""
    same = all(
        inputs[name] is value or np.array_equal(inputs[name], value) for name, value in call.inputs.items()
    )
    return None if same else {name: inputs[name] for name in call.inputs}
