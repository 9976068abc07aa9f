"""Fills a drawn outline with numbers, around a point that is made to satisfy the optimality conditions."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import LinearConstraint

from asyncdfo._base.types import Array, Indices
from asyncdfo.problem import OutputConstraint
from asyncdfo.testing._case import Case, Curve, Term

BOUNDS = ("none", "wide", "one side", "lower", "upper", "fixed")
CONSTRAINTS = ("equal", "tight", "loose")
OUTPUTS = ("limit", "resource", "stream")


@dataclass(frozen=True, kw_only=True)
class Outline:
    """The choices that Hypothesis can shrink. The numbers follow from the seed."""

    seed: int
    indices: list[Indices]
    smooth: list[bool]
    convex: bool
    units: list[float]
    cost_unit: float
    bounds: list[str]
    constraints: list[str]
    outputs: list[str]
    regularized: bool
    maximize: bool


def generate(outline: Outline) -> Case:
    return _Builder(outline).case()


class _Builder:
    """Each part adds its share of the Lagrangian's gradient to `pull`, which the costs' slopes cancel."""

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        self.random = np.random.default_rng(outline.seed)
        self.units = np.array(outline.units)
        self.size = self.units.size
        self.solution = self.units * self.signed(self.size, 1.0, 3.0)
        self.pull = np.zeros(self.size)
        self.outputs: list[dict[str, Curve]] = [{} for _ in outline.indices]

    def signed(self, size: int, low: float, high: float) -> Array:
        return np.asarray(self.random.choice([-1.0, 1.0], size) * self.random.uniform(low, high, size))

    def price(self) -> float:
        return self.outline.cost_unit * self.random.uniform(0.3, 2.0)

    def case(self) -> Case:
        outline = self.outline
        l1, ridge = self.regularizers()
        lower, upper = self.bounds()
        constraints: dict[str, LinearConstraint | OutputConstraint] = {}
        for number, kind in enumerate(outline.constraints):
            constraints[f"row{number}"] = self.linear(kind)
        for number, kind in enumerate(outline.outputs):
            constraints[f"{kind}{number}"] = self.on_outputs(kind, f"out{number}")
        costs = [
            self.cost(index, smooth) for index, smooth in zip(outline.indices, outline.smooth, strict=True)
        ]
        takers = np.bincount(np.concatenate(outline.indices))
        terms = tuple(
            Term(
                index=index,
                smooth=smooth,
                cost=replace(cost, slope=cost.slope - (self.pull / takers)[index]),
                outputs=outputs,
                maximize=outline.maximize,
            )
            for index, smooth, cost, outputs in zip(
                outline.indices, outline.smooth, costs, self.outputs, strict=True
            )
        )
        case = Case(
            terms=terms,
            x0=(self.solution + self.units * self.signed(self.size, 0.2, 0.9)).clip(lower, upper),
            lower=lower,
            upper=upper,
            constraints=constraints,
            l1=l1,
            ridge=ridge,
            maximize=outline.maximize,
            solution=self.solution,
            optimum=None,
        )
        return replace(case, optimum=case.objective(self.solution)) if outline.convex else case

    def regularizers(self) -> tuple[Array, Array]:
        if not self.outline.regularized:
            return np.zeros(self.size), np.zeros(self.size)
        l1, ridge = self.price() / self.units, self.price() / self.units**2 * self.random.integers(2)
        zero = self.random.random(self.size) < 0.5
        self.solution[zero] = 0.0
        self.pull += l1 * np.where(zero, self.signed(self.size, 0.0, 0.7), np.sign(self.solution))
        self.pull += ridge * self.solution
        return l1, ridge

    def bounds(self) -> tuple[Array, Array]:
        kinds = np.array(self.outline.bounds)
        below, above = self.units * self.random.uniform(0.3, 2.0, (2, self.size))
        below[kinds == "none"] = np.inf
        above[(kinds == "none") | (kinds == "one side")] = np.inf
        below[(kinds == "lower") | (kinds == "fixed")] = 0.0
        above[(kinds == "upper") | (kinds == "fixed")] = 0.0
        self.pull += self.price() / self.units * (1.0 * (kinds == "upper") - (kinds == "lower"))
        return self.solution - below, self.solution + above

    def linear(self, kind: str) -> LinearConstraint:
        row = np.zeros(self.size)
        entries = self.random.permutation(self.size)[:3]
        row[entries] = self.signed(entries.size, 0.5, 2.0) / self.units[entries]
        level = float(row @ self.solution)
        if kind == "loose":
            return LinearConstraint(row, level - 0.5, level + 0.5)
        self.pull += self.price() * row
        return LinearConstraint(row, level if kind == "equal" else -np.inf, level)

    def on_outputs(self, kind: str, name: str) -> OutputConstraint:
        indices, price = self.outline.indices, self.price()
        unit = float(self.random.choice([1.0, 1e-3, 1e6]))
        numbers = self.random.permutation(len(indices))[: 3 if kind == "resource" else 1].tolist()
        level = 0.0
        for number in numbers:
            index = indices[number]
            # An equality keeps a problem convex only if it is affine.
            bend = 0.0 if kind == "stream" and self.outline.convex else 0.2
            output = self.outputs[number][name] = self.curve(index, unit, bend)
            level += output(self.solution[index])
            self.pull[index] += price / unit * output.gradient(self.solution[index])
        weights = {(number, name): 1.0 for number in numbers}
        if kind != "stream":
            return OutputConstraint(weights, ub=level)
        row, entry = np.zeros(self.size), self.random.integers(self.size)
        row[entry] = -3 * unit / self.units[entry]
        self.pull += price / unit * row
        level += float(row @ self.solution)
        return OutputConstraint(weights, level, level, A=row)

    def curve(self, index: Indices, unit: float, bend: float) -> Curve:
        size, units = index.size, self.units[index]
        root = self.random.normal(size=(size, size))
        return Curve(
            centre=self.solution[index],
            level=unit * self.random.uniform(1.0, 3.0),
            slope=unit * self.signed(size, 0.5, 1.5) / units,
            hessian=unit * bend * (root @ root.T / size + 0.5 * np.eye(size)) / np.outer(units, units),
            heights=unit * bend * self.random.uniform(0.2, 1.5, 2),
            waves=self.random.normal(size=(2, size)) / units,
            phases=self.random.uniform(-2.0, 2.0, 2),
            convex=self.outline.convex,
            normal=np.zeros(size),
            bend=np.zeros(size),
        )

    def cost(self, index: Indices, smooth: bool) -> Curve:
        unit, units = self.outline.cost_unit, self.units[index]
        cost = self.curve(index, unit, 1.0)
        self.pull[index] += cost.gradient(self.solution[index])
        if smooth:
            return cost
        # The kink runs through the solution, and only a subgradient from its middle balances the rest.
        normal = unit * self.signed(index.size, 1.0, 3.0) / units
        self.pull[index] += self.random.uniform(0.3, 0.7) * normal
        return replace(cost, normal=normal, bend=unit * self.random.uniform(0.0, 1.0) / units**2)
