"""`asyncdfo import`."""

import os
import re
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from asyncdfo._base.system import relative_path
from asyncdfo._cli.arguments import command_line
from asyncdfo._cli.importing.dakota.translation import read_dakota
from asyncdfo._cli.importing.launching import list_files
from asyncdfo._cli.importing.nomad import read_nomad
from asyncdfo._cli.importing.pest.translation import read_pest
from asyncdfo._cli.importing.source import Source
from asyncdfo._cli.importing.study import Study
from asyncdfo._cli.importing.writing import account, problem_lines
from asyncdfo._cli.output import Exit, Output
from asyncdfo._cli.problem_file.loader import ProblemFile
from asyncdfo._report.words import visible
from asyncdfo.errors import ProblemError

# A study is known by what it says, since NOMAD's and Dakota's files have no customary ending.
_READERS: dict[str, Callable[[Source], Study]] = {
    r"^[ \t]*pcf\b|^[ \t]*\*[ \t]*parameter[ \t]+data": read_pest,
    r"^[ \t]*(?:BB_EXE|BB_OUTPUT_TYPE|DIMENSION)[ \t](?s:.*)^[ \t]*(?:BB_|X0|DIMENSION)": read_nomad,
    r"^[^#\n]*\b(?:analysis_dr|continuous_des|discrete_des|no_hess|no_grad)|^[ \t]*interface\b": read_dakota,
}


def main(arguments: Namespace, output: Output) -> Exit:
    target = arguments.out or arguments.path.parent / "problem.toml"
    if os.path.isdir(target) or not (target.suffix or os.path.lexists(target)):
        target /= "problem.toml"
    study = import_study(arguments.path, target)
    tables = [_table_path(target, label).name for label, _, _ in study.tables]
    beside = f", and beside it {', '.join(tables)}" if tables else ""
    count = f"{len(study.variables):,} variable{'s' * (len(study.variables) != 1)}"
    output.say(visible(f"Wrote {target}{beside}: a {study.tool} study with {count}."))
    for heading, remarks in account(study):
        output.say("\n  ".join([f"\n{heading}", *remarks]))
    output.say("\nNothing has been run. Next:")
    for command in ("check", "run"):
        output.say(visible(f"  {command_line(command, target)}"), "bold")
    return Exit.OK


def import_study(path: Path, target: Path) -> Study:
    """Write the problem file and its tables. If it does not load, nothing is left behind."""
    study = read_study(path)
    files, origins = draft(study, target)
    if taken := [each for each in files if os.path.lexists(each)]:
        raise ProblemError(
            f"{taken[0]} exists already, so nothing was written. Name another file with --out."
        )
    with _provisional(files):
        try:
            ProblemFile(target).compile()
        except ProblemError as error:
            raise _in_the_study(study, str(error).removeprefix(str(target)), origins) from None
    return study


def read_study(path: Path) -> Study:
    source = Source(path)
    for pattern, read in _READERS.items():
        if re.search(pattern, source.text, re.IGNORECASE | re.MULTILINE):
            return read(source)
    if re.match(r"\s*[pj][ti]f\s", source.text, re.IGNORECASE):
        raise source.error(1, "this is one of PEST's template or instruction files. Name the .pst file.")
    raise source.error(
        None,
        "this file is not a study that can be imported. A PEST control file begins with pcf, a Dakota input "
        "has an interface block, and a NOMAD parameter file has DIMENSION and BB_EXE.",
    )


def draft(study: Study, target: Path) -> tuple[dict[Path, str], list[int | None]]:
    """The text of each file, and for each line of the problem file that of the study."""
    folder = relative_path(study.source.path.parent.resolve(), target.parent.resolve())
    if folder != os.curdir:
        folder = f"./{folder}" if folder.startswith("~") else folder
        study.set("folder", folder, comment="the study's folder, where this block's paths are found from")
    list_files(study, target)
    tables = {}
    for label, place, text in study.tables:
        path, entry = _table_path(target, label), study.block[place]
        tables[path] = text
        study.block[place] = entry._replace(value={"file": path.name, **entry.value})
    lines = problem_lines(study)
    return {target: "".join(f"{text}\n" for text, _ in lines), **tables}, [line for _, line in lines]


def _table_path(target: Path, label: str) -> Path:
    return target.with_name(f"{target.stem}.{label}.csv")


@contextmanager
def _provisional(files: Mapping[Path, str]) -> Iterator[None]:
    """Write the files, and take them back, with the folders made for them, if anything fails."""
    with ExitStack() as undo:
        for path, text in files.items():
            for folder in reversed(path.parents):
                if not os.path.lexists(folder):
                    folder.mkdir()
                    undo.callback(folder.rmdir)
            with path.open("x", encoding="utf-8") as file:
                undo.callback(path.unlink)
                file.write(text)
        yield
        undo.pop_all()


def _in_the_study(study: Study, complaint: str, origins: Sequence[int | None]) -> ProblemError:
    """The loader's complaint, placed in the file that the user has."""
    parts = re.match(r"(?:, line (\d+))?:? ?(.*?)(?:\n +\d+ \| (.*))?$", complaint, re.DOTALL)
    assert parts
    line = origins[int(parts[1]) - 1] if parts[1] else None
    stated = f"\n    {parts[3]}" if parts[3] else ""
    return study.source.error(
        line, f"this cannot be carried over, so nothing was written. {parts[2]}{stated}"
    )
