"""Programs and run folders of the released commit de9a1ac. These tests pass on that commit, and must go on
passing: mend the package, never the test."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture
def project(tmp_path):
    return Path(shutil.copytree(Path(__file__).with_name("project"), tmp_path / "project"))


@pytest.fixture
def cli(project):
    def run(*words, code=0):
        command = [sys.executable, "-m", "asyncdfo", *words]
        ended = subprocess.run(command, cwd=project, capture_output=True, text=True, timeout=300)
        assert ended.returncode == code, ended.stdout + ended.stderr
        return ended.stdout

    return run
