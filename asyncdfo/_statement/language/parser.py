"""Reads the text of a constraint or an objective. Nothing in it is ever run.

relation = sum comparison sum [comparison sum]
sum      = product {("+" | "-") product}
product  = signed {("*" | "/") signed}
signed   = {"+" | "-"} atom [("^" | "**") signed]
atom     = number | "[" sum {"," sum} "]" | "(" sum ")" | word "(" sum {"," sum} ")" | "pi" | name
name     = word ["." word ["." word]] ["[" (whole | [whole] ":" [whole]) "]"]
"""

import re
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import numpy as np

from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Array
from asyncdfo._statement.language.syntax import (
    Apply,
    Comparison,
    Constant,
    Mistake,
    Name,
    Node,
    Reduce,
    Relation,
    Sum,
    Times,
)

MAX_LENGTH = 500_000
MAX_NESTING = 50

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    r"|(?P<word>[^\W\d]\w*)"
    r"|(?P<symbol>[<>=!]=|=[<>]|\*\*|\S)"
)
_SYNONYMS = {"=": "==", "≤": "<=", "≥": ">=", "−": "-", "–": "-", "×": "*", "·": "*", "**": "^"}
_COMPARISONS = ("<=", ">=", "==")
_EXTREMES: dict[str, np.ufunc] = {"min": np.minimum, "max": np.maximum}
FUNCTIONS = ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sum", "mean", "std", *_EXTREMES)
_OTHER_FUNCTIONS = {
    "ln": "Write log, which is the natural logarithm.",
    "pow": "Write a power as x^y.",
    "norm": "Write sqrt(sum(v^2)).",
    "avg": "Write mean.",
}
_QUOTED = 60
_HINTS = {
    "<": "Write <=: a strict inequality has no best point.",
    ">": "Write >=: a strict inequality has no best point.",
    "=<": "Write <=.",
    "=>": "Write >=.",
    ",": "Write a decimal comma as a point (2.5), and a list in brackets.",
    "and": "Give each constraint a name of its own.",
}


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse_relation(text: str, variables: Container[str] = ()) -> Relation:
    """A variable named pi goes before the number."""
    with np.errstate(all="ignore"):
        return _Parser(text, variables).relation()


def parse_formula(text: str, variables: Container[str] = ()) -> Node:
    with np.errstate(all="ignore"):
        return _Parser(text, variables).formula()


def parse_names(text: str) -> list[Name]:
    """Names with commas between them."""
    return _Parser(text).names()


