"""The model of a cost with kinks: the largest of its tangent planes, plus its smooth pieces' curvature."""

from dataclasses import dataclass

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.sample_set import Sample
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._messages import Model


@dataclass(frozen=True, slots=True)
class Tangent:
    sample: Sample
    gradients: Array
    """One for each of the block's values."""
    error: float
    """How far noise may have turned the cost's gradient."""


class Bundle:
    def __init__(self, size: int, values: int) -> None:
        self.tangents: list[Tangent] = []
        self._capacity = 4 * size + 10
        self._hessian = np.zeros((values, size, size))

    @property
    def slope(self) -> float:
        """A typical size of the cost's gradient."""
        return max((length(tangent.gradients[0]) for tangent in self.tangents), default=0.0)

    def add(self, new: Tangent, centre: Sample) -> None:
        if self.tangents:
            self._learn_curvature(new)
        if len(self.tangents) == self._capacity:
            older = self.model(centre).cuts
            assert older is not None
            del self.tangents[int(older[: self._capacity // 2, 0].argmin())]
        self.tangents.append(new)

    def model(self, centre: Sample) -> Model:
        """max_j (g_j·s − α_j) + ½ s·H·s, with α_j the linearization error of cut j at the centre.

        α_j is |f(centre) − f_j − g_j·d|, at least CUT_LOCALITY · slope · ‖d‖², plus the noise of g_j times
        ‖d‖, as in Kiwiel's bundle methods for nonconvex costs. An output takes its nearest piece.
        """
        gradient = np.zeros(self._hessian.shape[:2])
        if not self.tangents:
            return Model(gradient, self._hessian.copy())
        ways = centre.point - np.array([tangent.sample.point for tangent in self.tangents])
        slopes = np.array([tangent.gradients[0] for tangent in self.tangents])
        costs = np.array([tangent.sample.values[0] for tangent in self.tangents])
        squares = np.einsum("ij,ij->i", ways, ways)
        gaps = centre.values[0] - costs - np.einsum("ij,ij->i", slopes, ways)
        # Where the cost is not convex a plane may pass above it. It is lowered by as much again.
        gaps = np.maximum(np.abs(gaps), settings.CUT_LOCALITY * self.slope * squares)
        gaps += np.array([tangent.error for tangent in self.tangents]) * np.sqrt(squares)
        cuts = np.column_stack([gaps.min() - gaps, slopes])
        if len(gradient) == 1:
            return Model(gradient, self._hessian.copy(), cuts)
        pieces = self._pieces_of_outputs(centre, ways)
        own = np.arange(pieces.shape[1])
        gradient[1:] = pieces[pieces[:, :, 0].argmin(axis=0), own, 1:]
        pieces[:, :, 0] -= pieces[:, :, 0].min(axis=0)
        return Model(gradient, self._hessian.copy(), cuts, output_cuts=pieces)

    def _pieces_of_outputs(self, centre: Sample, ways: Array) -> Array:
        """As `Model.output_cuts`. Each tangent is carried to the centre along the pieces' curvature."""
        slopes = np.array([tangent.gradients[1:] for tangent in self.tangents])
        values = np.array([tangent.sample.values[1:] for tangent in self.tangents])
        turns = np.einsum("kij,tj->tki", self._hessian[1:], ways)
        gaps = np.abs(centre.values[1:] - values - np.einsum("tki,ti->tk", slopes + 0.5 * turns, ways))
        sizes, distances = np.linalg.norm(slopes, axis=2), np.linalg.norm(ways, axis=1, keepdims=True)
        gaps += settings.OUTPUT_CUT_LOCALITY * sizes * distances
        return np.concatenate([gaps[..., None], slopes + turns], axis=2)

    def _learn_curvature(self, new: Tangent) -> None:
        """A secant update from the earlier tangent that most looks as if it lay on the same smooth piece."""

        def bend(old: Tangent) -> float:
            return length(new.gradients[0] - old.gradients[0]) / (
                length(new.sample.point - old.sample.point) + 1e-300
            )

        old = min(self.tangents[-settings.SECANT_CANDIDATES :], key=bend)
        step, turn = new.sample.point - old.sample.point, new.gradients - old.gradients
        if not step.any():
            return
        # On one smooth piece the trapezoid rule is nearly exact. Across a kink it is so only by chance.
        middle = 0.5 * (new.gradients[0] + old.gradients[0]) @ step
        defect = abs(new.sample.values[0] - old.sample.values[0] - middle)
        limit = settings.MAX_SECANT_CURVATURE_RATIO * (self.slope + np.abs(self._hessian[0]).max())
        if defect <= settings.MAX_TRAPEZOID_DEFECT * length(turn[0]) * length(step) and bend(old) <= limit:
            self._hessian[0] = _damped_bfgs(self._hessian[0], step, turn[0])
        for k in range(1, len(turn)):
            middle = 0.5 * (new.gradients[k] + old.gradients[k]) @ step
            defect = abs(new.sample.values[k] - old.sample.values[k] - middle)
            is_gradual = length(turn[k]) <= settings.MAX_OUTPUT_TURN * length(new.gradients[k])
            if is_gradual and defect <= settings.MAX_TRAPEZOID_DEFECT * length(turn[k]) * length(step):
                self._hessian[k] = _least_change(self._hessian[k], step, turn[k])


def _damped_bfgs(hessian: Array, step: Array, turn: Array) -> Array:
    if not hessian.any():
        return max(float(step @ turn), 0.0) / float(step @ step) * np.eye(len(step))
    expected = hessian @ step
    had, has = float(step @ expected), float(step @ turn)
    if not had > 0:
        return hessian
    if has < settings.POWELL_DAMPING * had:
        turn = expected + (1.0 - settings.POWELL_DAMPING) * had / (had - has) * (turn - expected)
    return np.asarray(hessian - np.outer(expected, expected) / had + np.outer(turn, turn) / (step @ turn))


def _least_change(hessian: Array, step: Array, turn: Array) -> Array:
    """Powell's symmetric Broyden update."""
    error, along = turn - hessian @ step, step / (step @ step)
    return np.asarray(
        hessian + np.outer(error, along) + np.outer(along, error) - (error @ step) * np.outer(along, along)
    )
