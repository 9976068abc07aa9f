"""Many programs under a low `ulimit -n`."""

import resource
from functools import partial

import pytest

BLOCKS = 60


def limited(soft, hard):
    return {"preexec_fn": partial(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))}


def write_problem(desk, script, keys=""):
    desk.write("unit.sh", script)
    blocks = (f'[blocks.b{n}]\ncommand = "sh unit.sh {n}"\ninputs = ["x"]\n{keys}' for n in range(BLOCKS))
    desk.write("problem.toml", "variables.x = 1\n" + "\n".join(blocks))


@pytest.mark.slow
@pytest.mark.parametrize(
    "words", [["evaluate"], ["run", "--max-evals", 2], ["run", "--max-evals", 2, "--workers", 99]]
)
def test_fewer_programs_run_at_once(desk, words):
    write_problem(desk, "sleep 0.3; echo 1")
    ended = desk(words[0], "problem.toml", *words[1:], "--json", **limited(80, 80))
    assert ended.json["objective"] == BLOCKS and not any(ended.json["failures"].values())
    assert ("limit on open files" in ended.err) == (words[0] == "run")


@pytest.mark.slow
def test_long_lived_processes_get_a_higher_soft_limit_or_a_clear_error(desk):
    write_problem(desk, "while read line; do echo @result 1; done", 'protocol = "worker"')
    ended = desk("run", "problem.toml", "--max-evals", 2, "--json", **limited(80, 1000))
    assert ended.json["objective"] == BLOCKS and "open files" not in ended.err
    ended = desk("run", "problem.toml", "--json", **limited(80, 80))
    assert ended.code == 2 and "ulimit -n" in ended.err and not ended.json["calls"]
