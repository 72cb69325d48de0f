"""One agent's decision problem as counts show it: mean rewards and frequencies of moves, with no model of the crowd."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from mfoml_torch.simulation.deviation.tally import Moves, Tally, as_array

# In a stationary game, a pair's early visits count only while it has fewer late ones than this.
_ENOUGH_LATE = 10
# The long run is that of an agent who restarts at this rate. A state with under 1,000 times that mass is transient.
_RESTART = 1e-10


class Plan(NamedTuple):
    """A `policy` `[X, A]` with its `values` `[X + 1]` and `q` `[X·A]`, and the factors of I − γP under it."""

    policy: np.ndarray
    values: np.ndarray
    q: np.ndarray
    factors: SuperLU

    def visits(self, start: np.ndarray) -> np.ndarray:
        """Return the discounted visits `[X·A]` to each pair from the masses `start` `[X]`."""
        return (self.factors.solve(start, "T")[:, None] * self.policy).ravel()


class Counted:
    """The problem that the moves of one `fold` show, or of both. A pair that nobody tried ends the episode.

    Args:
        tally: What was played.
        policy: `[X, A]`, that of the crowd. For None, it is what those did who did not explore.
        fold: 0, 1 or None.

    Attributes:
        count, rewards: `[X·A]`, each pair's visits and mean reward.
        tried: `[X, A]`.
        own: The crowd's policy, kept to the pairs that were tried.
        untried_share: `[X]`, the probability that this takes from the others.
    """

    def __init__(self, tally: Tally, policy: np.ndarray | None, fold: int | None = None) -> None:
        self.tally, self.fold, self.discount, self.shape = tally, fold, tally.env.discount, tally.allowed.shape
        self.moves = moves = self._kept(tally.by_fold)
        self.count = self.by_pair(moves.agents)
        self.tried = (self.count > 0).reshape(self.shape)
        self.rewards = self.mean(moves.rewards)
        self._chances = moves.agents / self.count[moves.pair]
        self.policy_is_counted = policy is None
        policy = normalised(self.by_pair(moves.followers).reshape(self.shape)) if policy is None else policy
        self.untried_share = (policy * ~self.tried).sum(1)
        self.own = self.plan(normalised(self.tried * (policy + 1e-300)), self.rewards)

    def _kept(self, moves: Moves) -> Moves:
        if self.fold is not None:
            moves = moves.where(moves.group % 2 == self.fold)
        if not self.tally.env.stationary:
            return moves
        late = np.bincount(moves.pair, moves.agents * (1 - moves.early), self.tally.allowed.size)
        return moves.where((moves.early == 0) | (late[moves.pair] < _ENOUGH_LATE))

    @cached_property
    def grouped(self) -> Moves:
        """The same moves in all their groups."""
        return self._kept(self.tally.by_group)

    def by_pair(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` `[M]` over the moves of each pair."""
        return np.bincount(self.moves.pair, values, self.tally.allowed.size)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return that sum per visit."""
        return self.by_pair(values) / self.count.clip(min=1)

    def plan(self, policy: np.ndarray, rewards: np.ndarray) -> Plan:
        """Evaluate a policy `[X, A]` under `rewards` `[X·A]`."""
        factors = self._factors(policy, self.discount)
        values = np.append(factors.solve((policy * rewards.reshape(self.shape)).sum(1)), 0)
        return Plan(policy, values, self._q(rewards, values), factors)

    def best(self, rewards: np.ndarray, options: np.ndarray) -> np.ndarray:
        """Return a best policy `[X, A]` among `options` `[X, A]`. It shares equally among actions that tie."""
        stationary, depth = self.tally.env.stationary, self.tally.step[-1] + 1
        values, barrier = np.zeros(self.shape[0] + 1), np.where(options, 0, -np.inf)
        if not stationary:
            for places, moves in reversed(self._levels):
                q = self._q_of_level(rewards, values, places, moves) + barrier[places]
                values[places] = np.where(options[places].any(1), q.max(1), 0)
        for _ in range(100 * depth):  # policy iteration, which needs far fewer
            q = self._q(rewards, values).reshape(self.shape) + barrier
            rounding = 1e-12 * np.abs(values).max()
            policy = normalised(options & (q >= q.max(1, keepdims=True) - rounding))
            if not stationary or np.allclose(values, values := self.plan(policy, rewards).values, 0, 100 * rounding):
                break
        return policy

    @cached_property
    def _levels(self) -> list[tuple[slice, np.ndarray]]:
        """The places of each step, and the moves from them."""
        edges = np.searchsorted(self.tally.step, np.arange(self.tally.step[-1] + 2))
        order = np.argsort(self.moves.pair, kind="stable")
        moves = np.split(order, np.searchsorted(self.moves.pair[order], edges[1:-1] * self.shape[1]))
        return list(zip(map(slice, edges[:-1], edges[1:]), moves, strict=True))

    def _q_of_level(self, rewards: np.ndarray, values: np.ndarray, places: slice, moves: np.ndarray) -> np.ndarray:
        now, pairs = rewards.reshape(self.shape)[places], self.moves.pair[moves] - places.start * self.shape[1]
        later = np.bincount(pairs, self._chances[moves] * values[self.moves.arrival[moves]], now.size)
        return now + self.discount * later.reshape(now.shape)

    def _q(self, rewards: np.ndarray, values: np.ndarray) -> np.ndarray:
        return rewards + self.discount * self.by_pair(self._chances * values[self.moves.arrival])

    def _factors(self, policy: np.ndarray, discount: float) -> SuperLU:
        weights, size = policy.ravel()[self.moves.pair] * self._chances, self.shape[0]
        used, diagonal = (weights > 0) & (self.moves.arrival < size), np.arange(size)
        rows, columns = (np.append(x[used], diagonal) for x in (self.moves.pair // self.shape[1], self.moves.arrival))
        matrix = sparse.csc_array((np.append(-discount * weights[used], np.ones(size)), (rows, columns)), (size, size))
        return splu(matrix, "NATURAL")  # with a horizon it is triangular already

    def origins(self, moves: Moves) -> np.ndarray:
        """Return how many agents `[M]` of each move show where a deviation begins: at t = 0, or in the long run."""
        if self.tally.env.stationary:
            return moves.followers * (1 - moves.early)
        return moves.agents * (self.tally.step[moves.pair // self.shape[1]] == 0)

    @cached_property
    def seen_start(self) -> np.ndarray:
        """Their distribution `[X]`."""
        return normalised(self.by_pair(self.origins(self.moves)).reshape(self.shape).sum(1))

    @cached_property
    def initial(self) -> np.ndarray:
        """The masses `[X]` at t = 0."""
        env = self.tally.env
        if not env.stationary:
            return self.seen_start
        return as_array(env.initial if env.shares is None else env.initial * env.shares[:, None]).ravel()

    @cached_property
    def start(self) -> np.ndarray:
        """The masses `[X]` that weigh the gains of the places: the first ones, or those of the long run."""
        if not self.tally.env.stationary:
            return self.initial
        return normalised(self._factors(self.own.policy, 1 - _RESTART).solve(self.initial, "T").clip(min=0))

    @cached_property
    def way_in(self) -> np.ndarray:
        """Signed weights `[X]` of those gains, whose sum is what is lost in transient states on the way in.

        With d the discounted visits to those states, it is Σ d (V* − Q*) = Σ d (I − γP)(V* − V^π).
        """
        if not self.tally.env.stationary:
            return np.zeros(self.shape[0])
        visits = self.own.visits(self.initial).reshape(self.shape) * (self.start < 1000 * _RESTART)[:, None]
        onward = np.bincount(self.moves.arrival, visits.ravel()[self.moves.pair] * self._chances, self.shape[0])
        return visits.sum(1) - self.discount * onward

    @property
    def ends(self) -> bool:
        """Whether nobody moves in the long run. Otherwise a state may seem transient since returns to it are rare."""
        place = self.moves.pair // self.shape[1]
        moving = self.own.policy.ravel()[self.moves.pair] * self._chances * (self.moves.arrival != place)
        return bool(self.start[place] @ moving < 1000 * _RESTART)


def normalised(weights: np.ndarray) -> np.ndarray:
    """Return `weights` as distributions on the last axis, or 0 where there are none."""
    totals = weights.sum(-1, keepdims=True)
    return weights / np.where(totals > 0, totals, 1)
