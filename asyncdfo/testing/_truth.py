"""The method's quantities at an iterate, from the true functions and not read back from the solver."""

from dataclasses import dataclass

import numpy as np

from asyncdfo._base.types import Array, Indices
from asyncdfo._dfo.certificate import poise
from asyncdfo.events import State
from asyncdfo.testing._case import Case


def coupled_entries(state: State) -> Indices:
    """The entry of x̄ in each coupling row."""
    return np.concatenate(
        [part for each in state.layout for part in (each.inputs[each.shared], each.outputs)]
    )


def consensus_x(case: Case, state: State) -> Array:
    x = case.x0.copy()
    x[state.free] = (state.consensus * state.scale)[: state.free.size]
    return x


@dataclass(frozen=True)
class Local:
    """One block at its own point, with derivatives in the scaled free inputs."""

    cost: float
    gradient: Array
    lipschitz: float
    exposed: Array
    """Its shared inputs, then its coupled outputs, scaled."""
    jacobian: Array
    exposed_lipschitz: Array


def local(case: Case, state: State, number: int) -> Local:
    term, layout, point = case.terms[number], state.layout[number], state.points[number]
    entries = state.free[layout.inputs]
    x, scale = case.x0.copy(), np.zeros(case.x0.size)
    scale[entries] = state.scale[layout.inputs]
    x[entries] = point * scale[entries]
    u, stretch = x[term.index], scale[term.index]
    chain = (term.index[:, None] == entries) * stretch[:, None]
    outputs = [
        (term.outputs[name], size)
        for name, size in zip(layout.output_names, state.scale[layout.outputs], strict=True)
    ]
    return Local(
        cost=term.cost(u),
        gradient=term.cost.gradient(u) @ chain,
        lipschitz=term.cost.lipschitz(stretch),
        exposed=np.append(point[layout.shared], [output(u) / size for output, size in outputs]),
        jacobian=np.vstack(
            [
                np.eye(point.size)[layout.shared],
                *(output.gradient(u) @ chain / size for output, size in outputs),
            ]
        ),
        exposed_lipschitz=np.append(
            np.zeros(layout.shared.sum()), [output.lipschitz(stretch) / size for output, size in outputs]
        ),
    )


def lagrangian(case: Case, state: State) -> tuple[float, float]:
    """L, and the size of the numbers that went into it, which rounding errors are relative to."""
    blocks = [local(case, state, number) for number in range(len(case.terms))]
    exposed = np.concatenate([block.exposed for block in blocks])
    slack, penalty = state.slack, state.penalty
    residual = exposed - state.consensus[coupled_entries(state)] + slack
    parts = np.concatenate(
        [
            [block.cost for block in blocks],
            [case.penalty(consensus_x(case, state))],
            state.multiplier * residual + penalty * residual**2,
            state.slack_multiplier * slack + penalty / 2 * slack**2,
        ]
    )
    return float(parts.sum()), float(np.abs(parts).sum() + np.abs(state.multiplier * exposed).sum())


def projected_gradient(
    case: Case, before: State, after: State, number: int, radius: float
) -> tuple[float, float]:
    """For the block's subproblem in the sweep between two states: its largest entry, and the constant C."""
    block, layout, point = local(case, after, number), after.layout[number], after.points[number]
    rows, rho = layout.rows, 2 * before.penalty[layout.rows]
    target = before.consensus[np.append(layout.inputs[layout.shared], layout.outputs)]
    weights = before.multiplier[rows] + rho * (block.exposed - target + before.slack[rows])
    gradient = block.gradient + weights @ block.jacobian

    # The names are those of the derivation in the solver's certificate module.
    kappa, inputs = poise(point.size), int(layout.shared.sum())
    lipschitz = block.lipschitz + np.abs(weights) @ block.exposed_lipschitz
    slopes = np.abs(block.jacobian).max(axis=1) + kappa * block.exposed_lipschitz * radius
    curvature = rho[:inputs].max(initial=0.0) + rho[inputs:] @ slopes[inputs:] ** 2
    metric = curvature + kappa * lipschitz

    entries, scale = after.free[layout.inputs], after.scale[layout.inputs]
    room = np.where(gradient > 0, point - case.lower[entries] / scale, case.upper[entries] / scale - point)
    return float(np.minimum(np.abs(gradient), metric * room).max()), float(curvature + 2 * kappa * lipschitz)
