"""The side of a run that lives on a worker: keeps its simulators between calls, and ends them with the run.

Nothing here knows the solver, so a worker does not wait for SciPy to load.
"""

import atexit
import os
import pickle
import shutil
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, wait
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from anyio.from_thread import BlockingPortal, start_blocking_portal

from asyncdfo._cluster.shipping import Parcel, Remains, gather_remains
from asyncdfo._local.calls import close, is_plain
from asyncdfo.errors import CallFailed
from asyncdfo.simulator import Call, Reading, Simulator

LEASE = 120.0
"""Seconds that an idle Dask worker keeps the simulators of a solver that has fallen silent."""
_POLL = 0.1


@dataclass(frozen=True)
class Run:
    key: str
    leash: Path
    """A file that lasts as long as the run. A worker that can see it shares the solver's machine."""
    leased: bool


@dataclass(frozen=True)
class Job:
    run: Run
    parcel: str
    """The digest of the simulator's parcel."""
    call: Call
    blobs: Mapping[str, bytes] = field(default_factory=dict)
    """Parcels and files, by digest."""
    takes_turns: bool = False
    """Whether its function has a model, which calls in other threads of the worker would share."""


@dataclass(frozen=True)
class Missing:
    """The worker cannot run the job without these blobs."""

    worker: str | None
    digests: tuple[str, ...]


@dataclass(frozen=True)
class Reply:
    outcome: Reading | str
    seconds: float
    remains: Remains | None = None


_hosts: dict[str, "_Host"] = {}
_dismissed: set[str] = set()
_lock = threading.Lock()
_turn = threading.Lock()


def perform(packed: bytes) -> Reply | Missing | None:
    """Run a job. None means that it was given up, because its run or this worker is ending."""
    job: Job = pickle.loads(packed)
    host = _host(job.run)
    return None if host is None else host.perform(job)


def install(run: Run, blobs: Mapping[str, bytes], simulators: Mapping[str, Simulator] | None = None) -> None:
    if (host := _host(run)) is not None:
        host.store(blobs)
        host.simulators.update(simulators or {})


def renew(key: str) -> None:
    if (host := _hosts.get(key)) is not None:
        host.last_heard = time.monotonic()


def dismiss(key: str, *, for_good: bool = True) -> None:
    with _lock:
        host = _hosts.pop(key, None)
        if for_good:
            _dismissed.add(key)
    if host is not None:
        host.close()


def _host(run: Run) -> "_Host | None":
    with _lock:
        if run.key in _dismissed:
            return None
        if run.key not in _hosts or _hosts[run.key].pid != os.getpid():
            _hosts[run.key] = _Host(run)
        return _hosts[run.key]


@atexit.register
def _dismiss_all() -> None:
    for key in [key for key, host in _hosts.items() if host.pid == os.getpid()]:
        dismiss(key)


