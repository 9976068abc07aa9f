"""Testing an adapter and settings of your own with asyncdfo.testing.

The adapter here talks JSON to a service that is busy now and then. The service is played by the generated
problem's own functions, so the checks know what every answer should have been.

    pytest examples/testing
"""

import json

import numpy as np
from hypothesis import given, settings

from asyncdfo import Block, Call, CallFailed, Reading, testing


class Service:
    def __init__(self, term: testing.Term) -> None:
        self.term = term
        self.requests = 0

    def post(self, body: str) -> str:
        self.requests += 1
        if self.requests % 7 == 0:
            return json.dumps({"error": "busy"})
        return json.dumps({"outputs": self.term(np.array(json.loads(body)["x"]))})


class ServiceAdapter:
    """What is under test. Round its numbers or reverse its inputs, and a check fails."""

    def __init__(self, service: Service) -> None:
        self.service = service

    async def evaluate(self, call: Call) -> Reading:
        body = json.dumps({name: np.asarray(value).tolist() for name, value in call.inputs.items()})
        reply = json.loads(self.service.post(body))
        if "error" in reply:
            raise CallFailed(f"The service said: {reply['error']}")
        return Reading(reply["outputs"])


def connect(term: testing.Term) -> Block:
    return Block(ServiceAdapter(Service(term)), retries=1)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(testing.cases(convex=True))
def test_the_adapter_keeps_the_invariants_and_reaches_the_optimum(case: testing.Case) -> None:
    run = testing.record(case, wrap=connect, batch=2)
    testing.check_readings(run)
    testing.check_invariants(run)
    assert run.result.success
    assert case.optimum is not None and np.isclose(run.result.fun, case.optimum, rtol=1e-5, atol=0)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(testing.cases(), testing.delays())
def test_timing_changes_no_call(case: testing.Case, delays: list[int]) -> None:
    testing.check_repeatable(
        testing.record(case, wrap=connect), testing.record(case, wrap=connect, delays=delays)
    )
