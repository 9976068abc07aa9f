"""Deliberate faults in the solver. Each takes a monkeypatch, and raises if what it changes is gone."""

import inspect
import re
import textwrap
from dataclasses import replace

import numpy as np

from asyncdfo._admm import settings as admm_settings
from asyncdfo._admm.coupling import Coupling
from asyncdfo._admm.default.joint_steps import Stepper
from asyncdfo._admm.run_state import RunState
from asyncdfo._audit.program import LocalProblem
from asyncdfo._audit.trying.tries import Tries
from asyncdfo._dfo import certificate
from asyncdfo._dfo import settings as dfo_settings
from asyncdfo._dfo.block import BlockSearch
from asyncdfo._dfo.kinked import KinkedSearch
from asyncdfo._dfo.smooth import SmoothSearch
from asyncdfo._messages import SolveSubproblem, Start
from asyncdfo._pacing.flights import Flights
from asyncdfo._pacing.steps import PacedStepper
from asyncdfo._statement.variables import Scaling


def _rewrite(patch, owner, pattern, replacement):
    """Change the one place in the methods of a class that matches."""
    sources = {
        name: inspect.getsource(each) for name, each in vars(owner).items() if inspect.isfunction(each)
    }
    names = [name for name, source in sources.items() for _ in re.findall(pattern, source)]
    if len(names) != 1:
        raise LookupError(
            f"{pattern!r} is in {owner.__name__} {len(names)} times. Bring the breakage up to date."
        )
    made = {}
    exec(
        textwrap.dedent(re.sub(pattern, replacement, sources[names[0]])), vars(inspect.getmodule(owner)), made
    )
    patch.setattr(owner, names[0], made[names[0]])


def _around(patch, owner, name):
    """Put the decorated function in place of a method. It gets the sound one as its first argument."""
    sound = getattr(owner, name)
    return lambda broken: patch.setattr(owner, name, lambda *args: broken(sound, *args))


def _claim(search, subproblem):
    yield from ()
    return subproblem.order.tolerance, "reached"


def a_smooth_block_accepts_worse_steps(patch):
    _rewrite(patch, SmoothSearch, r"\bratio > 0(\.0)?(?![.\d])", "ratio > -0.5")


def a_move_of_inner_steps_is_kept_on_the_models_word(patch):
    sound = PacedStepper._true_decrease

    def trusting(stepper, step, trial, **keywords):
        *found, decrease = sound(stepper, step, trial, **keywords)
        return *found, decrease if stepper._stood_in is None else step.decrease

    patch.setattr(PacedStepper, "_true_decrease", trusting)


def a_point_that_is_under_way_is_called_again_when_it_is_needed(patch):
    _rewrite(patch, Flights, r"\(flight := self._flights.get\(key\)\) is None", "True")


def the_geometry_bound_is_a_thousand_times_looser(patch):
    patch.setattr(dfo_settings, "POISEDNESS", 1000 * dfo_settings.POISEDNESS)


def the_stationarity_test_always_says_yes(patch):
    patch.setattr(certificate, "is_stationary", lambda *_: True)


def a_kinked_block_passes_the_gate_at_once(patch):
    patch.setattr(KinkedSearch, "solve_subproblem", _claim)


def a_smooth_block_passes_the_gate_at_once(patch):
    patch.setattr(SmoothSearch, "solve_subproblem", _claim)


def _excuse(reason, radius):
    def excuse(search, subproblem):
        yield from ()
        return radius * subproblem.order.tolerance, reason

    return excuse


def a_block_blames_noise_that_it_does_not_have(patch):
    patch.setattr(SmoothSearch, "solve_subproblem", _excuse("noise", 10))


def a_block_blames_a_kink_without_looking(patch):
    patch.setattr(SmoothSearch, "solve_subproblem", _excuse("misfit", 1))


def every_joint_step_is_kept_where_outputs_are_coupled(patch):
    _rewrite(patch, Stepper, r"accepted = decrease > 0", "accepted = (decrease > 0 or wiring.has_outputs)")


def the_audit_tries_nothing(patch):
    def nothing_open(tries):
        yield from ()
        return 0.0

    patch.setattr(Tries, "open_gain", nothing_open)


def a_joint_step_that_raises_the_merit_is_kept(patch):
    _rewrite(patch, Stepper, r"(accepted = )\bdecrease > 0(\.0)?(?![.\d])", r"\1True")


def a_limit_has_a_thousand_times_the_leeway(patch):
    _around(patch, RunState, "row_tolerances")(lambda sound, *args: 1000 * sound(*args))
    _around(patch, LocalProblem, "_entry_leeways")(
        lambda sound, *args: [1000 * each for each in sound(*args)]
    )


def the_consensus_overshoots(patch):
    @_around(patch, Coupling, "finish_sweep")
    def _(sound, self):
        before, residuals = self.consensus, sound(self)
        self.consensus = (before + 2 * (self.consensus - before)).clip(self.form.lower, self.form.upper)
        return residuals


def the_multiplier_takes_half_a_step(patch):
    @_around(patch, Coupling, "finish_sweep")
    def _(sound, self):
        before, residuals = self.multiplier, sound(self)
        self.multiplier = (before + self.multiplier) / 2
        return residuals


def the_multiplier_leaves_its_box(patch):
    patch.setattr(admm_settings, "PUBLISHED_MAX_MULTIPLIER", 1e-9)
    _rewrite(patch, RunState, r"np\.clip\((slack_multiplier),[^)]*\)", r"\1")


def a_block_stops_short_of_the_gate(patch):
    @_around(patch, BlockSearch, "obey")
    def _(sound, self, order):
        return sound(
            self,
            replace(order, tolerance=10 * order.tolerance) if isinstance(order, SolveSubproblem) else order,
        )


def a_sweep_leaves_a_block_out(patch):
    _around(patch, Coupling, "orders")(lambda sound, *args: dict(list(sound(*args).items())[1:]))


def a_call_is_rounded_past_a_bound(patch):
    _around(patch, Scaling, "unscale")(lambda sound, *args: np.nextafter(sound(*args), -np.inf))


def a_block_submits_a_point_twice(patch):
    @_around(patch, BlockSearch, "obey")
    def _(sound, self, order):
        if isinstance(order, Start):
            yield from self.ledger.wait([self.ledger.submit(order.point) for _ in range(2)])
        return (yield from sound(self, order))


def the_blocks_share_a_random_stream(patch):
    random = np.random.default_rng(0)
    _around(patch, SmoothSearch, "destination")(
        lambda sound, self, step: sound(self, step * random.uniform(0.9, 1))
    )
