"""Each check must fail when the solver is broken in the way that the check is there to catch."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, find, settings

from asyncdfo import testing
from asyncdfo._admm.coupling import Coupling
from asyncdfo._admm.run_state import Progress
from asyncdfo._dfo.block import BlockSearch
from asyncdfo._dfo.smooth import SmoothSearch
from asyncdfo._messages import Reach, Start
from asyncdfo._statement.variables import Scaling


@pytest.fixture(scope="module")
def case():
    """Blocks that share variables, and an active bound. The sound solver passes on it."""

    def suits(case):
        coupled = sum(term.index.size for term in case.terms) > case.x0.size > 2
        return coupled and (case.lower < case.upper).all() and (case.solution == case.lower).any()

    strategy = testing.cases(convex=True, bounds=True, constraints=False, max_blocks=3)
    found = find(strategy, suits, settings=settings(phases=[Phase.generate], max_examples=1000))
    for preset in ("default", "published"):
        testing.check_invariants(run(found, preset=preset))
    return found


def run(case, **options):
    """A broken solver may never end by itself."""
    steps = itertools.count()

    def stop(_):
        if next(steps) > 40:
            raise StopIteration

    return testing.record(case, callback=stop, **options)


def patch_orders(monkeypatch, obey):
    sound = BlockSearch.obey
    monkeypatch.setattr(
        BlockSearch, "obey", lambda search, order: obey(lambda each: sound(search, each), order)
    )


def test_a_consensus_that_overshoots_breaks_the_descent(case, monkeypatch):
    sound = Coupling.finish_sweep

    def overshoot(self):
        before, residuals = self.consensus, sound(self)
        self.consensus = (before + 2 * (self.consensus - before)).clip(self.form.lower, self.form.upper)
        return residuals

    monkeypatch.setattr(Coupling, "finish_sweep", overshoot)
    with pytest.raises(AssertionError, match=r"sweep \d+: the Lagrangian went from"):
        testing.check_descent(run(case, preset="published"))


def test_joint_steps_taken_on_false_values_break_the_descent(case):
    # The solver's own Lagrangian falls all the way here. Only the true functions show the fault.
    def shifted(term):
        return lambda x: term(x - (case.x0 - case.solution)[term.index] * 3)

    with pytest.raises(AssertionError, match=r"joint \d+: the Lagrangian went from"):
        testing.check_descent(run(case, wrap=shifted))


def test_a_block_that_only_shrinks_its_radius_breaks_the_gradient_bound(case, monkeypatch):
    def claim(self, subproblem):
        yield from ()
        return subproblem.order.tolerance, "reached"

    monkeypatch.setattr(SmoothSearch, "reach", claim)
    broken = run(case, preset="published")
    testing.check_gate(broken)
    with pytest.raises(AssertionError, match="passed the gate with a projected gradient"):
        testing.check_gradient_bound(broken)


def test_a_block_that_stops_short_breaks_the_gate(case, monkeypatch):
    def loosely(obey, order):
        return obey(replace(order, tolerance=10 * order.tolerance) if isinstance(order, Reach) else order)

    patch_orders(monkeypatch, loosely)
    with pytest.raises(AssertionError, match="as 'reached' with no ground"):
        testing.check_gate(run(case))


def test_a_sweep_that_leaves_a_block_out_breaks_the_gate(case, monkeypatch):
    sound = Coupling.orders
    monkeypatch.setattr(Coupling, "orders", lambda *args: dict(list(sound(*args).items())[1:]))
    with pytest.raises(AssertionError, match="before block 'term0' was at the gate"):
        testing.check_gate(run(case))


def test_a_half_step_of_the_multiplier_breaks_its_identity(case, monkeypatch):
    sound = Coupling.finish_sweep

    def halve(self):
        before, residuals = self.multiplier, sound(self)
        self.multiplier = (before + self.multiplier) / 2
        return residuals

    monkeypatch.setattr(Coupling, "finish_sweep", halve)
    with pytest.raises(AssertionError, match=r"λ \+ βz \+ y"):
        testing.check_multipliers(run(case, preset="published"))


def test_a_multiplier_that_is_not_projected_leaves_its_box(case, monkeypatch):
    sound = Coupling.restart
    opening = Progress.open_outer

    def unprojected(self, multiplier, penalty):
        self.multiplier_limit = np.abs(multiplier).max() / 2 + 1e-30
        monkeypatch.setattr(Coupling, "restart", lambda coupling, *_: sound(coupling, multiplier, penalty))
        return opening(self, multiplier, penalty)

    monkeypatch.setattr(Progress, "open_outer", unprojected)
    with pytest.raises(AssertionError, match="left its box"):
        testing.check_multipliers(run(case, preset="published"))


def test_a_rounding_error_at_a_bound_breaks_the_calls(case, monkeypatch):
    sound = Scaling.unscale
    monkeypatch.setattr(Scaling, "unscale", lambda *args: np.nextafter(sound(*args), -np.inf))
    with pytest.raises(AssertionError, match="outside the bounds"):
        testing.check_calls(run(case))


def test_a_block_that_forgets_a_call_breaks_the_calls(case, monkeypatch):
    def forgetfully(obey, order):
        if isinstance(order, Start):
            yield [order.point]
        return (yield from obey(order))

    patch_orders(monkeypatch, forgetfully)
    with pytest.raises(AssertionError, match="called twice"):
        testing.check_calls(run(case))


def test_blocks_that_share_a_random_stream_depend_on_timing(case, monkeypatch):
    sound = SmoothSearch.destination
    monkeypatch.setattr(
        SmoothSearch, "destination", lambda self, step: sound(self, step * random.uniform(0.9, 1))
    )

    def without_a_thread(term):
        async def call(x):
            return term(x)

        return call

    runs = []
    for delays in ([0, 0], [0, 0], [0, 20, 3, 11, 0]):
        random = np.random.default_rng(0)
        runs.append(run(case, preset="published", wrap=without_a_thread, delays=delays))
    testing.check_repeatable(runs[0], runs[1])
    with pytest.raises(AssertionError, match="differs between the runs"):
        testing.check_repeatable(runs[0], runs[2])


def test_an_adapter_that_rounds_breaks_the_readings(case):
    rounded = run(case, wrap=lambda term: lambda x: float(f"{term(x)['cost']:.6g}"))
    testing.check_readings(rounded, rtol=1e-5)
    with pytest.raises(AssertionError, match=r"Call 1 of block 'term\d' gave cost"):
        testing.check_readings(rounded)
