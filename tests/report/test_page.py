import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import asyncdfo
from asyncdfo import Block, Problem, RunFolderError, SimulatorError, Status, Variable
from asyncdfo._report.page import render, write_report

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1200,900 --dump-dom"
)
PROBE = """<script>addEventListener("load", () => {
  const inside = (part, frame) => {
    const a = part.getBoundingClientRect(), b = frame.getBoundingClientRect();
    return a.left >= b.left - 1 && a.right <= b.right + 1 && a.top >= b.top - 1 && a.bottom <= b.bottom + 1;
  };
  const all = (selector, root = document) => [...root.querySelectorAll(selector)];
  const seen = {
    text: document.body.innerText,
    drawn: all("figure").filter(f => all(":scope > svg > path[class]", f).some(p => p.getBBox().width > 5))
      .map(f => f.querySelector("h3").textContent),
    clipped: all("figure > svg").flatMap(s => all("text, path", s).filter(p => !inside(p, s)))
      .map(p => p.outerHTML),
    overflow: document.documentElement.scrollWidth - innerWidth,
    height: document.body.scrollHeight,
    foreign: all("[src], link, iframe, [href]:not([href^='#'])").length + all("script").length - 1,
  };
  document.body.textContent = JSON.stringify(seen);
})</script>"""


@pytest.fixture
def browse(program, tmp_path):
    def look(page):
        # A copy that allows a script, to measure what the browser laid out.
        source, removed = re.subn('<meta http-equiv="Content-Security[^>]*>', "", page.read_text("utf-8"))
        assert removed == 1
        copy = tmp_path / "probed.html"
        copy.write_text(source.replace("</head>", f"{PROBE}</head>"), "utf-8")
        command = [program("chromium"), *FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            command.append("--no-sandbox")
        done = subprocess.run([*command, copy.as_uri()], capture_output=True, check=True, timeout=240)
        seen = json.loads(html.unescape(re.search("<body>(.*)</body>", done.stdout.decode())[1]))
        assert (seen["clipped"], seen["foreign"]) == ([], 0)
        assert seen["overflow"] <= 0
        return seen

    return look


def report_on(folder):
    return write_report(asyncdfo.load(folder), folder)


def words(page):
    return html.unescape(re.sub("<[^>]*>", "", page.read_text("utf-8")))


def test_three_blocks_in_a_browser(small_run, browse, odd_name):
    page = report_on(small_run.folder)
    assert page == small_run.folder / "report.html"
    seen = browse(page)
    assert {"Objective", "T", "a", "b", "c", "Calls and waits", "Lagrangian"} <= set(seen["drawn"])
    for said in (
        "Converged",
        "Relaxing “supply” by 1% would lower the objective by about 0.12.",
        "“c” is at its upper bound of 5.",
        "the <b>column</b> flooded",
        "Block residual",
        "Consensus residual",
        "Coupling residual",
        odd_name,
    ):
        assert said in seen["text"]
    assert "“spare”" not in seen["text"]


@pytest.mark.slow
def test_three_hundred_blocks_in_a_browser(browse, tmp_path):
    async def term(x):
        return (x[0] ** 2 + x[1] ** 2) ** 2 - 4 * x[0] + 3

    terms = [(term, [index, 300]) for index in range(300)]
    asyncdfo.minimize(terms, np.zeros(301), max_evals=12, folder=tmp_path / "run")
    page = report_on(tmp_path / "run")
    seen = browse(page)
    assert {"Objective", "Calls and waits", "Calls running at once, in all blocks"} <= set(seen["drawn"])
    assert "Calls in 300 blocks" in seen["text"]
    assert seen["height"] < 6000
    assert page.stat().st_size < 500_000


def test_a_run_that_is_still_going(small_problem, tmp_path):
    pages = []

    def report(_):
        if not pages:
            pages.append(words(report_on(tmp_path / "run")))

    result = asyncdfo.solve(small_problem, folder=tmp_path / "run", callback=report)
    assert "Unfinished." in pages[0]
    assert result.success


def test_a_run_cut_off_anywhere(small_run, tmp_path):
    folder = shutil.copytree(small_run.folder, tmp_path / "run")
    journal = (folder / "journal.jsonl").read_bytes()
    first_call = journal.index(b'{"type":"call"')
    for cut in np.linspace(first_call, len(journal) - 20, 12, dtype=int):
        (folder / "journal.jsonl").write_bytes(journal[:cut])
        calls = len(re.findall(rb'{"type":"call".*\n', journal[:cut]))
        said = words(report_on(folder))
        assert "Unfinished." in said
        assert f"Calls in 3 blocks{calls}Failed" in said


def test_a_run_whose_block_never_gave_a_value(tmp_path):
    def broken(x):
        raise OSError("no licence")

    with pytest.raises(SimulatorError):
        asyncdfo.solve(Problem({"x": Variable(1)}, {"unit": Block(broken)}), folder=tmp_path / "run")
    said = words(report_on(tmp_path / "run"))
    assert "Failed." in said
    assert "There is no answer" in said
    assert re.search(r"unit, \d+ calls: .*no licence", said)


def test_violations_are_named_and_failures_of_one_kind_go_together(script):
    run = script()
    for error in ("diverged at 1.5e-3", "diverged at 27.25", "exit code 1", "exit code 139"):
        run.call("a", error=error)
    page = render(run.result(status=Status.INFEASIBLE, violations={"purity": np.array([0, 0.02])}), "run")
    assert "“purity[1]” does not hold: it is off by 0.02." in page
    assert "purity[0]” does not" not in page
    assert re.findall(r"</b>, (\d) calls?: ([^<]*)", page) == [
        ("2", "diverged at 1.5e-3"),
        ("1", "exit code 1"),
        ("1", "exit code 139"),
    ]


def test_folders_that_cannot_be_read_or_written(small_run, tmp_path):
    with pytest.raises(RunFolderError, match="missing"):
        report_on(tmp_path / "missing")
    folder = shutil.copytree(small_run.folder, tmp_path / "run", ignore=shutil.ignore_patterns("*.html"))
    (folder / "report.html").mkdir()
    with pytest.raises(RunFolderError, match=r"Cannot write .*report\.html"):
        report_on(folder)
    assert not list(folder.glob(".report*"))
