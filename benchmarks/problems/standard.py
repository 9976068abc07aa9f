"""Standard test functions, cut into blocks. Here `i` counts from 0, and `a, b, c, d` are neighbours."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.problems.case import Array, Case, Function, Piece, block, blocks, chain

N = 50


def arwhead(n: int) -> Case:
    def piece(a: float, last: float) -> float:
        return (a * a + last * last) ** 2 - 4 * a + 3

    return Case(f"arwhead{n}", blocks(((piece, (i, n - 1)) for i in range(n - 1)), 4), np.zeros(n), 0.0)


def _valley(goal: float, a: float, b: float) -> float:
    return 100 * (b - a * a) ** 2 + (goal - a) ** 2


def rosenbrock(n: int) -> Case:
    return Case(f"rosenbrock{n}", chain(partial(_valley, 1.0), n, 3), np.zeros(n), 0.0)


def _shifted() -> Case:
    pieces = ((partial(_valley, 0.5 + 0.4 * math.sin(i + 1)), (i, i + 1)) for i in range(N - 1))
    return Case("shifted", blocks(pieces, 3), np.zeros(N), 14.389493247)


def _engval1() -> Case:
    terms = chain(lambda a, b: (a * a + b * b) ** 2 - 4 * a + 3, N, 3)
    return Case("engval1", terms, np.full(N, 2.0), 53.582214885)


def _bdqrtic() -> Case:
    def piece(a: float, b: float, c: float, d: float, last: float) -> float:
        return (3 - 4 * a) ** 2 + (a * a + 2 * b * b + 3 * c * c + 4 * d * d + 5 * last * last) ** 2

    pieces = ((piece, (i, i + 1, i + 2, i + 3, N - 1)) for i in range(N - 4))
    return Case("bdqrtic", blocks(pieces, 2), np.ones(N), 178.488705210)


def _cragglvy() -> Case:
    def piece(a: float, b: float, c: float, d: float) -> float:
        bend = math.tan(c - d) + c - d
        return (math.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + bend**4 + a**8 + (d - 1) ** 2

    pieces = ((piece, range(i, i + 4)) for i in range(0, N - 3, 2))
    return Case("cragglvy", blocks(pieces, 1), np.array([1.0] + [2.0] * (N - 1)), 15.372509465)


def _edensch() -> Case:
    terms = chain(lambda a, b: (a - 2) ** 4 + (a * b - 2 * b) ** 2 + (b + 1) ** 2, N, 3)
    return Case("edensch", terms, np.full(N, 8.0), 287.284592021)


def _tridia() -> Case:
    def piece(weight: float, a: float, b: float) -> float:
        return weight * (2 * b - a) ** 2

    pieces: list[Piece] = [(lambda a: (a - 1) ** 2, (0,))]
    pieces += [(partial(piece, i + 2), (i, i + 1)) for i in range(N - 1)]
    return Case("tridia", blocks(pieces, 3), np.ones(N), 0.0)


def _broydn3() -> Case:
    def piece(before: float, a: float, b: float) -> float:
        return ((3 - 2 * a) * a - before - 2 * b + 1) ** 2

    pieces: list[Piece] = [(partial(piece, 0.0), (0, 1))]
    pieces += [(piece, (i - 1, i, i + 1)) for i in range(1, N - 1)]
    pieces += [(partial(piece, b=0.0), (N - 2, N - 1))]
    return Case("broydn3", blocks(pieces, 2), np.full(N, -1.0), 0.0)


def _sharing(count: int, best: float) -> Case:
    def piece(i: int, *u: float) -> float:
        growth = sum(math.exp((0.5 + (3 * i + 5 * j) % 7 / 7) * value) for j, value in enumerate(u, 1))
        return growth + (u[0] - u[1] * u[2]) ** 2 / 2 + sum(value * value for value in u) / 2

    terms = [block([(partial(piece, i + 1), range(3 * i, 3 * i + 3))]) for i in range(count)]
    means = np.array([0.5, 0.2, -0.3])
    rows = LinearConstraint(np.tile(np.eye(3), count) / count, means, means)
    return Case(f"sharing{count}", terms, np.zeros(3 * count), best, constraints=(rows,))


def _boxed() -> Case:
    upper = np.full(N, 3.0)
    upper[2::3] = 0.5
    bounds = Bounds(np.zeros(N), upper)
    return Case("boxed50", _engval1().terms, np.minimum(2.0, upper), 54.988668838, bounds=bounds)


def _chained_lq() -> Case:
    terms = chain(lambda a, b: -a - b + max(0.0, a * a + b * b - 1), 20, 3)
    return Case("chained_lq", terms, np.full(20, -0.5), -19 * math.sqrt(2), 1e-3, smooth=False)


def _chained_cb3() -> Case:
    terms = chain(lambda a, b: max(a**4 + b * b, (2 - a) ** 2 + (2 - b) ** 2, 2 * math.exp(b - a)), 20, 3)
    return Case("chained_cb3", terms, np.full(20, 2.0), 38.0, 1e-3, smooth=False)


def _six_digits(function: Function, u: Array) -> float:
    return float(f"{function(u):.6g}")


def _with_noise(function: Function, u: Array) -> float:
    return function(u) + 1e-4 * math.sin(1e6 * sum(j * value for j, value in enumerate(u.tolist(), 1)))


def _roughened(case: Case, kind: str, tolerance: float) -> Case:
    spoil = {"rounded": _six_digits, "noisy": _with_noise}[kind]
    terms: list[tuple[Function, list[int]]] = [(partial(spoil, f), indices) for f, indices in case.terms]
    return replace(case, name=f"{case.name}_{kind}", terms=terms, exact=case.terms, tolerance=tolerance)


SMOOTH = (
    arwhead(N), rosenbrock(N), _shifted(), _engval1(), _bdqrtic(), _cragglvy(), _edensch(), _tridia(),
    _broydn3(),
)  # fmt: skip
CONSTRAINED = (_sharing(5, 18.999535482), _sharing(20, 75.792629314), _boxed())
ROUGH = (
    _chained_lq(),
    _chained_cb3(),
    _roughened(_engval1(), "rounded", 1e-3),
    _roughened(_engval1(), "noisy", 1e-2),
    _roughened(_bdqrtic(), "noisy", 1e-2),
)
