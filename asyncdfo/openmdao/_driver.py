"""The driver itself: the run, its records, and the model's last run at the answer."""

import inspect
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver as OpenMDAODriver
from openmdao.core.driver import RecordingDebugging

from asyncdfo._api import setup_of
from asyncdfo._base import checks
from asyncdfo.errors import ProblemError
from asyncdfo.events import Iterate
from asyncdfo.openmdao._blocks import Statement
from asyncdfo.openmdao._mailbox import Mailbox
from asyncdfo.openmdao._model import Model
from asyncdfo.options import build_options, given_options
from asyncdfo.result import Result

_OF_THE_SITTING = ("callback", "on_event", "display", "folder", "reuse")
_AGREEMENT = 1e-4
"""The whole model must give the answer's responses to within this share of their sizes, or of 1."""


class Driver(OpenMDAODriver):  # type: ignore[misc]
    """Optimizes an OpenMDAO model without derivatives.

    Args:
        split: Whether subsystems may become blocks of their own. With False, the model is one block.
        keywords: Those of `asyncdfo.solve`, such as `max_evals`, and OpenMDAO's own, such as `debug_print`.
    """

    def __init__(self, *, split: bool = True, **keywords: Any) -> None:
        super().__init__()
        self.options.update({name: keywords.pop(name) for name in list(keywords) if name in self.options})
        for name in keywords.keys() & {"executor", "scheduler"}:
            raise ProblemError(f"An OpenMDAO model runs in this process, so the driver takes no {name!r}.")
        build_options(given_options({k: each for k, each in keywords.items() if k not in _OF_THE_SITTING}))
        self._split, self._keywords = checks.flag(split, "'split'"), keywords
        self.answer: Result | None = None
        """The result of the last run, in the driver's scaled values."""
        for kind in ("inequality", "equality", "two_sided", "linear"):
            self.supports[f"{kind}_constraints"] = True
        self.supports["optimization"] = True
        self.supports["integer_design_vars"] = self.supports["distributed_design_vars"] = False
        self.supports._read_only = True

    def _get_name(self) -> str:
        return "asyncdfo"

    def run(self) -> bool:
        """Returns whether the run has failed, as OpenMDAO's drivers do."""
        self.result.reset()
        self.iter_count, self.answer = 0, None
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        if self._problem().comm.size > 1:
            raise ProblemError("The driver runs a model in one process. Start it without MPI.")
        if not self._designvars:
            raise ProblemError("The model has no design variables. Add one with add_design_var.")
        model, mailbox = Model(self), Mailbox()
        statement = Statement(model, mailbox, self._run_model, may_split=self._split)
        for notice in statement.notices:
            om.issue_warning(notice, category=om.DriverWarning)
        keywords = dict(self._keywords)
        if keywords.get("priority") == "time":
            # The model has one thread, in which spare calls would hold up the needed ones.
            keywords["workers"] = 1
        folder, callback = keywords.pop("folder", None), keywords.pop("callback", None)

        async def on_iterate(iterate: Iterate) -> None:
            if statement.is_split and self._rec_mgr.has_recorders():
                await mailbox.run(lambda: self._record(statement, iterate))
            if callback is not None and inspect.isawaitable(returned := callback(iterate)):
                await returned

        setup = setup_of(statement.problem(), folder, None, callback=on_iterate, **keywords)
        answer = self.answer = mailbox.solve(setup)
        if mailbox.error is not None:
            model.set_design(answer.variables)
            raise mailbox.error
        return not (self._settle(model, statement, answer) and answer.success)

    def _run_model(self) -> None:
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            with self._problem().model._relevance.nonlinear_active("iter"):
                self._run_solve_nonlinear()

    def _record(self, statement: Statement, iterate: Iterate) -> None:
        """A split model is never run as a whole, so its case is put together from its parts' calls."""
        if statement.recall(iterate.x):
            statement.run_formulas()
            with RecordingDebugging(self._get_name(), self.iter_count, self):
                self.iter_count += 1

    def _settle(self, model: Model, statement: Statement, answer: Result) -> bool:
        """Run the whole model at the answer. Returns whether it gives what its parts gave."""
        statement.recall(answer.x)
        for name, subsystem in statement.subsystems.items():
            for output, source in subsystem.given.items() if name in answer.outputs else ():
                model.set_output(source, answer.outputs[name][output])
        self._run_model()
        found = model.responses()
        for own, entries, expected in statement.expected(answer) if answer.success else ():
            given = np.ravel(found[own])[entries]
            if not (np.abs(given - expected) <= _AGREEMENT * max(np.abs(expected).max(), 1.0)).all():
                remedy = "Tighten the model's solvers" + ", or pass split=False" * statement.is_split
                om.issue_warning(
                    f"The last run of the model gives {own} = {given}, but the answer has {expected}, "
                    f"so the run counts as failed. {remedy}.",
                    category=om.DriverWarning,
                )
                return False
        return True
