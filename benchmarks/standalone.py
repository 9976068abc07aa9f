"""The command line of the benchmarks that need no peers: faults, parallel calls and clusters."""

import argparse
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

from benchmarks import page
from benchmarks.findings import Findings, Target


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def main(name: str, sections: Mapping[str, Callable[[bool], Findings]]) -> None:
    """Each section is told whether to be quick. Only a full run is written to the page."""
    command = f"python -m benchmarks.{name}"
    parser = argparse.ArgumentParser(prog=command, description=sys.modules["__main__"].__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes, printed only")
    parser.add_argument("--out", type=Path, metavar="DIR", default=page.PAGE.parent, help="where the page is")
    arguments = parser.parse_args()
    for unknown in set(arguments.sections) - set(sections):
        parser.error(f"there is no section {unknown!r}; choose from {', '.join(sections)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    targets: list[Target] = []
    for section in arguments.sections or sections:
        findings = sections[section](arguments.quick)
        print(f"\n## {section}", *map(page.markdown, findings.tables), sep="\n\n", end="\n\n", flush=True)
        targets += findings.targets
        if not arguments.quick:
            page.write(arguments.out, section, findings)
    sys.exit(page.verdict(targets))
