"""Smooth problems with other couplings, starts, scales and constraints than the standard ones have."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from random import Random

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.problems.case import Case, Piece, blocks, chain, dot, draw
from benchmarks.problems.standard import arwhead, rosenbrock


def _softmax(rows: Sequence[Sequence[float]], goal: Sequence[float], *u: float) -> float:
    pull = sum((value - aim) ** 2 for value, aim in zip(u, goal, strict=True))
    return math.log(sum(math.exp(dot(row, u)) for row in rows)) + 0.1 * pull


def _membrane() -> Case:
    """A loaded soap film on a 7 by 7 grid, tied to its supports by springs."""

    def cell(load: float, a: float, b: float, c: float, d: float) -> float:
        area = math.sqrt(1 + 2 * ((a - d) ** 2 + (b - c) ** 2))
        return area + load * (a + b + c + d) + 0.1 * (a * a + b * b + c * c + d * d)

    corners = [7 * row + column for row in range(6) for column in range(6)]
    pieces = [(partial(cell, 0.3 * math.sin(k / 5)), (k, k + 1, k + 7, k + 8)) for k in corners]
    return Case("membrane", blocks(pieces, 2), np.zeros(49), 33.528388923)


def _star() -> Case:
    """Twelve blocks with three variables of their own and two that all share."""

    def piece(shift: float, p: float, q: float, a: float, b: float, c: float) -> float:
        own = math.cosh(a - p * shift) + (b - math.sin(q + a)) ** 2 + math.exp(c - b) - shift * c
        return own + 0.2 * (p - shift) ** 2 + 0.3 * (q + shift * c) ** 2

    pieces = [(partial(piece, 0.5 + i / 8), (0, 1, *range(2 + 3 * i, 5 + 3 * i))) for i in range(12)]
    return Case("star", blocks(pieces, 1), np.full(38, -1.0), 11.347119113)


def _tree() -> Case:
    """A binary tree, with a block for each parent and its children."""

    def piece(goal: float, parent: float, left: float, right: float) -> float:
        balance = 4 * (parent - (left + right) / 2) ** 2
        return balance + math.log(math.cosh(left - goal)) + (right + goal) ** 2 + math.exp(0.3 * left * right)

    pieces = [(partial(piece, math.cos(2 * i)), (i, 2 * i + 1, 2 * i + 2)) for i in range(15)]
    return Case("tree", blocks(pieces, 1), np.linspace(-2.0, 2.0, 31), 17.180475285)


def _overlaps() -> Case:
    """Blocks of 2 to 10 variables, drawn at random from 40."""
    random = Random(1)
    pieces: list[Piece] = []
    for i in range(20):
        size = 2 + i % 9
        others = sorted((k for k in range(40) if k // 2 != i), key=lambda _: random.random())
        rows = [draw(random, size) for _ in range(size + 1)]
        pieces.append((partial(_softmax, rows, draw(random, size)), [2 * i, 2 * i + 1, *others[: size - 2]]))
    return Case("overlaps", blocks(pieces, 1), np.ones(40), 36.751005906)


def _springs() -> Case:
    """Twelve weights that hang between two walls from springs of unit length."""

    def piece(x: float, y: float, next_x: float, next_y: float) -> float:
        return 20 * (math.hypot(next_x - x, next_y - y) - 1) ** 2 + 0.5 * (y + next_y)

    pieces: list[Piece] = [(partial(piece, 0.0, 0.0), (0, 1))]
    pieces += [(piece, range(2 * i, 2 * i + 4)) for i in range(11)]
    pieces += [(partial(piece, next_x=11.0, next_y=1.0), (22, 23))]
    start = np.array([(0.85 * i, -0.3 * min(i, 13 - i)) for i in range(1, 13)])
    return Case("springs", blocks(pieces, 1), start.ravel(), -23.797365511)


def _logistic() -> Case:
    """Six blocks that all take the same eight weights, each with rows of its own."""
    random = Random(2)

    def piece(rows: Sequence[Sequence[float]], *weights: float) -> float:
        return sum(math.log(1 + math.exp(-dot(row, weights))) for row in rows) + 0.05 * dot(weights, weights)

    data = [[[value + 0.3 for value in draw(random, 8)] for _ in range(10)] for _ in range(6)]
    return Case(
        "logistic", blocks([(partial(piece, rows), range(8)) for rows in data], 1), np.zeros(8), 12.729767564
    )


def _ring() -> Case:
    """Blocks of two on a ring, from a distant start where the terms are almost linear."""

    def piece(goal: float, a: float, b: float) -> float:
        return math.sqrt(1 + (a - b) ** 2) + math.sqrt(1 + (a - goal) ** 2)

    pieces = [(partial(piece, 3 * math.sin(i)), (i, (i + 1) % 30)) for i in range(30)]
    return Case("ring", blocks(pieces, 1), 30.0 + 5 * np.cos(np.arange(30)), 83.865220666)


def _powell() -> Case:
    """Powell's function in a chain. Its Hessian is singular at the solution."""

    def piece(a: float, b: float, c: float, d: float) -> float:
        return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4

    pieces = [(piece, range(i, i + 4)) for i in range(0, 21, 2)]
    return Case("powell", blocks(pieces, 1), np.tile([3.0, -1.0, 0.0, 1.0], 6), 0.0)


def _decays() -> Case:
    """Eight experiments that share two rate constants, each with two amplitudes of its own."""

    def piece(i: int, slow: float, fast: float, a: float, b: float) -> float:
        def error(t: float) -> float:
            measured = (1 + i / 4) * math.exp(-0.4 * t) + (3 - i / 3) * math.exp(-2.5 * t)
            return a * math.exp(-slow * t) + b * math.exp(-fast * t) - measured

        return sum(error(t) ** 2 for t in (0.0, 0.2, 0.5, 1.0, 2.0, 4.0))

    pieces = [(partial(piece, i), (0, 1, 2 + 2 * i, 3 + 2 * i)) for i in range(8)]
    return Case("decays", blocks(pieces, 1), np.array([1.0, 4.0] + [1.0] * 16), 0.0)


