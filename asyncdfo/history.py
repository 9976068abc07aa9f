"""The record of a run: every iterate and every call, packed into arrays."""

import math
import os
import struct
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Array, Indices, Mask, Value, Values
from asyncdfo._events import CallFinished, Iterate, Notice, RoundStarted, RunStarted
from asyncdfo._views import view

__all__ = ["History"]

_RESIDUALS = ("blocks", "consensus", "coupling", "slack")
_TOLERANCES = (*_RESIDUALS, "radius")
_ITERATE = np.dtype(
    [("kind", "U5"), ("outer", "i8"), ("inner", "i8"), ("time", "f8"), ("calls", "i8"), ("total_calls", "i8")]
    + [("objective", "f8"), ("lagrangian", "f8")]
    + [(f"{name}_residual", "f8") for name in _RESIDUALS]
    + [(f"{name}_tolerance", "f8") for name in _TOLERANCES]
    + [("best_objective", "f8")]
)
_CALL = np.dtype(
    [(name, "=u4") for name in ("shape", "number", "attempt", "round")]
    + [("started", "=f8"), ("finished", "=f8")]
)
_PACKED_CALL = struct.Struct("=IIIIdd")
# A diagnosis can run to kilobytes, and a long run can fail many thousand times.
_FULL_ERRORS = 10


class _Shape(NamedTuple):
    """What the numbers of a call stand for. A block has one for failures, and one for each size of output."""

    block: str
    inputs: Mapping[str, tuple[int, ...]]
    outputs: Mapping[str, tuple[int, ...]] | None
    size: int
    discrete: Mapping[str, str | None]
    """The inputs that are not floats: each text, and None for ints."""


