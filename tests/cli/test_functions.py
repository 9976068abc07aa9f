import pickle
import shutil
import subprocess
import sys

import pytest

from asyncdfo import ProblemError, solve
from asyncdfo._cli.problem_file.functions import Functions
from asyncdfo._cli.problem_file.loader import ProblemFile


@pytest.fixture
def project(desk):
    """A function that needs a sibling, a package, a late import and a data file. It is least at x = 10."""
    desk.write(
        "project/south.py",
        """
        from pathlib import Path
        import steam_tables
        from fluids_of_ours import water

        def loss(x):
            import late_sibling
            data = float((Path(__file__).parent / "data/offset.txt").read_text())
            return (x - steam_tables.A - water.B - late_sibling.C - data) ** 2
        """,
    )
    desk.write("project/steam_tables.py", "A = 1")
    desk.write("project/fluids_of_ours/__init__.py", "")
    desk.write("project/fluids_of_ours/water.py", "from .constants import B")
    desk.write("project/fluids_of_ours/constants.py", "B = 2")
    desk.write("project/late_sibling.py", "C = 3")
    desk.write("project/data/offset.txt", "4")
    desk.write("project/unrelated.py", "")
    desk.write(
        "project/problem.toml",
        """
        variables.x = { start = 5, lower = 0, upper = 20 }
        blocks.plain = { function = "south.py:loss", files = ["data"] }
        blocks.isolated = { function = "south.py:loss", files = ["data"], timeout = 100 }
        """,
    )
    return desk.folder / "project"


def test_a_function_and_its_siblings_work_in_and_out_of_process(desk, project):
    ended = desk("run", "project/problem.toml", "--json")
    assert ended.code == 0, ended.err
    assert ended.json["variables"]["x"] == pytest.approx(10, abs=1e-4)


def test_async_functions_and_inputs_by_position_work_in_and_out_of_process(desk):
    desk.write("unit.py", "async def cost(first, second):\n    return (first - 1) ** 2 + (second - 2) ** 2")
    path = desk.write(
        "problem.toml",
        """
        variables = { a = 0, b = 0, c = 0, d = 0 }
        blocks.here = { function = "unit.py:cost", inputs = ["a", "b"] }
        blocks.there = { function = "unit.py:cost", inputs = ["d", "c"], isolated = true }
        """,
    )
    assert solve(ProblemFile(path).problem, max_evals=100).x == pytest.approx([1, 2, 2, 1], abs=1e-4)


def test_a_function_takes_along_what_it_needs_and_no_more(project):
    function = Functions(project).find("south.py:loss", ["data"])
    assert len(function.files) == 7
    pickled = pickle.dumps(function)
    shutil.rmtree(project)
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)(x=13))"
    assert subprocess.check_output([sys.executable, "-c", script], input=pickled) == b"9.0\n"


