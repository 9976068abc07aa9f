"""Our calls beside the peers', on each set of problems."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from benchmarks import problems
from benchmarks.bench import Bench
from benchmarks.findings import (
    Findings,
    Table,
    all_solved,
    at_most,
    calls,
    calls_to_stop,
    figure,
    geometric_mean,
    needed,
    ratio,
    worst,
)
from benchmarks.meter import Limits, Measurement, Task
from benchmarks.problems import Case

PEER_SECONDS = 30.0
NOMAD_SECONDS = 15.0
COBYQA_CALLS = 600


@dataclass(frozen=True)
class _Line:
    task: Task
    ours: Measurement
    peers: Mapping[str, Measurement]

    @property
    def ratio(self) -> float:
        return ratio(self.ours, self.peers.values())


def upoqa_to_its_end(bench: Bench) -> Limits:
    return bench.limits(2 * PEER_SECONDS, until_solved=False)


def _compare(bench: Bench, tasks: Sequence[Task], peers: Mapping[str, Limits]) -> list[_Line]:
    return [
        _Line(
            task,
            bench.ours(task),
            {name: bench.peer(name, task, limits) for name, limits in peers.items() if _takes(name, task)},
        )
        for task in bench.some(tasks)
    ]


def _takes(peer: str, task: Task) -> bool:
    return not (peer == "BOBYQA" and isinstance(task, Case) and task.constraints)


def _usual(bench: Bench, *peers: str) -> dict[str, Limits]:
    return dict.fromkeys(peers, bench.limits(PEER_SECONDS))


def _table(lines: Sequence[_Line], ratios: Sequence[float] | None = None) -> Table:
    peers = list(dict.fromkeys(name for line in lines for name in line.peers))
    rows = [
        [
            line.task.name,
            str(len(line.task.x0)),
            calls(line.ours),
            *(calls(line.peers.get(name)) for name in peers),
            figure(share),
            figure(line.ours.rounds, ","),
            calls_to_stop(line.ours),
        ]
        for line, share in zip(lines, ratios or _ratios(lines), strict=True)
    ]
    return Table(["problem", "n", "asyncdfo", *peers, "ratio", "rounds", "to stop"], rows)


def _figures(lines: Sequence[_Line]) -> list[str]:
    """A set's row on the page. A problem that no peer solves has no ratio, and is left out of the means."""
    compared = [line for line in lines if not math.isnan(line.ratio)]
    means = [
        geometric_mean(needed(line.ours) for line in compared),
        geometric_mean(min(peer.at_least for peer in line.peers.values()) for line in compared),
    ]
    return [
        f"{sum(line.ours.reached is not None for line in lines)} of {len(lines)}",
        *(figure(mean, ",.0f") for mean in means),
        figure(geometric_mean(_ratios(lines))),
        figure(worst(_ratios(lines))),
    ]


def _ratios(lines: Sequence[_Line]) -> list[float]:
    return [line.ratio for line in lines]


def _profile(lines: Sequence[_Line]) -> dict[str, list[float]]:
    """Of the solvers that ran on every problem."""
    runs = [{"asyncdfo": line.ours, **line.peers} for line in lines]
    gradients = [1 + max(map(len, line.task.indices)) for line in lines]
    return {
        solver: [needed(run[solver]) / gradient for run, gradient in zip(runs, gradients, strict=True)]
        for solver in runs[0]
        if all(solver in run for run in runs)
    }


def smooth(bench: Bench) -> Findings:
    peers = _usual(bench, "UPOQA", "differences", "NEWUOA")
    # The section on CPU time needs these very runs.
    standard = _compare(bench, problems.SMOOTH, peers | {"UPOQA": upoqa_to_its_end(bench)})
    varied = _compare(bench, problems.MORE_SMOOTH, peers)
    targets = []
    for name, lines in (("smooth set", standard), ("varied smooth set", varied)):
        rounds = [line.ours.rounds / needed(line.ours) if line.ours.rounds else math.inf for line in lines]
        targets += [
            at_most(
                f"{name}: calls over the best peer's, geometric mean", geometric_mean(_ratios(lines)), 0.8
            ),
            at_most(f"{name}: the same, worst problem", worst(_ratios(lines)), 1.5),
            at_most(f"{name}: rounds over our calls, geometric mean", geometric_mean(rounds), 1.3),
        ]
    figures = {"smooth": _figures(standard), "varied smooth": _figures(varied)}
    return Findings([_table(standard), _table(varied)], targets, figures, _profile(standard + varied))


def _solved_in_fewer_calls(bench: Bench, sets: Mapping[str, Sequence[Case]], *peers: str) -> Findings:
    compared = {name: _compare(bench, cases, _usual(bench, *peers)) for name, cases in sets.items()}
    targets = []
    for name, lines in compared.items():
        targets += [
            all_solved(f"{name}: solved", [line.ours for line in lines]),
            at_most(
                f"{name}: calls over the best peer's, geometric mean", geometric_mean(_ratios(lines)), 1.0
            ),
        ]
    every = [line for lines in compared.values() for line in lines]
    figures = {name.removesuffix(" set"): _figures(lines) for name, lines in compared.items()}
    return Findings([_table(lines) for lines in compared.values()], targets, figures, _profile(every))


def constrained(bench: Bench) -> Findings:
    sets = {"constrained set": problems.CONSTRAINED, "varied constrained set": problems.MORE_CONSTRAINED}
    return _solved_in_fewer_calls(bench, sets, "differences", "COBYQA", "BOBYQA")


def rough(bench: Bench) -> Findings:
    return _solved_in_fewer_calls(bench, {"rough set": problems.ROUGH}, "UPOQA", "differences", "NEWUOA")


def nonsmooth(bench: Bench) -> Findings:
    peers = {"NOMAD": bench.limits(NOMAD_SECONDS)} | _usual(bench, "differences")
    lines = _compare(bench, problems.NONSMOOTH, peers)
    target = all_solved("nonsmooth set: solved", [line.ours for line in lines])
    return Findings([_table(lines)], [target], {"nonsmooth": _figures(lines)})


def flowsheets(bench: Bench) -> Findings:
    peers = {"COBYQA": bench.limits(PEER_SECONDS, calls=COBYQA_CALLS)} | _usual(bench, "differences")
    lines = _compare(bench, problems.FLOWSHEETS, peers)
    # Where COBYQA never arrives, it needs at least the calls that it made.
    ratios = [needed(line.ours) / line.peers["COBYQA"].spent for line in lines]
    fair = [share for line, share in zip(lines, ratios, strict=True) if line.peers["COBYQA"].reached]
    targets = [
        all_solved("flowsheets: solved", [line.ours for line in lines]),
        at_most("flowsheets: calls over COBYQA's, geometric mean", geometric_mean(ratios), 0.5),
        at_most("flowsheets: the same, on those that COBYQA solves", geometric_mean(fair), 0.5),
        at_most("Sellar's problem: calls", needed(lines[0].ours), 100, ".0f"),
    ]
    return Findings([_table(lines, ratios)], targets, {"flowsheets": _figures(lines)}, _profile(lines))


def single(bench: Bench) -> Findings:
    lines = _compare(bench, problems.SINGLE, _usual(bench, "BOBYQA", "differences"))
    ratios = [ratio(line.ours, [line.peers["BOBYQA"]]) for line in lines]
    target = at_most("one block of 30 variables: calls over BOBYQA's, worst problem", worst(ratios), 1.2)
    return Findings([_table(lines, ratios)], [target], {"single": _figures(lines)})
