"""docs/architecture.md cites code that exists, and the package keeps the shape that the page describes."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "asyncdfo"
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
EQUATIONS = 61
MOST_MODULES = 15


def exists(citation):
    """Whether `folder/`, `file.py` or `file.py:Class.member` is there."""
    place, _, name = citation.partition(":")
    path = next((base / place for base in (PACKAGE, ROOT) if (base / place).exists()), None)
    if path is None or not name:
        return path is not None
    node = ast.parse(path.read_text(encoding="utf-8"))
    for part in name.split("."):
        node = next((each for each in node.body if part in names_of(each)), None)
        if node is None:
            return False
    return True


def names_of(statement):
    if isinstance(statement, ast.Assign):
        return [each.id for each in ast.walk(statement.targets[0]) if isinstance(each, ast.Name)]
    return [getattr(statement, "name", None)]


def test_every_file_and_name_that_the_page_cites_exists():
    cited = re.findall(r"`([\w/]+(?:/|\.py(?::[\w.]+)?))`", PAGE)
    assert len(cited) > 40 and [each for each in cited if not exists(each)] == []


@pytest.mark.parametrize("citation", ["_gone/", "errors.py:Gone", "errors.py:ProblemError.gone"])
def test_a_stale_citation_is_noticed(citation):
    assert not exists(citation)


def test_every_equation_of_the_paper_has_a_row():
    first_cells = " ".join(re.findall(r"^\|([^|]*)", PAGE, re.MULTILINE))
    spans = re.findall(r"\((\d+)\)(?:–\((\d+)\))?", first_cells)
    listed = {number for first, last in spans for number in range(int(first), int(last or first) + 1)}
    assert listed == set(range(1, EQUATIONS + 1))


def test_every_folder_has_a_layer_on_the_page():
    assert [
        each.parent.name for each in PACKAGE.glob("*/__init__.py") if f"`{each.parent.name}/`" not in PAGE
    ] == []


def test_no_folder_below_the_top_is_a_heap():
    sizes = {
        each.parent: len(list(each.parent.glob("*.py"))) - 1 for each in PACKAGE.glob("*/**/__init__.py")
    }
    assert {folder: size for folder, size in sizes.items() if size > MOST_MODULES} == {}


def test_no_import_leads_in_a_circle():
    """The import contracts compare siblings, and so miss a circle through a folder's `__init__`."""
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }

    def imported(path):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                yield from (name if name in modules else node.module for name in inner)

    graph = {name: set(imported(path)) & modules.keys() for name, path in modules.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)
