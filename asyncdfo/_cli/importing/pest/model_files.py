"""How the model is run: its commands, templates and instruction files."""

import glob
import os
import re
from collections.abc import Collection, Mapping

from asyncdfo._base import system
from asyncdfo._base.checks import listed
from asyncdfo._cli.importing.launching import command
from asyncdfo._cli.importing.pest.control import Control, Row, words_of
from asyncdfo._cli.importing.source import Source, spelt_on_disk
from asyncdfo._cli.importing.study import Entry, Study
from asyncdfo.adapters._reading.instructions import Instructions
from asyncdfo.adapters._reading.placeholders import fields_of
from asyncdfo.adapters._reading.templates import read_template

_REPORTS = "rec rst rsd jco jcb jst jac par bpa res rei sen seo svd cnd mtt log rmr rns rnj iobj ipar isen"
"""The endings of what PEST writes under the control file's own name."""
_BACKSLASH = re.compile(r"""('[^']*'|"[^"]*[%$][^"]*")|\\(?=[\w.])""")
"""One in a path, or else a quoted script or format, whose backslashes are meant."""


def state_commands(study: Study, control: Control, parameters: Collection[Row]) -> None:
    lines = control.take("model command line").lines
    if not lines:
        raise study.source.error(None, "there is no command. Add it under * model command line.")
    if any(row.number("dercom", 1) > 1 for row in parameters):
        study.ignored += [(line, "a command for derivatives (DERCOM)") for line, _ in lines[1:]]
        lines = lines[:1]
    elif len(lines) > 1:
        study.note(lines[0][0], f"each call runs the {len(lines)} commands in turn, as PEST++ does.")
    commands = [command(study, line, _for_this_system(study, text), shell=True) for line, text in lines]
    study.set("command", commands[0], lines[0][0])
    if commands[1:]:
        study.set("after", commands[1:], lines[1][0])


def _for_this_system(study: Study, text: str) -> str:
    """Without the quotes that PEST allows around the whole, and on POSIX without Windows' spelling."""
    if not system.WINDOWS:
        text = _BACKSLASH.sub(lambda match: match[1] or "/", text)
        text = re.sub(r"(?i)(>\s*)nul(?!\S)", r"\1/dev/null", text)
    is_wrapped = text[0] in "\"'" and text.find(text[0], 1) == len(text) - 1
    return text[1:-1] if is_wrapped and not os.path.isfile(study.source.path.parent / text[1:-1]) else text


def state_files(
    study: Study, control: Control, parameters: Collection[str], observations: Mapping[str, Row]
) -> set[str]:
    """Returns the parameters that the templates hold."""
    study.leftovers += [
        "*.pst",
        *(f"{glob.escape(study.source.path.stem)}.{end}" for end in _REPORTS.split()),
    ]
    templates, instructions = _pairs(control)
    study.leftovers += map(glob.escape, control.table_files)
    templated: set[str] = set()
    for row in templates:
        file, ours, theirs = _pair(study, row)
        names = {field.name.lower() for field in fields_of(read_template(file.text, str(file.path)))}
        if strangers := sorted(name for name in names if name not in parameters):
            raise row.error(f"{ours} holds {strangers[0]}, which is not a parameter. Add it, or rename it.")
        if ("template", theirs) in study.block:
            raise row.error(f"two templates write {theirs}. Keep one.")
        study.block["template", theirs] = Entry(ours, row.anchor)
        templated |= names
    readers: dict[str, list[str]] = {}
    read: set[str] = set()
    for row in instructions:
        file, ours, theirs = _pair(study, row)
        readers.setdefault(theirs, []).append(ours)
        study.block["instructions", theirs] = Entry(
            readers[theirs] if readers[theirs][1:] else ours, row.anchor
        )
        names = set(Instructions(file.text, str(file.path)).names)
        if strangers := sorted(names - observations.keys()):
            study.note(row.anchor, f"{ours} reads {listed(strangers)}, for which there is no measurement.")
        read |= names
    for name, row in observations.items():
        if name not in read:
            raise row.error(f"no instruction file reads the observation {name}. Add it there, or remove it.")
    return templated


def _pair(study: Study, row: Row) -> tuple[Source, str, str]:
    """PEST's file, its path, and that of the model's file. No call needs a copy of either."""
    folder = study.source.path.parent
    ours, theirs = (spelt_on_disk(folder, row.text(column)) for column in ("pest_file", "model_file"))
    study.leftovers += [glob.escape(ours), glob.escape(theirs)]
    return study.source.beside(row.anchor, ours), ours, theirs


def _pairs(control: Control) -> tuple[list[Row], list[Row]]:
    """Those of the templates, and those of the instruction files."""
    source = control.source

    def rows(name: str) -> list[Row]:
        found = []
        for line, text in control.take(name).lines:
            if len(words := words_of(text)) != 2:
                raise source.error(line, "expected two files. Put a name with spaces in quotes.")
            found.append(Row(source, line, line, {"pest_file": words[0], "model_file": words[1]}))
        return found + control.external(name, "pest_file")

    templates, instructions = rows("model input"), rows("model output")
    for row in rows("model input/output"):
        first_word = source.beside(row.anchor, row.text("pest_file")).text.lstrip()[:3].lower()
        (templates if first_word in ("ptf", "jtf") else instructions).append(row)
    if not (templates and instructions):
        raise source.error(
            None,
            "a template, which begins with ptf, and an instruction file, which begins with pif, must be "
            "listed under * model input/output.",
        )
    return templates, instructions
