"""What a result says of its measurements, without any slopes: each against its fitted value."""

from collections.abc import Mapping, Sequence

from asyncdfo._base.types import Values
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo.result import Comparison, Fit

NOT_CONVERGED = "There are no standard errors, since the run has not converged."


def compared(blocks: Sequence[CompiledBlock], outputs: Mapping[str, Values]) -> Fit | None:
    """With no errors. None if no block with measurements has given outputs."""
    fitted: list[Comparison] = []
    held_out: list[Comparison] = []
    for block in blocks:
        for term in block.observations.terms if outputs.get(block.name) else ():
            found = held_out if term.measured.validation else fitted
            found.append(term.comparison(block.name, outputs[block.name]))
    return Fit(comparisons=tuple(fitted), validation=tuple(held_out)) if fitted or held_out else None
