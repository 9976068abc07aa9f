"""Discrete variables and the global search: COCO's functions, and engineering designs against NOMAD."""

from functools import partial

from benchmarks import standalone
from benchmarks.discrete.coco import TARGETS, race
from benchmarks.discrete.designs import designs

if __name__ == "__main__":
    standalone.main("discrete", {name: partial(race, name) for name in TARGETS} | {"designs": designs})
