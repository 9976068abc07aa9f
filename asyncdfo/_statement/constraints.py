"""A problem's constraints: read and checked before any call, then stacked into one scaled matrix."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Array, Indices, Mask, Value
from asyncdfo._statement.blocks import StatedBlock, output_names
from asyncdfo._statement.language.expand import Expanded, expand
from asyncdfo._statement.language.parser import parse_relation
from asyncdfo._statement.language.syntax import Mistake, Name, Product, Reduce, Relation, walk
from asyncdfo._statement.variables import Variables
from asyncdfo.errors import ProblemError
from asyncdfo.simulator import is_simulator

ROUNDING = 1e-12


@dataclass(frozen=True)
class Constraint:
    relation: Relation
    outputs: tuple[Name, ...]
    draft: Expanded
    """With a stand-in column for each output. Without outputs, it is final."""
    necessary: bool
    """Whether the draft must hold whatever sizes the outputs turn out to have."""


@contextmanager
def blame(name: str) -> Iterator[None]:
    try:
        yield
    except Mistake as mistake:
        raise ProblemError(f"Constraint {name!r}: {mistake}") from None


def missing_output(name: Name, outputs: Iterable[str]) -> Mistake:
    return Mistake(f"block {name.block!r} has no output {name.name!r}. {suggest(name.name, outputs)}")


class ConstraintReader:
    """Finds every mistake that does not depend on what the simulators return."""

    def __init__(self, variables: Variables, blocks: Sequence[StatedBlock]) -> None:
        self.variables = variables
        self.blocks = {each.name: each.block for each in blocks}
        self.stand_ins: dict[tuple[str, str], int] = {}

    def read_all(self, stated: object) -> dict[str, Constraint]:
        """The user's constraints, then the limits that simulators set on their own outputs."""
        constraints = dict(checks.named(stated, "The constraints"))
        for name, block in self.blocks.items():
            limits = getattr(block.simulator, "limits", None) if is_simulator(block.simulator) else None
            for output, (low, high) in (limits or {}).items():
                if (key := f"{name}.{output}") in constraints:
                    raise ProblemError(
                        f"Constraint {key!r}: block {name!r} has a limit of that name. Rename it."
                    )
                constraints[key] = Relation(np.array(low, float), Name(output, name), np.array(high, float))
        return {name: self.read(name, constraint) for name, constraint in constraints.items()}

    def read(self, name: str, stated: object) -> Constraint:
        with blame(name):
            try:
                return self._read(stated)
            except Mistake as mistake:
                raise Mistake(f"{mistake}{self._odd_name(stated)}") from None

    def _read(self, stated: object) -> Constraint:
        if not isinstance(stated, str | Relation):
            raise Mistake(f"it must be text such as 'x + y <= 3', not {checks.show(stated)}.")
        relation = parse_relation(stated) if isinstance(stated, str) else stated
        nodes = list(walk(relation.body))
        names = [node for node in nodes if isinstance(node, Name)]
        if not names:
            raise Mistake("it names no variable and no output. Name one, or remove it.")
        widths = {str(node.operand): node.matrix.shape[1] for node in nodes if isinstance(node, Product)}
        draft = expand(relation, lambda name: self._resolve(name, widths.get(str(name))))
        outputs = tuple(name for name in names if name.block is not None)
        entrywise = draft.body.shape == () and not any(isinstance(node, Reduce) for node in nodes)
        return Constraint(relation, outputs, draft, entrywise or not outputs)

    def _resolve(self, name: Name, width: int | None) -> Indices:
        if name.block is None:
            if name.name in self.blocks and name.name not in self.variables.columns:
                raise Mistake(f"{name.name!r} is a block. Name one of its outputs, as in {name}.cost.")
            return self.variables.resolve(name)
        if name.block not in self.blocks:
            raise Mistake(f"there is no block {name.block!r}. {suggest(name.block, self.blocks)}")
        if (outputs := output_names(self.blocks[name.block])) is not None and name.name not in outputs:
            raise missing_output(name, outputs)
        number = self.stand_ins.setdefault((str(name), str(name.index)), len(self.stand_ins))
        return np.full(() if width is None else width, self.variables.start.size + number)

    def _odd_name(self, stated: object) -> str:
        for name in (*self.variables.columns, *self.blocks):
            if isinstance(stated, str) and not name.isidentifier() and len(name) > 1 and name in stated:
                return f" To use {name!r} in a constraint, rename it with only letters, digits and _."
        return ""


@dataclass(frozen=True)
class Rows:
    """low ≤ matrix @ x̄ ≤ high, and the way from these rows back to the user's."""

    matrix: csr_array
    low: Array
    high: Array
    places: Mapping[str, Indices]
    """Each constraint's rows among the user's, with no axis for a single one."""
    kept: Indices
    """The user's row for each of these. The others hold whatever x̄ is."""
    norms: Array
    """What each was divided by."""

    def by_constraint(self, values: Array) -> dict[str, Value]:
        full = np.zeros(sum(place.size for place in self.places.values()))
        full[self.kept] = values + 0.0  # Adding zero turns -0.0 into 0.0.
        return {
            name: full[place] if place.ndim else float(full[place]) for name, place in self.places.items()
        }


def stack(constraints: Mapping[str, Expanded], free: Mask, scale: Array, held: Array) -> Rows:
    """Keep the free columns, times their scales. The others go to the sides, at the values in `held`."""
    places: dict[str, Indices] = {}
    rows, count = [], 0
    for name, constraint in constraints.items():
        places[name] = np.arange(count, count + constraint.body.size).reshape(constraint.body.shape)
        rows.append(count + constraint.body.rows)
        count += constraint.body.size
    parts = constraints.values()
    where = join(rows).astype(np.intp), join([part.body.columns for part in parts]).astype(np.intp)
    whole = csr_array((join([part.body.values for part in parts]), where), shape=(count, free.size))
    fixed = np.where(free, 0.0, held)
    shift = whole @ fixed
    low, high = join([part.low for part in parts]) - shift, join([part.high for part in parts]) - shift

    matrix = whole[:, np.flatnonzero(free)]
    matrix.data *= scale[free][matrix.indices]
    matrix.eliminate_zeros()
    row_of_entry = np.repeat(np.arange(count), np.diff(matrix.indptr))
    norms = np.zeros(count)
    np.maximum.at(norms, row_of_entry, np.abs(matrix.data))
    matrix.data /= norms[row_of_entry]

    miss = np.where(norms == 0, np.maximum(low, -high), 0.0)
    _refuse_misses(places, np.where(miss > ROUNDING * (abs(whole) @ np.abs(fixed)), miss, 0.0))
    kept = np.flatnonzero((norms > 0) & (np.isfinite(low) | np.isfinite(high)))
    norms = norms[kept]
    return Rows(matrix[kept], low[kept] / norms, high[kept] / norms, places, kept, norms)


def join(arrays: Sequence[Array | Indices]) -> Array:
    return np.concatenate([np.zeros(0), *arrays])


def _refuse_misses(places: Mapping[str, Indices], miss: Array) -> None:
    for name, place in places.items() if miss.any() else ():
        if miss[place].any():
            raise ProblemError(
                f"Constraint {name!r} cannot be met: it misses by {miss[place].max():g}, and its variables "
                "are fixed or cancel out. Free one of them, or change the constraint."
            )
