"""A problem's predictions, and the blocks that need not run until the answer is known."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from asyncdfo._base import checks
from asyncdfo._statement.blocks import StatedBlock, WiredProblem, as_block, output_names
from asyncdfo._statement.constraints.reader import Constraint, Objective, Reader
from asyncdfo._statement.language.parser import parse_formula
from asyncdfo._statement.language.syntax import Mistake, Name, Node
from asyncdfo._statement.scope import Scope
from asyncdfo.errors import ProblemError
from asyncdfo.problem import Problem


def read_predictions(stated: object, scope: Scope, reader: Reader, taken: Collection[str]) -> dict[str, Node]:
    """`taken` are the names of the constraints."""
    found = {}
    for name, text in checks.named(stated, "The predictions").items():
        subject = f"Prediction {name!r}"
        if name == "objective" or name in taken:
            other = "a constraint" if name in taken else "the objective"
            raise ProblemError(f"{subject} has the same name as {other}. Rename it.")
        with scope.reading(subject, text):
            if not isinstance(text, str):
                raise Mistake(f"it must be text such as 'max(future.flow)', not {checks.show(text)}.")
            found[name] = _bare_output(text, scope) or parse_formula(text, scope.variables.columns)
            reader.check(found[name])
    return found


def _bare_output(text: str, scope: Scope) -> Name | None:
    """One output alone may have a name that no formula can spell, as PEST's observations often do."""
    block, _, output = text.partition(".")
    is_known = block in scope.blocks and output in (output_names(scope.blocks[block]) or ())
    return Name(output, block) if is_known else None


def deferred_blocks(
    blocks: Sequence[StatedBlock],
    predictions: Mapping[str, Node],
    scope: Scope,
    constraints: Mapping[str, Constraint],
    goal: Objective | None,
) -> frozenset[str]:
    """Those that only predictions and validation use.

    Without a stated objective, a block may have a cost that counts. In a fit, only misfits are taken to.
    """
    predicted = scope.blocks_in(predictions.values())
    statements: list[Constraint | Objective] = [*constraints.values(), *([goal] if goal else [])]
    needed = {name.block for each in statements for name in each.outputs}
    is_fit = any(block.misfit for block in blocks)

    def may_add_cost(block: StatedBlock) -> bool:
        return block.misfit is not None if is_fit else "cost" in (output_names(block.block) or ["cost"])

    found = frozenset(
        block.name
        for block in blocks
        if (block.name in predicted or block.observations.held_out)
        and not (block.name in needed or (goal is None and may_add_cost(block)))
    )
    return found if len(found) < len(blocks) else frozenset()


def without_blocks(problem: Problem, names: Collection[str]) -> Problem:
    """The problem that the search sees: with none of these blocks and cases, and no predictions."""
    if isinstance(problem, WiredProblem):
        wired = tuple(block for block in problem.wired if block.name not in names)
        return replace(problem, wired=wired, predictions={})
    blocks = {}
    for family, thing in problem.blocks.items():
        block = as_block(thing, family)
        cases = {case: each for case, each in block.cases.items() if f"{family}.{case}" not in names}
        if cases or not (block.cases or family in names):
            blocks[family] = replace(block, cases=cases)
    return replace(problem, blocks=blocks, predictions={})
