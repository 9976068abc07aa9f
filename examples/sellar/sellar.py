"""Sellar's problem: two disciplines, each of which needs the other's output."""

import math

from asyncdfo import Block, Problem, Variable, solve


def first(z1: float, z2: float, x: float, y2: float) -> dict[str, float]:
    y1 = z1**2 + z2 + x - 0.2 * y2
    return {"y1": y1, "cost": x**2 + z2 + y1}


def second(z1: float, z2: float, y1: float) -> dict[str, float]:
    y2 = math.sqrt(y1) + z1 + z2
    return {"y2": y2, "cost": math.exp(-y2)}


problem = Problem(
    variables={"z1": Variable(5, -10, 10), "z2": Variable(2, 0, 10), "x": Variable(1, 0, 10)},
    blocks={
        "first": Block(first, links={"y2": {"from": "second.y2", "start": 10}}),
        "second": Block(second, links={"y1": {"from": "first.y1", "lower": 0}}),
    },
    constraints={"y1": "first.y1 >= 3.16", "y2": "second.y2 <= 24"},
)

if __name__ == "__main__":
    print(solve(problem))
