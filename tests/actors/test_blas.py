"""BLAS has one setting for the whole process. These are the promises that can be kept with it."""

import pytest
import threadpoolctl

import asyncdfo
from asyncdfo._dfo.block import BlockSearch
from tests.support import bowls, functions

OURS, USERS = {1}, {2}


@pytest.fixture
def threads():
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=2):
        yield lambda: {library.num_threads for library in blas.lib_controllers}


def test_the_solver_has_one_thread_while_functions_overlap_and_gives_the_setting_back(threads, monkeypatch):
    seen = set()

    def obey(self, order, obey=BlockSearch.obey):
        seen.update(threads())
        report = yield from obey(self, order)
        seen.update(threads())
        return report

    monkeypatch.setattr(BlockSearch, "obey", obey)
    asyncdfo.solve(functions(3), max_evals=12)
    assert (seen, threads()) == (OURS, USERS)


def test_async_functions_callbacks_and_listeners_have_the_users_setting(threads):
    seen = set()

    def note(_):
        seen.update(threads())

    async def during(call):
        note(call)

    asyncdfo.solve(bowls(3, during), max_evals=12, callback=note, on_event=note)
    assert seen == USERS


@pytest.mark.parametrize("batch", [1, 3])
def test_the_plain_function_of_a_lone_block_has_the_users_setting(threads, batch):
    seen = set()
    asyncdfo.solve(functions(1, lambda: seen.update(threads())), max_evals=12, batch=batch)
    assert seen == USERS
