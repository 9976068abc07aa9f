"""A Functional Mock-up Unit, simulated by FMPy in a process of its own."""

import copy
import math
import os
import re
import shutil
import tempfile
import threading
import weakref
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from asyncdfo._base.spelling import suggest
from asyncdfo._base.text import path_advice
from asyncdfo._tables.series import AXIS
from asyncdfo.adapters import _settings
from asyncdfo.adapters._process.folders import no_room
from asyncdfo.adapters._process.threads import in_thread
from asyncdfo.adapters._process.user_files import Moved, beside, home
from asyncdfo.adapters._settings import PathLike
from asyncdfo.adapters.isolated import Isolated
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Call, Input, Reading

_extracting = threading.Lock()


class FMU:
    """Sets an FMU's parameters, simulates it, and reads its variables. Needs the extra `fmu`.

    Args:
        path: The .fmu file.
        outputs: `{output: the FMU's variable}`, or a list of its variables. By default, all its outputs. If
            no names are given and there is only one, it is the cost. A variable is read at the stop time,
            or with `{output: {"variable": ..., "at": "time"}}` at every step.
        variables: `{variable of the problem: the FMU's parameter or input}`. By default, those named alike.
        parameters: Constant start values, by the FMU's names.
        stop_time: In the model's time. By default, that of the FMU's default experiment.
        step_size: The communication step, by default that of the FMU's default experiment. For model
            exchange it is the output interval.
        timeout: Seconds after which the simulation is ended and the call fails.
        folder: Where a relative path is found from. By default, the current folder.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        outputs: Mapping[str, str | Mapping[str, str]] | Sequence[str] | None = None,
        variables: Mapping[str, str] | None = None,
        parameters: Mapping[str, float | bool | str] | None = None,
        stop_time: float | None = None,
        step_size: float | None = None,
        timeout: float | None = None,
        folder: PathLike | None = None,
    ) -> None:
        self._path = beside(home(folder), _settings.text("path", path))
        description = _describe(self._path)
        model = description.modelVariables
        settable = [v for v in model if v.start is not None and v.variability != "constant"]
        takers = [v.name for v in settable if v.type not in ("Binary", "Clock")]
        numeric = {v.name: v for v in model if v.type not in ("String", "Binary", "Clock")}
        over_time: tuple[str, ...] = ()
        if isinstance(outputs, Mapping):
            named = {name: _source(name, each) for name, each in outputs.items()}
            over_time = tuple(n for n, each in outputs.items() if isinstance(each, Mapping) and "at" in each)
        else:
            listed = [name for name, v in numeric.items() if v.causality == "output"]
            listed = listed if outputs is None else _settings.texts("outputs", outputs)
            is_cost = len(listed) == 1 and not (listed[0] in numeric and _size(numeric[listed[0]]) > 1)
            named = {"cost": listed[0]} if is_cost else {name: name for name in listed}
        if not named:
            raise ProblemError(
                f"{self._path.name} has no outputs. Name a variable: outputs = {{ cost = ... }}."
            )
        self._simulation = _Simulation(
            outputs=_settings.table("outputs", named, '{ cost = "energy" }'),
            variables=_settings.table("variables", variables, '{ gain = "pid.k" }'),
            parameters=_settings.table("parameters", parameters, "{ mass = 2.5 }"),
            stop_time=_settings.seconds("stop_time", stop_time),
            step_size=_settings.seconds("step_size", step_size),
            over_time=over_time,
        )
        read = [_entry(_settings.text("outputs", name), numeric)[0] for name in named.values()]
        self._require("outputs", read, list(numeric), "numeric variable")
        for name in over_time:
            if named[name] in numeric and _size(numeric[named[name]]) > 1:
                raise ProblemError(
                    f"`outputs` reads the array {named[name]!r} over time. Give each entry an output of its "
                    f"own, such as {named[name]}[1]."
                )
        self._require("variables", self._simulation.variables.values(), takers, "parameter or input")
        self._require("parameters", self._simulation.parameters, [v.name for v in settable], "parameter")
        self._takers = [name for name in takers if name not in self._simulation.parameters]
        self._types = {v.name: v.type for v in settable}
        start, stop = _span(description, self._simulation)
        if stop <= start:
            raise ProblemError(f"{self._path.name} starts at time {start:g}. Give it a later `stop_time`.")
        self._timeout = _settings.seconds("timeout", timeout)
        self._running: tuple[Isolated, weakref.finalize[..., Any]] | None = None

    def _require(self, key: str, names: Collection[object], known: Sequence[str], kind: str) -> None:
        for name in names:
            if name not in known:
                raise ProblemError(
                    f"`{key}` names {name!r}, but {self._path.name} has no such {kind}. "
                    + suggest(str(name), known)
                )

    def __repr__(self) -> str:
        return f"FMU({str(self._path)!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_running": None}

    @property
    def output_names(self) -> tuple[str, ...]:
        return (*self._simulation.outputs, *(name + AXIS for name in self._simulation.over_time))

    def select_inputs(self, variables: Collection[str]) -> tuple[str, ...]:
        """Those that are mapped, or else the FMU's parameters and inputs that are named like a variable."""
        if names := tuple(self._simulation.variables or [name for name in self._takers if name in variables]):
            return names
        raise ProblemError(
            f"No parameter or input of {self._path.name} is named like a variable. Map them with "
            f"variables = {{ name = ... }}. {suggest('', self._takers)}"
        )

    def sources(self) -> list[Path]:
        """The user's files that the answers depend on."""
        return [self._path]

    def signature(self) -> dict[str, Any]:
        """The settings that the answers depend on."""
        return {"fmu": self._path.name} | {
            key: value for key, value in vars(self._simulation).items() if value
        }

    def relocated(self, moved: Moved) -> Self:
        """The same simulator on a machine where the FMU lies at `moved(path)`."""
        other = copy.copy(self)
        other._path = moved(self._path)
        return other

    def _require_fitting(self, call: Call) -> None:
        """FMPy would cut 2.7 down to 2, and the solver would never know."""
        for name, value in call.given.items():
            target = self._simulation.variables.get(name, name)
            self._require("inputs", [target], list(self._types), "parameter or input")
            kind = self._types[target]
            if kind == "String" or isinstance(value, str):
                fits, remedy = kind == "String" and isinstance(value, str), "Map it to another."
            else:
                fits = kind.startswith(("Real", "Float")) or bool(np.all(np.mod(value, 1) == 0))
                remedy = "Make the variable an integer."
            if not fits:
                raise ProblemError(
                    f"Block {call.block!r}: {name} = {value!r} does not fit the {kind} {target!r}. {remedy}"
                )

    async def evaluate(self, call: Call) -> Reading:
        self._require_fitting(call)
        try:
            isolated, _ = self._running or await in_thread(self._extract)
        except OSError as error:
            raise no_room(call, error) from None
        return await isolated.evaluate(call)

    def _extract(self) -> tuple[Isolated, "weakref.finalize[..., Any]"]:
        import fmpy

        with _extracting:
            if self._running is None:
                folder = os.path.abspath(tempfile.mkdtemp(prefix="asyncdfo-fmu-"))
                remove = weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
                fmpy.extract(self._path, folder)
                self._running = Isolated(_Extracted(folder, self._simulation), timeout=self._timeout), remove
            return self._running

    async def aclose(self) -> None:
        """End the processes, and remove the extracted files."""
        running, self._running = self._running, None
        if running:
            await running[0].aclose()
            running[1]()


