"""A study as the text of a problem file, and of its tables."""

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from asyncdfo._cli.importing.study import BLOCK, Entry, Formula, Study
from asyncdfo._report.words import visible

WIDTH = 110
_FIRST = ("protocol", "command", "folder")
_HEADED = ("parameters", "observed", "cases")
"""The keys of the block that get a heading of their own."""

_Line: TypeAlias = tuple[str, int | None]


def problem_lines(study: Study) -> list[_Line]:
    """Each line of the file, and the line of the study that it comes from."""
    lines = _comment(f"Imported from the {study.tool} study {study.source.path.name}.")
    for heading, remarks in account(study):
        lines += [("#", None), *_comment(heading)]
        lines += [line for remark in remarks for line in _comment(remark, "  ")]
    keys = sorted(study.block, key=lambda key: key[0] not in _FIRST)
    own = {key: study.block[key] for key in keys if key[0] not in _HEADED}
    sections: dict[tuple[str, ...], Mapping[Any, Entry]] = {
        ("variables",): study.variables,
        ("objective",): study.objective,
        ("constraints",): study.constraints,
        ("predictions",): study.predictions,
        ("options",): study.options,
        ("blocks", BLOCK): own,
    }
    for name in _HEADED:
        sections["blocks", BLOCK, name] = {key[1:]: e for key, e in study.block.items() if key[0] == name}
    for place, entries in sections.items():
        if entries:
            lines += [("", None), (f"[{_key(place)}]", None)]
        for key, entry in entries.items():
            lines += [(text, entry.line) for text in _assignment(key, entry)]
    return lines


def account(study: Study) -> Iterator[tuple[str, list[str]]]:
    """What the user should know, under its headings."""
    if study.notes:
        yield "To know:", [visible(note) for note in study.notes]
    by_line: dict[int, list[str]] = {}
    for line, name in sorted(study.ignored, key=lambda each: each[0]):
        by_line.setdefault(line, []).append(visible(name))
    if by_line:
        remarks = [f"line {line}: {', '.join(names)}" for line, names in by_line.items()]
        yield f"Ignored, as settings of {study.tool}'s own algorithm and reports:", remarks


def _comment(text: str, indent: str = "") -> list[_Line]:
    lines = textwrap.wrap(
        visible(text), WIDTH, initial_indent=f"# {indent}", subsequent_indent=f"# {indent * 2}"
    )
    return [(line, None) for line in lines]


def _assignment(key: str | tuple[str, ...], entry: Entry) -> list[str]:
    name = _key((key,) if isinstance(key, str) else key)
    comment = f"  # {visible(entry.comment)}" if entry.comment else ""
    if isinstance(entry.value, Formula):
        terms = [f"    {term} \\" for term in entry.value.lines]
        return [comment.strip(), f'{name} = """\\', *terms, '"""']
    whole = f"{name} = {_value(entry.value)}"
    if len(whole) > WIDTH and isinstance(entry.value, list):
        rows = [""]
        for item in (f" {_value(each)}," for each in entry.value):
            if rows[-1] and len(rows[-1] + item) > WIDTH - 3:
                rows.append("")
            rows[-1] += item
        return [f"{name} = [{comment}", *(f"   {row}" for row in rows), "]"]
    return [comment.strip(), whole] if comment and len(whole + comment) > WIDTH else [whole + comment]


def _key(parts: Sequence[str]) -> str:
    return ".".join(part if re.fullmatch(r"[A-Za-z0-9_-]+", part) else _string(part) for part in parts)


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return _string(value)
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key([key])} = {_value(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return repr(value)


def _string(text: str) -> str:
    if text.isprintable() and "'" not in text and ('"' in text or "\\" in text):
        return f"'{text}'"
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(char if char.isprintable() else f"\\U{ord(char):08X}" for char in escaped) + '"'