def _obstacle() -> Case:
    """The membrane, resting on a floor and held under a ceiling."""
    return replace(
        _membrane(), name="obstacle", bounds=Bounds(np.full(49, -0.4), np.full(49, 0.7)), best=33.565721753
    )


def _scales() -> Case:
    """A chain whose variables range from 1e-3 to 1e3, as their bounds tell."""
    sizes = [10.0 ** (3 * i % 7 - 3) for i in range(28)]

    def piece(i: int, a: float, b: float) -> float:
        a, b = a / sizes[i], b / sizes[i + 1]
        return a * math.log(a) + (1.5 + math.sin(i)) / b + (a * b - 2) ** 2

    scale = np.array(sizes)
    terms = blocks([(partial(piece, i), (i, i + 1)) for i in range(27)], 3)
    return Case("scales", terms, 3 * scale, 41.459991180, bounds=Bounds(0.2 * scale, 5 * scale))


def _fenced() -> Case:
    """Rosenbrock's valley, cut off by bounds, from a corner of the box."""
    upper = np.full(20, 2.0)
    upper[::4] = 0.8
    return replace(rosenbrock(20), name="fenced", bounds=Bounds(np.zeros(20), upper), best=15.899985134)


def _dispatch() -> Case:
    """Ten plants make power and heat to meet two demands. Three of them share a line."""

    def piece(i: int, power: float, heat: float) -> float:
        fuel = (1 + 0.25 * i) * power + (0.8 + 0.1 * (3 * i % 5)) * heat
        return fuel + 3 * math.exp((power + 0.4 * heat) / (25 + 2 * i)) + 0.004 * (power - 2 * heat) ** 2

    rows = np.array([[1.0, 0.0] * 10, [0.0, 1.0] * 10, [1.0, 0.0] * 3 + [0.0] * 14])
    limits = LinearConstraint(rows, [400, 150, -np.inf], [np.inf, np.inf, 170])
    terms = blocks([(partial(piece, i), (2 * i, 2 * i + 1)) for i in range(10)], 1)
    bounds = Bounds(np.tile([10.0, 0.0], 10), np.tile([70.0, 40.0], 10))
    return Case(
        "dispatch", terms, np.tile([45.0, 20.0], 10), 1053.199189470, bounds=bounds, constraints=(limits,)
    )


def _ordered() -> Case:
    """A fit that must not fall from one variable to the next."""

    def piece(goal: float, a: float, b: float) -> float:
        return math.cosh(a - goal) + 0.5 * (b - a) ** 2 + 0.1 * (b - goal) ** 4

    pieces = [(partial(piece, i / 8 + math.sin(i)), (i, i + 1)) for i in range(23)]
    rising = LinearConstraint(np.diff(np.eye(24), axis=0), 0, np.inf)
    return Case("ordered", blocks(pieces, 4), np.linspace(-1.0, 1.0, 24), 27.285491604, constraints=(rising,))


def _traffic() -> Case:
    """Flows across a 4 by 4 street grid, conserved at each junction, from a start that is not."""
    streets = [(k, k + 1) for k in range(16) if k % 4 < 3] + [(k, k + 4) for k in range(12)]
    incidence = np.zeros((16, len(streets)))
    for street, ends in enumerate(streets):
        incidence[ends, street] = 1.0, -1.0

    def delay(junction: int, *flows: float) -> float:
        queue = sum((1 + (junction + k) % 3) * flow + 0.05 * flow**4 for k, flow in enumerate(flows))
        return queue + math.exp(0.2 * sum(flows))

    pieces = [(partial(delay, k), np.flatnonzero(incidence[k]).tolist()) for k in range(16)]
    supply = np.array([6.0] + [0.0] * 14)
    conserved = LinearConstraint(incidence[:15], supply, supply)
    bounds = Bounds(np.zeros(24), np.full(24, 5.0))
    return Case(
        "traffic", blocks(pieces, 1), np.ones(24), 209.183561673, bounds=bounds, constraints=(conserved,)
    )


def _single_blocks() -> tuple[Case, ...]:
    """One block of 30 variables each: two with a sparse Hessian that no solver is told of, two dense."""
    random = Random(3)
    rows, goal = [draw(random, 30) for _ in range(40)], draw(random, 30)

    def squares(*u: float) -> float:
        offset = [value - aim for value, aim in zip(u, goal, strict=True)]
        return sum(dot(row, offset) ** 2 for row in rows)

    def merged(case: Case, name: str) -> Case:
        return replace(case, name=name, terms=[(case.objective, list(range(30)))])

    links = chain(lambda a, b: (b - math.sin(a)) ** 2 + (a * a - 1 + b) ** 2, 30, 29)
    return (
        merged(arwhead(30), "one_arwhead"),
        Case("one_chain", links, np.full(30, 1.5), 0.041718644),
        Case("one_quadratic", blocks([(squares, range(30))], 1), np.zeros(30), 0.0),
        Case(
            "one_softmax", blocks([(partial(_softmax, rows, goal), range(30))], 1), np.zeros(30), 4.040074720
        ),
    )


MORE_SMOOTH = (
    _membrane(), _star(), _tree(), _overlaps(), _springs(), _logistic(), _ring(), _powell(), _decays(),
)  # fmt: skip
MORE_CONSTRAINED = (_obstacle(), _scales(), _fenced(), _dispatch(), _ordered(), _traffic())
SINGLE = _single_blocks()
