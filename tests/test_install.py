"""The package installs outside the checkout, and what is installed is enough to run the `init` example."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check", "--no-cache-dir"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def run(*command, **options):
    ended = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


def a_wheel(folder, program):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


def a_git_url(folder, program):
    """A repository of the files as they stand, so that uncommitted work is tested too."""
    shutil.copytree(ROOT / "asyncdfo", folder / "asyncdfo")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = [program("git"), "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--no-verify", "-m", "Test"]):
        run(*git, *words)
    return f"git+{folder.as_uri()}"


@pytest.mark.parametrize("source", [a_wheel, a_git_url])
def test_an_installed_copy_runs_the_init_example(source, tmp_path, program):
    site, empty = tmp_path / "site", tmp_path / "empty"
    empty.mkdir()
    run(*PIP, "install", *OFFLINE, "--no-compile", "--target", site, source(tmp_path / "source", program))

    assert {path.name.partition("-")[0] for path in site.iterdir()} == {"asyncdfo", "bin"}
    assert (site / "asyncdfo/py.typed").exists()
    assert "MIT License" in next(site.glob("*.dist-info/licenses/LICENSE")).read_text()

    there = {"cwd": empty, "env": {**os.environ, "PYTHONPATH": str(site)}}
    assert run(sys.executable, "-c", "import asyncdfo; print(asyncdfo.__file__)", **there).startswith(
        str(site)
    )
    run(site / "bin/asyncdfo", "init", **there)
    answer = json.loads(run(site / "bin/asyncdfo", "run", "problem.toml", "--json", **there))
    assert answer["success"]
    assert answer["outputs"]["heater"]["duty"] == pytest.approx(400)
