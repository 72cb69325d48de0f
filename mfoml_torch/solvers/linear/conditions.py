"""The two recursions that an equilibrium satisfies, and their derivatives, in NumPy.

Backward, Q_t = R_t(d_t) + P_t(d_t) V_{t+1}. Forward, μ_{t+1} = P_t(d_t)ᵀ d_t. Here d is the flow, μ its masses.
NumPy serves because Newton's method on a small game is bound by the overhead of each operation.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from mfoml_torch.core import checks
from mfoml_torch.core.evaluation import remembered
from mfoml_torch.core.flows import step_numbers, transitions_along
from mfoml_torch.core.game import Game, initial_distribution
from mfoml_torch.core.kernels import expect, push_forward
from mfoml_torch.solvers.linear import matrices
from mfoml_torch.solvers.linear.matrices import Matrices
from mfoml_torch.solvers.probing import Probe

# Below this many pairs per step, looking for structure costs more than it saves.
_FEW_PAIRS = 64
# The entries of perturbed results that are held at once.
_CHUNK_ENTRIES = 2**22
_AFFORDABLE_FLOPS, _AFFORDABLE_ENTRIES = 2e11, 2**27


@dataclass(frozen=True)
class Point:
    """A game at one flow `[T, S, A]`: its rewards `[T, S, A]`, its kernels, and those as matrices P."""

    flow: np.ndarray
    rewards: np.ndarray
    kernels: Tensor
    moves: Matrices

    def q_values(self, values: np.ndarray) -> np.ndarray:
        """Return Q `[T, S, A]` from each step's `values` `[T, S]`."""
        return self.rewards + matrices.apply(self.moves, matrices.later(values)).reshape(self.flow.shape)

    def arrivals(self, initial: np.ndarray) -> np.ndarray:
        """Return the masses `[T, S]` that the previous step's flow sends to each state."""
        return matrices.earlier(matrices.apply(matrices.transposed(self.moves), self.flow), initial)

    def reached(self, initial: np.ndarray) -> np.ndarray:
        """Return the states `[T, S]` that have mass or receive some."""
        return (self.arrivals(initial) > 0) | self.flow.any(-1)


@dataclass(frozen=True)
class Derivatives:
    """G = ∂Q/∂d with the values held fixed, P = ∂Q/∂V, and H = ∂μ/∂d.

    `feedback`, G, is `[T, B, n, n]`: a block for each state if rewards are local, and otherwise a single one. If
    `by_mass`, the game reads state masses alone, and G has a column for each state instead of each pair.
    """

    feedback: np.ndarray
    by_mass: bool
    moves: Matrices
    transport: Matrices
    order: np.ndarray | None

    def q_change(self, flow_change: np.ndarray, value_change: np.ndarray) -> np.ndarray:
        """Return G δd + P δV' `[T, S, A]`, from δd `[T, S, A]` and δV `[T, S]`."""
        read = (flow_change.sum(-1) if self.by_mass else flow_change).reshape(*self.feedback.shape[:2], -1, 1)
        ahead = matrices.apply(self.moves, matrices.later(value_change))
        return ((self.feedback @ read).reshape(ahead.shape) + ahead).reshape(flow_change.shape)


