"""The command line of the benchmarks whose tables stand in other pages than benchmarks.md."""

import argparse
import sys
from collections.abc import Callable, Mapping
from datetime import date
from pathlib import Path

from benchmarks.findings import Findings
from benchmarks.page import PAGE, machine, markdown, replace_between_markers, target_table


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def main(name: str, page: str, sections: Mapping[str, Callable[[bool], Findings]]) -> None:
    """Each section is told whether to be quick. Only a full run is written to the page."""
    command = f"python -m benchmarks.{name}"
    parser = argparse.ArgumentParser(prog=command, description=sys.modules["__main__"].__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes, printed only")
    parser.add_argument("--page", type=Path, default=PAGE.with_name(page), help="where the tables go")
    arguments = parser.parse_args()
    for unknown in set(arguments.sections) - set(sections):
        parser.error(f"there is no section {unknown!r}; choose from {', '.join(sections)}")
    for section in arguments.sections or sections:
        findings = sections[section](arguments.quick)
        targets = [target_table(findings.targets)] if findings.targets else []
        text = "\n\n".join(map(markdown, [*targets, *findings.tables]))
        print(f"\n{text}\n", flush=True)
        if not arguments.quick:
            text += f"\n\n<sub>`{command} {section}`, {date.today()}, {machine()}</sub>"
            old = arguments.page.read_text(encoding="utf-8") if arguments.page.exists() else ""
            arguments.page.write_text(replace_between_markers(old, section, text), encoding="utf-8")
