"""A consensus lasso: five sites fit one sparse model, and none shows its data to the others.

Each site is a black box that gives only its own squared error. The L1 term is known to the solver, so the
coefficients it removes are exactly zero. Coordinate descent on the pooled data checks the answer.

    python examples/lasso/lasso.py
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

import asyncdfo

Array = NDArray[np.float64]

WEIGHT = 8.0
TRUTH = np.array([2.0, 0.0, 0.0, -1.5, 0.0, 0.7, 0.0, 0.0])


def make_sites(count: int = 5, rows: int = 20) -> list[tuple[Array, Array]]:
    random = np.random.default_rng(0)
    features = [random.normal(size=(rows, TRUTH.size)) for _ in range(count)]
    return [(each, each @ TRUTH + 0.3 * random.normal(size=rows)) for each in features]


def squared_error(features: Array, targets: Array, w: Array) -> float:
    return float(np.sum((features @ w - targets) ** 2) / 2)


def fit(sites: list[tuple[Array, Array]]) -> asyncdfo.Result:
    problem = asyncdfo.Problem(
        variables={"w": asyncdfo.Variable(np.zeros(TRUTH.size))},
        blocks={f"site{n}": asyncdfo.Block(partial(squared_error, *site)) for n, site in enumerate(sites)},
        regularizers={"w": asyncdfo.L1(WEIGHT)},
    )
    return asyncdfo.solve(problem)


def fit_pooled(sites: list[tuple[Array, Array]]) -> Array:
    features, targets = np.vstack([site[0] for site in sites]), np.concatenate([site[1] for site in sites])
    w = np.zeros(TRUTH.size)
    for _ in range(200):
        for j, column in enumerate(features.T):
            pull = column @ (targets - features @ w + column * w[j])
            w[j] = (pull - np.clip(pull, -WEIGHT, WEIGHT)) / (column @ column)
    return w


def main() -> None:
    sites = make_sites()
    result = fit(sites)
    print(f"{result.status} after {result.nfev.max()} calls a site\n\n{'':5}{'asyncdfo':>12}{'pooled':>12}")
    for j, (ours, pooled) in enumerate(zip(result.x, fit_pooled(sites), strict=True)):
        print(f"w[{j}] {ours:12.6g}{pooled:12.6g}")


if __name__ == "__main__":
    main()
