"""A block as the coordinator sees it: it takes an order, asks for points, and reports."""

from collections.abc import Sequence

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.directions import DirectionSearch
from asyncdfo._dfo.kinked import KinkedSearch
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.search import Search
from asyncdfo._dfo.smooth import SmoothSearch
from asyncdfo._dfo.subproblem import Subproblem
from asyncdfo._ledger import Ledger
from asyncdfo._messages import (
    Answer,
    Asking,
    Brief,
    Confirm,
    EndStep,
    LocalOrder,
    Model,
    Report,
    SolveSubproblem,
    Start,
    TryStep,
)
from asyncdfo.events import Reason


def _capacity(size: int) -> int:
    """Three times the coefficients of a quadratic, or for a large block what keeps a fit quick."""
    return min(3 * (size + 1) * (size + 2) // 2 + settings.EXTRA_SAMPLE_CAPACITY, 120 + 6 * size, 300 + size)


def _search_for(brief: Brief, first: Sample) -> type[Search]:
    """Only a cost gets a model with kinks, so a block that adds none is searched as a smooth one."""
    if brief.smooth or not brief.weight or "cost" not in first.outputs:
        return SmoothSearch
    return DirectionSearch if brief.options.preset == "published" else KinkedSearch


class BlockSearch:
    """Holds a block's ledger and samples for a whole run. Each `Start` begins a new trust-region loop."""

    def __init__(self, brief: Brief, known: Sequence[Answer] = ()) -> None:
        self._brief = brief
        self.ledger = Ledger(brief, known)
        self._samples = SampleSet(self.ledger, _capacity(len(brief.lower)))
        self._search: Search | None = None
        self._trial: Sample | None = None

    @property
    def search(self) -> Search | None:
        return self._search

    def obey(self, order: LocalOrder) -> Asking[Report]:
        if isinstance(order, Start):
            return (yield from self._start(order))
        if isinstance(order, Confirm):
            return (yield from self._confirm(order.point))
        search = self._search
        assert search is not None, "only a block that has started is sent further orders"
        match order:
            case SolveSubproblem():
                radius, reason = yield from search.solve_subproblem(Subproblem(order))
                yield from search.check_alive()
                return self._report_centre(search, radius, reason)
            case TryStep():
                self._trial = yield from search.try_step(order)
                return self._report(self._trial)
            case EndStep():
                if order.move and self._trial is not None:
                    search.move(self._trial)
                search.set_radius(order.radius)
                self._trial = None
                yield from search.end_step(order)
                yield from search.check_alive()
                return self._report_centre(search)

    def _start(self, order: Start) -> Asking[Report]:
        self._samples.begin(order.point, order.stretch)
        if order.afresh:
            self._samples.clear()
        sample = yield from self._run_or_beside(
            order.point,
            (
                settings.RETRY_DISTANCE_EXACT,
                settings.RETRY_DISTANCE_ROUNDED,
                0.3 * order.radius,
                order.radius,
            ),
        )
        if sample is None:
            return self._report(None)
        size, count = len(sample.point), len(sample.values)
        if not size:
            return self._report(sample, Model(np.zeros((count, 0)), np.zeros((count, 0, 0))))
        search = self._search = _search_for(self._brief, sample)(self._samples, sample, order.radius)
        yield from search.first_samples()
        return self._report_centre(search)

    def _confirm(self, point: Array) -> Asking[Report]:
        return self._report(
            (
                yield from self._run_or_beside(
                    point,
                    (
                        0.1 * settings.RETRY_DISTANCE_EXACT,
                        settings.RETRY_DISTANCE_EXACT,
                        settings.RETRY_DISTANCE_ROUNDED,
                        settings.RETRY_DISTANCE_ROUNDED,
                    ),
                )
            )
        )

    def _run_or_beside(self, point: Array, distances: Sequence[float]) -> Asking[Sample | None]:
        """Run a point that the run cannot do without. If it fails, try random points at these distances."""
        sample = yield from self._samples.run_one(point, use_reserve=True)
        random = np.random.default_rng([self._brief.options.seed, self._brief.number]) if not sample else None
        for distance in distances:
            if sample is None and random is not None:
                step = distance * random.uniform(0.5, 1.0, len(point)) * random.choice([-1, 1], len(point))
                outside = (point + step < self._samples.lower) | (point + step > self._samples.upper)
                sample = yield from self._samples.run_one(
                    point + np.where(outside, -step, step), use_reserve=True
                )
        return sample

    def _report_centre(
        self, search: Search, radius: float | None = None, reason: Reason | None = None
    ) -> Report:
        search.update_models()
        return self._report(search.centre, search.model(), radius, reason)

    def _report(
        self,
        sample: Sample | None,
        model: Model | None = None,
        radius: float | None = None,
        reason: Reason | None = None,
    ) -> Report:
        samples, search = self._samples, self._search
        return Report(
            point=np.empty(0) if sample is None else sample.point,
            values=None if sample is None else sample.values,
            outputs={} if sample is None else sample.outputs,
            radius=(search.radius if search else 0.0) if radius is None else radius,
            reason=reason or "reached",
            calls=self.ledger.calls,
            failures=self.ledger.failures,
            model=model,
            noise=search.noise if search and model else None,
            floor=search.floor if search and model else 0.0,
            certified_radius=search.certified_radius if search and model else 0.0,
            rounding=samples.rounding,
            obstacle=search.obstacle if search else None,
            error=self.ledger.error,
            roughness=search.roughness if search else None,
            is_fit=self._brief.misfit is not None and isinstance(search, SmoothSearch),
        )
