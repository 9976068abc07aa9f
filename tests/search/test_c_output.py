"""HiGHS's stray lines must not reach a user's standard output."""

import platform
import subprocess
import sys

import pytest

SCRIPT = """
import ctypes
from asyncdfo._base.c_output import without_printf

with without_printf():
    ctypes.CDLL(None).puts(b"stray")
    print("Python", flush=True)
ctypes.CDLL(None).puts(b"later")
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc lets stdout be set")
def test_only_what_c_prints_meanwhile_is_dropped():
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], text=True).split() == ["Python", "later"]
