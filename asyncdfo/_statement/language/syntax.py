"""A formula as a tree. The sizes of outputs are not known until the simulators have run."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from scipy.sparse import coo_array

from asyncdfo._base.types import Array, Indices

Index: TypeAlias = int | slice | Indices | None


class Mistake(Exception):
    """What is wrong with a constraint or the objective. Whoever catches it says with which."""


@dataclass(frozen=True, slots=True)
class Name:
    """A variable, or an output of a block."""

    name: str
    block: str | None = None
    index: Index = None

    def __str__(self) -> str:
        return self.name if self.block is None else f"{self.block}.{self.name}"


@dataclass(frozen=True, slots=True)
class Constant:
    value: Array


@dataclass(frozen=True, slots=True)
class Times:
    """Entry by entry."""

    factor: Array
    operand: "Node"


@dataclass(frozen=True, slots=True)
class Product:
    matrix: coo_array
    operand: Name


@dataclass(frozen=True, slots=True)
class Sum:
    operands: tuple["Node", ...]


@dataclass(frozen=True, slots=True)
class Reduce:
    """The sum or the mean of a vector's entries."""

    mean: bool
    operand: "Node"


@dataclass(frozen=True, slots=True)
class Apply:
    """A function, "*" or "^", entry by entry. With one operand, max, min and std range over its entries."""

    function: str
    operands: tuple["Node", ...]
    text: str
    """As the user wrote it, cut short for a message."""


Node: TypeAlias = Name | Constant | Times | Product | Sum | Reduce | Apply


@dataclass(frozen=True, slots=True)
class Relation:
    """low ≤ body ≤ high."""

    low: Array
    body: Node
    high: Array

    def sides(self) -> tuple[Node, Node, Node]:
        """As people read it: a lower limit, the quantity that is limited, and an upper limit."""
        return Constant(self.low), self.body, Constant(self.high)


@dataclass(frozen=True, slots=True)
class Comparison(Relation):
    """A relation written with two sides. Its body is the left one less the right one."""

    left: Node
    right: Node

    def sides(self) -> tuple[Node, Node, Node]:
        turned = isinstance(self.left, Constant)
        value, limit = (self.right, self.left) if turned else (self.left, self.right)
        low, high = (-self.high, -self.low) if turned else (self.low, self.high)
        return Constant(low) if low else limit, value, Constant(high) if high else limit


def walk(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Sum | Apply):
        for operand in node.operands:
            yield from walk(operand)
    elif not isinstance(node, Name | Constant):
        yield from walk(node.operand)


def is_reduction(node: Node) -> bool:
    """Whether it ranges over a vector's entries, or over cases."""
    if isinstance(node, Apply):
        return node.function in ("max", "min", "std") and len(node.operands) == 1
    return isinstance(node, Reduce)
