"""Reads the text of a constraint. Nothing in it is ever run.

relation = sum comparison sum [comparison sum]
sum      = product {("+" | "-") product}
product  = signed {("*" | "/") signed}
signed   = {"+" | "-"} atom [("^" | "**") signed]
atom     = number | "[" sum {"," sum} "]" | "(" sum ")" | ("sum" | "mean") "(" sum ")" | name
name     = word ["." word] ["[" (whole | [whole] ":" [whole]) "]"]
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._statement.language.syntax import (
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
_SYNONYMS = {"=": "==", "≤": "<=", "≥": ">=", "−": "-", "×": "*", "·": "*", "**": "^"}
_COMPARISONS = ("<=", ">=", "==")
_NONLINEAR = "Constraints are linear: compute the rest in a block, and constrain that output."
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


def parse_relation(text: str) -> Relation:
    with np.errstate(all="ignore"):
        return _Parser(text).relation()


def parse_names(text: str) -> list[Name]:
    """Names with commas between them."""
    return _Parser(text).names()


class _Parser:
    """Recursive descent. Constants are folded at once, so any other node depends on a name."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise Mistake(
                f"it has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
                "Use a vector variable and sum(...)."
            )
        self.text = text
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
                raise Mistake("a range reads 1 <= x + y <= 3, with numbers at both ends. Split it in two.")
            ends = (left, last) if comparison == "<=" else (last, left)
            relation = Relation(ends[0].value, right, ends[1].value)
        self.expect("")
        return relation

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
        node = self.signed()
        while self.next.text in ("*", "/"):
            operator, other = self.take(), self.signed()
            if operator.text == "*" and isinstance(node, Constant):
                node, other = other, node
            if not isinstance(other, Constant):
                verb = "multiplies two unknowns" if operator.text == "*" else "divides by an unknown"
                raise self.mistake(operator, f"it {verb}. {_NONLINEAR}")
            node = self.scaled(
                operator, node, np.multiply if operator.text == "*" else np.divide, other.value
            )
        return node

    def scaled(self, token: _Token, node: Node, operation: np.ufunc, value: Array) -> Node:
        if isinstance(node, Constant):
            return Constant(self.fold(token, operation, node.value, value))
        # A chain of factors becomes one node, which keeps the tree as shallow as the text's nesting.
        factor, operand = (node.factor, node.operand) if isinstance(node, Times) else (np.array(1.0), node)
        return Times(self.fold(token, operation, factor, value), operand)

    def fold(self, token: _Token, operation: np.ufunc, left: Array, right: Array) -> Array:
        if left.size != right.size and 1 not in (left.size, right.size):
            raise self.mistake(token, f"a list of {left.size} numbers meets one of {right.size}.")
        return self.finite(token, operation(left, right))

    def finite(self, token: _Token, value: Array | float) -> Array:
        if not np.isfinite(value).all():
            raise self.mistake(
                token, "a number is not finite. Look for a division by zero or a huge exponent."
            )
        return np.asarray(value)

    def signed(self) -> Node:
        first, negative = self.next, False
        while sign := self.accept("+", "-"):
            negative ^= sign == "-"
        node = self.atom()
        if self.next.text == "^":
            operator, exponent = self.take(), self.nested(self.signed)
            if not (isinstance(node, Constant) and isinstance(exponent, Constant)):
                raise self.mistake(operator, f"it takes a power with an unknown. {_NONLINEAR}")
            node = Constant(self.fold(operator, np.power, node.value, exponent.value))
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
        if self.tokens[self.at + 1].text != "(":
            return self.name()
        if self.take().text not in ("sum", "mean"):
            raise self.mistake(
                token, f"the only functions are sum and mean, not {token.text!r}. {_NONLINEAR}"
            )
        node, mean = self.parenthesis(), token.text == "mean"
        if isinstance(node, Constant):
            return Constant(self.finite(token, node.value.mean() if mean else node.value.sum()))
        return Reduce(mean, node)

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
                raise self.mistake(token, "a list may hold only numbers.")
            entries.append(entry.value)
        self.expect("]")
        return Constant(np.array(entries))

    def name(self) -> Name:
        block, name = None, self.word()
        if self.accept("."):
            block, name = name, self.word()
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