def _describe(path: Path) -> Any:
    try:
        import fmpy
    except ImportError:
        raise ProblemError("FMUs need FMPy, the extra `fmu`. Install it with: pip install fmpy") from None
    if not os.path.isfile(path):
        raise ProblemError(f"There is no FMU at {path}. {path_advice(str(path))}")
    try:
        return fmpy.read_model_description(path, validate=False)
    except Exception as error:
        raise ProblemError(f"{path} is not a readable FMU: {error}. Export it again.") from None


@dataclass(frozen=True)
class _Simulation:
    outputs: dict[str, str]
    variables: dict[str, str]
    parameters: dict[str, Any]
    stop_time: float | None
    step_size: float | None
    over_time: tuple[str, ...]
    """The outputs that are read at every step."""


def _source(name: str, stated: str | Mapping[str, str]) -> str:
    """The FMU's variable that an entry of `outputs` reads."""
    if not isinstance(stated, Mapping):
        return stated
    if name == "cost" and "at" in stated:
        raise ProblemError("The cost is one number. Give the output that is read over time another name.")
    if stated.keys() - {"variable", "at"} or stated.get("at", "time") != "time":
        raise _settings.wrong(f"outputs.{name}", stated, 'a name, or { variable = "tank.h", at = "time" }')
    return stated.get("variable", name)


