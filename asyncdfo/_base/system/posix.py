"""Processes on POSIX systems: process groups, signals and pipes. `windows` is its twin.

Run as a script, this file is the guardian that ends the simulators of a solver that was killed. So it imports
nothing from the package.
"""

import errno
import fcntl
import os
import resource
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

assert sys.platform != "win32"

GRACE = 1.0
"""Seconds between TERM and KILL: time to hand a licence back, yet Ctrl-C takes under two seconds."""

_MARK = "ASYNCDFO_CALL"


def make_room_for_files(wanted: int) -> int:
    """How many more files may be open at once, up to `wanted`. The soft limit is raised if that helps."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    used = 0
    with suppress(OSError):
        used = len(os.listdir("/dev/fd"))
    if soft == resource.RLIM_INFINITY or soft >= used + wanted:
        return wanted
    raised = used + wanted if hard == resource.RLIM_INFINITY else min(used + wanted, hard)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
        soft = raised
    return soft - used


def sync_file(descriptor: int) -> None:
    """Wait until what was written to a file is on the disk."""
    # On macOS, fsync leaves the data in the drive's cache. Not every file system there offers more.
    if (full_sync := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
        with suppress(OSError):
            fcntl.fcntl(descriptor, full_sync)
            return
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot sync, which is no reason to refuse to run there.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise


def describe_exit(code: int) -> str:
    """How a process ended, as a predicate."""
    if code >= 0:
        return f"ended with exit code {code}"
    try:
        return f"was killed by {signal.Signals(-code).name} ({signal.strsignal(-code)}), exit code {code}"
    except ValueError:
        return f"was killed by signal {-code}"


def open_log(path: Path) -> IO[bytes]:
    """A file for another process to write to, always at its end, even after we have emptied it."""
    return open(path, "ab")


def unblocked_pipes(process: subprocess.Popen[bytes]) -> tuple[IO[bytes], IO[bytes]]:
    """A process's standard input and output, as files that never block, for an event loop to wait for."""
    assert process.stdin and process.stdout
    for pipe in (process.stdin, process.stdout):
        os.set_blocking(pipe.fileno(), False)
    return process.stdin, process.stdout


class Family:
    """A process in a session of its own, and all that it starts."""

    def __init__(self, arguments: Sequence[str], *, env: Mapping[str, str], **options: Any) -> None:
        # The mark is inherited, and so gives away a descendant that has left both session and parent.
        self._mark = os.urandom(8).hex()
        guardian = _guardian()
        self.process: subprocess.Popen[bytes] = subprocess.Popen(
            arguments, env={**os.environ, **env, _MARK: self._mark}, start_new_session=True, **options
        )
        with suppress(OSError):
            os.write(guardian, f"{self._mark} {self.process.pid}\n".encode())

    def release(self) -> bool:
        """After the process has ended by itself, end what it left in its group. A daemon is left alone.

        Returns whether it had left anything.
        """
        left = _signal_group(self.process.pid, signal.SIGKILL)
        with suppress(OSError):
            os.write(_guardian(), f"{self._mark}\n".encode())
        return left

    def end(self) -> None:
        """End the process and all its descendants: TERM, wait, KILL. Blocks for little more than `GRACE`."""
        _end({self._mark: self.process.pid})
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(GRACE)
        self.release()


def _signal_group(leader: int, number: int) -> bool:
    """Returns whether anyone was there to get the signal."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, number)
        return True
    return False


class _Census:
    """Who descends from whom. Calls that are cancelled together share one look at the process table."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._taken, self._busy = 0.0, False
        self._kin: dict[int | str, list[Any]] = {}

    def _fresh(self) -> dict[int | str, list[Any]]:
        """A look that began after now. It is taken outside the lock, so that all who wait leave together."""
        asked = time.monotonic()
        with self._changed:
            self._changed.wait_for(lambda: self._taken > asked or not self._busy)
            if self._taken > asked:
                return self._kin
            self._busy = True
        began, kin = time.monotonic(), None
        try:
            kin = self._take()
            return kin
        finally:
            with self._changed:
                if kin is not None:
                    self._taken, self._kin = began, kin
                self._busy = False
                self._changed.notify_all()

    def members(self, families: Mapping[str, int]) -> set[Any]:
        kin = self._fresh()
        found: set[Any] = set()
        keys: list[int | str] = [*families, *families.values()]
        while keys:
            fresh = set(kin.get(keys.pop(), ())) - found
            found |= fresh
            keys += [process.pid for process in fresh]
        return found

    @staticmethod
    def _take() -> dict[int | str, list[Any]]:
        """The processes under each parent, session leader and mark."""
        import psutil

        kin = defaultdict[int | str, list[Any]](list)
        born = psutil.Process().create_time()
        for pid in psutil.pids():
            with suppress(psutil.Error, OSError):
                process = psutil.Process(pid)
                parent, session = process.ppid(), os.getsid(pid)
                kin[parent].append(process)
                kin[session].append(process)
                strayed = parent != os.getpid() and session != os.getsid(parent)
                if strayed and process.create_time() >= born and (mark := process.environ().get(_MARK)):
                    kin[mark].append(process)
        return kin


_census = _Census()


def _end(families: Mapping[str, int]) -> None:
    """End each family, given by its mark and its leader."""
    import psutil

    def lives(process: Any) -> bool:
        with suppress(psutil.Error):
            return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
        return False

    members: set[Any] = set()
    for number in (signal.SIGTERM, signal.SIGKILL):
        began = time.monotonic()
        # Look before signalling: once a parent is dead, nothing leads to its children.
        members |= _census.members(families)
        for leader in families.values():
            _signal_group(leader, number)
        for process in members:
            with suppress(psutil.Error, OSError):
                if os.getpgid(process.pid) not in families.values():
                    process.send_signal(number)
        deadline, pause = max(began + GRACE, time.monotonic() + GRACE / 2), 0.005
        for process in members:
            while lives(process) and (left := deadline - time.monotonic()) > 0:
                time.sleep(min(pause, left))
                pause = min(2 * pause, 0.2)


_guardian_lock = threading.Lock()


def _guardian() -> int:
    """The pipe to this process's guardian."""
    with _guardian_lock:
        return _start_guardian(os.getpid())


@cache
def _start_guardian(owner: int) -> int:
    reading, writing = os.pipe()
    # The shell leaves at once, so the guardian is no child for anyone to wait for.
    subprocess.run(
        ["/bin/sh", "-c", 'exec 3<&0; "$@" <&3 &', "sh", sys.executable, "-P", __file__, f"guards {owner}"],
        stdin=reading,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env={name: value for name, value in os.environ.items() if name != _MARK},
        cwd="/",
        start_new_session=True,
        check=False,
    )
    os.close(reading)
    # A forked child that held the pipe open would hide the solver's death.
    inherited = [writing]
    os.register_at_fork(after_in_child=lambda: os.close(inherited.pop()) if inherited else None)
    return writing


def _guard() -> None:
    """Follow which families run. The pipe closes when the solver dies, however it dies: end the rest."""
    families: dict[str, int] = {}
    for line in sys.stdin:
        mark, _, leader = line.strip().partition(" ")
        if leader:
            families[mark] = int(leader)
        else:
            families.pop(mark, None)
    if families:
        _end(families)


if __name__ == "__main__":
    _guard()
