"""Tests that run only on Windows. CI runs them under Wine, through `.ci/wine`."""

import pytest

from tests.adapters.conftest import scratch  # noqa: F401
from tests.adapters.support import write

# A process, its child, and a grandchild whose parent is gone. Each notes its id, and hangs.
TREE = """
    import os, subprocess, sys, time
    def start(role, **options):
        return subprocess.Popen([sys.executable, "-S", __file__, role], **options)
    if sys.argv[1] == "parent":
        sys.exit(start("leaf", creationflags=subprocess.CREATE_NEW_PROCESS_GROUP).poll())
    if sys.argv[1] == "root":
        start("leaf"), start("parent").wait()
    open(os.path.join(os.path.dirname(__file__), f"{os.getpid()}.pid"), "w").close()
    time.sleep(600)
"""


@pytest.fixture
def home(tmp_path):
    """A project's folder, with a name that cmd.exe could trip over."""
    (folder := tmp_path / "R&D (été)").mkdir()
    return folder


@pytest.fixture
def tree(home):
    """Writes `tree.bat`, which takes a Python and hangs. Returns a function that lists its processes."""
    write(home / "tree.py", TREE)
    write(home / "tree.bat", '@%1 -S "%~dp0tree.py" root\n')
    return lambda: [int(path.stem) for path in home.glob("*.pid")]
