"""The Hypothesis strategies."""

from dataclasses import replace

import numpy as np

from asyncdfo._base.types import Indices
from asyncdfo.testing._case import Case
from asyncdfo.testing._generate import (
    BOUNDS,
    CONSTRAINTS,
    DISGUISES,
    FORMULAS,
    HARDSHIPS,
    OUTPUTS,
    Outline,
    generate,
)
from asyncdfo.testing._system import System, generate_system

try:
    from hypothesis import strategies as st
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "asyncdfo.testing needs Hypothesis: pip install hypothesis", name=error.name
    ) from None


def cases(
    *,
    convex: bool | None = None,
    smooth: bool = True,
    bounds: bool | None = None,
    constraints: bool | None = None,
    outputs: bool | None = False,
    regularized: bool | None = False,
    formulas: bool | None = False,
    log: bool | None = False,
    discrete: bool = False,
    hardship: str | None = None,
    disguise: str | None = None,
    max_blocks: int = 4,
    max_inputs: int = 3,
) -> st.SearchStrategy[Case]:
    """Randomly coupled problems in mixed units. A feature that is None is there in some of them.

    With `smooth=False`, at least one block has a kink through the solution. `constraints` are linear in the
    variables; `outputs` adds limits, shared resources and streams; `formulas` adds a charge or limits,
    convex maxima among them; `log` puts variables on a log scale, and `discrete` on grids. `hardship` is
    "ill-conditioned", "oscillating" (never convex) or "infeasible start" (far outside the constraints, if the
    bounds allow). `disguise` states the problem carelessly, to test what a status promises: in far-off
    "units", from a "far origin", with "low logs" that start decades too low, or with "steep limits".
    """
    if min(max_blocks, max_inputs) < 1:
        raise ValueError("max_blocks and max_inputs must be 1 or more.")
    for name, word, words in (("hardship", hardship, HARDSHIPS), ("disguise", disguise, DISGUISES)):
        if word not in (None, *words):
            raise ValueError(f"{name} must be None or one of {words}, not {word!r}.")

    @st.composite
    def outlines(draw: st.DrawFn) -> Outline:
        def has(feature: bool | None) -> bool:
            return draw(st.booleans()) if feature is None else feature

        def some(kinds: tuple[str, ...], feature: bool | None) -> list[str]:
            return draw(st.lists(st.sampled_from(kinds), min_size=1, max_size=2)) if has(feature) else []

        indices = draw(_couplings(max_blocks, max_inputs))
        size = int(np.concatenate(indices).max()) + 1
        kinds = BOUNDS if has(bounds) else BOUNDS[:1]
        logs = has(log)
        return Outline(
            seed=draw(st.integers(0, 2**32 - 1)),
            indices=indices,
            smooth=[smooth or (number > 0 and draw(st.booleans())) for number in range(len(indices))],
            convex=has(convex),
            units=[draw(st.sampled_from([1.0, 1e-4, 1e3])) for _ in range(size)],
            cost_unit=draw(st.sampled_from([1.0, 1e-4, 1e5])),
            bounds=[draw(st.sampled_from(kinds)) for _ in range(size)],
            constraints=some(CONSTRAINTS, constraints),
            outputs=["limit"] * (disguise == "steep limits") + some(OUTPUTS, outputs),
            regularized=has(regularized),
            maximize=draw(st.booleans()),
            formulas=some(FORMULAS, formulas),
            log=[logs and (entry == 0 or draw(st.booleans())) for entry in range(size)],
            hardship=hardship,
            disguise=disguise,
        )

    made = outlines().map(generate)
    return st.builds(_on_grids, made, st.lists(st.booleans(), min_size=1, max_size=5)) if discrete else made


def _on_grids(case: Case, pattern: list[bool]) -> Case:
    """The first variable that can be is discrete, and the others follow the pattern."""
    can = (case.lower < case.upper) & ~np.broadcast_to(case.log, case.x0.shape)
    chosen = can & (np.resize(pattern, can.size) | (np.cumsum(can) == 1))
    if not chosen.any():
        return case
    step, centre = 0.25 * np.broadcast_to(case.units, can.shape), case.solution
    lower = centre - np.floor((centre - case.lower) / step) * step
    x0 = np.maximum(centre + np.trunc((case.x0 - centre) / step) * step, lower)
    x0, lower = (
        np.where(chosen, new.clip(case.lower, case.upper), old)
        for new, old in ((x0, case.x0), (lower, case.lower))
    )
    return replace(case, x0=x0, lower=lower, steps=step * chosen)


@st.composite
def _couplings(draw: st.DrawFn, max_blocks: int, max_inputs: int) -> list[Indices]:
    """The entries of x that each block takes. Every entry has a taker."""
    count = draw(st.integers(min(2, max_blocks), max_blocks))
    entries = st.integers(0, max(max_inputs, count * max_inputs // 2) - 1)
    drawn = [draw(st.lists(entries, min_size=1, max_size=max_inputs, unique=True)) for _ in range(count)]
    taken = np.unique(np.concatenate(drawn))
    return [np.searchsorted(taken, index) for index in drawn]


def systems(
    *, loops: bool | None = None, failures: bool = False, discrete: bool = False, max_blocks: int = 4
) -> st.SearchStrategy[System]:
    """Chains of blocks with further links, whose streams have 1, 2 or 40 numbers in mixed units.

    `loops` adds links that run backwards, in some systems if it is None. With `failures`, the first block
    fails in a part of its range. `discrete` puts the shared variable on a grid.
    """
    if max_blocks < 2:
        raise ValueError("max_blocks must be 2 or more.")

    @st.composite
    def drawn(draw: st.DrawFn) -> System:
        count = draw(st.integers(2, max_blocks))
        sources = [{n - 1, draw(st.integers(0, n - 1))} if n else set() for n in range(count)]
        if draw(st.booleans()) if loops is None else loops:
            for taker in draw(st.sets(st.integers(0, count - 2), min_size=1, max_size=2)):
                sources[taker].add(draw(st.integers(taker + 1, count - 1)))
        widths = [draw(st.sampled_from([1, 2, 40])) for _ in range(count)]
        sizes = [draw(st.sampled_from([1.0, 1e-4, 1e3])) for _ in range(count)]
        seed = draw(st.integers(0, 2**32 - 1))
        return generate_system(seed, widths, sizes, sources, failures=failures, discrete=discrete)

    return drawn()


def delays() -> st.SearchStrategy[list[int]]:
    """Waits that shuffle the order in which calls finish. They count turns of the event loop, not seconds."""
    return st.lists(st.integers(0, 20), min_size=2, max_size=7).filter(lambda waits: len(set(waits)) > 1)