class Conditions:
    """A game as Newton's method sees it."""

    def __init__(self, game: Game) -> None:
        self.probe = remembered(game, Probe)
        self.shape = _, n_states, n_actions = game.shape
        self.initial = as_array(initial_distribution(self.probe.game))
        self.successors = None if game.successors is None else as_array(game.successors)
        self.allowed = as_array(game.allowed)
        self.large = n_states * n_actions > _FEW_PAIRS
        self.local = self.large and self.probe.local
        # For a sparse system, the order of its unknowns `[T * S]`. It is None for a dense one.
        self.order, self.flops, self.entries = _plan(self.probe, self.local)
        self._fixed: tuple[Tensor, Matrices] | None = None
        self._last: Point | None = None

    @property
    def affordable(self) -> bool:
        """Whether a factorisation takes no more than some seconds and a GiB or so."""
        return self.flops <= _AFFORDABLE_FLOPS and self.entries <= _AFFORDABLE_ENTRIES

    def check_size(self, name: str) -> None:
        """Refuse a game whose factorisation would not fit in memory."""
        checks.check_size(name, [self.entries], "AcceleratedMirrorDescent needs no factorisation.")

    @property
    def least_curvature(self) -> float:
        """The smallest change of Q per relative change of mass that the derivatives can tell from their own error."""
        return 10 * self.probe.noise ** (2 / 3) * self.probe.size

    def least_resistance(self, masses: np.ndarray) -> np.ndarray:
        """Return the least κ `[T, S]` that the system needs. A sparse one divides by it where crowding is free."""
        if self.order is None:
            return np.zeros_like(masses)
        return np.divide(1e-8 * self.probe.size, masses, out=np.zeros_like(masses), where=masses > 1e-200)

    def at(self, flow: np.ndarray, needed: np.ndarray) -> Point:
        """Evaluate the game at a flow. Rewards must be finite at the pairs that are `needed`."""
        if self._last is None or not np.array_equal(self._last.flow, flow):
            self._last = self._evaluate(flow, needed)
        return self._last

    def _evaluate(self, flow: np.ndarray, needed: np.ndarray) -> Point:
        modules, tensor = self.probe.modules, self.as_tensor(flow)
        rewards = as_array(modules.reward(step_numbers(tensor), tensor))
        if not np.isfinite(rewards).all():
            rewards = as_array(modules.finite_reward(step_numbers(tensor), tensor, self.as_tensor(needed)))
        if self._fixed is not None:
            return Point(flow, rewards, *self._fixed)
        kernels = transitions_along(modules, tensor)
        moves = kernels, matrices.from_kernels(as_array(kernels), self.successors, self.order is not None)
        if not self.probe.coupled:
            self._fixed = moves
        return Point(flow, rewards, *moves)

    def derivatives(self, point: Point, values: np.ndarray) -> Derivatives:
        """Differentiate at `point` by central differences, which any module allows, even one with NumPy inside.

        Each mass changes by a small fraction of itself, so none turns negative and a logarithm is resolved.
        """
        horizon, n_states, n_actions = self.shape
        by_mass, fraction = self.probe.by_mass, self.probe.noise ** (1 / 3)
        # Which of the simultaneous changes each pair takes part in. Local rewards let all states change at once.
        column = np.arange(n_states * n_actions).reshape(n_states, n_actions)
        column = (column % n_actions if self.local else column) // (n_actions if by_mass else 1)
        n_columns, blocks = int(column.max()) + 1, n_states if self.local else 1
        entries = point.flow.size * (point.kernels.shape[-1] if self.probe.coupled else 1)
        chunks = np.array_split(np.arange(n_columns), min(n_columns, 1 + 2 * n_columns * entries // _CHUNK_ENTRIES))
        changes = [self._differences(point, values, fraction * (column == chunk[:, None, None])) for chunk in chunks]

        changed = (point.flow.sum(-1) if by_mass else point.flow).reshape(horizon, blocks, 1, n_columns)
        inverse = np.divide(1, 2 * fraction * changed, out=np.zeros_like(changed), where=changed > 1e-200)
        q_changes = np.concatenate([change[0] for change in changes]).reshape(n_columns, horizon, blocks, -1)
        transport = matrices.transposed(point.moves)
        if self.probe.coupled:
            shifts = np.concatenate([change[1] for change in changes]).transpose(1, 2, 0) * inverse[:-1, 0]
            transport = transport.copy()
            transport[:-1] += shifts.repeat(n_actions, -1) if by_mass else shifts
        return Derivatives(q_changes.transpose(1, 2, 3, 0) * inverse, by_mass, point.moves, transport, self.order)

    def _differences(self, point: Point, values: np.ndarray, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the differences in Q `[C, T, S, A]` and in arrivals `[C, T-1, S]` for `fractions` `[C, S, A]`."""
        flows = point.flow * (1 + np.stack([fractions, -fractions])[:, :, None])
        if not self.local:  # a module may rely on being given a distribution
            flows /= flows.sum((-2, -1), keepdims=True)
        modules, tensor = self.probe.modules, self.as_tensor(flows)
        above, below = modules.reward(step_numbers(tensor), tensor)
        q_change, shift = (above - below).nan_to_num_(0, 0, 0), tensor.new_zeros(0)
        if self.probe.coupled:
            above, below = transitions_along(modules, tensor)
            kernel_change, successors = above - below, self.probe.game.successors
            q_change[:, :-1] += expect(self.as_tensor(values[1:]), kernel_change, successors)
            shift = push_forward(self.as_tensor(point.flow[:-1]), kernel_change, successors)
        return as_array(q_change), as_array(shift)

    def as_tensor(self, array: np.ndarray) -> Tensor:
        """Return an array as a tensor on the game's device."""
        return torch.from_numpy(array).to(self.probe.flow.device)


def _plan(probe: Probe, local: bool) -> tuple[np.ndarray | None, float, int]:
    """Return the order of a sparse system's unknowns, or None for a dense one, and the flops and entries it takes."""
    horizon, n_states, n_actions = probe.game.shape
    pairs = n_states * n_actions
    if local:
        present = torch.zeros(n_states, n_actions, probe.modules.n_next, dtype=torch.bool, device=probe.flow.device)
        for kernel in {id(kernel): kernel for kernel in probe.kernels}.values():
            present |= kernel > 0
        if 8 * present.sum() < pairs * n_states:
            order, width = _narrow_order(horizon, as_array(present), probe.game.successors)
            return order, float(len(order)) * width**2, len(order) * (width + 4 * n_actions**2)
    flops = 4.0 * pairs**2 * n_states + 32.0 * n_states**3
    if pairs > _FEW_PAIRS and not local and not probe.by_mass:
        flops += 5.0 * pairs**3
    return None, horizon * flops, horizon * (4 * pairs**2 + 18 * n_states**2)


def _narrow_order(horizon: int, present: np.ndarray, successors: Tensor | None) -> tuple[np.ndarray, int]:
    """Order the unknowns by step and then state, or the other way round, whichever gives the narrower band."""
    n_states = len(present)
    state, action, entry = present.nonzero()
    target = entry if successors is None else as_array(successors)[state, action, entry]
    graph = sparse.csr_matrix((np.ones(len(state)), (state, target)), (n_states, n_states))
    states = reverse_cuthill_mckee(graph)
    position = np.argsort(states)
    jump = int(abs(position[state] - position[target]).max(initial=0))
    unknowns = np.arange(horizon)[:, None] * n_states + states
    # Values are coupled over one move between steps, and over a move back and one forth within a step.
    by_step, by_state = n_states + jump, horizon * 2 * jump + 1
    return (unknowns.ravel(), by_step) if by_step <= by_state else (unknowns.T.ravel(), by_state)


def as_array(tensor: Tensor) -> np.ndarray:
    """Return a tensor as an array, without a copy where possible."""
    return tensor.numpy(force=True)