class _Parser:
    """Recursive descent. Constants are folded at once, so any other node depends on a name."""

    def __init__(self, text: str, variables: Container[str] = ()) -> None:
        if len(text) > MAX_LENGTH:
            raise Mistake(
                f"it has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
                "Use a vector variable and sum(...)."
            )
        self.text, self.variables = text, variables
        self.tokens = [
            _Token(match.lastgroup or "", _SYNONYMS.get(match[0], match[0]), match.start())
            for match in _TOKEN.finditer(text)
        ]
        self.tokens.append(_Token("end", "", len(text)))
        self.at = 0
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def take(self) -> _Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def accept(self, *texts: str) -> str | None:
        return self.take().text if self.next.text in texts else None

    def expect(self, text: str) -> None:
        if self.accept(text) is None:
            raise self.unexpected(repr(text) if text else "the end")

    def mistake(self, token: _Token, cause: str) -> Mistake:
        before = self.text[max(token.position - 20, 0) : token.position].strip()
        return Mistake(f"at character {token.position + 1}{f', after {before!r}' if before else ''}, {cause}")

    def unexpected(self, wanted: str) -> Mistake:
        token = self.next
        found = "the end" if token.kind == "end" else repr(token.text[:30])
        hint = _HINTS.get(token.text, "")
        follows_number = self.at > 0 and self.tokens[self.at - 1].kind == "number"
        if not hint and follows_number and (token.kind == "word" or token.text == "("):
            hint = "Write a product with *, as in 2*x, and leave units out."
        return self.mistake(token, f"expected {wanted} but found {found}. {hint}".rstrip())

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.mistake(self.next, f"it nests more than {MAX_NESTING} levels deep. Flatten it.")
        node = rule()
        self.depth -= 1
        return node

    def relation(self) -> Relation:
        left = self.sum()
        if (comparison := self.accept(*_COMPARISONS)) is None:
            raise self.unexpected("<=, >= or ==")
        right = self.sum()
        if (second := self.accept(*_COMPARISONS)) is None:
            body = Sum((left, Times(np.array(-1.0), right)))
            low, high = -np.inf if comparison == "<=" else 0.0, np.inf if comparison == ">=" else 0.0
            relation: Relation = Comparison(np.array(low), body, np.array(high), left, right)
        else:
            last = self.sum()
            if not (
                second == comparison != "==" and isinstance(left, Constant) and isinstance(last, Constant)
            ):
                raise Mistake(
                    "a range must look like 1 <= x + y <= 3, with numbers at both ends. Split it in two."
                )
            ends = (left, last) if comparison == "<=" else (last, left)
            relation = Relation(ends[0].value, right, ends[1].value)
        self.expect("")
        return relation

    def formula(self) -> Node:
        node = self.sum()
        if self.next.text in (*_COMPARISONS, "<", ">"):
            raise self.mistake(self.next, "it holds a comparison. State that as a constraint.")
        self.expect("")
        return node

    def applied(self, first: _Token, function: str, operands: Sequence[Node]) -> Apply:
        """Its text runs from this token to the last one taken."""
        text = self.text[first.position : min(self.next.position, first.position + _QUOTED + 1)]
        more = "..." * (self.next.position - first.position > _QUOTED)
        return Apply(function, tuple(operands), " ".join(text[:_QUOTED].split()) + more)

    def names(self) -> list[Name]:
        names = [self.name()]
        while self.accept(","):
            names.append(self.name())
        self.expect("")
        return names

    def sum(self) -> Node:
        first = self.next
        operands = [self.product()]
        while self.next.text in ("+", "-"):
            operands.append(self.product())
        if len(operands) == 1:
            return operands[0]
        total = np.array(0.0)
        for operand in operands:
            if not isinstance(operand, Constant):
                return Sum(tuple(operands))
            total = self.fold(first, np.add, total, operand.value)
        return Constant(total)

    def product(self) -> Node:
        first, node = self.next, self.signed()
        unknowns: list[Node] = []
        while self.next.text in ("*", "/"):
            operator, other = self.take(), self.signed()
            divides = operator.text == "/"
            if not divides and isinstance(node, Constant):
                node, other = other, node
            if isinstance(other, Constant):
                node = self.scaled(operator, node, np.divide if divides else np.multiply, other.value)
            elif divides:
                unknowns.append(self.applied(first, "^", (other, Constant(np.array(-1.0)))))
            else:
                unknowns.append(other)
        return self.applied(first, "*", (node, *unknowns)) if unknowns else node

    def scaled(self, token: _Token, node: Node, operation: np.ufunc, value: Array) -> Node:
        if isinstance(node, Constant):
            return Constant(self.fold(token, operation, node.value, value))
        # A chain of factors becomes one node, which keeps the tree as shallow as the text's nesting.
        factor, operand = (node.factor, node.operand) if isinstance(node, Times) else (np.array(1.0), node)
        return Times(self.fold(token, operation, factor, value), operand)

    def fold(self, token: _Token, operation: np.ufunc, left: Array, right: Array) -> Array:
        if left.size != right.size and 1 not in (left.size, right.size):
            raise self.mistake(token, f"a list of {left.size} numbers is combined with one of {right.size}.")
        return self.finite(token, operation(left, right))

    def finite(self, token: _Token, value: Array | float) -> Array:
        if not np.isfinite(value).all():
            raise self.mistake(
                token,
                "a number is not finite. Look for a division by zero, a huge exponent, or a root or "
                "logarithm of a negative number.",
            )
        return np.asarray(value)

    def signed(self) -> Node:
        first, negative = self.next, False
        while sign := self.accept("+", "-"):
            negative ^= sign == "-"
        base, node = self.next, self.atom()
        if self.next.text == "^":
            operator, exponent = self.take(), self.nested(self.signed)
            if isinstance(node, Constant) and isinstance(exponent, Constant):
                node = Constant(self.fold(operator, np.power, node.value, exponent.value))
            else:
                node = self.applied(base, "^", (node, exponent))
        return self.scaled(first, node, np.multiply, np.array(-1.0)) if negative else node

    def atom(self) -> Node:
        token = self.next
        if token.kind == "number":
            return Constant(self.finite(token, float(self.take().text.replace("−", "-"))))
        if token.text == "[":
            return self.vector()
        if token.text == "(":
            return self.parenthesis()
        if token.kind != "word":
            raise self.unexpected("a number or a name")
        after = self.tokens[self.at + 1].text
        if after == "(":
            return self.call()
        if token.text == "pi" and after != "." and "pi" not in self.variables:
            self.take()
            return Constant(np.array(np.pi))
        return self.name()

    def call(self) -> Node:
        token = self.take()
        if (function := token.text) not in FUNCTIONS:
            advice = _OTHER_FUNCTIONS.get(function) or suggest(function, FUNCTIONS)
            if function in self.variables:
                advice = f"Write a product as {function}*(...), and an entry as {function}[0]."
            raise self.mistake(token, f"there is no function {function!r}. {advice}")
        operands: list[Node] = []
        while self.accept("," if operands else "("):
            operands.append(self.nested(self.sum))
        self.expect(")")
        if len(operands) > 1 and function not in _EXTREMES:
            raise self.mistake(token, f"{function} takes one argument, not {len(operands)}. {_HINTS[',']}")
        values = [operand.value for operand in operands if isinstance(operand, Constant)]
        if len(values) == len(operands):
            return Constant(self.called(token, values))
        if function in ("sum", "mean"):
            return Reduce(function == "mean", operands[0])
        return self.applied(token, function, operands)

    def called(self, token: _Token, values: Sequence[Array]) -> Array:
        value, *others = values
        for other in others:
            value = self.fold(token, _EXTREMES[token.text], value, other)
        return value if others else self.finite(token, getattr(np, token.text)(value))

    def parenthesis(self) -> Node:
        self.expect("(")
        node = self.nested(self.sum)
        self.expect(")")
        return node

    def vector(self) -> Constant:
        entries: list[Array] = []
        while self.accept("," if entries else "["):
            token, entry = self.next, self.nested(self.sum)
            if not isinstance(entry, Constant) or entry.value.ndim:
                raise self.mistake(
                    token, "a list may hold only numbers. For the largest of several, write max(a, b)."
                )
            entries.append(entry.value)
        self.expect("]")
        return Constant(np.array(entries))

    def name(self) -> Name:
        block, name = None, self.word()
        if self.accept("."):
            block, name = name, self.word()
        if self.accept("."):
            block, name = f"{block}.{name}", self.word()
        if not self.accept("["):
            return Name(name, block)
        index: int | slice | None = self.whole()
        if self.accept(":"):
            index = slice(index, self.whole())
        elif index is None:
            raise self.unexpected("a whole number")
        self.expect("]")
        return Name(name, block, index)

    def word(self) -> str:
        if self.next.kind != "word":
            raise self.unexpected("a name")
        return self.take().text

    def whole(self) -> int | None:
        negative = self.accept("-")
        if not re.fullmatch("[0-9]{1,15}", self.next.text):
            if negative:
                raise self.unexpected("a whole number")
            return None
        return int(self.take().text) * (-1 if negative else 1)
