"""An analysis driver written for Dakota."""

import os
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from math import inf, sqrt
from pathlib import Path
from typing import Any

import numpy as np

from asyncdfo._base import checks
from asyncdfo.adapters import _settings
from asyncdfo.adapters._process.driver import Driver, Prepared
from asyncdfo.adapters._process.program import CommandLine, Program, several, split
from asyncdfo.adapters._process.user_files import Placed, by_name, home, listed_paths
from asyncdfo.adapters._reading import logs, numbers, placeholders
from asyncdfo.adapters._reading.found import Found, found, misfit, written
from asyncdfo.adapters._reading.numbers import Printed
from asyncdfo.adapters._settings import PathLike
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Call, Inputs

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
# A label such as 2nd_mode or 3d begins like a number.
_VALUE = re.compile(
    r"[+-]?[0-9.][0-9.,]*(?:[eEdDqQ]?[+-]?[0-9]+)?[,;]?|[+-]?(?i:nan|inf|infinity|1\.#\w+)(?:\(.*\))?|\*+"
)


class Dakota(Driver):
    """Calls `command params.in results.out`, as Dakota's fork interface does.

    The block's `inputs` give the order of the variables; a vector `x` becomes `x_1`, `x_2` and so on.

    Args:
        outputs: The responses in the order of the results file, such as `["mass", "stress <= 0"]`. The first
            is the cost unless it has a limit, and those with limits become constraints of the problem.
        cost: False if no response is the cost, so that each keeps its name.
        calibration_terms: How many of the first responses are residuals. The cost is their sum of squares.
        weights: One for each calibration term. It multiplies the square.
        descriptors: `{name: descriptor}`, for variables and outputs that the driver knows by another name.
        more_drivers: The analysis drivers after the first. Their results are added up, unless there is an
            `output_filter`.

    `aprepro`, `parameters_file`, `results_file`, `file_tag`, `verbatim`, `labeled`, `analysis_components`,
    `input_filter`, `output_filter`, `copy_files` and `link_files` are Dakota's keywords. The other
    arguments are those of `Command`.
    """

    def __init__(
        self,
        command: CommandLine,
        *,
        outputs: str | Sequence[str] = "cost",
        cost: bool = True,
        calibration_terms: int = 0,
        weights: Sequence[float] | None = None,
        descriptors: Mapping[str, str] | None = None,
        aprepro: bool = False,
        parameters_file: str = "params.in",
        results_file: str = "results.out",
        file_tag: bool = False,
        verbatim: bool = False,
        labeled: bool = False,
        analysis_components: Sequence[str] = (),
        more_drivers: Sequence[CommandLine] = (),
        input_filter: CommandLine | None = None,
        output_filter: CommandLine | None = None,
        copy_files: Sequence[PathLike] = (),
        link_files: Sequence[PathLike] = (),
        files: Sequence[PathLike] = (),
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
        folder: PathLike | None = None,
    ) -> None:
        names = self._name_outputs(outputs, _settings.flag("cost", cost), calibration_terms, weights)
        self._descriptors = _descriptors(descriptors)
        self._labels = [self._descriptors.get(name, name) for name in names]
        if len(set(self._labels)) < len(self._labels):
            raise _settings.wrong("descriptors", descriptors, "different for each output")
        flags = {"aprepro": aprepro, "file_tag": file_tag, "verbatim": verbatim, "labeled": labeled}
        self._flags = {name: _settings.flag(name, value) for name, value in flags.items()}
        self._parameters = _settings.local_name("parameters_file", parameters_file)
        self._results = _settings.local_name("results_file", results_file)
        drivers = [command, *several("more_drivers", more_drivers)]
        self._drivers = [each if isinstance(each, str) else shlex.join(split(each)) for each in drivers]
        self._components = _settings.texts("analysis_components", analysis_components)
        if len(self._components) % len(drivers) or not all(map(str.isprintable, self._components)):
            raise _settings.wrong("analysis_components", analysis_components, "equally many for each driver")
        self._filters = (input_filter is not None, output_filter is not None)
        folder = home(folder)
        at_top = _at_top(copy_files, link_files, folder)
        self._at_top = list(at_top)
        program = Program(
            command,
            files=files,
            env=env,
            folder=folder,
            local={name: name for name in (self._parameters, self._results)},
            before=[] if input_filter is None else [input_filter],
            after=drivers[1:] + ([] if output_filter is None else [output_filter]),
            placed=_lifted(files, folder) | at_top,
            reserved=("PARAMETERS", "RESULTS"),
        )
        super().__init__(program, timeout)

    def _name_outputs(self, outputs: object, has_cost: bool, terms: object, weights: object) -> list[str]:
        """Returns the names as they are stated."""
        responses = [_response(text) for text in _settings.texts("outputs", outputs)]
        labels = [label for label, _ in responses]
        if not responses or len(set(labels)) < len(responses):
            raise _settings.wrong(
                "outputs", outputs, 'a list of distinct names such as ["mass", "stress <= 0"]'
            )
        self.limits = {label: limit for label, limit in responses if limit}
        count = checks.whole(terms, "`calibration_terms`", least=0)
        if count > len(labels) or (count and "cost" in labels) or self.limits.keys() & labels[:count]:
            raise ProblemError(
                f"`calibration_terms` is {count}, so `outputs` must begin with {count} names without limits, "
                "and none may be 'cost'."
            )
        if weights is not None and not count:
            raise ProblemError("`weights` are those of calibration terms. Set `calibration_terms`.")
        spread = checks.spread(1.0 if weights is None else weights, count, "`weights`").tolist()
        self._weights = [checks.nonnegative(each, "Each of `weights`") for each in spread] * has_cost
        first_is_cost = has_cost and not count and "cost" not in labels and not responses[0][1]
        self._names = ["cost" if first_is_cost else labels[0], *labels[1:]]
        self.output_names = (*self._names, *["cost"] * bool(self._weights))
        return labels

    @property
    def observed(self) -> dict[str, dict[str, list[Any]]]:
        count, weights = len(self._weights), [sqrt(each) for each in self._weights]
        entry: dict[str, list[Any]] = {
            "names": self._names[:count],
            "value": [0.0] * count,
            "weight": weights,
        }
        return {"terms": entry} if count else {}

    def _signature(self) -> dict[str, Any]:
        return {
            "outputs": self._labels,
            **self._flags,
            "arguments": [self._parameters, self._results],
            "weights": self._weights,
            "costless": "cost" not in self.output_names and self._names[0] not in self.limits,
            "descriptors": self._descriptors,
            "components": self._components,
            "output_filter": self._filters[1],
            "work_files": self._at_top,
        }

    def _prepare(self, call: Call) -> Prepared:
        inputs = placeholders.rounded(self._program.fields, call)
        tag = f".{call.number}" * self._flags["file_tag"]
        whole = (self._parameters + tag, self._results + tag)
        # Each of several drivers has a numbered results file, and with components a parameters file too.
        count, share = len(self._drivers), len(self._components) // len(self._drivers)
        marks = [f".{number}" * (count > 1) for number in range(1, count + 1)]
        pairs = [(whole[0] + mark * bool(share), whole[1] + mark) for mark in marks]
        files = {
            name: self._parameters_text(
                call, inputs, self._drivers[at], self._components[at * share :][:share]
            )
            for at, (name, _) in enumerate(pairs)
        }
        commands = [
            self._program.command(index, {**inputs, "PARAMETERS": pair[0], "RESULTS": pair[1]})
            + ([] if self._flags["verbatim"] else list(pair))
            for index, pair in enumerate([whole] * self._filters[0] + pairs + [whole] * self._filters[1])
        ]
        path = self._program.env.get("PATH", os.environ.get("PATH", os.defpath))
        env = {
            "DAKOTA_PARAMETERS_FILE": whole[0],
            "DAKOTA_RESULTS_FILE": whole[1],
            "PATH": os.pathsep.join([os.curdir, str(self._program.folder), path]),
        }
        results = [name for _, name in pairs] + [whole[1]] * self._filters[1]
        return Prepared(inputs, files, commands, results, env)

    def _parameters_text(self, call: Call, inputs: Inputs, driver: str, components: Sequence[str]) -> str:
        variables = list(self._variables(call, inputs))
        continuous = [(place, label) for place, (_, label, real) in enumerate(variables, 1) if real]
        rows: list[tuple[object, str]] = [
            (len(variables), self._tag("variables")),
            *((word, label) for word, label, _ in variables),
            (len(self._labels), self._tag("functions")),
            *((1, f"ASV_{index}:{label}") for index, label in enumerate(self._labels, 1)),
            (len(continuous), self._tag("derivative_variables")),
            *((place, f"DVV_{index}:{label}") for index, (place, label) in enumerate(continuous, 1)),
            (len(components), self._tag("analysis_components")),
            *((self._quoted(text), f"AC_{index}:{driver}") for index, text in enumerate(components, 1)),
            (call.number, self._tag("eval_id")),
            (0, self._tag("metadata")),
        ]
        layout = " " * 20 + ("{{ {1:<15} = {0:>22} }}\n" if self._flags["aprepro"] else " {0:>22} {1}\n")
        return "".join(layout.format(*row) for row in rows)

    def _variables(self, call: Call, inputs: Inputs) -> Iterator[tuple[str, str, bool]]:
        """Each entry as it is written, its descriptor, and whether it is a real that is optimized."""
        fields = [
            placeholders.Field(name, None, ".15e" * (np.asarray(value).dtype.kind == "f"), "Dakota's format")
            for name, value in inputs.items()
        ]
        plain = r'[^"\n\r]*' if self._flags["aprepro"] else r"[^\n\r]+"
        placeholders.require_plain(fields, inputs, plain, "a parameters file", "Reword it.")
        # Sixteen digits could cross a bound by a hair, yet the change is too small to tell the solver of.
        exact = placeholders.rounded(fields, Call(call.block, call.number, inputs, bounds=call.bounds))
        for field in fields:
            value = inputs[field.name]
            for entry, word in enumerate(
                [self._quoted(value)] if isinstance(value, str) else field.words(exact), 1
            ):
                label = self._descriptors.get(field.name, field.name) + f"_{entry}" * bool(np.ndim(value))
                yield word, label, bool(field.format) and field.name in call.inputs

    def _quoted(self, text: str) -> str:
        return f'"{text}"' if self._flags["aprepro"] else text

    def _tag(self, count: str) -> str:
        return _APREPRO_TAGS[count] if self._flags["aprepro"] else count

    def _succeeded(self, code: int) -> bool:
        return 0 <= code < 255

    def _read(self, folder: Path, call: Call, prepared: Prepared) -> dict[str, Found]:
        names = prepared.results[-1:] if self._filters[1] else prepared.results
        columns = zip(*(self._values(written(folder, name)) for name in names), strict=True)
        totals = [Printed(sum(n.value for n in each), max(n.unit for n in each)) for each in columns]
        outputs = {
            name: found([total], f"{total.value!r} {label}")
            for name, label, total in zip(self._names, self._labels, totals, strict=True)
        }
        if self._weights:
            terms = zip(self._names, self._weights, strict=False)
            outputs["cost"] = misfit((outputs[name], 0.0, sqrt(weight)) for name, weight in terms)
        return outputs

    def _values(self, path: Path) -> list[Printed]:
        text = logs.whole(path)
        if text.lstrip()[:4].lower() == "fail":
            first = logs.excerpt(text.lstrip().split("\n")[0])
            raise CallFailed(f'the driver reported a failure in {path.name}: "{first}"')
        # Gradients and Hessians follow the values, in brackets. Any word that is no number is a label.
        words = re.split(r"(?<!\S)\[", text, maxsplit=1)[0].split()
        if self._flags["labeled"] and words[1::2] != self._labels:
            raise CallFailed(f"{path.name} does not label its values {checks.listed(self._labels)}, in order")
        labels = set(self._labels)
        values = [word for word in words if word not in labels and _VALUE.fullmatch(word)]
        if len(values) != len(labels):
            raise CallFailed(f"{path.name} has {len(values)} values, but `outputs` declares {len(labels)}")
        return [numbers.parse_one(word) for word in values]

    def _expected(self) -> str:
        return f"the file {self._results} with a value for each of {checks.listed(self._labels)}"


def _descriptors(stated: object) -> dict[str, str]:
    descriptors = _settings.table("descriptors", stated, '{ slenderness = "L/D" }')
    for name, label in descriptors.items():
        if not (isinstance(label, str) and label.isprintable() and label.split() == [label]):
            raise _settings.wrong(f"descriptors.{name}", label, "one word")
    return descriptors


def _at_top(copy_files: object, link_files: object, folder: Path) -> dict[str, Placed]:
    """Dakota puts each file or folder at the top of the work folder, wherever it comes from."""
    placed = [
        (path.name, Placed(path, linked=key == "link_files"))
        for key, listed in (("copy_files", copy_files), ("link_files", link_files))
        for path in listed_paths(key, listed, folder, hidden=True)
    ]
    return by_name("copy_files` or `link_files", placed)


def _lifted(files: object, folder: Path) -> dict[str, Placed]:
    """What `files` lists as templatedir/* lies at the top too, unless a name there means another file."""
    patterns = [name for name in _settings.texts("files", files) if "*" in os.path.basename(name)]
    paths = list(listed_paths("files", patterns, folder))
    counts = Counter(path.name for path in paths)
    return {p.name: Placed(p) for p in paths if counts[p.name] == 1 and not os.path.lexists(folder / p.name)}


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
