"""Run asyncdfo beside its peers, print each target with the measured figure, and update the page."""

import argparse
import math
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

NEEDED = ("asyncdfo", "matplotlib", "nlopt", "trio")
PEER_MODULES = {"smooth": "upoqa", "rough": "upoqa", "cpu": "upoqa", "nonsmooth": "PyNomad"}
QUICK_FOLDER = Path("build", "benchmarks")


def _require(modules: Sequence[str]) -> None:
    if missing := sorted({module for module in modules if find_spec(module) is None}):
        print(f"Not installed: {', '.join(missing)}. Run: pip install -e '.[benchmark]'", file=sys.stderr)
        raise SystemExit(2)


def _parse(words: Sequence[str] | None, sections: Sequence[str], docs: Path) -> argparse.Namespace:
    from examples.banknote.train import SOURCE, DataError, read_notes

    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(sections)}; all by default")
    add("--full", action="store_true", help="every problem and size, and not only a quick part")
    add(
        "--ours",
        action="store_true",
        help="take the peers' calls from benchmarks/peer_runs.csv, and skip cpu",
    )
    add("--banknote", type=Path, metavar="PATH", help=f"the CSV file for the section banknote. {SOURCE}")
    add("--out", type=Path, metavar="DIR", help=f"where to write: docs with --full, or else {QUICK_FOLDER}")
    add("--patience", type=float, default=1.0, metavar="FACTOR", help="multiplies every limit of CPU time")
    arguments = parser.parse_intermixed_args(words)
    if unknown := [name for name in arguments.sections if name not in sections]:
        parser.error(f"there is no section {unknown[0]!r}. Choose from {', '.join(sections)}.")
    if math.isnan(arguments.patience) or arguments.patience <= 0:
        parser.error("--patience must be above 0.")
    if arguments.banknote is None and "banknote" in arguments.sections:
        parser.error(f"the section banknote needs --banknote PATH. {SOURCE}")
    everything = [name for name in sections if name != "banknote" or arguments.banknote]
    everything = [name for name in everything if name != "cpu" or not arguments.ours]
    arguments.sections = list(dict.fromkeys(arguments.sections or everything))
    arguments.out = arguments.out or (docs if arguments.full else QUICK_FOLDER)
    # Bad paths should show now, and not after minutes of measuring.
    try:
        if arguments.banknote:
            read_notes(arguments.banknote)
        arguments.out.mkdir(parents=True, exist_ok=True)
    except DataError as error:
        parser.error(f"{error} {SOURCE}")
    except OSError as error:
        parser.error(f"cannot write to {arguments.out}: {error.strerror}. Choose another with --out.")
    return arguments


def main(words: Sequence[str] | None = None) -> int:
    """Returns 0 if every target is met, and 1 if not."""
    _require(NEEDED)
    from threadpoolctl import threadpool_limits

    from benchmarks import page, peer_runs
    from benchmarks.bench import Bench
    from benchmarks.findings import Target
    from benchmarks.sections import SECTIONS

    arguments = _parse(words, list(SECTIONS), page.PAGE.parent)
    with_peers = [name for name in arguments.sections if name == "cpu" or not arguments.ours]
    _require([PEER_MODULES[name] for name in with_peers if name in PEER_MODULES])
    stored = peer_runs.read() if arguments.ours else {}
    bench = Bench(arguments.full, sys.stderr, arguments.patience, arguments.banknote, stored)
    targets: list[Target] = []
    for number, name in enumerate(arguments.sections, 1):
        print(f"Section {number} of {len(arguments.sections)}: {name}", file=sys.stderr)
        with threadpool_limits(1):
            findings = SECTIONS[name](bench)
        page.write(arguments.out, name, findings)
        if arguments.out == page.PAGE.parent:
            peer_runs.write({**peer_runs.read(), **bench.peer_runs})
        print(f"\n## {name}", *map(page.markdown, findings.tables), sep="\n\n", end="\n\n", flush=True)
        targets += findings.targets
    scope = "" if bench.full else ", for quick mode's part of each set,"
    print(f"The figures{scope} are in {arguments.out / page.PAGE.name}.\n")
    return page.verdict(targets)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        print("\nInterrupted. The sections that finished are written.", file=sys.stderr)
        sys.exit(130)
