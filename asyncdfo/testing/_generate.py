"""Fills a drawn outline with numbers, around a point that is made to satisfy the optimality conditions."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import LinearConstraint

from asyncdfo._base.types import Array, Indices, Mask
from asyncdfo.problem import OutputConstraint
from asyncdfo.testing._case import Case, Chart, Curve, Formula, SteepCurve, Term

BOUNDS = ("none", "wide", "one side", "lower", "upper", "fixed")
CONSTRAINTS = ("equal", "tight", "loose")
OUTPUTS = ("limit", "resource", "stream")
FORMULAS = ("charge", "largest charge", "cap", "largest cap")
HARDSHIPS = ("ill-conditioned", "oscillating", "infeasible start")
DISGUISES = ("units", "far origin", "low logs", "steep limits")
CONDITION = 1e4
"""Of an ill-conditioned cost's Hessian, at most."""
FINEST_RIPPLE = 0.004
"""In units. No range between two bounds is over four units, so this is 0.1% of one or more."""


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
    formulas: list[str]
    log: list[bool]
    hardship: str | None
    disguise: str | None = None


def generate(outline: Outline) -> Case:
    return _Builder(outline).case()


def _steepened(curve: Curve, level: float, rate: float) -> SteepCurve:
    """exp(rate · (curve − level)), which is 1 or less just where the curve is at this level or below."""
    scaled = {name: rate * getattr(curve, name) for name in ("slope", "hessian", "heights")}
    return SteepCurve(**vars(replace(curve, level=rate * (curve.level - level), **scaled)))


