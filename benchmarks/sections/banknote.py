"""The network of examples/banknote, over seeded splits of the data."""

import statistics
from functools import partial

from benchmarks.bench import Bench
from benchmarks.findings import Findings, Table, at_least
from examples.banknote.train import read_notes, train

MOST_CALLS = 500


def banknote(bench: Bench) -> Findings:
    assert bench.banknote is not None
    features, labels = read_notes(bench.banknote)
    runs = [
        bench.step(
            f"banknote, split {seed}",
            partial(train, features, labels, seed=seed, max_evals=MOST_CALLS),
            lambda done: f"{done[1]:.1%}",
        )
        for seed in range(10 if bench.full else 3)
    ]
    rows = [
        [str(seed), f"{accuracy:.1%}", f"{result.fun:.3f}", str(result.nfev.max()), str(result.status)]
        for seed, (result, accuracy) in enumerate(runs)
    ]
    median = statistics.median(accuracy for _, accuracy in runs)
    return Findings(
        [Table(["seed", "validation accuracy", "loss", "calls", "status"], rows)],
        [at_least(f"banknote: median validation accuracy of {len(runs)} splits", median, 0.952, ".1%")],
        {"banknote": [f"{median:.1%}", "the paper: 95.2%"]},
    )
