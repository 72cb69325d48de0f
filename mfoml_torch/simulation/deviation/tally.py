"""What agents did and earned, summed by move. A place is a node and a state, and a pair is a place and an action."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from mfoml_torch.simulation.checked import CheckedEnvironment

# Episodes are dealt into this many groups, whose differences give the standard errors. Even and odd ones are the folds.
N_GROUPS = 32
# What makes a visit unlike that of a lone deviator in a large, settled crowd: the number of other explorers, the
# number of other agents at the same pair, whether there are any, and the share of a stationary episode still to come.
EXPLORERS, COMPANY, ACCOMPANIED, REMAINING = range(4)


class Visits(NamedTuple):
    """Records `[M]` of one step. Each stands for so many `agents` of one episode who made the same move.

    `pair` is flat in (P, S, A), `arrival` is in (P, S), and `rewards` and `squares` are sums.
    """

    episode: np.ndarray
    explores: np.ndarray
    pair: np.ndarray
    arrival: np.ndarray
    agents: np.ndarray
    rewards: np.ndarray
    squares: np.ndarray


class Moves(NamedTuple):
    """Sums `[M]` over the visits of each group, pair and next place. The last three are `[4, M]`, by covariate x.

    `early` marks the first half of a stationary episode, and `followers` counts those who did not explore.
    """

    early: np.ndarray
    group: np.ndarray
    pair: np.ndarray
    arrival: np.ndarray
    agents: np.ndarray
    followers: np.ndarray
    rewards: np.ndarray
    squares: np.ndarray
    x: np.ndarray
    x_rewards: np.ndarray
    x_squares: np.ndarray

    def where(self, chosen: np.ndarray) -> Self:
        """Return the `chosen` ones."""
        return type(self)(*(column[..., chosen] for column in self))


def merged(parts: Sequence[Moves], n_groups: int = N_GROUPS) -> Moves:
    """Return all `parts` with one record for each move, in so many groups."""
    early, group, pair, arrival, *sums = (np.concatenate(column, -1) for column in zip(*parts, strict=True))
    keys = early, group % n_groups, pair, arrival
    distinct, slots = _distinct(keys)
    totals = ([np.bincount(slots, row) for row in x] if x.ndim == 2 else np.bincount(slots, x) for x in sums)
    return Moves(*distinct, *map(np.asarray, totals))


def _distinct(keys: Sequence[np.ndarray]) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the distinct combinations of `keys`, each `[M]`, and which of them each entry is."""
    shape = [int(key.max()) + 1 for key in keys]
    flat = np.ravel_multi_index(tuple(keys), shape)
    if np.prod(shape) > 8 * len(flat):
        found, slots = np.unique(flat, return_inverse=True)
    else:  # counting all that there are is quicker than sorting
        present = np.bincount(flat) > 0
        found, slots = np.flatnonzero(present), (present.cumsum() - 1)[flat]
    return np.unravel_index(found, shape), slots


def of_agents(explores: np.ndarray, pairs: np.ndarray, arrivals: np.ndarray, rewards: np.ndarray) -> Visits:
    """Return the records of one step, from an entry `[E, N]` for each agent."""
    episodes, paid = np.arange(len(pairs)).repeat(pairs.shape[1]), rewards.ravel()
    distinct, slots = _distinct([episodes, explores.ravel(), pairs.ravel(), arrivals.ravel()])
    return Visits(*distinct, *(np.bincount(slots, x) for x in (None, paid, paid**2)))


def as_array(tensor: Tensor) -> np.ndarray:
    """Return a tensor's values, with floats in double precision."""
    return (tensor.cpu().double() if tensor.is_floating_point() else tensor).numpy(force=True)


class Tally:
    """All moves so far in an environment. After the last step, agents arrive at the place `n_places`.

    Attributes:
        step: `[X]`, that of each place.
        allowed: `[X, A]`.
        highest, lowest: `[X·A]`, the extremes of each pair's rewards.
        histories: The last node of each episode.
    """

    def __init__(self, env: CheckedEnvironment) -> None:
        self.env, self.width = env, env.initial.numel()
        self.allowed = as_array(env.layout.flat(env.allowed)).reshape(-1, env.n_actions)
        self.n_places = len(self.allowed)
        steps = np.arange(self.n_places // self.width) if env.tree is None else as_array(env.tree.step)
        self.step = steps.repeat(self.width)
        self.highest, self.lowest = np.full(self.allowed.size, -np.inf), np.full(self.allowed.size, np.inf)
        self.histories: list[int] = []
        self._levels: dict[int, float] = {}
        self._grouped: list[Moves] = []
        self._folds: list[Moves] = []
        self._fresh: list[Moves] = []

    def centred(self, t: int, rewards: np.ndarray) -> np.ndarray:
        """Return `rewards` less the mean of the first that came at step t. No gain changes, and squares stay exact."""
        return rewards - self._levels.setdefault(0 if self.env.stationary else t, rewards.mean())

    def note_extremes(self, nodes: np.ndarray, pairs: np.ndarray, rewards: np.ndarray) -> None:
        """Take note of single `rewards`, whose `nodes` and `pairs` broadcast to them."""
        pairs = (nodes * self.width * self.env.n_actions + pairs).ravel()
        np.maximum.at(self.highest, pairs, rewards.ravel())
        np.minimum.at(self.lowest, pairs, rewards.ravel())

    def add(self, t: int, visits: Visits, nodes: np.ndarray, n_explorers: np.ndarray) -> None:
        """Count step t of the episodes under way, which pass these `nodes` `[E, T]` and have `n_explorers` `[E]`."""
        env, episode, last = self.env, visits.episode, t == self.env.horizon - 1
        if not (last and env.stationary):  # the last step need show no move
            slots = _distinct([episode, visits.pair])[1]
            x = np.zeros((4, len(episode)))
            x[EXPLORERS] = n_explorers[episode] - visits.explores
            x[COMPANY] = np.bincount(slots, visits.agents)[slots] - 1
            x[ACCOMPANIED] = x[COMPANY] > 0
            x[REMAINING] = env.stationary * (1 - t / env.horizon)
            early = np.full_like(episode, env.stationary and t < (env.horizon - 1) // 2)
            group = (len(self.histories) + episode) % N_GROUPS
            pair = nodes[episode, t] * self.width * env.n_actions + visits.pair
            arrival = np.full_like(pair, self.n_places) if last else nodes[episode, t + 1] * self.width + visits.arrival
            count, rewards = visits.agents.astype(float), visits.rewards
            sums = count, count * (1 - visits.explores), rewards, visits.squares, x * count, x * rewards, x**2 * count
            self._fresh.append(Moves(early, group, pair, arrival, *sums))
        if last:
            self.histories += nodes[:, -1].tolist()
            self._grouped.append(batch := merged(self._fresh))
            self._folds, self._fresh = [merged([*self._folds, batch], 2)], []
            if sum(len(part.pair) for part in self._grouped) > max(2**19, 2 * len(self._grouped[0].pair)):
                self._grouped = [merged(self._grouped)]

    @property
    def by_fold(self) -> Moves:
        """The moves in two groups."""
        return self._folds[0]

    @property
    def by_group(self) -> Moves:
        """The moves in `N_GROUPS`."""
        if len(self._grouped) > 1:
            self._grouped = [merged(self._grouped)]
        return self._grouped[0]
