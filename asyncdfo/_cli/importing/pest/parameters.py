"""Parameters as variables, and prior information as terms of the objective."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from asyncdfo._base.checks import listed
from asyncdfo._base.spelling import suggest
from asyncdfo._cli.importing.pest.control import NO_EXPONENT_LETTER, Control, Row, with_exponent_letter
from asyncdfo._cli.importing.source import NUMBER, as_float
from asyncdfo._cli.importing.study import Entry, Study, bounded, numeral, weighted_sum

_COLUMNS = ("parnme", "partrans", "parchglim", "parval1", "parlbnd", "parubnd", "pargp", "scale", "offset")
_ADJUSTABLE = ("none", "log")
_TRANSFORMS = (*_ADJUSTABLE, "fixed", "tied")
_TERM = re.compile(
    rf"\s*(?P<sign>[+-]?)\s*(?P<factor>{NO_EXPONENT_LETTER}|{NUMBER})\s*\*\s*"
    r"(?:log\s*\(\s*(?P<logged>\S+?)\s*\)(?=\s|[+-]|$)|(?P<name>\S+))"
)


def group_of(row: Row) -> str:
    return unicodedata.normalize("NFC", row.cells.get("obgnme", "observations").lower())


def bound_of(row: Row) -> str:
    """To PEST++, the name of a group says whether it holds inequalities."""
    group = group_of(row)
    return (
        "upper"
        if group.startswith(("l_", "less"))
        else "lower"
        if group.startswith(("g_", "greater"))
        else ""
    )


class Prior(NamedTuple):
    row: Row
    terms: list[tuple[float, str, bool]]
    """Each factor, its parameter, and whether it takes the logarithm."""
    value: float

    def formula(self, names: Mapping[str, str]) -> str:
        spelt = [(f, ("log10({})" if log else "{}").format(names.get(n, n))) for f, n, log in self.terms]
        residual, weight = weighted_sum([*spelt, (-self.value, "")]), abs(self.row.number("weight"))
        if bound := bound_of(self.row):
            residual = f"{'max' if bound == 'upper' else 'min'}({residual}, 0)"
        return f"({residual})^2" if weight == 1 else f"({numeral(weight)} * ({residual}))^2"


def by_name(rows: Iterable[Row], column: str) -> dict[str, Row]:
    """PEST's names have no case."""
    named: dict[str, Row] = {}
    for row in rows:
        name = row.text(column).lower()
        if named.setdefault(name, row) is not row:
            raise row.error(f"{name} is on line {named[name].line} too. Keep one.")
    return named


def read_parameters(control: Control) -> dict[str, Row]:
    rows = control.rows(control.take("parameter data"), (*_COLUMNS, "dercom"))
    ties = [row for row in rows if len(row.cells) == 2]
    stated = [row for row in rows if len(row.cells) != 2]
    for row in stated:
        row.text("offset")
    parameters = by_name(stated + control.external("parameter data", "parnme"), "parnme")
    for name, row in parameters.items():
        row.cells["partrans"] = transform = row.text("partrans").lower()
        if transform not in _TRANSFORMS:
            raise row.error(f"PARTRANS of {name} is {transform!r}. {suggest(transform, _TRANSFORMS)}")
    for name, row in by_name(ties, "parnme").items():
        if name not in parameters or parameters[name].text("partrans") != "tied":
            raise row.error(f"this line ties {name}, but its PARTRANS is not tied.")
        parameters[name].cells["partied"] = row.text("partrans")
    if not any(row.text("partrans") in _ADJUSTABLE for row in parameters.values()):
        raise control.source.error(None, "no parameter is adjustable. Give one the transform none or log.")
    return parameters


