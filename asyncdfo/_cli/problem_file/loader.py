"""A problem file as a Problem and its options."""

import ast
import dataclasses
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._cli.problem_file.blocks import BLOCK_KEYS, read_block
from asyncdfo._cli.problem_file.document import Document, PlacedError
from asyncdfo._cli.problem_file.functions import Functions
from asyncdfo._cli.problem_file.scan import Place
from asyncdfo._statement.compile import Compiled, compile_problem
from asyncdfo._statement.formulas.lowered import OBJECTIVE
from asyncdfo.errors import ProblemError
from asyncdfo.options import Options, build_options
from asyncdfo.problem import Problem, Variable
from asyncdfo.regularizers import L1, Box, NonNegative, Prox, Regularizer, Ridge

SECTIONS = (
    "variables",
    "blocks",
    "objective",
    "constraints",
    "regularizers",
    "pools",
    "options",
    "predictions",
)
VARIABLE_KEYS = (
    "start",
    "lower",
    "upper",
    "scale",
    "log",
    "size",
    "integer",
    "step",
    "values",
    "choices",
    "prior",
)
REGULARIZER_KEYS = ("l1", "ridge", "lower", "upper", "nonnegative", "value", "prox")
OPTION_KEYS = tuple(field.name for field in dataclasses.fields(Options))
MAX_SIZE = 1_000_000
MAX_TOTAL_SIZE = 2 * MAX_SIZE
SENSES = ("minimize", "maximize")

# What other tools call a variable's keys, which no spelling distance would find.
_OTHER_NAMES = {
    **dict.fromkeys(("min", "lb"), "'lower'"),
    **dict.fromkeys(("max", "ub"), "'upper'"),
    **dict.fromkeys(("bounds", "range"), "'lower' and 'upper'"),
    **dict.fromkeys(("x0", "initial", "init", "value", "guess"), "'start'"),
    **dict.fromkeys(("logarithmic", "logscale", "log_scale", "transform"), "log = true"),
    **dict.fromkeys(
        ("int", "integral", "integrality", "type"), "integer = true, 'step', 'values' or 'choices'"
    ),
    **dict.fromkeys(("discrete", "levels", "set"), "'values' for numbers, or 'choices' for texts"),
    **dict.fromkeys(("categories", "categorical", "options", "enum"), "'choices'"),
    **dict.fromkeys(("granularity", "increment"), "'step'"),
}

# The same checks serve Python and the file. Their messages open with what they are about.
_SUBJECT = re.compile(
    r"\b(variable|block|constraint|regularizer|pool|prediction)s? (?:of |on )?"
    r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")""",
    re.IGNORECASE,
)


def _refuse_other_kinds(path: Path) -> None:
    if os.path.isdir(path):
        inside = [str(each) for each in sorted(path.glob("*.toml")) if each.name != "pyproject.toml"]
        advice = suggest("", inside) if inside else "`asyncdfo resume` continues the run in a folder."
        raise ProblemError(f"{path} is a folder, not a problem file. {advice}")
    if path.suffix == ".py":
        raise ProblemError(
            f"{path} is a Python file, not a problem file. `asyncdfo init` writes one to start from, in "
            f'which a block can call it: function = "{path.name}:NAME".'
        )


