"""The method's quantities at an iterate, from the true functions and not read back from the solver."""

from dataclasses import dataclass

import numpy as np

from asyncdfo._base.types import Array, Indices
from asyncdfo.events import State
from asyncdfo.testing._case import Case

POISE = 20.0
"""κ/√n of the certificate. It is stated here again, so that a looser solver cannot loosen its own check."""


def coupled_entries(state: State) -> Indices:
    """The entry of x̄ in each coupling row."""
    return np.concatenate(
        [part for each in state.layout for part in (each.inputs[each.shared], each.outputs)]
    )


def _unscaled(case: Case, state: State, entries: Indices, point: Array) -> Array:
    """x, with these entries of x̄ at this point and the others at their start."""
    x, at, moves = case.x0.copy(), state.free[entries], point * state.scale[entries]
    log = np.broadcast_to(case.log, x.shape)[at]
    x[at] = np.where(log, x[at] * np.exp(moves * log), moves)
    return x


def _scaled(case: Case, state: State, entries: Indices, x: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        moves = np.where(case.log, np.log(x.clip(min=0.0) / case.x0), x)
    return np.asarray(moves[state.free[entries]] / state.scale[entries])


def consensus_x(case: Case, state: State) -> Array:
    return _unscaled(case, state, np.arange(state.free.size), state.consensus[: state.free.size])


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
    x, scale = _unscaled(case, state, layout.inputs, point), np.zeros(case.x0.size)
    scale[entries] = state.scale[layout.inputs]
    u, stretch = x[term.index], scale[term.index]
    chain = (term.index[:, None] == entries) * (scale * np.where(case.log, x, 1.0))[term.index, None]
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


def _formula(case: Case, state: State, number: int) -> tuple[float, Array]:
    """The cost and the exposed values of a formula's block. It holds a root: lines and maxima become rows."""
    layout, point = state.layout[number], state.points[number]
    x = _unscaled(case, state, layout.inputs, point)
    for name, (formula, _) in case.caps.items():
        if repr(name) in layout.name:
            return 0.0, np.append(point, formula.root(x) / state.scale[layout.outputs])
    assert case.charge is not None
    weight, root = case.charge[0], case.charge[1].root(x)
    return 0.0 if layout.outputs.size else weight * root, np.append(point, root / state.scale[layout.outputs])


def _maximum(case: Case, state: State) -> float:
    """What the objective charges for a maximum: the entry of x̄ that is neither a variable nor an output."""
    outputs = np.concatenate([each.outputs for each in state.layout])
    entries = np.setdiff1d(np.arange(state.free.size, state.consensus.size), outputs)
    return case.charge[0] * float(state.consensus[entries] @ state.scale[entries]) if case.charge else 0.0


def lagrangian(case: Case, state: State) -> tuple[float, float]:
    """L, and the size of the numbers that went into it, which rounding errors are relative to."""
    simulated = [local(case, state, number) for number in range(len(case.terms))]
    blocks = [(block.cost, block.exposed) for block in simulated]
    blocks += [_formula(case, state, number) for number in range(len(case.terms), len(state.layout))]
    exposed = np.concatenate([values for _, values in blocks])
    slack, penalty = state.slack, state.penalty
    residual = exposed - state.consensus[coupled_entries(state)] + slack
    parts = np.concatenate(
        [
            [cost for cost, _ in blocks],
            [case.penalty(consensus_x(case, state)), _maximum(case, state)],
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
    kappa, inputs = POISE * point.size**0.5, int(layout.shared.sum())
    lipschitz = block.lipschitz + np.abs(weights) @ block.exposed_lipschitz
    slopes = np.abs(block.jacobian).max(axis=1) + kappa * block.exposed_lipschitz * radius
    curvature = rho[:inputs].max(initial=0.0) + rho[inputs:] @ slopes[inputs:] ** 2
    metric = curvature + kappa * lipschitz

    lower, upper = (_scaled(case, after, layout.inputs, side) for side in (case.lower, case.upper))
    room = np.where(gradient > 0, point - lower, upper - point)
    return float(np.minimum(np.abs(gradient), metric * room).max()), float(curvature + 2 * kappa * lipschitz)