def state_parameters(
    study: Study, parameters: Mapping[str, Row], renamed: Mapping[str, str], templated: Collection[str]
) -> None:
    moved = []
    for name, row in parameters.items():
        transform, start = row.text("partrans"), row.number("parval1")
        rule: dict[str, Any] = {}
        if transform in _ADJUSTABLE:
            table = _variable(name, row)
            study.variables[renamed.get(name, name)] = Entry(table, row.anchor)
            if table["start"] != start:
                moved.append(name)
            rule = {"variable": renamed[name]} if name in renamed else {}
        elif transform == "fixed":
            rule = {"value": start}
        else:
            parent, ratio = _tie(name, row, parameters)
            rule = {"variable": renamed.get(parent, parent), "ratio": ratio} if ratio else {"value": 0.0}
        for key, neutral in (("scale", 1.0), ("offset", 0.0)):
            if (value := row.number(key, neutral)) != neutral:
                rule[key] = value
        if rule and name in templated:
            study.block["parameters", name] = Entry(
                rule, row.anchor, transform * (transform not in _ADJUSTABLE)
            )
    if moved:
        study.note(
            parameters[moved[0]].anchor,
            f"PARVAL1 is outside the bounds for {listed(moved)}. The start is moved to the nearest bound.",
        )
    if unused := [name for name in parameters if name not in templated]:
        study.note(parameters[unused[0]].anchor, f"no template holds {listed(unused)}.")


def _variable(name: str, row: Row) -> dict[str, Any]:
    start, lower, upper = row.number("parval1"), row.number("parlbnd"), row.number("parubnd")
    if lower > upper:
        raise row.error(f"PARLBND of {name} is above its PARUBND. Swap them.")
    start = min(max(start, lower), upper)
    if row.text("partrans") == "none":
        return bounded(start, lower, upper)
    if start <= 0:
        raise row.error(f"{name} has the transform log, so PARVAL1 must be above 0.")
    # No ratio reaches a bound at or below 0.
    return bounded(start, lower if lower > 0 else -math.inf, upper, log=True)


def _tie(name: str, row: Row, parameters: Mapping[str, Row]) -> tuple[str, float]:
    """The parameter that this one is tied to, and the ratio of their starts. To PEST++, 0 over 0 is 1."""
    parent = row.cells.get("partied", "").lower()
    if parent not in parameters or parameters[parent].text("partrans") not in _ADJUSTABLE:
        to = f"{parent}, which is not an adjustable parameter" if parent else "nothing"
        raise row.error(f"{name} is tied to {to}. Tie it to one with the transform none or log.")
    start, parent_start = row.number("parval1"), parameters[parent].number("parval1")
    if start and not parent_start:
        raise row.error(f"{name} is tied to {parent}, which starts at 0. Give {parent} another PARVAL1.")
    return parent, start / parent_start if parent_start else 1.0


def read_priors(control: Control, parameters: Mapping[str, Row]) -> list[Prior]:
    rows = [*_inline_priors(control), *control.external("prior information", "pilbl")]
    return [_prior(row, parameters) for row in rows]


def _inline_priors(control: Control) -> Iterator[Row]:
    joined: list[tuple[int, str]] = []
    for line, text in control.take("prior information").lines:
        if text.startswith("&") and joined:
            joined[-1] = (joined[-1][0], f"{joined[-1][1]} {text[1:]}")
        else:
            joined.append((line, text))
    for line, text in joined:
        left, _, right = text.partition("=")
        label, terms = re.split(r"\s+|$", left, maxsplit=1)
        value, *rest = right.split() or [""]
        cells = {"pilbl": label, "equation": f"{terms}={value}"}
        yield Row(control.source, line, line, cells | dict(zip(("weight", "obgnme"), rest, strict=False)))


def _prior(row: Row, parameters: Mapping[str, Row]) -> Prior:
    subject = f"the prior information {row.text('pilbl')}"
    left, _, right = (side.strip() for side in row.text("equation").lower().partition("="))
    terms: list[tuple[float, str, bool]] = []
    position = 0
    while position < len(left) or not terms:
        if not (term := _TERM.match(left, position)) or not right:
            raise row.error(f"{subject} is not an equation such as 1.0 * log(k1) - 2.0 * k2 = 0.5.")
        name, position = term["logged"] or term["name"], term.end()
        if name not in parameters or parameters[name].text("partrans") not in _ADJUSTABLE:
            raise row.error(f"{subject} names {name}, which is not an adjustable parameter. Remove it there.")
        if bool(term["logged"]) != (parameters[name].text("partrans") == "log"):
            raise row.error(
                f"{subject} must write log({name}) if, and only if, {name} has the transform log."
            )
        factor = as_float(with_exponent_letter(term["factor"]))
        terms.append((-factor if term["sign"] == "-" else factor, name, bool(term["logged"])))
    return Prior(
        row, terms, row.source.number(row.line, with_exponent_letter(right), f"the value of {subject}")
    )