class _Builder:
    """Each part adds its share of the Lagrangian's gradient to `pull`, which the costs' slopes cancel."""

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        self.random = np.random.default_rng(outline.seed)
        self.units = np.array(outline.units)
        self.size = self.units.size
        if outline.disguise == "units":
            self.units *= 10.0 ** self.random.uniform(-6.0, 6.0, self.size)
            self.outline = replace(outline, cost_unit=10.0 ** self.random.uniform(-9.0, 9.0))
        self.solution = self.units * self.signed(self.size, 1.0, 3.0)
        self.log = np.array(outline.log)
        self.low = self.disguised("low logs") & ~self.log
        """These are stated on a log scale, although the functions take them as they are."""
        if (far := self.disguised("far origin") & ~self.log).any():
            self.solution += far * self.units * 10.0 ** self.random.uniform(2.0, 7.0, self.size)
        self.solution = np.where(self.log | self.low, np.abs(self.solution), self.solution)
        self.plain = np.flatnonzero(~self.log)
        """Linear rows and regularizers take only these entries, which keeps a convex case convex."""
        self.convex = outline.convex and outline.hardship != "oscillating"
        self.pull = np.zeros(self.size)
        self.outputs: list[dict[str, Curve]] = [{} for _ in outline.indices]

    def disguised(self, kind: str) -> Mask:
        """Under this disguise, the first variable and about half of the others."""
        if self.outline.disguise != kind:
            return np.zeros(self.size, bool)
        return np.append(True, self.random.random(self.size - 1) < 0.5)

    def signed(self, size: int, low: float, high: float) -> Array:
        return np.asarray(self.random.choice([-1.0, 1.0], size) * self.random.uniform(low, high, size))

    def price(self) -> float:
        return self.outline.cost_unit * self.random.uniform(0.3, 2.0)

    def case(self) -> Case:
        outline = self.outline
        l1, ridge = self.regularizers()
        lower, upper = self.bounds()
        constraints: dict[str, LinearConstraint | OutputConstraint] = {}
        for number, kind in enumerate(outline.constraints if self.plain.size else ()):
            constraints[f"row{number}"] = self.linear(kind)
        for number, kind in enumerate(outline.outputs):
            constraints[f"{kind}{number}"] = self.on_outputs(kind, f"out{number}")
        charge, caps = self.formulas()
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
        # A start of 0 gives no hint of a variable's unit.
        x0 = np.where(self.disguised("units") & ~self.log, 0.0, self.start(constraints))
        if self.low.any():
            x0 = np.where(self.low, self.solution * 10.0 ** self.random.uniform(-7.0, -4.0, self.size), x0)
        case = Case(
            terms=terms,
            x0=x0.clip(lower, upper),
            lower=lower,
            upper=upper,
            constraints=constraints,
            l1=l1,
            ridge=ridge,
            maximize=outline.maximize,
            solution=self.solution,
            optimum=None,
            log=self.log | self.low,
            units=self.units,
            charge=charge,
            caps=caps,
        )
        return replace(case, optimum=case.objective(self.solution)) if self.convex else case

    def moved(self, d: Array) -> Array:
        """The point with these coordinates about the solution."""
        x: Array = self.solution + d
        x[self.log] = self.solution[self.log] * np.exp(d[self.log] / self.solution[self.log])
        return x

    def start(self, constraints: dict[str, LinearConstraint | OutputConstraint]) -> Array:
        if self.outline.hardship != "infeasible start" and self.outline.disguise != "steep limits":
            return self.moved(self.units * self.signed(self.size, 0.2, 0.9))
        # Far up the slope of an output that is at its limit in the solution, or else of a linear row.
        uphill = np.zeros(self.size)
        for constraint in constraints.values():
            if isinstance(constraint, LinearConstraint):
                uphill = np.ravel(np.asarray(constraint.A))
            else:
                uphill = np.zeros(self.size) if constraint.A is None else np.array(constraint.A)
                for number, name in constraint.outputs:
                    index = self.outline.indices[number]
                    uphill[index] += self.outputs[number][name].gradient(self.solution[index])
        return self.moved(self.units * np.copysign(self.random.uniform(1.0, 4.0, self.size), uphill))

    def formulas(self) -> tuple[tuple[float, Formula] | None, dict[str, tuple[Formula, float]]]:
        charge, caps = None, {}
        for number, kind in enumerate(self.outline.formulas):
            taken = np.isin(np.arange(self.size), self.random.permutation(self.size)[:3])
            wave, slope = (taken * self.signed(self.size, 0.5, 1.5) / self.units for _ in range(2))
            formula = Formula(
                chart=Chart(self.solution, self.log),
                wave=wave,
                phase=float(self.signed(1, 0.5, 2.0)[0]),
                slope=slope if kind.startswith("largest") else None,
            )
            price = self.price()
            self.pull += price * np.mean([gradient for _, gradient in formula.pieces(self.solution)], axis=0)
            if kind.endswith("charge") and charge is None:
                charge = price, formula
            else:
                caps[f"cap{number}"] = formula, formula(self.solution)
        return charge, caps

    def regularizers(self) -> tuple[Array, Array]:
        if not self.outline.regularized:
            return np.zeros(self.size), np.zeros(self.size)
        l1, ridge = self.price() / self.units, self.price() / self.units**2 * self.random.integers(2)
        is_linear = ~(self.log | self.low)
        l1, ridge = l1 * is_linear, ridge * is_linear
        zero = (self.random.random(self.size) < 0.5) & is_linear
        self.solution[zero] = 0.0
        self.pull += l1 * np.where(zero, self.signed(self.size, 0.0, 0.7), np.sign(self.solution))
        self.pull += ridge * self.solution
        return l1, ridge

    def bounds(self) -> Array:
        kinds = np.where(self.low, "wide", self.outline.bounds)
        below, above = self.units * self.random.uniform(0.3, 2.0, (2, self.size))
        below[kinds == "none"] = np.inf
        above[(kinds == "none") | (kinds == "one side")] = np.inf
        below[(kinds == "lower") | (kinds == "fixed")] = 0.0
        above[(kinds == "upper") | (kinds == "fixed")] = 0.0
        self.pull += self.price() / self.units * (1.0 * (kinds == "upper") - (kinds == "lower"))
        lower = np.where(self.log & np.isinf(below), -np.inf, self.moved(-below))
        return np.where(self.low, [1e-9 * self.solution, 1e3 * self.solution], [lower, self.moved(above)])

    def linear(self, kind: str) -> LinearConstraint:
        row = np.zeros(self.size)
        entries = self.random.permutation(self.plain)[:3]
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
            bend = 0.0 if kind == "stream" and self.convex else 0.2
            output = self.outputs[number][name] = self.curve(index, unit, bend)
            level += output(self.solution[index])
            self.pull[index] += price / unit * output.gradient(self.solution[index])
        weights = {(number, name): 1.0 for number in numbers}
        if kind == "limit" and self.outline.disguise == "steep limits":
            self.outputs[number][name] = _steepened(output, level, self.random.uniform(5.0, 20.0) / unit)
            level = self.outputs[number][name](self.solution[index])
        if kind != "stream" or not self.plain.size:
            return OutputConstraint(weights, ub=level)
        row, entry = np.zeros(self.size), self.plain[self.random.integers(self.plain.size)]
        row[entry] = -3 * unit / self.units[entry]
        self.pull += price / unit * row
        level += float(row @ self.solution)
        return OutputConstraint(weights, level, level, A=row)

    def curve(self, index: Indices, unit: float, bend: float) -> Curve:
        size, units = index.size, self.units[index]
        root = self.random.normal(size=(size, size))
        return Curve(
            chart=Chart(self.solution[index], self.log[index]),
            level=unit * self.random.uniform(1.0, 3.0),
            slope=unit * self.signed(size, 0.5, 1.5) / units,
            hessian=unit * bend * (root @ root.T / size + 0.5 * np.eye(size)) / np.outer(units, units),
            heights=unit * bend * self.random.uniform(0.2, 1.5, 2),
            waves=self.random.normal(size=(2, size)) / units,
            phases=self.random.uniform(-2.0, 2.0, 2),
            convex=self.convex,
            normal=np.zeros(size),
            bend=np.zeros(size),
        )

    def hardened(self, cost: Curve, units: Array) -> Curve:
        unit, size = self.outline.cost_unit, units.size
        if self.outline.hardship == "ill-conditioned":
            axes = np.linalg.qr(self.random.normal(size=(size, size)))[0]
            curvatures = np.geomspace(1.0, CONDITION ** self.random.uniform(0.5, 1.0), size)
            return replace(cost, hessian=unit * (axes * curvatures) @ axes.T / np.outer(units, units))
        if self.outline.hardship == "oscillating":
            # Each ripple is steep enough to make local minima for about a unit around the solution.
            frequencies = 2 * np.pi / FINEST_RIPPLE ** self.random.uniform(0.2, 1.0, 2)
            factors = frequencies / np.linalg.norm(cost.waves * units, axis=1)
            return replace(cost, heights=cost.heights / frequencies, waves=cost.waves * factors[:, None])
        return cost

    def cost(self, index: Indices, smooth: bool) -> Curve:
        unit, units = self.outline.cost_unit, self.units[index]
        cost = self.hardened(self.curve(index, unit, 1.0), units)
        self.pull[index] += cost.gradient(self.solution[index])
        if smooth:
            return cost
        # The kink runs through the solution, and only a subgradient from its middle balances the rest.
        normal = unit * self.signed(index.size, 1.0, 3.0) / units
        self.pull[index] += self.random.uniform(0.3, 0.7) * normal
        return replace(cost, normal=normal, bend=unit * self.random.uniform(0.0, 1.0) / units**2)
