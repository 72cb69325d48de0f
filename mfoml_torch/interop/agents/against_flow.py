"""One agent against the exact flow of a policy, which that agent cannot move."""

import math

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.modes import constant
from mfoml_torch.game.game import Game, along, in_use, plain_discount
from mfoml_torch.game.master import PolicyLike
from mfoml_torch.game.policies import first_policy
from mfoml_torch.game.results import final_results, provisional
from mfoml_torch.interop.agents.tabular import TabularAgent

# An episode of a stationary game is cut off where the discount has fallen to this.
_TAIL = 1e-3
# A master policy is evaluated on the whole tree if that takes at most so many entries, with those of its network.
_TREE_ENTRIES, _HIDDEN_ENTRIES = 2**24, 256


class AgainstFlow(TabularAgent):
    """Plays in tables that are worked out once or, if the tree of shocks is large, along each episode's history."""

    @constant
    def __init__(self, game: Game, policy: PolicyLike) -> None:
        discount = plain_discount(game)
        steps = game.horizon or max(2, math.ceil(math.log(_TAIL, discount)))
        super().__init__(game, game.n_actions, steps, discount)
        self._without_tree = (game, policy) if callable(policy) and _has_large_tree(game) else None
        if self._without_tree is None:
            self._tables = _Tables(game, policy)
            return
        with final_results(game) as checker:
            self._tables = _along_a_history(game, policy, 0)
        if checker.needed:  # one history cannot tell whether the game holds the result
            from mfoml_torch.learning.master.bound import exploitability_bound

            exploitability_bound(game, policy)

    def reset(self, rng: np.random.Generator) -> None:
        if self._without_tree:
            self._tables = _along_a_history(*self._without_tree, int(rng.integers(2**32)))
        self._rng, (self._nodes, self._shocks) = rng, self._tables.path(rng)
        self.t, self.state, self.history = 0, _draw(self._tables.first_states, rng), self._shocks[:1]

    def _play(self, action: int) -> float:
        tables, node = self._tables, self._nodes[0 if self.stationary else self.t]
        reward = float(tables.rewards[node, self.state, action])
        if node < tables.n_moves:
            row, targets = (x[node % len(x), self.state, action] for x in (tables.probabilities, tables.targets))
            self.state = int(targets[_draw(row.cumsum(dtype=float), self._rng)])
        self.t += 1
        self.history = self._shocks[: self.t + 1]
        if self.t == self.horizon and tables.n_terminal:
            reward += self.discount * float(tables.rewards[node + tables.n_terminal, self.state, 0])
        return reward


class _Tables:
    """One agent's problem at a policy's flow, in NumPy, where a step costs microseconds.

    Attributes:
        rewards: `[N, S, A]`, of the flat game.
        probabilities, targets: `[n_moves or 1, S, A, K]`.
        first_states: `[S]`, the cumulative masses of the flow at its start.
    """

    def __init__(self, game: Game, policy: PolicyLike) -> None:
        with final_results(game) as checker, in_use(game) as (flat, _):
            here = Evaluation(flat, first_policy("policy", game, policy))
            checker.check(here.policy, here.flow, here.mdp)
            self.rewards, kernel = here.mdp.rewards.numpy(force=True), flat.moves.along(here.flow)
        self.n_moves, self.n_terminal = flat.timeline.n_moves, flat.n_terminal
        self.probabilities, self.targets = (_by_node(x, flat.shape) for x in (kernel.probabilities, kernel.targets))
        self.first_states = here.flow[0].sum(-1).numpy(force=True).cumsum(dtype=float)
        self._n_steps, self._tree = game.horizon or 1, None
        if (tree := game.tree) is not None:
            leaves = tree.probability[tree.levels[-1]].cpu().double().cumsum(0)
            self._tree = leaves.numpy(), tree.parent.numpy(force=True), tree.shock.numpy(force=True)

    def path(self, rng: np.random.Generator) -> tuple[list[int], list[int]]:
        """Draw an episode's nodes, and their shocks if there are any."""
        if self._tree is None:
            return list(range(self._n_steps)), []
        leaves, parents, shocks = self._tree
        nodes = [len(parents) - len(leaves) + _draw(leaves, rng)]
        while parents[nodes[-1]] >= 0:
            nodes.append(int(parents[nodes[-1]]))
        return nodes[::-1], shocks[nodes[::-1]].tolist()


@constant
@provisional()
def _along_a_history(game: Game, policy: PolicyLike, seed: int) -> _Tables:
    assert game.shocks is not None
    history = game.shocks.sample(game.horizon or 1, 1, torch.Generator().manual_seed(seed))[0]
    return _Tables(along(game, history), policy)


def _has_large_tree(game: Game) -> bool:
    try:
        tree = game.tree
    except ValueError:  # it is too large even to be listed
        return True
    per_node = game.initial.numel() * game.n_actions * game.n_states + _HIDDEN_ENTRIES
    return tree is not None and tree.widths[-1] > 1 and len(tree) * per_node > _TREE_ENTRIES


def _by_node(table: Tensor, shape: tuple[int, ...]) -> np.ndarray:
    return table.expand(len(table) if table.ndim > 3 else 1, *shape[1:], -1).numpy(force=True)


def _draw(cumulative: np.ndarray, rng: np.random.Generator) -> int:
    """Draw an index from cumulative weights. One of weight 0 is never drawn."""
    return int(cumulative.searchsorted(rng.random() * cumulative[-1], "right"))
