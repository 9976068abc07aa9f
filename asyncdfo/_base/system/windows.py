"""Processes on Windows: job objects, console events and pipes. `posix` is its twin."""

import ctypes
import msvcrt
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from ctypes import wintypes
from pathlib import Path
from typing import IO, Any, cast

from asyncdfo._base.system.windows_commands import command_line

assert sys.platform == "win32"

GRACE = 1.0
"""Seconds between Ctrl-Break and force: time to hand a licence back, yet Ctrl-C takes under two seconds."""

_CRASHES = {
    0xC0000005: "an access violation",
    0xC000001D: "an illegal instruction",
    0xC000007B: "a DLL for another processor",
    0xC000008E: "a division by zero",
    0xC0000094: "a division by zero",
    0xC00000FD: "a stack overflow",
    0xC0000135: "a missing DLL",
    0xC0000139: "a DLL of the wrong version",
    0xC000013A: "Ctrl-C or Ctrl-Break",
    0xC0000374: "a corrupt heap",
    0xC0000409: "an abort or a buffer overrun",
}

# Constants and structures of the Windows API.
_APPEND_ONLY = 0x120194  # FILE_GENERIC_WRITE and FILE_READ_ATTRIBUTES, less FILE_WRITE_DATA
_SHARE_ALL, _OPEN_ALWAYS = 0x7, 4
_CREATE_SUSPENDED = 0x4
_CTRL_BREAK = 1
_KILL_ON_JOB_CLOSE = 0x2000
_NO_ERROR_DIALOGS = 0x1 | 0x2
_PROCESS_LIST, _EXTENDED_LIMITS = 3, 9
_QUERY_LIMITED = 0x1000
_LONGEST_PATH = 32768
_MOST_LISTED = 1024


class _ExtendedLimits(ctypes.Structure):
    _fields_ = (
        ("time_limits", ctypes.c_int64 * 2),
        ("flags", wintypes.DWORD),
        ("working_set", ctypes.c_size_t * 2),
        ("process_limit", wintypes.DWORD),
        ("affinity", ctypes.c_size_t),
        ("classes", wintypes.DWORD * 2),
        ("io_counters", ctypes.c_uint64 * 6),
        ("memory", ctypes.c_size_t * 4),
    )


class _ProcessList(ctypes.Structure):
    _fields_ = (
        ("assigned", wintypes.DWORD),
        ("listed", wintypes.DWORD),
        ("ids", ctypes.c_size_t * _MOST_LISTED),
    )


_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel.CreateJobObjectW.restype = _kernel.CreateFileW.restype = _kernel.OpenProcess.restype = wintypes.HANDLE
_ntdll = ctypes.WinDLL("ntdll")


def _require(result: int | None) -> int:
    if not result:
        raise ctypes.WinError(ctypes.get_last_error())
    return result


def make_room_for_files(wanted: int) -> int:
    """How many more files may be open at once, up to `wanted`. The C runtime has 8,192 descriptors."""
    return min(wanted, 8000)


def sync_file(descriptor: int) -> None:
    """Wait until what was written to a file is on the disk."""
    os.fsync(descriptor)


def describe_exit(code: int) -> str:
    """How a process ended, as a predicate."""
    if code in _CRASHES:
        return f"was ended by {_CRASHES[code]}, exit code {code:#x}"
    return f"ended with exit code {code:#x}" if code >= 0x80000000 else f"ended with exit code {code}"


def _on_our_console() -> list[int]:
    """The ids of the processes that share this one's console. There are none if it has no console."""
    ids = (wintypes.DWORD * _MOST_LISTED)()
    return list(ids[: _kernel.GetConsoleProcessList(ids, _MOST_LISTED)])


