"""What a smooth block knows about its centre: the samples around it, their models, and their certificate."""

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo import certificate, settings
from asyncdfo._dfo.models.geometry import Geometry
from asyncdfo._dfo.models.squares import Squares
from asyncdfo._dfo.models.surrogate import Surrogate
from asyncdfo._dfo.search import Search
from asyncdfo._messages import Asking


class LocalModels:
    """Only `update` fits the models, and each fit also moves their priors. Reading changes nothing."""

    def __init__(self, search: Search) -> None:
        self._search, self._samples = search, search.samples
        self._geometry: Geometry | None = None
        self._certified: certificate.SimplexGradient | None = None
        self.surrogate: Surrogate | None = None
        """As of the last `update`, and so is `floor`."""
        self.floor = 0.0
        """The noise floor: the radius below which noise or rounded inputs make a call worthless."""
        self.weights = np.eye(1, len(search.centre.values))[0]
        """Each value's weight in the Lagrangian: 1 for the cost, and its multiplier for an output."""
        self.poisedness = certificate.poisedness(len(search.centre.point))

    def set_weights(self, weights: Array) -> None:
        self.weights = weights

    @property
    def geometry(self) -> Geometry:
        """The samples as offsets from the present centre. It is cached until either changes."""
        old, search = self._geometry, self._search
        if old is None or old.centre is not search.centre or old.version != self._samples.version:
            old = self._geometry = Geometry(self._samples, search.centre, self.floor)
        return old

    def update(self) -> Surrogate:
        """Fit the models anew, if the samples or the centre have changed since the last fit."""
        old, geometry, search = self.surrogate, self.geometry, self._search
        if old is not None and old.geometry is geometry:
            return old
        squares = None
        if search.brief.misfit is not None and len(geometry.offsets):
            measured = float(search.measured_noise[0])
            squares = Squares(self._samples, geometry, measured, search.radius, old.squares if old else None)
        noise = search.noise_in(np.vstack([geometry.values, search.centre.values]))
        new = self.surrogate = Surrogate(geometry, noise, search.radius, old, squares)
        self.floor = max(self.rounding_floor, new.floor(self.weights))
        return new

    @property
    def rounding_floor(self) -> float:
        return settings.ROUNDING_FLOOR_FACTOR * self._samples.input_precision(self._search.centre.point)

    @property
    def error(self) -> float:
        """The geometry error E of `certificate.py`, from the best simplex here or the last one certified."""
        elsewhere = self._certified.error_at(self._search.centre.point) if self._certified else np.inf
        return min(self.geometry.error, elsewhere)

    def start_anew(self) -> None:
        """For when the noise has changed. The priors were learnt to explain the samples without it."""
        self.surrogate = self._certified = None
        self.update()
        self._geometry = None

    def certify(self) -> certificate.SimplexGradient | None:
        """Keep the simplex gradient here if it is more accurate than the last. Returns the one kept."""
        geometry = self.geometry
        if geometry.simplex is not None and geometry.error <= self.error:
            centre, noise = geometry.centre.point, self.update().error
            self._certified = certificate.measure(
                geometry.simplex, centre, geometry.offsets, geometry.changes, noise
            )
        return self._certified

    def vertices(self, distance: float, error: float) -> list[Array]:
        """A batch of the points at this distance that the simplex needs for this error."""
        geometry, batch = self.geometry, self._search.brief.options.batch
        ball = distance * np.eye(len(geometry.centre.point))
        return geometry.vertices(batch, ball, geometry.nearest / distance, error / distance)

    def sample_at(self, points: list[Array]) -> Asking[bool]:
        """Run these points. False if that made no call."""
        calls = self._samples.ledger.calls
        yield from self._samples.run(points)
        return self._samples.ledger.calls > calls