def _size(variable: Any) -> int:
    return math.prod(variable.shape or ())


def _entry(name: str, variables: Mapping[str, Any]) -> tuple[str, tuple[int, ...] | None]:
    """The variable that a name reads, and which entry of it. FMI counts y[1] and y[1,2] from 1."""
    match = re.fullmatch(r"(.+)\[([0-9, ]{1,40})\]", name)
    if name in variables or not match or match[1] not in variables:
        return name, None
    index, shape = tuple(int(each) - 1 for each in re.findall(r"[0-9]+", match[2])), variables[match[1]].shape
    if len(index) != len(shape or ()) or not all(0 <= i < n for i, n in zip(index, shape or (), strict=True)):
        raise ProblemError(
            f"`outputs` names {name!r}, but {match[1]!r} has the shape {tuple(shape or ())}. "
            "In an FMU's names, entries are counted from 1."
        )
    return match[1], index


def _span(description: Any, simulation: _Simulation) -> tuple[float, float]:
    """The start and stop times, as FMPy chooses them."""
    start = float(getattr(description.defaultExperiment, "startTime", None) or 0.0)
    stop = getattr(description.defaultExperiment, "stopTime", None)
    return start, simulation.stop_time or (start + 1.0 if stop is None else float(stop))


def _step(description: Any, simulation: _Simulation) -> float | None:
    """Left to itself, FMPy doubles the default experiment's step until there are at most 1,000 steps."""
    default = description.coSimulation and getattr(description.defaultExperiment, "stepSize", None)
    return simulation.step_size or float(default or 0.0) or None


@dataclass
class _Extracted:
    """The function that the other process calls."""

    folder: str
    simulation: _Simulation

    @cached_property
    def _description(self) -> Any:
        import fmpy

        return fmpy.read_model_description(self.folder, validate=False)

    def __call__(self, /, **inputs: Input) -> dict[str, Any]:
        import fmpy

        simulation, description = self.simulation, self._description
        starts = {simulation.variables.get(name, name): np.asarray(v).tolist() for name, v in inputs.items()}
        variables = {v.name: v for v in description.modelVariables}
        entries = {name: _entry(source, variables) for name, source in simulation.outputs.items()}
        start, stop = _span(description, simulation)
        steps = [start]

        def note_step(time: float, recorder: object) -> bool:
            steps.append(time)
            return True

        result = fmpy.simulate_fmu(
            self.folder,
            model_description=description,
            validate=False,
            start_values=simulation.parameters | starts,
            stop_time=stop,
            output_interval=_step(description, simulation),
            output=list({variable for variable, _ in entries.values()}),
            step_finished=note_step,
        )
        # FMPy returns what it has when a model gives up, and those values would pass for final ones.
        reached = result["time"][-1] if len(result) else start
        kind = description.coSimulation
        has_fixed_step = kind is not None and not kind.canHandleVariableCommunicationStepSize
        took_every_step = len(result) == len(steps) > 1 and reached + (steps[1] - start) > stop + _slack(
            start, stop
        )
        if reached < stop - _slack(start, stop) and not (has_fixed_step and took_every_step):
            raise CallFailed(f"The FMU stopped at time {reached:g}, before the stop time {stop:g}.")
        outputs = {}
        for name, (variable, index) in entries.items():
            values = result[variable].astype(float)[:, *(index or ())]
            if name in simulation.over_time:
                outputs[name], outputs[name + AXIS] = values.ravel(), result["time"].astype(float)
            else:
                outputs[name] = values[-1].ravel() if values.ndim > 1 else values[-1]
        return outputs


def _slack(start: float, stop: float) -> float:
    """How far from the stop time a clock that adds up its steps may end."""
    return max(1e-6 * (stop - start), 1e-9 * abs(stop))
