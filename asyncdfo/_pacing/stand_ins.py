"""A slow block's model, which answers its orders in its place while cheap blocks take steps of their own."""

from dataclasses import replace

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._messages import EndStep, Model, Order, Report, TryStep


class StandIn:
    def __init__(self, report: Report) -> None:
        """`report` is the block's latest, with its model."""
        self._real = self._here = self._tried = report

    def obey(self, order: Order) -> Report:
        if isinstance(order, TryStep):
            self._tried = self._at(order.point)
            return self._tried
        assert isinstance(order, EndStep), "inner steps are joint steps"
        self._here = self._tried if order.move else self._here
        return self._here

    def _at(self, point: Array) -> Report:
        real, step = self._real, point - self._real.point
        model = real.model
        assert model is not None and real.values is not None
        turn = model.hessian @ step
        changes, gradient, hessian = (
            (model.gradient + 0.5 * turn) @ step,
            model.gradient + turn,
            model.hessian,
        )
        expand, cuts = model.expand, _about(model.cuts, step)
        if expand is not None:
            hessian = hessian.copy()
            changes[0], gradient[0], hessian[0] = expand(step)
        base = float(changes[0])

        def expand_from_there(further: Array) -> tuple[float, Array, Array]:
            assert expand is not None
            change, slope, curvature = expand(step + further)
            return change - base, slope, curvature

        if cuts is not None:
            changes[0] += (highest := cuts[:, 0].max())
            cuts[:, 0] -= highest
        moved = Model(gradient, hessian, cuts, _about(model.walls, step), expand and expand_from_there)
        return replace(real, point=point, values=real.values + changes, model=moved)


def _about(planes: Array | None, step: Array) -> Array | None:
    """The same planes, as functions of a further step."""
    return None if planes is None else np.column_stack([planes[:, 0] + planes[:, 1:] @ step, planes[:, 1:]])
