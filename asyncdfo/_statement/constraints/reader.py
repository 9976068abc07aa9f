"""A problem's constraints and its objective, read and checked before any call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from asyncdfo._base import checks
from asyncdfo._base.types import Array, Indices
from asyncdfo._statement.formulas.lowered import OBJECTIVE
from asyncdfo._statement.language.expand import Expanded, Expander
from asyncdfo._statement.language.graph import Graph, Linear
from asyncdfo._statement.language.parser import parse_formula, parse_relation
from asyncdfo._statement.language.syntax import (
    Apply,
    Constant,
    Mistake,
    Name,
    Node,
    Product,
    Reduce,
    Relation,
    Sum,
    Times,
    walk,
)
from asyncdfo._statement.scope import Scope
from asyncdfo.errors import ProblemError
from asyncdfo.options import Options
from asyncdfo.simulator import is_simulator


@dataclass(frozen=True)
class Constraint:
    subject: str
    """As a message names it."""
    relation: Relation
    outputs: tuple[Name, ...]
    entries: Indices
    """Those of x that it uses."""
    draft: Expanded
    """In the user's units, with a stand-in column for each output."""
    necessary: bool
    """Whether the draft is linear, and must hold whatever sizes the outputs turn out to have."""
    linear: bool
    """Whether it is linear as the solver sees the variables. With no outputs, the draft is then final."""


@dataclass(frozen=True)
class Objective:
    body: Node
    outputs: tuple[Name, ...]
    entries: Indices
    weights: Mapping[str, float]
    """By block, the factor of each cost that enters linearly."""
    coupled: tuple[Name, ...]
    """The outputs that it uses in any other way."""


class Reader:
    """Finds every mistake that does not depend on what the simulators return."""

    def __init__(self, scope: Scope, fixed: Array) -> None:
        """`fixed` has the value of each fixed entry of x, and NaN for the others."""
        self.stand_ins: dict[tuple[str, str], int] = {}
        self._scope, self._fixed = scope, fixed
        self._log = scope.variables.log & np.isnan(fixed) if scope.variables.log.any() else None

    def constraints(self, stated: object) -> dict[str, Constraint]:
        """The user's constraints, then the limits that simulators set on their own outputs."""
        constraints = dict(checks.named(stated, "The constraints"))
        for name, block in self._scope.blocks.items():
            limits = getattr(block.simulator, "limits", None) if is_simulator(block.simulator) else None
            for output, (low, high) in (limits or {}).items():
                if (key := f"{name}.{output}") in constraints:
                    raise ProblemError(
                        f"Constraint {key!r}: block {name!r} has a limit of that name. Rename it."
                    )
                constraints[key] = Relation(np.array(low, float), Name(output, name), np.array(high, float))
        return {name: self._constraint(f"Constraint {name!r}", each) for name, each in constraints.items()}

    def _constraint(self, subject: str, stated: object) -> Constraint:
        scope = self._scope
        with scope.reading(subject, stated):
            if not isinstance(stated, str | Relation):
                raise Mistake(f"it must be text such as 'x + y <= 3', not {checks.show(stated)}.")
            relation = parse_relation(stated, scope.variables.columns) if isinstance(stated, str) else stated
            outputs = scope.outputs(nodes := list(walk(relation.body)))
            draft = self._expander(nodes, outputs)[0].relation(relation)
        body, linear = draft.body, not any(isinstance(node, Apply) for node in nodes)
        used = body.columns[(body.columns < self._fixed.size) & (body.values != 0)]
        entries = used if linear else scope.entries(relation.body)
        entrywise = body.shape == () and not any(isinstance(node, Reduce) for node in nodes)
        necessary = linear and (entrywise or not outputs)
        linear = linear and not (self._log is not None and self._log[entries].any())
        return Constraint(subject, relation, outputs, entries, draft, necessary, linear)

    def objective(self, stated: object) -> Objective | None:
        if stated is None:
            return None
        scope = self._scope
        with scope.reading(OBJECTIVE, stated):
            if not isinstance(stated, str):
                raise Mistake(f"it must be text such as 'pump.cost + 2 * x', not {checks.show(stated)}.")
            body = parse_formula(stated, scope.variables.columns)
            outputs = scope.outputs(walk(body))
            expander, graph = self._expander(list(walk(body)), outputs)
            draft = expander.number(body)
        factors, unsure = dict(draft.terms), self._unsure(body)
        curved = set(graph.reach(Linear.of(term for term in draft.terms if term[0] >= graph.size))[0])
        weights, coupled = {}, []
        for name in outputs:
            plain = _is_cost(name) and name.block not in unsure
            if plain and self._stand_in(name) in factors:
                weights[str(name.block)] = factors[self._stand_in(name)]
            if not plain or self._stand_in(name) in curved:
                coupled.append(name)
        return Objective(body, outputs, scope.entries(body), weights, tuple(coupled))

    def check(self, body: Node) -> None:
        """A formula of any shape."""
        nodes = list(walk(body))
        self._expander(nodes, self._scope.outputs(nodes))[0].aligned([body])

    def with_priors(
        self, goal: Objective | None, priors: Node | None, options: Options, *, is_fit: bool
    ) -> Objective | None:
        """The objective plus the priors, with all but the blocks' costs multiplied by the priors' weight."""
        if priors is not None:
            goal = goal or Objective(Constant(np.array(0.0)), (), np.zeros(0, np.intp), {}, ())
            body = Sum((goal.body, Times(np.array(-1.0 if options.maximize else 1.0), priors)))
            goal = replace(goal, body=body, entries=np.append(goal.entries, self._scope.entries(priors)))
        if options.target_misfit is not None and not (is_fit and goal and goal.entries.size):
            raise ProblemError(
                "The option 'target_misfit' weighs priors against measurements. State both, or remove it."
            )
        if goal is None or (weight := options.prior_weight) == 1:
            return goal
        costs = [Times(np.array((1 - weight) * w), Name("cost", block)) for block, w in goal.weights.items()]
        return replace(goal, body=Sum((Times(np.array(weight), goal.body), *costs)))

    def _unsure(self, body: Node) -> set[str | None]:
        """The blocks whose cost has a factor that may depend on the size of another output."""
        unsure: set[str | None] = set()
        for node in walk(body):
            if isinstance(node, Apply) or (isinstance(node, Reduce) and not node.mean):
                outputs = self._scope.outputs(walk(node))
                if not all(_is_cost(name) or isinstance(name.index, int) for name in outputs):
                    unsure.update(name.block for name in outputs if _is_cost(name))
        return unsure

    def _stand_in(self, name: Name) -> int:
        return self._fixed.size + self.stand_ins.setdefault((str(name), str(name.index)), len(self.stand_ins))

    def _expander(self, nodes: Sequence[Node], outputs: Sequence[Name]) -> tuple[Expander, Graph]:
        if not any(isinstance(node, Name) for node in nodes):
            raise Mistake("it names no variable and no output. Name one, or remove it.")
        widths = {
            str(member): node.matrix.shape[1]
            for node in nodes
            if isinstance(node, Product) and node.operand.block is not None
            for member in self._scope.members(node.operand).values()
        }
        # Every stand-in is numbered before the first atom is.
        for name in outputs:
            self._stand_in(name)
        graph = Graph(self._fixed.size + len(self.stand_ins), self._fixed)
        resolve = self._scope.resolver(lambda name: np.full(widths.get(str(name), ()), self._stand_in(name)))
        return Expander(resolve, graph, draft=True), graph


def _is_cost(name: Name) -> bool:
    return name.name == "cost" and name.index is None