def test_a_function_runs_on_a_cluster_that_cannot_see_its_files(desk, project):
    from distributed import LocalCluster

    # The files vanish once the run has read them, before any worker is asked.
    desk.write(
        "project/vanish.py",
        f"""
        import pathlib
        for path in list(pathlib.Path({str(project)!r}).rglob("*.py")):
            path.unlink()

        def zero(x):
            return 0.0
        """,
    )
    with open(project / "problem.toml", "a") as file:
        file.write('blocks.vanish.function = "vanish.py:zero"\n')
    with LocalCluster(
        n_workers=1, threads_per_worker=3, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        ended = desk("run", "project/problem.toml", "--json", "--scheduler", cluster.scheduler_address)
    assert ended.code == 0, ended.err
    assert not (project / "south.py").exists()
    assert ended.json["variables"]["x"] == pytest.approx(10, abs=1e-4)
    assert not any(ended.json["failures"].values())


def test_files_of_one_name_in_two_folders_stay_apart(desk):
    for number, side in enumerate(("north", "south")):
        desk.write(f"{side}/unit.py", "import parts.size, shelf\ndef f():\n    return shelf.N + parts.size.N")
        desk.write(f"{side}/shelf.py", f"N = {number}")
        desk.write(f"{side}/parts/size.py", f"N = {10 * number}")
    functions = Functions(desk.folder)
    north, south = functions.find("north/unit.py:f"), functions.find("south/unit.py:f")
    assert (north(), south()) == (0, 11)

    desk.write("east/unit.py", "def f():\n    import shelf")
    desk.write("east/shelf.py", "")
    with pytest.raises(ProblemError, match="Rename one"):
        functions.find("east/unit.py:f")


def test_a_worker_that_lives_on_sees_an_edited_sibling(desk):
    desk.write("edited.py", "from edited_part import f")
    for source, value in (("1", 1), ("1 + 1", 2)):
        desk.write("edited_part.py", f"def f():\n    return {source}")
        assert Functions(desk.folder).find("edited.py:f")() == value


def test_a_file_may_have_any_name_and_a_module_may_be_installed(desk):
    functions = Functions(desk.folder)
    for name in ("pickle.py", "mon modèle 2.py"):
        desk.write(name, "def f():\n    return 7")
        assert functions.find(f"{name}:f")() == 7
    assert sys.modules["pickle"] is pickle
    assert functions.find("statistics:fmean")([1, 2]) == 1.5


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (b"x = 1\ndef f(:", "at line 2 of broken.py: SyntaxError"),
        (b"\nimport not_installed_anywhere", "line 2 of broken.py: ModuleNotFoundError.*beside broken.py"),
        (b"import sys\nsys.exit(2)", "__main__"),
        (b"f = 3", "is not a function"),
        ("def f(): ...".encode("utf-16"), "only UTF-8"),
        ("f = 'é'".encode("cp1252"), "only UTF-8"),
    ],
)
def test_a_file_that_does_not_import_is_told_with_its_line(desk, source, words):
    (desk.folder / "broken.py").write_bytes(source)
    with pytest.raises(ProblemError, match=words):
        Functions(desk.folder).find("broken.py:f")


def test_a_project_with_a_prox_may_move_but_not_change(desk):
    terms = "def cost(x):\n    return (x - 3) ** 4\nvalue = lambda x: 0.0\nprox = lambda v, step: v\n"
    desk.write("here/terms.py", terms)
    desk.write(
        "here/problem.toml",
        """
        variables.x = 1
        blocks.f.function = "terms.py:cost"
        regularizers.x = { value = "terms.py:value", prox = "terms.py:prox", ridge = 1 }
        """,
    )
    desk("run", "here/problem.toml", "--out", "here/run", "--max-evals", 5)
    (desk.folder / "here").rename(desk.folder / "there")
    ended = desk("resume", "there/run", "--max-evals", 7)
    assert ended.code == 3 and "The problem has changed" not in ended.err and "max_evals = 7" in ended.out
    desk.write("there/terms.py", terms.replace("0.0", "1.0"))
    assert "the regularizer of 'x' changed" in desk("resume", "there/run", "--max-evals", 9).err


def test_cases_of_a_function_with_a_model_take_turns(desk):
    desk.write("tool.py", "class Model:\n    def run(self):\n        self.y = (self.x - self.load) ** 2\n")
    desk.write(
        "unit.py",
        """
        import time, tool
        model = tool.Model()
        def loss(x, load):
            model.x, model.load = x, load
            time.sleep(0.005)
            model.run()
            return model.y
        """,
    )
    cases = "cases = { low.load = 1, high.load = 5 }"
    desk.write("problem.toml", f'variables.x = 0\n[blocks.unit]\nfunction = "unit.py:loss"\n{cases}')
    ended = desk("run", "problem.toml", "--json")
    assert ended.json["variables"]["x"] == pytest.approx(3, abs=1e-3)
    assert "unit.low and unit.high take turns, because they change and then read 'model'" in ended.err
