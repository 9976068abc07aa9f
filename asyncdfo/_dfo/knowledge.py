"""What a smooth block knows about its centre: the samples around it, their models, and their certificate.

Each is worked out when it is first asked for, since most samples change nothing that is needed at once.
"""

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo import certificate
from asyncdfo._dfo.models.squares import Squares
from asyncdfo._dfo.models.surrogate import Surrogate
from asyncdfo._dfo.models.surroundings import Surroundings
from asyncdfo._dfo.search import GRID_FLOOR, Search
from asyncdfo._messages import Asking


class Knowledge:
    def __init__(self, search: Search) -> None:
        self._search, self._samples = search, search.samples
        self._surroundings: Surroundings | None = None
        self._proof: certificate.Proof | None = None
        self.last: Surrogate | None = None
        """The models as they were last worked out."""
        self.last_floor = 0.0
        self.weights = np.eye(1, len(search.centre.values))[0]
        """How much each value counts."""
        self.poise = certificate.poise(len(search.centre.point))

    @property
    def surroundings(self) -> Surroundings:
        old, search = self._surroundings, self._search
        if old is None or old.centre is not search.centre or old.version != self._samples.version:
            old = self._surroundings = Surroundings(self._samples, search.centre, self.last_floor)
        return old

    @property
    def surrogate(self) -> Surrogate:
        old, around, search = self.last, self.surroundings, self._search
        if old is not None and old.around is around:
            return old
        squares = None
        if search.brief.misfit is not None and len(around.offsets):
            measured = float(search.measured_noise[0])
            squares = Squares(self._samples, around, measured, search.radius, old.squares if old else None)
        noise = search.noise_in(np.vstack([around.values, search.centre.values]))
        new = self.last = Surrogate(around, noise, search.radius, old, squares)
        self.last_floor = max(
            GRID_FLOOR * self._samples.input_precision(search.centre.point), new.floor(self.weights)
        )
        return new

    @property
    def floor(self) -> float:
        return self.last_floor if self.surrogate else 0.0

    @property
    def floors(self) -> Array:
        """The floor of each direction, as the axes of an ellipsoid."""
        return self.surrogate.floors(
            self.weights, GRID_FLOOR * self._samples.input_precision(self._search.centre.point)
        )

    @property
    def error(self) -> float:
        """E of the certificate, from the best simplex here or from the last that was proved."""
        elsewhere = self._proof.error_at(self._search.centre.point) if self._proof else np.inf
        return min(self.surroundings.error, elsewhere)

    def set_noise(self, measured: Array) -> None:
        """The priors have been bent to explain the samples under another noise, so they start anew."""
        self._search.measured_noise = measured
        self.last = self._proof = None
        self.last_floor, self._surroundings = self.floor, None

    def prove(self) -> certificate.Proof | None:
        around = self.surroundings
        if around.simplex is not None and around.error <= self.error:
            centre, noise = around.centre.point, self.surrogate.error
            self._proof = certificate.measure(around.simplex, centre, around.offsets, around.changes, noise)
        return self._proof

    def vertices(self, distance: float, error: float) -> list[Array]:
        """A batch of the points at this distance that the simplex needs for this error."""
        around, batch = self.surroundings, self._search.brief.options.batch
        ball = distance * np.eye(len(around.centre.point))
        return around.vertices(batch, ball, around.nearest / distance, error / distance)

    def learn_from(self, points: list[Array]) -> Asking[bool]:
        """Run these points. False if that made no call."""
        calls = self._samples.ledger.calls
        yield from self._samples.run(points)
        return self._samples.ledger.calls > calls

    def most_telling(self, count: int, distance: float, around: Array | None = None) -> list[Array]:
        around = self._search.centre.point if around is None else around
        return self.surrogate.most_telling(count, distance, around, self.weights)
