from concurrent.futures import Future
from threading import Thread

import asyncdfo
from asyncdfo import Block, Command, Problem, Variable
from asyncdfo.events import Notice

SLURM = {"scheduler": "slurm"}


def one_block(command="./sim a {x}", *, timeout=None, retries=0, start=(3, 3, 3), **job):
    """By default its variable is fixed, so that a run is one call."""
    block = Block(Command(command, timeout=timeout), retries=retries, job=SLURM | job)
    return Problem({"x": Variable(*start)}, {"a": block})


def write_problem(desk, jobs, *, free=True):
    """A block of `sim` for each entry of `jobs`, which has further keys of its `job`."""
    bounds = "lower = -5, upper = 5" if free else "lower = 3, upper = 3"
    desk.write(
        "problem.toml",
        "".join(
            f"[variables.x{name}]\nstart = 3\n{bounds.replace(', ', chr(10))}\n"
            f'[blocks.{name}]\ncommand = "./sim {name} {{x{name}}}"\njob = {{ scheduler = "slurm"{keys} }}\n'
            for name, keys in jobs.items()
        ),
    )


def in_background(problem, **options):
    outcome = Future()

    def solve():
        try:
            outcome.set_result(asyncdfo.solve(problem, **options))
        except BaseException as error:
            outcome.set_exception(error)

    Thread(target=solve, daemon=True).start()
    return outcome


def notices(log):
    return "\n".join(notice.text for notice in log.of(Notice))
