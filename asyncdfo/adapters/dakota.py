"""An analysis driver written for Dakota."""

import re
from collections.abc import Mapping, Sequence
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from asyncdfo.adapters import _settings
from asyncdfo.adapters._process.driver import Driver, Prepared
from asyncdfo.adapters._process.program import CommandLine, Program, home
from asyncdfo.adapters._reading import logs, numbers, placeholders
from asyncdfo.adapters._reading.outputs import Found, found, written
from asyncdfo.adapters._settings import PathLike
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Call

_BOUND = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_RESPONSE = re.compile(
    rf"(?:(?P<lower>{_BOUND})\s*<=\s*)?(?P<name>[^\s<>=]+)(?:\s*(?P<relation><=|>=|==?)\s*(?P<bound>{_BOUND}))?"
)
_APREPRO_TAGS = {
    "variables": "DAKOTA_VARS",
    "functions": "DAKOTA_FNS",
    "derivative_variables": "DAKOTA_DER_VARS",
    "analysis_components": "DAKOTA_AN_COMPS",
    "eval_id": "DAKOTA_EVAL_ID",
    "metadata": "DAKOTA_METADATA",
}


class Dakota(Driver):
    """Calls `command params.in results.out`, as Dakota's fork interface does.

    The block's `inputs` give the order of the variables; a vector `x` becomes `x_1`, `x_2` and so on.
    `outputs` lists the responses in the order of the results file, such as `["mass", "stress <= 0"]`. The
    first is the cost unless it has a limit, and those with limits become constraints of the problem.
    `aprepro` chooses that style of parameters file. The other arguments are those of `Command`.
    """

    def __init__(
        self,
        command: CommandLine,
        *,
        outputs: str | Sequence[str] = "cost",
        aprepro: bool = False,
        parameters_file: str = "params.in",
        results_file: str = "results.out",
        files: Sequence[PathLike] = (),
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
        folder: PathLike | None = None,
    ) -> None:
        responses = [_response(text) for text in _settings.texts("outputs", outputs)]
        self._labels = [label for label, _ in responses]
        if not responses or len(set(self._labels)) < len(responses):
            raise _settings.wrong(
                "outputs", outputs, 'a list of distinct names such as ["mass", "stress <= 0"]'
            )
        self.limits = {label: limit for label, limit in responses if limit}
        first = self._labels[0] if "cost" in self._labels or responses[0][1] else "cost"
        self.output_names = (first, *self._labels[1:])
        self._aprepro = _settings.flag("aprepro", aprepro)
        self._parameters = _settings.local_name("parameters_file", parameters_file)
        self._results = [_settings.local_name("results_file", results_file)]
        self._last_arguments = [self._parameters, *self._results]
        local = {name: name for name in self._last_arguments}
        super().__init__(Program(command, files=files, env=env, folder=home(folder), local=local), timeout)

    def _signature(self) -> dict[str, Any]:
        return {"outputs": self._labels, "aprepro": self._aprepro, "arguments": list(self._last_arguments)}

    def _prepare(self, call: Call) -> Prepared:
        inputs = placeholders.rounded(self._program.fields, call)
        fields = [
            placeholders.Field(name, None, ".15e" * (np.asarray(value).dtype.kind == "f"), "Dakota's format")
            for name, value in inputs.items()
        ]
        plain = r'[^"\n\r]*' if self._aprepro else r"[^\n\r]+"
        placeholders.require_plain(fields, inputs, plain, "a parameters file", "Reword it.")
        # Sixteen digits could cross a bound by a hair, yet the change is too small to tell the solver of.
        exact = placeholders.rounded(fields, Call(call.block, call.number, inputs, bounds=call.bounds))
        words = {field.name: field.words(exact) for field in fields}
        words |= {name: [self._quoted(text)] for name, text in inputs.items() if isinstance(text, str)}
        variables = [
            (word, f"{name}_{entry}" if np.ndim(inputs[name]) else name)
            for name in inputs
            for entry, word in enumerate(words[name], 1)
        ]
        rows: list[tuple[object, str]] = [
            (len(variables), self._tag("variables")),
            *variables,
            (len(self._labels), self._tag("functions")),
            *((1, f"ASV_{index}:{label}") for index, label in enumerate(self._labels, 1)),
            (len(variables), self._tag("derivative_variables")),
            *((index, f"DVV_{index}:{label}") for index, (_, label) in enumerate(variables, 1)),
            (0, self._tag("analysis_components")),
            (call.number, self._tag("eval_id")),
            (0, self._tag("metadata")),
        ]
        layout = " " * 20 + ("{{ {1:<15} = {0:>22} }}\n" if self._aprepro else " {0:>22} {1}\n")
        return Prepared(inputs, {self._parameters: "".join(layout.format(*row) for row in rows)})

    def _quoted(self, text: str) -> str:
        return f'"{text}"' if self._aprepro else text

    def _tag(self, count: str) -> str:
        return _APREPRO_TAGS[count] if self._aprepro else count

    def _succeeded(self, code: int) -> bool:
        return 0 <= code < 255

    def _read(self, folder: Path) -> dict[str, Found]:
        name = self._results[0]
        text = logs.whole(written(folder, name))
        if text.lstrip()[:4].lower() == "fail":
            raise CallFailed(
                f'the driver reported a failure in {name}: "{logs.excerpt(text.split(chr(10))[0])}"'
            )
        # Gradients and Hessians follow the values, in brackets. Any word that is no number is a label.
        words = re.split(r"(?<!\S)\[", text, maxsplit=1)[0].split()
        values = [word for word in words if word not in self._labels and _is_value(word)]
        if len(values) != len(self._labels):
            raise CallFailed(f"{name} has {len(values)} values, but `outputs` declares {len(self._labels)}")
        pairs = zip(self.output_names, values, strict=True)
        return {output: found([numbers.parse_one(word)], word) for output, word in pairs}

    def _expected(self) -> str:
        return f"the file {self._results[0]} with a value for each of {', '.join(self._labels)}"


def _is_value(word: str) -> bool:
    return any(word.startswith(token) for token in numbers.tokens(word)[:1])


def _response(text: str) -> tuple[str, tuple[float, float] | None]:
    match = _RESPONSE.fullmatch(text.strip())
    if not match or (match["lower"] and match["relation"] not in (None, "<=")):
        raise ProblemError(
            f"`outputs` has {text!r}. Write a name, alone or with a limit: 'c == 1', '0 <= c <= 2'."
        )
    lower = float(match["lower"] or (match["bound"] if match["relation"] in (">=", "==", "=") else -inf))
    upper = float(match["bound"] if match["relation"] in ("<=", "==", "=") else inf)
    if lower > upper:
        raise ProblemError(f"`outputs` has {text!r}, whose lower limit is above the upper. Swap them.")
    return match["name"], None if (lower, upper) == (-inf, inf) else (lower, upper)
