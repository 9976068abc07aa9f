"""Runs the examples of the README and of each page under docs/, in order, in an empty folder.

A block that opens with `# file: NAME` is written to that file. Python blocks share one namespace, TOML blocks
must parse, and the `$ asyncdfo` lines of a console block must exit 0. `<!-- not run: reason -->` on the line
before a block leaves it out.
"""

import json
import os
import re
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(
    r"^(?P<skip> *<!-- not run: [^\n]+ -->\n)?(?P<fence> *```+)(?P<language>\w*)\n(?P<body>.*?)^(?P=fence)$",
    re.MULTILINE | re.DOTALL,
)

# One process a page, so that an example that leaves threads, plots or modules behind cannot affect another.
RUNNER = """
import json, os, shlex, subprocess, sys, types

def run():
    page = types.ModuleType("__main__")
    sys.modules["__main__"] = page
    for kind, place, line, text in json.loads(sys.stdin.read()):
        if kind == "file":
            os.makedirs(os.path.dirname(place) or ".", exist_ok=True)
            with open(place, "w", encoding="utf-8") as file:
                file.write(text)
            os.chmod(place, 0o755)
        elif kind == "python":
            exec(compile("\\n" * line + text, place, "exec"), vars(page))
        elif subprocess.run(f"{shlex.quote(sys.executable)} -m asyncdfo{text}", shell=True).returncode:
            sys.exit(f"{place}, line {line}: asyncdfo{text} failed")

run()
"""


def steps(page):
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        body, line = textwrap.dedent(block["body"]), text.count("\n", 0, block.start("body"))
        if block["skip"]:
            continue
        if block["language"] == "toml":
            tomllib.loads(body)
        if file := re.match(r"# file: (.+)\n", body):
            yield "file", file[1].strip(), line, body[file.end() :]
        elif block["language"] == "python":
            yield "python", str(page), line, body
        elif block["language"] == "console":
            for command in re.findall(r"^\$ (?:python -m )?asyncdfo\b(.*)", body, re.MULTILINE):
                yield "command", str(page), line, command


def run_page(page, folder):
    if not (found := list(steps(page))):
        return 0, ""
    ended = subprocess.run(
        [sys.executable, "-c", RUNNER],
        input=json.dumps(found),
        cwd=folder,
        env={**os.environ, "MPLBACKEND": "Agg", "TMPDIR": str(folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        timeout=300,
    )
    return ended.returncode, ended.stdout[-4000:]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path):
    code, output = run_page(page, tmp_path)
    assert code == 0, output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor and target.suffix == ".md":
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.mark.parametrize(
    ("text", "fails"),
    [
        (
            "```python\n# file: a.py\nx = 1\n```\n```python\nimport a\n```\n```python\nassert a.x == 1\n```",
            False,
        ),
        ("```python\nx = 1\n```\n\n- item\n  ```python\n  assert x == 2\n  ```", True),
        ("<!-- not run: a reason -->\n```python\nassert False\n```", False),
        ("```console\n$ asyncdfo --version  # fine\noutput\n$ false\n```", False),
        ("```console\n$ python -m asyncdfo no-such-command\n```", True),
    ],
)
def test_a_broken_example_is_noticed(text, fails, tmp_path):
    (page := tmp_path / "page.md").write_text(text)
    assert bool(run_page(page, tmp_path)[0]) == fails
