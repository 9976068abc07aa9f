"""`asyncdfo check`."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from functools import partial

from asyncdfo._cli.arguments import command_line
from asyncdfo._cli.checking import summary
from asyncdfo._cli.checking.findings import (
    Finding,
    block_findings,
    link_findings,
    own_submissions,
    run_findings,
)
from asyncdfo._cli.checking.probe import Probe, plan
from asyncdfo._cli.keeping import how_to_reuse, keeping_calls, show_notice
from asyncdfo._cli.output import Exit, Output
from asyncdfo._cli.problem_file.loader import ProblemFile
from asyncdfo._local.event_loop import run_blocking
from asyncdfo._report.words import count, visible
from asyncdfo._session.probing import ChainPass, Probing
from asyncdfo._session.reuse.gathering import read_tables

BUDGET = 20
MOST_SHOWN = 12
"""Blocks in full, and findings of one kind. Hundreds of blocks tend to fail alike."""


def main(arguments: Namespace, output: Output) -> Exit:
    file = ProblemFile(arguments.path)
    compiled = file.compile(workers=arguments.workers or file.options.get("workers"))
    budget = arguments.max_evals or BUDGET
    output.say(
        f"Trying {count(len(compiled.blocks), 'block')}, with at most {count(budget, 'call')} each.",
        "dim",
    )
    probes = [Probe(block) for block in compiled.blocks]
    findings = list(own_submissions(compiled))
    for finding in findings[:1]:
        # Also before the calls, which may wait in a queue for hours.
        output.say(f"Warning: {finding.text}", "yellow")
    shown = {False: 0, True: 0}

    def show(number: int) -> None:
        probe = probes[number]
        found = list(block_findings(probe, compiled))
        findings.extend(found)
        shown[bool(found)] += 1
        if shown[bool(found)] <= MOST_SHOWN:
            _section(
                output, f"Block {visible(probe.block.name)}", summary.block_lines(probe, compiled.labels)
            )

    plans = [plan(probe, budget) for probe in probes]
    first = ChainPass(compiled, compiled.scaling.start, converge=False) if compiled.network.feeds else None
    with file.placing_errors(), keeping_calls(arguments, file) as keeping:
        for notice in read_tables(compiled, []):
            output.say(notice, "dim")
        workspace = keeping.folder / "calls"
        run_blocking(
            Probing(
                compiled,
                plans,
                budget,
                workspace,
                arguments.scheduler,
                show,
                keeping,
                partial(show_notice, output),
                first,
            )
        )
        findings += link_findings(first, probes) if first else ()
        findings += run_findings(probes, compiled)
    if hidden := sum(max(number - MOST_SHOWN, 0) for number in shown.values()):
        output.say(f"\n{count(hidden, 'more block')} tried, but not shown here.", "dim")
    if first is not None:
        _section(output, "Links", summary.link_lines(first))
    _section(output, "Coupling", summary.coupling_lines(compiled))
    if all(probe.base for probe in probes):
        _section(output, "Cost of a run", summary.cost_lines(probes, compiled))
    output.say(f"\n{how_to_reuse(arguments, keeping)}\n", "dim")
    return _verdict(findings, arguments, output)


def _section(output: Output, title: str, lines: Iterable[str]) -> None:
    output.say(f"\n{title}", "bold")
    output.say("\n".join(lines))


def _verdict(findings: Sequence[Finding], arguments: Namespace, output: Output) -> Exit:
    warnings, errors = ([each.text for each in findings if each.fatal == fatal] for fatal in (False, True))
    for texts, heading, style in ((warnings, "Warning", "yellow"), (errors, "Error", "red")):
        for text in texts[:MOST_SHOWN]:
            output.say(f"{heading}: {text}", style)
        if len(texts) > MOST_SHOWN:
            output.say(f"... and {len(texts) - MOST_SHOWN:,} more.", style)
    if errors:
        output.say(f"Not ready: {count(len(errors), 'error')} would make the run fail.", "bold red")
        return Exit.FAILED
    doubts = f", with {count(len(warnings), 'warning')}" if warnings else ""
    output.say(
        f"Ready{doubts}. Next: {command_line('run', arguments.path, arguments.scheduler)}", "bold green"
    )
    return Exit.OK