class _Host:
    def __init__(self, run: Run) -> None:
        self.pid, self.last_heard = os.getpid(), time.monotonic()
        self.simulators: dict[str, Simulator] = {}
        self._run, self._at_home = run, run.leash.exists()
        self._borrowed: dict[str, Parcel] = {}
        self._parcels: dict[str, bytes] = {}
        self._retired: list[Simulator] = []
        self._busy: set[object] = set()
        self._lock = threading.RLock()
        self._closed = threading.Event()
        self._cleanup = ExitStack()
        threading.Thread(target=self._watch, name="asyncdfo-host", daemon=True).start()

    @cached_property
    def _root(self) -> Path:
        root = Path(tempfile.mkdtemp(prefix="asyncdfo-worker-"))
        self._cleanup.callback(shutil.rmtree, root, ignore_errors=True)
        return root

    @cached_property
    def _portal(self) -> BlockingPortal:
        return self._cleanup.enter_context(start_blocking_portal())

    def store(self, blobs: Mapping[str, bytes]) -> None:
        with self._lock:
            for digest, blob in blobs.items():
                if digest.startswith(Parcel.PREFIX):
                    self._parcels[digest] = blob
                elif not (self._root / digest).exists():
                    (self._root / digest).write_bytes(blob)

    def perform(self, job: Job) -> Reply | Missing | None:
        worker, abandoned = _dask_task()
        self._busy.add(ticket := object())
        try:
            with self._lock:
                if self._closed.is_set():
                    return None
                self.store(job.blobs)
                if missing := self._unpack(job.parcel):
                    return Missing(worker, missing)
                simulator, call = self.simulators[job.parcel], job.call
                if away := not (is_plain(simulator) or (self._at_home and job.parcel in self._borrowed)):
                    call = replace(call, workspace=self._root / f"calls-{os.urandom(6).hex()}")
                portal = None if is_plain(simulator) else self._portal
            with _turn if job.takes_turns else nullcontext():
                began = time.monotonic()
                outcome = None if self._closed.is_set() else self._call(simulator, call, portal, abandoned)
            if outcome is None:
                return None
            remains = (
                gather_remains(call.workspace, socket.gethostname()) if away and call.workspace else None
            )
            return Reply(outcome, time.monotonic() - began, remains)
        finally:
            self.last_heard = time.monotonic()
            self._busy.discard(ticket)

    def _call(
        self, simulator: Any, call: Call, portal: BlockingPortal | None, abandoned: Callable[[], bool]
    ) -> Reading | str | None:
        try:
            if portal is None:
                # In the executor's own thread, where the function finds whatever that was set up with.
                reading: Reading = simulator.run(call)
                return reading
            future = portal.start_task_soon(simulator.evaluate, call)
            try:
                while not (wait([future], _POLL).done or self._closed.is_set() or abandoned()):
                    pass
            finally:
                future.cancel()
            return future.result()  # type: ignore[no-any-return]
        except CancelledError:
            return None
        except CallFailed as failure:
            return None if self._closed.is_set() or abandoned() else str(failure)

    def _unpack(self, digest: str) -> tuple[str, ...]:
        """Make the simulator ready, or tell what is missing for that."""
        if digest in self._borrowed and not self._borrowed[digest].is_present():
            del self._borrowed[digest]
            self._retired.append(self.simulators.pop(digest))
        if digest in self.simulators:
            return ()
        if digest not in self._parcels:
            return (digest,)
        parcel: Parcel = pickle.loads(self._parcels[digest])
        # The user's own files are better than copies: whatever lies beside them is found too.
        if parcel.is_present() and (self._at_home or parcel.is_identical()):
            self.simulators[digest], self._borrowed[digest] = parcel.open(), parcel
        elif missing := parcel.missing_from(self._root):
            return missing
        else:
            self.simulators[digest] = parcel.open_copy(self._root)
        return ()

    def _watch(self) -> None:
        while not self._closed.wait(_POLL):
            if (self._at_home and not self._run.leash.exists()) or (
                self._run.leased and not self._busy and time.monotonic() - self.last_heard > LEASE
            ):
                dismiss(self._run.key, for_good=False)

    def close(self) -> None:
        self._closed.set()
        with self._lock, self._cleanup:
            simulators = [*self.simulators.values(), *self._retired]
            if "_portal" in vars(self):
                with suppress(Exception):
                    self._portal.call(close, simulators)


def _dask_task() -> tuple[str | None, Callable[[], bool]]:
    """The address of the Dask worker that runs this thread, and whether its task is no longer wanted.

    Dask cannot stop a thread. It only marks the task, when the solver dies or the worker is closing.
    """
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError, AttributeError):
            worker = distributed.get_worker()
            task = worker.state.tasks.get(worker.get_current_task())

            def abandoned() -> bool:
                return getattr(task, "state", "") == "cancelled" or worker.status.name in (
                    "closing",
                    "closed",
                )

            return worker.address, abandoned
    return None, lambda: False