class History:
    """What happened in a run. It is `Result.history`; one of your own fills up when passed as `on_event`."""

    def __init__(self) -> None:
        self.blocks: tuple[str, ...] = ()
        self.labels: tuple[str, ...] = ()
        """A name for each column of `x`, such as "T" or "flow[2]"."""
        self.lower: Array = np.empty(0)
        self.upper: Array = np.empty(0)
        self.log: Mask = np.empty(0, dtype=bool)
        """Which columns were searched by ratios."""
        self.maximize = False
        self.notices: list[str] = []
        self._iterates: list[tuple[Any, ...]] = []
        self._points: list[Array] = []
        self._round = 0
        self._calls = bytearray()
        self._numbers = array("d")
        self._shapes: list[_Shape] = []
        self._shape_of: dict[tuple[Any, ...], int] = {}
        self._errors: dict[int, str] = {}
        self._job_seconds: dict[int, float] = {}
        self._spare: set[int] = set()
        self._causes: dict[str, str] = {}
        self._failures: Counter[str] = Counter()

    def __call__(self, event: object) -> None:
        """Record one of `asyncdfo.events`."""
        if isinstance(event, CallFinished):
            self._add_call(event)
        elif isinstance(event, RoundStarted):
            self._round += 1
        elif isinstance(event, Iterate):
            self._add_iterate(event)
        elif isinstance(event, RunStarted):
            self.blocks, self.labels, self.maximize = event.blocks, event.labels, event.maximize
            self.lower, self.upper = event.lower, event.upper
            self.log = np.zeros(len(event.labels), dtype=bool) if event.log is None else event.log
        elif isinstance(event, Notice) and event.text not in self.notices:
            self.notices.append(event.text)

    def __repr__(self) -> str:
        return f"<History of {len(self._iterates)} iterates and {len(self._calls) // _CALL.itemsize} calls>"

    @property
    def iterates(self) -> dict[str, NDArray[Any]]:
        """Columns with an entry for each iterate. "calls" counts those of the busiest block."""
        rows = np.array(self._iterates, dtype=_ITERATE)
        return {name: rows[name] for name in _ITERATE.names or ()}

    @property
    def x(self) -> Array:
        """The variables, a row for each iterate. A choice is its place in its list."""
        return np.array(self._points) if self._points else np.empty((0, len(self.labels)))

    @property
    def timeline(self) -> dict[str, NDArray[Any]]:
        """Columns with an entry for each call. "block" is an index into `blocks`."""
        rows = self._call_rows()
        seconds = rows["finished"] - rows["started"]
        for index, ran in list(self._job_seconds.items()):
            seconds[index : index + 1] = ran
        failed = np.array([shape.outputs is None for shape in self._shapes], dtype=bool)
        return {
            "block": self._block_of(rows),
            "number": rows["number"].astype(np.intp),
            "round": rows["round"].astype(np.intp),
            "started": rows["started"],
            "finished": rows["finished"],
            "seconds": seconds,
            "failed": failed[rows["shape"]],
            "spare": np.isin(np.arange(len(rows)), list(self._spare)),
        }

    def calls(self, block: str | None = None, *, failed: bool | None = None) -> Iterator[CallFinished]:
        """The calls of one block, or of one after another; only failures or successes if `failed` is given.

        A block's first ten failures have their whole diagnosis, and later ones its first line.
        """
        if block is not None and block not in self.blocks:
            raise ValueError(f"There is no block {block!r}. {suggest(block, self.blocks)}")
        wanted = [
            block in (None, shape.block) and failed in (None, shape.outputs is None) for shape in self._shapes
        ]
        return self._unpack_calls(np.array(wanted, dtype=bool))

    def to_csv(self, path: str | os.PathLike[str], *, block: str | None = None) -> None:
        """Write the iterates as a CSV file, or else the calls of `block` with their inputs and outputs."""
        if block is None:
            view("write_iterates")(self, path)
        else:
            view("write_calls")(list(self.calls(block)), path)

    def _add_iterate(self, event: Iterate) -> None:
        calls = int(event.nfev.max(initial=0)), int(event.nfev.sum())
        residuals = [event.residuals.get(name, math.nan) for name in _RESIDUALS]
        tolerances = [event.tolerances.get(name, math.nan) for name in _TOLERANCES]
        place = event.kind, event.outer, event.inner, event.time
        self._iterates.append(
            (*place, *calls, event.fun, event.lagrangian, *residuals, *tolerances, event.best)
        )
        unmoved = self._points and np.array_equal(self._points[-1], event.x)
        self._points.append(self._points[-1] if unmoved else np.array(event.x, dtype=float))

    def _add_call(self, event: CallFinished) -> None:
        numbers, inputs, outputs = self._numbers, event.inputs, event.outputs or {}
        before, lengths = len(numbers), []
        discrete = {
            name: value if isinstance(value, str) else None
            for name, value in inputs.items()
            if not isinstance(value, float) and np.asarray(value).dtype.kind != "f"
        }
        for value in (*inputs.values(), *outputs.values()):
            if isinstance(value, float):
                numbers.append(value)
            elif isinstance(value, str):
                numbers.append(math.nan)
            else:
                numbers.frombytes(np.asarray(value, float).tobytes())
                lengths.append(len(numbers) - before)
        size = len(numbers) - before
        failed = event.outputs is None
        key = (event.block, *inputs, failed, *outputs, *lengths, *discrete.items())
        shape = self._shape_of.get(key)
        if shape is None:
            shape = self._shape_of[key] = len(self._shapes)
            self._shapes.append(
                _Shape(event.block, _shapes(inputs), None if failed else _shapes(outputs), size, discrete)
            )
        if failed:
            self._add_error(event.block, event.error or "")
        if event.spare:
            self._spare.add(len(self._calls) // _CALL.itemsize)
        if event.job_seconds is not None:
            self._job_seconds[len(self._calls) // _CALL.itemsize] = event.job_seconds
        self._calls += _PACKED_CALL.pack(
            shape, event.number, event.attempt, self._round, event.started, event.time
        )

    def _add_error(self, block: str, error: str) -> None:
        self._failures[block] += 1
        if self._failures[block] > _FULL_ERRORS:
            error = error.partition("\n")[0]
        self._errors[len(self._calls) // _CALL.itemsize] = self._causes.setdefault(error, error)

    def _call_rows(self) -> NDArray[Any]:
        # A copy, since a view would keep the buffer from growing while the run goes on.
        return np.frombuffer(self._calls[:], dtype=_CALL)

    def _block_of(self, rows: NDArray[Any]) -> Indices:
        place = {name: index for index, name in enumerate(self.blocks)}
        return np.array([place[shape.block] for shape in self._shapes], dtype=np.intp).take(rows["shape"])

    def _unpack_calls(self, wanted: Mask) -> Iterator[CallFinished]:
        rows = self._call_rows()
        ends = np.array([shape.size for shape in self._shapes], dtype=np.intp)[rows["shape"]].cumsum()
        chosen = np.flatnonzero(wanted[rows["shape"]])
        for index in chosen[self._block_of(rows[chosen]).argsort(kind="stable")].tolist():
            which, number, attempt, _, started, finished = rows[index].item()
            shape = self._shapes[which]
            numbers = iter(self._numbers[ends[index] - shape.size : ends[index]])
            inputs: dict[str, Any] = _unpack(numbers, shape.inputs)
            for name, text in shape.discrete.items():
                inputs[name] = _as_ints(inputs[name]) if text is None else text
            yield CallFinished(
                block=shape.block,
                number=number,
                inputs=inputs,
                outputs=None if shape.outputs is None else _unpack(numbers, shape.outputs),
                error=self._errors.get(index),
                attempt=attempt,
                started=started,
                time=finished,
                job_seconds=self._job_seconds.get(index),
                spare=index in self._spare,
            )


def _as_ints(value: Value) -> Any:
    return value.astype(np.int64) if isinstance(value, np.ndarray) else int(value)


def _shapes(values: Values) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(value) for name, value in values.items()}


def _unpack(numbers: Iterator[float], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Value]:
    return {
        name: np.fromiter(numbers, float, math.prod(shape)).reshape(shape) if shape else next(numbers)
        for name, shape in shapes.items()
    }
