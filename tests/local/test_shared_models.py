"""Functions that share a model take turns, and others overlap. CI runs this on its newest Python too."""

import functools
import logging
import os
import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from copy import deepcopy
from pathlib import Path
from types import FunctionType, SimpleNamespace
from xml.etree.ElementTree import Element, SubElement

import anyio
import numpy as np
import pytest
import rich
import scipy.integrate
import scipy.interpolate

import asyncdfo
from asyncdfo import Block, Isolated, Options, Problem, ProblemError, Variable
from asyncdfo._session.sharing import turns
from asyncdfo._session.sharing.effects import effects_of
from asyncdfo._statement.compile import compile_problem
from asyncdfo._statement.indexed import indexed_problem
from tests import support
from tests.support import Log


class Model:
    def __init__(self):
        self.x = self.load = self.y = 0.0
        self.calls, self.seen, self.factor = 0, [], 2.0

    def run(self):
        time.sleep(0.002)
        self.y = (self.x - self.load) ** 2

    def evaluate(self, x, load=0.0):
        self.x, self.load = x, load
        self.run()
        return self.y

    @property
    def gain(self):
        return self.factor

    @contextmanager
    def timed(self):
        yield
        self.calls += 1

    def measured(self, x):
        with self.timed(), TREE.iter() as _, TREE.iter():
            return self.factor * x + len(TREE)

    def __call__(self, x):
        self.calls += 1
        self.last = x
        self.seen.append(x)
        return self.gain * x


MODEL, MODELS = Model(), {"cold": Model(), "hot": Model()}
# An object of a library, with parts, as a COM server has them.
TREE = Element("flowsheet")
SubElement(TREE, "feed")
SETTINGS, BUFFER, TABLE = {"x": 0.0, "gain": 2.0, "calls": 0}, np.zeros(3), np.arange(3.0)
SPLINE = scipy.interpolate.CubicSpline(TABLE, TABLE)
SPACE, LOCAL, SPARE, LOCK, SEEN = SimpleNamespace(x=0), threading.local(), queue.Queue(), threading.Lock(), []
DECK, RANDOM = Path("deck.in"), np.random.default_rng(0)
current = 0.0


def attributes(x):
    MODEL.x = x
    MODEL.run()
    return MODEL.y


def setter_of_a_library(x):
    TREE.set("x", x)
    return {"cost": TREE.get("y")}


def unused_result(x):
    TREE.extend([x])
    outputs = {}
    for name in ("y", "z"):
        outputs[name] = TREE.get(name)
    return outputs


def part_of_an_object(x):
    node = TREE.find("feed")
    node.text = x
    rows = []
    rows.append(TREE.find("product").text)
    return sum(rows)


def comprehension(x):
    TREE[0] = x
    return {name: TREE.get(name) for name in "ab" if x}


def dictionary(x):
    SETTINGS["x"] = x
    return np.sum(list(SETTINGS.values()))


def updated_dictionary(x):
    SETTINGS.update(x=x)
    return SETTINGS["x"]


def work_array(x):
    BUFFER[:2] = x
    return BUFFER @ TABLE


def output_array(x):
    return np.multiply(TABLE, x, out=BUFFER).sum()


def global_variable(x):
    global current
    current = x
    return scipy.integrate.quad(lambda t: current * t, 0, 1)[0]


def by_setattr(x):
    for name, value in {"x": x}.items():
        setattr(SPACE, name, value)
    return SPACE.x


def after_a_branch(x, model=MODEL):
    try:
        with suppress(KeyError):
            chosen = model if x > 0 else None
            return chosen.evaluate(load=1.0, x=x) if x else 0.0
    except ValueError:
        return 1e30


def in_a_loop(x):
    return sum(model.evaluate(x) for name, model in sorted(MODELS.items()))


@functools.cache
def built_once():
    return Model()


def cached_model(x):
    model = built_once()
    model.x = x
    return model.y


def kept_on_the_function(x):
    if not hasattr(kept_on_the_function, "model"):
        kept_on_the_function.model = Model()
    return kept_on_the_function.model.evaluate(x)


def decorated(function):
    @functools.wraps(function)
    def wrapper(*arguments, **keywords):
        return function(*arguments, **keywords)

    return wrapper


def in_a_closure():
    value = None

    def function(x):
        nonlocal value
        value = x
        return value

    return function


async def awaiting(x):
    MODEL.x = x
    await anyio.sleep(0)
    return MODEL.x


def fixed_file(x):
    with open("deck.in", "w") as deck:
        deck.write(str(x))
    return 0.0


