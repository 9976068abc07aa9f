"""NOMAD's own package, in a process of its own, since nothing else stops it once it has arrived."""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np


def run_nomad(
    function: Callable[[Any], Sequence[float]],
    start: Any,
    lower: Any,
    upper: Any,
    whole: Any,
    budget: int,
    arrived: Callable[[Sequence[float]], bool],
) -> list[Sequence[float]]:
    """The values of each call. `function` gives the objective, then what must not be above 0."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def black_box(point: Any) -> int:
        values = [
            float(each) for each in function(np.array([point.get_coord(k) for k in range(point.size())]))
        ]
        sender.send(values)
        if arrived(values):
            os._exit(0)
        point.setBBO(" ".join(map(repr, values)).encode())
        return 1

    def solve() -> None:
        import PyNomad

        settings = [
            "BB_OUTPUT_TYPE OBJ" + " PB" * (len(function(start)) - 1),
            f"BB_INPUT_TYPE ({' '.join('I' if each else 'R' for each in whole)})",
            *(f"MAX_BB_EVAL {budget}", "DISPLAY_DEGREE 0"),
        ]
        PyNomad.optimize(
            black_box, *(np.asarray(each, float).tolist() for each in (start, lower, upper)), settings
        )

    process, calls = context.Process(target=solve, daemon=True), []
    process.start()
    sender.close()
    with receiver, suppress(EOFError):
        while True:
            calls.append(receiver.recv())
    process.join()
    return calls
