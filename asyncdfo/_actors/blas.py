"""One BLAS thread for the solver's steps, and the user's own setting between them.

The solver's matrices are small, so more threads only spin. They can also change the rounding, and a run must
take the same steps on any number of cores.

OpenBLAS has one setting for the whole process, so a plain function that runs in a thread beside another
block's step shares that step's one thread. To prevent it, steps would have to wait for all calls, and the
blocks would no longer overlap. Code on the loop and in other processes never sees the change.
"""

import threading
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _OneThread:
    """The setting is the whole process's, so runs in several threads share this object."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0
        self._threaded: list[Any] = []
        self._lowered: list[tuple[Any, int]] = []

    def survey(self) -> None:
        """Before a run, find the libraries that have more than one thread. The others then cost nothing."""
        with self._lock:
            if not self._depth:
                self._threaded = [library for library in _libraries() if (library.num_threads or 1) > 1]

    def __enter__(self) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1:
                for library in self._threaded:
                    self._lowered.append((library, library.get_num_threads()))
                    library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            while self._lowered and not self._depth:
                library, threads = self._lowered.pop()
                library.set_num_threads(threads)


one_thread = _OneThread()