def fixed_path(x):
    DECK.write_text(str(x))
    return 0.0


def other_folder(x):
    os.chdir(str(x))
    return 0.0


def state_of_a_library(x):
    rich.reconfigure(width=x)
    return rich.get_console().width


def state_of_a_module(x):
    support.SETTING = x
    return np.float64(support.SETTING)


def through_a_context(x):
    with TREE.find("feed") as node:
        node.text = x
    return TREE.text


def typed_at_a_prompt():
    names = {"model": Model()}
    exec("def function(x):\n    model.x = x\n    model.run()\n    return model.y", names)
    return names["function"]


WITH_A_MODEL = [
    attributes, setter_of_a_library, unused_result, part_of_an_object, comprehension, dictionary,
    updated_dictionary, work_array, output_array, global_variable, by_setattr, after_a_branch, in_a_loop,
    cached_model, awaiting, fixed_file, fixed_path, other_folder, in_a_closure(), typed_at_a_prompt(),
    MODEL.evaluate, decorated(decorated(attributes)), functools.lru_cache(attributes),
    through_a_context, state_of_a_library, state_of_a_module, kept_on_the_function,
    functools.partial(Model.evaluate, MODEL), lambda x: attributes(x) + 1,
]  # fmt: skip


def table_and_spline(x):
    y = SPLINE(x)
    y[y < 0] = 0
    return y @ TABLE + SETTINGS["gain"] + RANDOM.normal()


def counted(x):
    global current
    with LOCK:
        current += 1
        counted.calls = getattr(counted, "calls", 0) + 1
        SETTINGS["calls"] += 1
        SEEN.append((x, current))
    time.sleep(0)
    if current > 100 or len(SEEN) > 100:
        raise RuntimeError(f"call {current}")
    y = SETTINGS["gain"] * x
    SEEN.append(y)
    return y


def logged(x):
    logging.getLogger("unit").info("%s", SETTINGS)
    print(SETTINGS, x)
    with open("calls.log", "a") as log:
        log.write(str(x))
    return SETTINGS.get("gain") or x


def own_model(x):
    model = Model()
    model.x = x
    model.run()
    return model.y


def copies(x):
    model, settings, vector = deepcopy(MODEL), SETTINGS.copy(), TABLE.copy()
    model.x = settings["x"] = vector[0] = x
    model.run()
    return model.y + settings["x"] + vector.sum()


def model_for_each_thread(x):
    LOCAL.model.x = x
    model = SPARE.get()
    model.x = x
    SPARE.put(model)
    return LOCAL.model.y + model.y


def loops_and_contexts(x):
    total = 0.0
    for name, value in SETTINGS.items():
        with np.errstate(all="ignore"), open(DECK) as deck:
            total += value * len(name + deck.read())
    return total + np.setdiff1d(TABLE, x)[0] + rich.get_console().width


def recursive(x):
    return recursive(x - 1) + recursive(x - 2) if x > 0 else 1


WITHOUT = [
    table_and_spline, counted, logged, own_model, copies, model_for_each_thread, recursive, MODEL,
    loops_and_contexts, MODEL.measured, decorated(counted),
    functools.lru_cache(own_model), lambda x: MODEL.factor * x,
]  # fmt: skip


def name_of(function):
    return getattr(function, "__name__", type(function).__name__)


def models_of(blocks):
    problem = blocks if isinstance(blocks, Problem) else Problem({"x": Variable(1.0)}, blocks)
    return [tuple(each) for each in turns.shared_models(compile_problem(problem, Options()).blocks)]


@pytest.mark.parametrize("function", WITH_A_MODEL, ids=name_of)
def test_a_model_is_found(function):
    effects_of(function, {})
    assert {blocks for _, blocks in models_of({"a": function, "b": function})} == {("a", "b")}


@pytest.mark.parametrize("function", WITHOUT, ids=name_of)
def test_tables_counters_logs_and_copies_are_no_models(function):
    assert models_of({"a": function, "b": function}) == []


def test_only_the_functions_of_one_model_wait_for_each_other():
    def by_case(x, case):
        return MODELS[case].evaluate(x)

    blocks = {"a": attributes, "b": lambda x: MODEL.evaluate(x), "c": own_model, "d": Isolated(attributes)}
    blocks["e"] = Block(by_case, cases={"cold": {"case": "cold"}, "hot": {"case": "hot"}})
    assert [blocks for _, blocks in models_of(blocks)] == [("a", "b"), ("e.cold",), ("e.hot",)]