class ProblemFile:
    """Reading it imports the functions that it names, and calls none."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        _refuse_other_kinds(path)
        self._document = Document(path)
        self._functions = Functions(self.path.parent)
        tables = self._sections()
        self.options = tables["options"]
        for key in filter((*BLOCK_KEYS, "timeout").__contains__, self.options):
            raise self._document.error(
                ("options", key), f"{key!r} is a setting of each block. Move it there."
            )
        with self._document.at(("options",)):
            build_options(self.options)
        self._sense, objective = self._objective(tables["objective"])
        self._total_size = 0
        self.problem = Problem(
            {name: self._variable(name, value) for name, value in tables["variables"].items()},
            {
                name: read_block(self._document, name, value, self.path.parent, self._functions)
                for name, value in tables["blocks"].items()
            },
            tables["constraints"],
            objective=objective,
            regularizers={
                key: self._regularizers(key, value) for key, value in tables["regularizers"].items()
            },
            pools=tables["pools"],
            predictions=tables["predictions"],
        )

    def compile(self, **overrides: Any) -> Compiled:
        with self.placing_errors():
            return compile_problem(self.problem, build_options(self.options | overrides))

    @contextmanager
    def placing_errors(self) -> Iterator[None]:
        """Add the file and the line to what the solver finds wrong with the problem."""
        try:
            yield
        except PlacedError:
            raise
        except ProblemError as error:
            raise self._document.error(self._place_of(str(error)), str(error)) from None

    def _place_of(self, message: str) -> Place:
        if message.startswith(OBJECTIVE):
            return "objective", self._sense
        for noun, quoted in _SUBJECT.findall(message.partition("\n")[0]):
            section = f"{noun.lower()}s"
            try:
                name = ast.literal_eval(quoted)
            except (SyntaxError, ValueError):
                continue
            for candidate in (name, name.partition("[")[0], name.rpartition(".")[0]):
                if candidate in self._document.data.get(section, ()):
                    return self._document.narrow((section, candidate), message)
        return ()

    def _sections(self) -> dict[str, dict[str, Any]]:
        document = self._document
        for key in SENSES:
            if isinstance(document.data.get(key), str):
                raise document.error((key,), f"{key!r} belongs under the heading [objective].")
        if isinstance(document.data.get("objective"), str):
            message = 'Write the heading [objective], and below it minimize = "..." or maximize = "...".'
            raise document.error(("objective",), message)
        for key in document.data.keys() & OPTION_KEYS:
            raise document.error((key,), f"{key!r} belongs under the heading [options].")
        document.check_keys((), document.data, SECTIONS, "The problem file")
        for section in SECTIONS[:2]:
            if not document.data.get(section):
                message = f"There is nothing under [{section}]. `asyncdfo init` writes a file to start from."
                raise document.error((section,), message)
        for section, value in document.data.items():
            if not isinstance(value, dict):
                heading = "[blocks.north]" if section == "blocks" else f"[{section}]"
                raise document.error((section,), f"Write this as a heading in single brackets: {heading}.")
        return {section: document.data.get(section, {}) for section in SECTIONS}

    def _objective(self, table: dict[str, Any]) -> tuple[str, str | None]:
        """Its sense and its formula. The sense goes into the options too."""
        document = self._document
        if "objective" not in document.data:
            return SENSES[0], None
        document.check_keys(("objective",), table, SENSES, OBJECTIVE)
        if len(table) != 1:
            message = f'{OBJECTIVE} needs one formula: either minimize = "..." or maximize = "...".'
            raise document.error(("objective",), message)
        ((sense, formula),) = table.items()
        if self.options.get("maximize", sense == "maximize") != (sense == "maximize"):
            message = f"This contradicts {sense!r} under [objective]. Remove it."
            raise document.error(("options", "maximize"), message)
        if sense == "maximize":
            self.options = self.options | {"maximize": True}
        return sense, formula

    def _variable(self, name: str, value: object) -> Variable:
        place, subject = ("variables", name), f"Variable {name!r}"
        table: dict[str, Any] = dict(value) if isinstance(value, dict) else {"start": value}
        for key in filter(_OTHER_NAMES.__contains__, table):
            raise self._document.error(
                (*place, key), f"{subject} has no key {key!r}. Use {_OTHER_NAMES[key]}."
            )
        self._document.check_keys(place, table, VARIABLE_KEYS, subject)
        if "lower" in table and table["lower"] == table.get("upper"):
            table.setdefault("start", table["lower"])
        with self._document.at(place, subject):
            if "start" not in table:
                raise ProblemError(" has no start. Give it your best guess, as in { start = 1.5 }.")
            if "size" in table and "choices" in table:
                raise ProblemError(": a choice is one text, so remove 'size' and state a variable for each.")
            if "size" in table:
                size = checks.whole(table.pop("size"), ": 'size'", least=1)
                if size > MAX_SIZE:
                    raise ProblemError(f": 'size' may be at most {MAX_SIZE:,}.")
                self._total_size += size
                if self._total_size > MAX_TOTAL_SIZE:
                    raise ProblemError(
                        f": with this 'size' the variables have {self._total_size:,} entries in all, and "
                        f"the limit is {MAX_TOTAL_SIZE:,}. Use fewer."
                    )
                table["start"] = checks.spread(table["start"], size, ": the start")
        return Variable(**table)

    def _regularizers(self, names: str, value: object) -> list[Regularizer]:
        place, subject = ("regularizers", names), f"The regularizer of {names!r}"
        table = self._document.table(place, value, "{ l1 = 0.1 }")
        self._document.check_keys(place, table, REGULARIZER_KEYS, subject)
        terms: list[Regularizer] = [
            kind(table[key]) for key, kind in (("l1", L1), ("ridge", Ridge)) if key in table
        ]
        if bounds := {key: table[key] for key in ("lower", "upper") if key in table}:
            terms.append(Box(**bounds))
        with self._document.at(place, f"{subject}: "):
            if checks.flag(table.get("nonnegative", False), "'nonnegative'"):
                terms.append(NonNegative())
            if ("value" in table) != ("prox" in table):
                raise ProblemError("a term of your own needs both 'value' and 'prox'.")
            if "prox" in table:
                terms.append(Prox(self._functions.find(table["value"]), self._functions.find(table["prox"])))
        return terms
