import os
import shutil
import signal
import sys

import pytest
from hypothesis import HealthCheck, settings

# The matrices are small, and the tests run side by side: BLAS threads would only fight for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The tests start hundreds of Pythons, each of which would otherwise compile what it imports.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# A script's background job starts with Ctrl-C ignored, and the processes of a test would inherit that.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# The other tests lean on a POSIX shell, and so do those among these that are marked `posix`.
ALSO_ON_WINDOWS = (
    "adapters/test_functions.py",
    "adapters/test_processes.py",
    "journal/test_fingerprint.py",
    "journal/test_journal.py",
    "journal/test_records.py",
)


def pytest_configure(config):
    config.addinivalue_line("markers", "posix: left out on Windows")


def pytest_ignore_collect(collection_path, config):
    name = collection_path.as_posix().removeprefix(f"{config.rootpath.as_posix()}/tests/")
    if sys.platform != "win32":
        return name == "windows" or None
    is_test = collection_path.name.startswith("test_")
    return (is_test and not name.startswith(("windows/", *ALSO_ON_WINDOWS))) or None


def pytest_collection_modifyitems(items):
    if sys.platform == "win32":
        items[:] = [item for item in items if not item.get_closest_marker("posix")]


@pytest.fixture(scope="session")
def program():
    """Find a system program. Without it a test is skipped, except in CI, where it fails."""

    def find(name):
        path = shutil.which(name)
        if path is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        return path

    return find