def test_a_model_is_found_behind_the_arguments_of_scipy():
    def term(x, model):
        return model.evaluate(x)

    limit = {"type": "ineq", "fun": term, "args": (MODEL,)}
    both = indexed_problem([(term, [0])], [0.0], (MODEL,), constraints=limit)
    assert [blocks for _, blocks in models_of(both)] == [("term0", "constraint0")]
    assert models_of(indexed_problem(own_model, [0.0], constraints=limit))


def test_the_arguments_of_scipy_are_told_apart():
    def term(x, table, log):
        log.append(x)
        x[0] = 0
        return table @ x

    assert models_of(indexed_problem(term, np.zeros(3), (TABLE, SEEN))) == []
    limit = {"type": "ineq", "fun": lambda x, table: table @ x, "args": (TABLE,)}
    assert models_of(indexed_problem(lambda x: SEEN.append(x) or x @ x, np.zeros(3), constraints=limit)) == []


def test_any_bytecode_can_be_read():
    import argparse
    import asyncio.base_events
    import dataclasses
    import tarfile

    def functions(holder):
        return [each for each in vars(holder).values() if type(each) is FunctionType]

    holders = [
        argparse,
        argparse.ArgumentParser,
        asyncio.base_events.BaseEventLoop,
        dataclasses,
        tarfile.TarFile,
    ]
    found = [function for holder in holders for function in functions(holder)]
    results = []
    for function in found:
        code = function.__code__.replace(co_filename="users.py")
        copy = FunctionType(code, function.__globals__, closure=function.__closure__)
        results.append(effects_of(copy, {}))
    assert len(results) > 100 and sum(bool(each.read) for each in results) > 50


def corners(function, **settings):
    cases = {"low": {"load": 1.0}, "high": {"load": 5.0}}
    return Problem({"x": Variable(0.0, -10, 10)}, {"unit": Block(function, cases=cases, **settings)})


@pytest.mark.parametrize("keywords", [{}, {"batch": 3}, {"executor": 4}], ids=str)
def test_cases_of_one_model_reach_the_right_answer(keywords):
    with ThreadPoolExecutor(4) as executor:
        keywords = {"executor": executor} if "executor" in keywords else keywords
        result = asyncdfo.solve(corners(Model().evaluate), on_event=(log := Log()), **keywords)
    assert result.success and result.variables["x"] == pytest.approx(3, abs=1e-3)
    assert result.fun == pytest.approx(8) and log.most_at_once() == 1
    (notice,) = result.history.notices
    assert (
        "unit.low and unit.high take turns" in notice
        and "one Model object" in notice
        and "isolated" in notice
    )


def test_a_point_is_evaluated_in_turns_too():
    assert asyncdfo.evaluate(corners(Model().evaluate), {"x": 2}).fun == 1 + 9


def test_a_model_and_a_pool_of_licences_both_hold():
    blocks = {"a": attributes, "b": attributes, "c": own_model, "d": own_model}
    blocks = {name: Block(each, pool=None if name == "a" else "seat") for name, each in blocks.items()}
    problem = Problem({"x": Variable(1.0)}, blocks, pools={"seat": 2})
    timeline = asyncdfo.solve(problem, max_evals=5, batch=2).history

    def most_at_once(names):
        calls = [call for name in names for call in timeline.calls(name)]
        return max(sum(each.started <= call.started < each.time for each in calls) for call in calls)

    assert (most_at_once("ab"), most_at_once("bcd")) == (1, 2)


def test_the_user_has_the_last_word():
    both, cache = threading.Barrier(2, timeout=60), {}

    def cached(x, load):
        if x == 0 and (x, load) not in cache:
            both.wait()
        cache[x, load] = (x - load) ** 2
        return cache[x, load]

    result = asyncdfo.solve(corners(cached, thread_safe=True), max_evals=3)
    assert not any(result.failures.values()) and not result.history.notices
    result = asyncdfo.solve(
        corners(lambda x, load: x, thread_safe=False), max_evals=3, on_event=(log := Log())
    )
    assert log.most_at_once() == 1 and not result.history.notices
    with pytest.raises(ProblemError, match="thread_safe"):
        asyncdfo.solve(corners(cached, thread_safe="yes"))


def test_a_function_that_cannot_be_read_takes_turns_with_itself(monkeypatch):
    monkeypatch.setattr(turns, "effects_of", lambda *given: 1 / 0)
    assert models_of({"a": own_model, "b": own_model}) == [
        ("a function that could not be checked", ("a", "b"))
    ]
