"""A problem in each of Python's three statements. Each function starts its run, or resumes it."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

import asyncdfo
from asyncdfo import L1, Block, Box, NonNegative, Problem, Prox, Ridge, Variable


def reactor(feed, T):
    if 3.9 < feed < 4.1:
        raise asyncdfo.CallFailed("The reactor tripped.\nIt cannot run near a feed of 4.")
    return {"cost": (T - 90) ** 2 / 10 - 20 * np.log(feed), "steam": feed * T / 50}


class Cooler:
    inputs = ("T", "area")

    def signature(self):
        return {"model": 2}

    async def evaluate(self, call):
        return asyncdfo.Reading({"cost": 2 * call.inputs["T"] / call.inputs["area"] + call.inputs["area"]})


def valley(u):
    return {"cost": 10 * (u[1] - u[0] ** 2) ** 2 + (1 - u[0]) ** 2, "size": u @ u}


def _run(problem, folder, resume, keywords):
    if resume:
        return asyncdfo.resume(folder, problem, **keywords)
    return asyncdfo.solve(problem, folder=folder, **keywords)


def named(folder=None, resume=False, **keywords):
    problem = Problem(
        variables={
            "T": Variable(80, 70, 100),
            "feed": Variable(3, 2, 7),
            "area": Variable(10, lower=1, upper=50, scale=20),
            "w": Variable(np.ones(2)),
        },
        blocks={
            "reactor": Block(reactor, retries=1, pool="licence"),
            "cooler": Block(Cooler(), max_parallel=1),
            "fit": Block(lambda w: np.cosh(w - [2, 0.1]).sum(), inputs=["w"], fail_above=1e30),
        },
        constraints={"budget": "2*feed + area <= 21", "boiler": "reactor.steam <= 9"},
        regularizers={
            "w": [L1(0.5), Ridge(0.1), Box(-4, 4)],
            "area": Prox(lambda x: x @ x / 200, lambda v, step: v / (1 + step / 100)),
            "feed": NonNegative(),
        },
        pools={"licence": 1},
    )
    return _run(problem, folder, resume, keywords)


def indexed(folder=None, resume=False, **keywords):
    return asyncdfo.minimize(
        [(valley, [0, 1]), (Block(valley, retries=1), [1, 2])],
        x0=np.zeros(3),
        bounds=Bounds(-2, 2),
        constraints=[
            LinearConstraint([1, 0, -1], 0, 0.5),
            asyncdfo.OutputConstraint({(0, "size"): 1, (1, "size"): 1}, ub=0.5, A=[0, 0, 0.1]),
            "term0.size + x[2] <= 2",
        ],
        regularizers=[Ridge(0.01), (L1(0.01), [0, 1])],
        smooth=[True, True],
        scale=1,
        folder=folder,
        resume=resume,
        **keywords,
    )


def matrices(folder=None, resume=False, **keywords):
    f = [lambda u: (u[0] - 1) ** 2 + u[1] ** 4 + u[1] ** 2, lambda u: np.cosh(u[0])]
    problem = asyncdfo.MatrixProblem(f, [[[1, 1], [0, 1]], [[1], [2]]], B=-np.eye(2), b=[3, 1], g=L1(0.5))
    return _run(problem, folder, resume, keywords)
