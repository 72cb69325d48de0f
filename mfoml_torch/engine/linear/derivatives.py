"""How a game's Q and arriving masses follow the flow: through its few aggregates, or else entry by entry."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from mfoml_torch.engine.deadline import check_deadline
from mfoml_torch.engine.equations import next_masses, q_of
from mfoml_torch.engine.jacobian import Jacobian
from mfoml_torch.engine.matrices import Matrices, as_array, ratio, row_sums
from mfoml_torch.engine.problem import Point, Problem
from mfoml_torch.engine.tables import blocks, node_numbers
from mfoml_torch.engine.timelines import Timeline

# The entries of perturbed results that are held at once.
_CHUNK_ENTRIES = 2**19


@dataclass(frozen=True)
class Derivatives:
    """The game's part of Newton's system, with the values held fixed.

    `moves` is P as Q sees it, and `transport` as the masses do.
    A local game has `crowding` `[T, S, A, A]`: ∂Q/∂d within each state, or `[T, S, A, 1]` if only the mass counts.
    Any other has the `feedback` G `[T, S·A, k]` of its `aggregates` U `[T, S·A, k]`, which are the masses if None,
    and their `diversion` Hᵀ `[T, k, S]` if the transitions read them.
    """

    timeline: Timeline
    moves: Matrices
    transport: Matrices
    order: np.ndarray | None
    crowding: np.ndarray | None = None
    aggregates: np.ndarray | None = None
    feedback: np.ndarray | None = None
    diversion: np.ndarray | None = None

    def crowded(self, flow_change: np.ndarray) -> np.ndarray | float:
        """Return the change of Q `[T, S, A]` that local crowding makes of δd `[T, S, A]`."""
        if self.crowding is None:
            return 0.0
        read = flow_change.sum(-1, keepdims=True) if self.crowding.shape[-1] == 1 else flow_change
        return (self.crowding @ read[..., None])[..., 0]


def differentiate(problem: Problem, point: Point, values: np.ndarray) -> Derivatives:
    """Return the derivatives at `point`, where the values are `values` `[T, S]`."""
    plan, structure, (horizon, n_states, n_actions) = problem.plan, problem.structure, problem.shape
    transport = problem.timeline.transport(problem.as_tensor(point.flow), point.kernels, point.moves)
    common = problem.timeline, point.moves, transport, plan.order
    aggregates: np.ndarray | None
    if plan.by_aggregates:
        aggregates, q, sent = _by_aggregates(problem, point, values)
    else:
        q, sent = _by_differences(problem, point, values)
        if plan.local:
            return Derivatives(*common, crowding=q)
        pairs = n_states * n_actions
        aggregates = None if structure.by_mass else np.broadcast_to(np.eye(pairs), (horizon, pairs, pairs))
    return Derivatives(*common, None, aggregates, q.reshape(horizon, n_states * n_actions, -1), sent)


def local_crowding(problem: Problem, flow: np.ndarray) -> np.ndarray:
    """Return the `crowding` of a local game at a flow `[T, S, A]`, without its matrices P."""
    return _by_differences(problem, problem.at(flow, flow > 0), np.zeros(flow.shape[:2]))[0]


def _by_aggregates(
    problem: Problem, point: Point, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return U, G and Hᵀ by autograd. They are found anew at each point, since U turns unless it is a plain sum."""
    structure, flow = problem.structure, problem.as_tensor(point.flow)
    jacobian = Jacobian(problem.game, flow, problem.as_tensor(values), read_only=True)
    timeline = structure.timeline
    aggregates, directions = jacobian.aggregates(structure.size, structure.most_aggregates)
    q, sent = torch.empty_like(directions), np.empty((len(flow), directions.shape[-1], flow.shape[1]))
    for column, direction in enumerate(directions.unbind(-1)):
        check_deadline()
        q[..., column], arrivals = jacobian.times(direction, torch.zeros_like(flow[..., 0]))
        sent[:, column] = timeline.children_mean(as_array(arrivals))
    diversion = sent if structure.coupled else None
    return as_array(aggregates.flatten(1, 2)), as_array(q.nan_to_num_(0, 0, 0)), diversion


def _by_differences(problem: Problem, point: Point, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return G `[T, S, A, k]` and Hᵀ by central differences, which any module allows, even one with NumPy inside.

    Each mass changes by a small fraction of itself, so none turns negative and a logarithm is resolved.
    """
    (horizon, n_states, n_actions), structure, local = problem.shape, problem.structure, problem.plan.local
    by_mass, fraction = structure.by_mass, structure.noise ** (1 / 3)
    # The states and actions that are changed in turn. Local rewards let all states change at once.
    turns = 1 if local else n_states, 1 if by_mass else n_actions
    count, signs = turns[0] * turns[1], np.array([fraction, -fraction]).reshape(2, 1, 1, 1, 1)
    q, sent = np.empty((count, *problem.shape)), np.zeros((count, horizon, n_states))
    width = 2 * point.flow.size * (problem.game.moves.width if structure.coupled else 1)
    for chunk in blocks(count, width, _CHUNK_ENTRIES):
        check_deadline()
        flows = point.flow * (1 + signs * np.eye(len(q[chunk]), count, chunk.start).reshape(-1, 1, *turns))
        if not local:  # a module may rely on the flow's mass
            flows = problem.rescaled(flows)
        q[chunk], sent[chunk, : problem.timeline.n_moves] = _differences(problem, point, values, flows)
    changed = (row_sums(point.flow) if by_mass else point.flow).reshape(horizon, -1, 1, count)
    inverse = ratio(1 / (2 * fraction), changed)
    diversion = sent.swapaxes(0, 1) * inverse[:, 0, 0, :, None] if structure.coupled else None
    return np.multiply(q.transpose(1, 2, 3, 0), inverse, order="C"), diversion


def _differences(problem: Problem, point: Point, values: np.ndarray, changed: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return the differences in Q `[C, T, S, A]` and in arrivals `[C, moves, S]` between flows `[2, C, T, S, A]`."""
    game, timeline, flows = problem.game, problem.timeline, problem.as_tensor(changed)
    q = torch.sub(*game.reward(node_numbers(flows), flows).unbind()).nan_to_num_(0, 0, 0)
    if not problem.structure.coupled:
        return as_array(q), 0
    kernels, moving = game.moves.along(flows), slice(timeline.n_moves)
    later, flow = (problem.as_tensor(x[moving]) for x in (timeline.children_mean(values), point.flow))
    if len(kernels.tables) == 1:  # P is linear in the probabilities, and their difference keeps more digits
        change = kernels.like(torch.sub(*kernels.probabilities.unbind()))
        q[:, moving] = q_of(q[:, moving], change, later, timeline.discount)
        return as_array(q), as_array(next_masses(flow, change))
    q[:, moving] += timeline.discount * torch.sub(*kernels.expect(later))
    return as_array(q), as_array(torch.sub(*next_masses(flow, kernels)))
