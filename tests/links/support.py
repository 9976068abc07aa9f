import math

import numpy as np

from asyncdfo import Block, Problem, Variable

SELLAR_BEST = 3.183394


def first(z1, z2, x, y2):
    y1 = z1**2 + z2 + x - 0.2 * y2
    return {"y1": y1, "cost": x**2 + z2 + y1}


def second(z1, z2, y1):
    y2 = math.sqrt(y1) + z1 + z2
    return {"y2": y2, "cost": math.exp(-y2)}


def sellar(y2=None, y1="first.y1", **more):
    """A loop of two single numbers, which are tied."""
    variables = {"z1": Variable(5, -10, 10), "z2": Variable(2, 0, 10), "x": Variable(1, 0, 10)}
    blocks = {
        "first": Block(first, links={"y2": y2 or {"from": "second.y2", "start": 10}}),
        "second": Block(second, links={"y1": y1}),
    }
    return Problem(variables | more, blocks, {"low": "first.y1 >= 3.16", "high": "second.y2 <= 24"})


def heater(a, b, size=60):
    along = np.linspace(0, 1, size)
    return {"profile": a * np.sin(3 * along) + b * along**2, "cost": 0.1 * (a * a + b * b)}


def mixer(profile, d):
    return float(np.mean((d * profile - np.exp(np.linspace(0, 1, profile.size))) ** 2)) + (d - 1) ** 2


def fused(a, b, d):
    return heater(a, b)["cost"] + mixer(heater(a, b)["profile"], d)


def chain(up=heater, down=mixer, link="heater.profile", **settings):
    """A stream of 60 numbers, which is passed on."""
    blocks = {"heater": Block(up, **settings), "mixer": Block(down, links={"profile": link})}
    return Problem(dict.fromkeys("abd", Variable(0.5, -3, 3)), blocks)


def load(a, sag):
    along = np.linspace(0, 1, sag.size)
    return {"load": a * (1 + along) + 0.8 * np.tanh(sag.mean()) * along, "cost": (a - 2) ** 2}


def plate(t, load):
    sag = np.cumsum(load) / load.size / t
    return {"sag": sag, "tip": sag[-1], "cost": t * t}


def field_loop(size=80):
    """A loop too wide to tie."""
    blocks = {
        "load": Block(load, links={"sag": {"from": "plate.sag", "start": 0, "size": size}}),
        "plate": Block(plate, links={"load": "load.load"}),
    }
    return Problem({"a": Variable(1, 0.1, 3), "t": Variable(2, 0.5, 4)}, blocks, {"tip": "plate.tip <= 1.5"})


MESHER = """#!/bin/sh
[ ! -e "$DESK/runs.log" ] || echo "mesher $1" >>"$DESK/runs.log"
echo "$1" >out.msh
echo "cells: 12345"
"""
SOLVER = """#!/bin/sh
[ ! -e "$DESK/runs.log" ] || echo "flow $(cat "$1") $2" >>"$DESK/runs.log"
while [ -e "$DESK/hold" ]; do sleep 0.1; done
awk -v v="$2" '{ printf "%.17g\\n", ($1 - 1)^2 + (v - $1)^2 + 3 }' "$1"
"""
MESHED = """
[variables]
h = { start = 2, lower = 0, upper = 4 }
speed = { start = 3, lower = 0, upper = 4 }

[blocks.mesher]
command = "./mesher {h}"

[blocks.flow]
command = "./solve wing.msh {speed}"
links."wing.msh" = { from = "mesher", file = "out.msh" }
"""


def write_meshed(desk, text=MESHED):
    """The least cost is 3, at h = speed = 1."""
    desk.write("mesher", MESHER)
    desk.write("solve", SOLVER)
    return desk.write("problem.toml", text)
