"""Keeps a compiled library's debugging lines out of the user's output."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

_LOCK = threading.Lock()


@cache
def _streams() -> tuple[ctypes.c_void_p, int] | None:
    """The variable that holds C's `stdout`, and a stream that leads nowhere. Only glibc lets it be set."""
    with suppress(AttributeError, OSError, ValueError):
        if sys.platform == "linux" and os.confstr("CS_GNU_LIBC_VERSION"):
            library = ctypes.CDLL(None)
            library.fopen.restype = ctypes.c_void_p
            if nowhere := library.fopen(os.fsencode(os.devnull), b"we"):
                return ctypes.c_void_p.in_dll(library, "stdout"), nowhere
    return None


@contextmanager
def without_printf() -> Iterator[None]:
    """The file descriptor stays as it is, so nothing that Python writes meanwhile is lost."""
    with _LOCK:
        variable, nowhere = _streams() or (ctypes.c_void_p(), None)
        before, variable.value = variable.value, nowhere
        try:
            yield
        finally:
            variable.value = before