class Family:
    """A process and all that it starts, in a job object. Windows ends them when the solver dies."""

    def __init__(
        self, arguments: Sequence[str], *, env: Mapping[str, str], cwd: Path, **options: Any
    ) -> None:
        # Windows would look for ./program in our folder, not in the new process's.
        if not os.path.isfile(program := os.path.join(cwd, arguments[0])):
            raise FileNotFoundError(program)
        line = command_line([program, *arguments[1:]])
        variables = {**os.environ, **{name.upper(): value for name, value in env.items()}}
        # Children inherit this. A program that crashes would otherwise wait for a click on a dialog.
        _kernel.SetErrorMode(_kernel.GetErrorMode() | _NO_ERROR_DIALOGS)
        # A group of its own does not get the user's Ctrl-C, which would pass for a failed call.
        flags = _CREATE_SUSPENDED | subprocess.CREATE_NEW_PROCESS_GROUP
        flags |= 0 if _on_our_console() else subprocess.CREATE_NO_WINDOW
        self._job: wintypes.HANDLE | None = wintypes.HANDLE(_require(_kernel.CreateJobObjectW(None, None)))
        try:
            limits = _ExtendedLimits(flags=_KILL_ON_JOB_CLOSE)
            size = ctypes.sizeof(limits)
            _require(_kernel.SetInformationJobObject(self._job, _EXTENDED_LIMITS, ctypes.byref(limits), size))
            self.process: subprocess.Popen[bytes] = subprocess.Popen(
                line, env=variables, cwd=cwd, creationflags=flags, **options
            )
            self._enter_job()
        except BaseException:
            _kernel.CloseHandle(self._job)
            raise

    def _enter_job(self) -> None:
        """The process is suspended until it is in the job, so no child of it can start outside."""
        handle = wintypes.HANDLE(self.process._handle)  # type: ignore[attr-defined]
        try:
            _require(_kernel.AssignProcessToJobObject(self._job, handle))
            if status := _ntdll.NtResumeProcess(handle):
                raise ctypes.WinError(_ntdll.RtlNtStatusToDosError(status))
        except BaseException:
            self.process.kill()
            raise

    def release(self) -> bool:
        """After the process has ended by itself, end what it left. Returns whether it had left anything."""
        if self._job is None:
            return False
        members = self._members()
        left = any(_is_program(pid) for pid in members if pid != self.process.pid)
        if members:
            # Until they are gone they hold their files open, and the call's folder cannot be removed.
            _kernel.TerminateJobObject(self._job, 1)
            self._wait(GRACE / 2)
        _kernel.CloseHandle(self._job)
        self._job = None
        return left

    def end(self) -> None:
        """End the process and all its descendants: Ctrl-Break, wait, force. Blocks for about `GRACE`."""
        # Sent for a process that is not on our console, the event may reach all that are.
        group = self.process.pid
        if group in _on_our_console() and _kernel.GenerateConsoleCtrlEvent(_CTRL_BREAK, group):
            self._wait(GRACE)
        self.release()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(GRACE)

    def _members(self) -> list[int]:
        if self._job is None:
            return []
        found = _ProcessList()
        _kernel.QueryInformationJobObject(
            self._job, _PROCESS_LIST, ctypes.byref(found), ctypes.sizeof(found), None
        )
        return list(found.ids[: found.listed])

    def _wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._members() and time.monotonic() < deadline:
            time.sleep(0.002)


def _is_program(pid: int) -> bool:
    """Not the host of a hidden console, which Windows starts by itself."""
    if not (opened := _kernel.OpenProcess(_QUERY_LIMITED, False, pid)):
        return False
    handle, path = wintypes.HANDLE(opened), ctypes.create_unicode_buffer(_LONGEST_PATH)
    _kernel.QueryFullProcessImageNameW(handle, 0, path, ctypes.byref(wintypes.DWORD(_LONGEST_PATH)))
    _kernel.CloseHandle(handle)
    return os.path.basename(path.value).lower() not in ("", "conhost.exe")


def open_log(path: Path) -> IO[bytes]:
    """A file for another process to write to, always at its end, even after we have emptied it."""
    # Python's append mode is the C runtime's doing, and a child does not inherit it. It does inherit rights.
    handle = _kernel.CreateFileW(str(path), _APPEND_ONLY, _SHARE_ALL, None, _OPEN_ALWAYS, 0, None)
    _require(handle != wintypes.HANDLE(-1).value)
    return open(msvcrt.open_osfhandle(handle, 0), "wb")


def unblocked_pipes(process: subprocess.Popen[bytes]) -> tuple[IO[bytes], IO[bytes]]:
    """A process's standard input and output, as files that never block, for an event loop to wait for.

    On Windows only sockets are such files, so a thread copies between each pipe and a socket.
    """
    assert process.stdin and process.stdout
    requests, to_process = _socket_pair("wb", "rb")
    replies, from_process = _socket_pair("rb", "wb")
    _copying(to_process, process.stdin)
    return requests, cast(IO[bytes], _Replies(replies, process.poll, _copying(process.stdout, from_process)))


def _socket_pair(our_mode: Any, other_mode: Any) -> tuple[IO[bytes], IO[bytes]]:
    """Only the first of the two files does not block. Closing a file closes its socket."""
    ours, other = socket.socketpair()
    with ours, other:
        ours.setblocking(False)
        other.setblocking(True)
        for each in (ours, other):
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return ours.makefile(our_mode, buffering=0), other.makefile(other_mode, buffering=0)


def _copying(source: IO[bytes], sink: IO[bytes]) -> threading.Thread:
    """A thread that copies until either file ends, and then closes both."""

    def copy() -> None:
        with suppress(OSError), source, sink:
            while data := source.read(1 << 16):
                while data:
                    data = data[sink.write(data) :]

    thread = threading.Thread(target=copy, name="asyncdfo pipe", daemon=True)
    thread.start()
    return thread


class _Replies:
    """As from a pipe, all that a process wrote can be read as soon as it is dead."""

    def __init__(self, file: IO[bytes], poll: Callable[[], int | None], copying: threading.Thread) -> None:
        self._file, self._poll, self._copying = file, poll, copying
        self.fileno, self.close = file.fileno, file.close

    def read(self, size: int) -> bytes | None:
        data: bytes | None = self._file.read(size)
        if data is None and self._poll() is not None:
            # The thread ends at once, unless a child of the process still holds the pipe.
            self._copying.join(GRACE / 2)
            data = self._file.read(size)
        return data
