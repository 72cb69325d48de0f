"""One of an environment's N agents, whose actions count in the flow as anyone's do."""

import copy
import pickle
from typing import Self, cast
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine.modes import constant
from mfoml_torch.game.game import Game, replaced
from mfoml_torch.game.master import CheckedPolicy, PolicyLike
from mfoml_torch.game.policies import first_policy
from mfoml_torch.game.results import check_policy
from mfoml_torch.interop.agents.tabular import TabularAgent
from mfoml_torch.interop.pettingzoo import PettingZooEnvironment
from mfoml_torch.simulation.checked import CheckedEnvironment
from mfoml_torch.simulation.environment import Environment
from mfoml_torch.simulation.sampling import draw
from mfoml_torch.simulation.simulator import Population

# The agent whose episode each environment is in, by the environment's id.
_occupants: WeakValueDictionary[int, "InCrowd"] = WeakValueDictionary()


class InCrowd(TabularAgent):
    """Plays one episode at a time, as an agent who is drawn for it.

    Agents who must share an environment take turns: one who finds it taken plays its own episode again from the seed.
    """

    @constant
    def __init__(self, source: Environment, policy: PolicyLike) -> None:
        CheckedEnvironment(source).check_shows_moves()
        self._env = env = CheckedEnvironment(_own(source))
        super().__init__(cast(Game, env), env.n_actions, env.horizon, env.discount)
        self._policy: Tensor | CheckedPolicy
        if callable(policy):
            self._policy = CheckedPolicy("policy", policy, env.layout, env.n_actions)
            return
        self._policy = first_policy("policy", cast(Game, env), policy)
        if isinstance(source, Population):
            check_policy(replaced(source.game, initial=source.initial), policy)

    def twin(self) -> Self:
        twin = super().twin()
        twin._env = CheckedEnvironment(_own(self._env.env))
        return twin

    def close(self) -> None:
        if isinstance(env := self._env.env, PettingZooEnvironment):  # the copy has made environments of its own
            env.close()

    @constant
    def reset(self, rng: np.random.Generator) -> None:
        self._seed, self._agent = int(rng.integers(2**32)), int(rng.integers(self._env.n_agents))
        self._begin()

    @constant
    def _play(self, action: int) -> float:
        if _occupants.get(id(self._env.env)) is not self:
            self._replay()
        return self._step(action)

    def _begin(self) -> None:
        env, self._generator = self._env, torch.Generator().manual_seed(self._seed)
        _occupants[id(env.env)] = self
        self.t, self.history, self._node = 0, [], env.blocks.new_full((1,), -1)
        self._played: list[tuple[int, float]] = []
        states = env._states("env.reset: the states", env.env.reset(1, self._generator), (1, env.n_agents))
        env._check_unchanged()
        self._arrive(states)

    def _arrive(self, states: Tensor) -> None:
        """Take in the crowd's states `[1, N]` at step `t`, and the shock that it then sees."""
        env = self._env
        self._states = states.to(env.initial.device) + env.blocks.to(env.initial.device)
        self.state = int(self._states[0, self._agent])
        self._shock = env._shock(self.t, self._node) if self.t < self.horizon else None
        if self._shock is not None:
            self.history.append(int(self._shock))

    def _step(self, action: int) -> float:
        env, now = self._env, torch.full_like(self._node, 0 if self.stationary else self.t)
        if isinstance(self._policy, CheckedPolicy):
            table = env._answer(self._policy, now, self._states, self._shock)[0]
        else:
            self._node = now if self._shock is None else env._nodes(self.t, self._node, self._shock)
            table = self._policy[int(self._node)]
        actions = draw(table, self._states, self._generator)
        actions[0, self._agent] = action
        rewards, states = env._step(self.t, actions, (1, env.n_agents))
        self._played.append((action, reward := rewards[0, self._agent].item()))
        self.t += 1
        self._arrive(states)
        return reward

    def _replay(self) -> None:
        states, history, played = self._states, self.history, self._played
        self._begin()
        same = all(self._step(action) == reward for action, reward in played)
        if not (same and history == self.history and torch.equal(states, self._states)):
            raise RuntimeError(
                "source: another view has used it during this episode, which cannot be played again, since not all of "
                "its randomness comes from the generator that reset gets. Build an environment for each view."
            )


def _own(env: Environment) -> Environment:
    """Return a copy with episodes of its own, or the environment itself if it has no safe copy."""
    if isinstance(env, Population | PettingZooEnvironment):
        return copy.copy(env)
    try:  # unlike `deepcopy`, pickle refuses a closure, which would stay bound to the original
        return pickle.loads(pickle.dumps(env))
    except Exception:  # each library has its own error for what it cannot pickle
        return env
