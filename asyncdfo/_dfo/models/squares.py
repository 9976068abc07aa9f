"""A cost that is a sum of squared residuals. The residuals are modelled, and the sum is applied exactly.

One fit serves them all. After n + 1 calls it is Gauss and Newton's model, and further samples add the
residuals' own curvature, which lets a step follow a bent valley.
"""

import numpy as np

from asyncdfo._base.types import EPSILON, Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.models.estimate import Estimate, mixtures
from asyncdfo._dfo.models.geometry import Geometry
from asyncdfo._dfo.sample_set import SampleSet


class Squares:
    """The cost Σ loss(r), with gradient 2 Jᵀr and Hessian 2 (JᵀJ + Σ r ∇²r), from models of the r."""

    def __init__(
        self,
        samples: SampleSet,
        geometry: Geometry,
        measured: float,
        radius: float,
        previous: "Squares | None",
    ) -> None:
        """`measured` is noise that has been found in the cost."""
        misfit, centre = samples.brief.misfit, geometry.centre
        assert misfit is not None and centre.residuals is not None
        self._residuals, self._huber = centre.residuals, misfit.huber
        self._weight = -samples.brief.weight if samples.brief.options.maximize else samples.brief.weight
        changes = np.array([member.residuals for member in geometry.members])
        changes -= centre.residuals
        sketches = changes @ mixtures(len(centre.residuals))
        self.leverage = 2.0 * abs(self._weight) * float(np.linalg.norm(self._clipped(centre.residuals)))
        """The most that the cost changes for a change of length one in the residuals."""

        raw, sizes = misfit.raw(centre.outputs), np.hypot.reduce(sketches, axis=1, initial=0.0)
        rounding = samples.known_noise.of_raw(raw)
        each = misfit.spread(rounding, centre.outputs)
        each = np.maximum(each, measured / (self.leverage or np.inf))
        slope = float(np.median(sizes / np.linalg.norm(geometry.offsets, axis=1)))
        # A residual is a difference of larger numbers, whose rounding it keeps.
        noise = max(
            float(np.linalg.norm(each)), EPSILON * slope * float(np.abs(centre.point).max(initial=1.0))
        )
        self.is_noisy = noise > settings.MAX_RESIDUAL_ARITHMETIC_NOISE * slope
        self.noise_share = noise / (slope + noise + 1e-300)
        self.cost_noise = abs(self._weight) * float(
            2.0 * np.linalg.norm(each * self._clipped(centre.residuals)) + noise**2
        )
        relative = float(np.linalg.norm(rounding) / (np.linalg.norm(np.concatenate(raw)) + 1e-300))
        noises = noise + np.append(min(relative, settings.MAX_RELATIVE_ROUNDING) * sizes, 0.0)

        self.estimate: Estimate = Estimate(
            geometry.design, sketches, noises, radius, previous.estimate if previous else None
        )
        changes *= self.estimate.cut[:, None]
        self._changes = changes
        self.is_curved = (
            len(centre.point) < len(changes) and len(centre.point) <= settings.MAX_INPUTS_FOR_PRODUCT_WEIGHTS
        )
        """Whether the residuals' models bend, and are few enough to follow within a step."""
        self._jacobian: Array = (self.estimate.fit.slope_weights() @ changes).T

    def _clipped(self, residuals: Array) -> Array:
        """The residuals, cut at Huber's threshold: half the derivative of each one's loss."""
        return residuals if self._huber is None else residuals.clip(-self._huber, self._huber)

    def expand(self, step: Array | None) -> tuple[float, Array, Array]:
        """The model's change of cost at this step, with its gradient and Hessian there."""
        fit, jacobian, moves = self.estimate.fit, self._jacobian, np.zeros(len(self._residuals))
        if step is not None:
            jacobian = (fit.slope_weights(step) @ self._changes).T
            moves = 0.5 * (self._jacobian + jacobian) @ step  # exact for a quadratic
        before, after = self._residuals, self._residuals + moves
        old, clipped = self._clipped(before), self._clipped(after)
        # A residual r clipped to p costs 2pr − p², which is written here so that large terms cancel first.
        change = 2.0 * clipped @ moves + (clipped - old) @ (2.0 * before - clipped - old)
        if self._huber is None:
            change, stiff = moves @ (before + after), jacobian
        else:
            stiff = (
                jacobian
                * np.sqrt(
                    np.where(
                        clipped == after,
                        1.0,
                        settings.OUTLIER_CURVATURE_SHARE * clipped / np.where(after, after, 1.0),
                    )
                )[:, None]
            )
        own = fit.derivatives((self._changes @ clipped)[:, None])[1][0]
        gradient, hessian = 2.0 * clipped @ jacobian, 2.0 * (stiff.T @ stiff + own)
        return self._weight * float(change), self._weight * gradient, self._weight * hessian
