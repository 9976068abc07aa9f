"""Discrete variables and the global search: COCO's functions, and engineering designs against NOMAD."""

from functools import partial

from benchmarks import standalone
from benchmarks.discrete.coco import TARGETS, race
from benchmarks.discrete.designs import designs
from benchmarks.discrete.small_budgets import small_budgets

if __name__ == "__main__":
    races = {name: partial(race, name) for name in TARGETS}
    standalone.main("discrete", {**races, "budgets": small_budgets, "designs": designs})
