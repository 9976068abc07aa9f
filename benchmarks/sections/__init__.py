"""The sections of the benchmark, in the order they run."""

from collections.abc import Callable

from benchmarks.bench import Bench
from benchmarks.findings import Findings
from benchmarks.sections import banknote, conduct, cost, paper, sets

SECTIONS: dict[str, Callable[[Bench], Findings]] = {
    "smooth": sets.smooth,
    "constrained": sets.constrained,
    "rough": sets.rough,
    "nonsmooth": sets.nonsmooth,
    "flowsheets": sets.flowsheets,
    "single": sets.single,
    "stopping": conduct.stopping,
    "units": conduct.units,
    "cpu": cost.cpu,
    "blocks": cost.blocks,
    "paper": paper.default,
    "published": paper.published,
    "banknote": banknote.banknote,
}
