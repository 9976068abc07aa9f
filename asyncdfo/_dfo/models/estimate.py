"""One value's model, with the settings of its fit learnt from the samples: length, relevance and noise."""

import math

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.models.fit import Design, Fit

FIRST_LENGTH = 2.0
LONGEST = 16.0
STRIDE = 1.6
# In units of twice the log-likelihood: how much better another length, or noise where none was seen, must
# fit.
LENGTH_EVIDENCE = 1.0
NOISE_EVIDENCE = 12.0
SURPRISE = 3.0
"""A sample that raises the fit's variance by this factor casts doubt on the settings."""
# Relevance: at first, of an entry off the diagonal against one on it; then the shares that an entry gets from
# its row and column, and in any case; and how fast it follows the Hessian.
OFF, CROSS, BASE, RATE = 0.3, 0.1, 0.03, 0.5


def _first_relevance(size: int) -> Array:
    return OFF + (1.0 - OFF) * np.eye(size)


def _learnt_relevance(relevance: Array, hessian: Array) -> Array:
    """Entries that were large are expected to be large, as are the others in their rows."""
    largest = np.abs(hessian).max()
    if not largest > 0:
        return relevance
    squares = (hessian / largest) ** 2
    squares *= len(squares) / squares.sum()
    rows = np.sqrt(squares.sum(axis=1))
    fresh = squares + CROSS * rows[:, None] * rows + BASE * _first_relevance(len(rows))
    return np.asarray(RATE * fresh + (1.0 - RATE) * relevance)


class Estimate:
    """`known` is the noise that is stated, or due to rounding. `found` is any more that the samples show."""

    fit: Fit
    hessian: Array
    _size: float

    def __init__(self, offsets: Array, changes: Array, known: float, previous: "Estimate | None") -> None:
        size = offsets.shape[1]
        # Working in units of the largest change keeps squares of any objective within range.
        self._size = previous._size if previous else 0.0
        if not self._size:
            self._size, previous = float(np.abs(changes).max()), None
        unit = self._size or 1.0
        self._changes, self._known = changes / unit, known / unit
        self._turn: int = -previous._turn if previous else 1
        self._found: float = previous._found if previous else 0.0
        if previous is None or previous.fit.freedom < 1:
            self._design = Design(offsets, _first_relevance(size))
            self.fit = Fit(self._design, self._changes, FIRST_LENGTH, 0.0)
            if self._known and self.fit.freedom > 0:
                self.fit = self._refit(FIRST_LENGTH, self._known, self.fit.variance)
        else:
            self._design = Design(offsets, _learnt_relevance(previous._design.relevance, previous.hessian))
            self.fit = self._refit(previous.fit.length, max(self._known, self._found), previous._variance)
            if self.fit.freedom >= 3:
                self._tune(surprised=self.fit.variance > SURPRISE * previous._variance)
        gradient, hessian = self.fit.derivatives()
        # If the stated noise is too high, the fit's variance would sink a little with every sample.
        self._variance: float = max(self.fit.variance, 0.05 * float((hessian**2).sum()) / size)
        self.gradient, self.hessian = unit * gradient, unit * hessian
        self.found = unit * self._found
        self.spread = unit * math.sqrt(self.fit.variance)

    def _refit(self, length: float, noise: float, variance: float) -> Fit:
        largest = float(self._design.squares.quadratic.max())
        return Fit(self._design, self._changes, length, min(noise**2 / variance, largest))

    def _tune(self, *, surprised: bool) -> None:
        """One step of a hill climb for each new sample, and a wider look after a surprise."""
        design, changes, fit = self._design, self._changes, self.fit
        misfit = fit.misfit()
        longest = LONGEST * max(1.0, math.sqrt(design.squares.linear.max()))
        for factor in (STRIDE**-3, STRIDE**-1) if surprised else (STRIDE**self._turn,):
            other = Fit(design, changes, min(self.fit.length * factor, longest), fit.nugget)
            if (score := other.misfit() + LENGTH_EVIDENCE) < misfit:
                fit, misfit = other, score
        if self._found or (surprised and fit.freedom >= 5):
            fit = self._tune_noise(fit)
        self.fit = fit

    def _tune_noise(self, fit: Fit) -> Fit:
        design, changes = self._design, self._changes
        if self._found:
            quiet = self._refit(fit.length, self._known, fit.variance)
            noisy = [fit, *(Fit(design, changes, fit.length, fit.nugget * factor) for factor in (0.1, 10.0))]
        else:
            quiet, nearest = fit, float(np.partition(design.squares.quadratic, 1)[1])
            nuggets = [
                nugget for power in (-6, -4, -2, 0, 2) if (nugget := nearest * 10.0**power) > fit.nugget
            ]
            # The length may have shrunk to explain what was really noise.
            noisy = [Fit(design, changes, max(fit.length, FIRST_LENGTH / 2), nugget) for nugget in nuggets]
        best = min(noisy, key=Fit.misfit, default=quiet)
        found = math.sqrt(best.nugget * best.variance)
        if best.misfit() + NOISE_EVIDENCE < quiet.misfit() and found > 3.0 * self._known:
            self._found = found
            return best
        self._found = 0.0
        return quiet
