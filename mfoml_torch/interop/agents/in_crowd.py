"""One of an environment's N agents, whose actions count in the flow as anyone's do."""

from typing import cast

import torch
from torch import Tensor

from mfoml_torch.engine.modes import constant
from mfoml_torch.game.game import Game, replaced
from mfoml_torch.game.master import CheckedPolicy, PolicyLike
from mfoml_torch.game.policies import first_policy
from mfoml_torch.game.results import check_policy
from mfoml_torch.interop.agents.in_turn import InTurn
from mfoml_torch.interop.agents.tabular import TabularAgent
from mfoml_torch.simulation.checked import CheckedEnvironment
from mfoml_torch.simulation.environment import Environment
from mfoml_torch.simulation.sampling import draw
from mfoml_torch.simulation.simulator import Population


class InCrowd(InTurn, TabularAgent):
    """Plays among agents who follow a table, or a policy that depends on the population."""

    _env: CheckedEnvironment

    @constant
    def __init__(self, source: Environment, policy: PolicyLike) -> None:
        CheckedEnvironment(source).check_shows_moves()
        self._enter(CheckedEnvironment, source)
        env = self._env
        super().__init__(cast(Game, env), env.n_actions, env.horizon, env.discount)
        self._policy: Tensor | CheckedPolicy
        if callable(policy):
            self._policy = CheckedPolicy("policy", policy, env.layout, env.n_actions)
            return
        self._policy = first_policy("policy", cast(Game, env), policy)
        if isinstance(source, Population):
            check_policy(replaced(source.game, initial=source.initial), policy)

    def _begin(self) -> None:
        env = self._env
        self.t, self.history, self._node = 0, [], env.blocks.new_full((1,), -1)
        states = env.states("env.reset: the states", env.env.reset(1, self._generator), (1, env.n_agents))
        env.check_unchanged()
        self._arrive(states)

    def _arrive(self, states: Tensor) -> None:
        """Take in the crowd's states `[1, N]` at step `t`, and the shock that it then sees."""
        env = self._env
        self._states = states.to(env.initial.device) + env.blocks.to(env.initial.device)
        self.state = int(self._states[0, self._agent])
        self._shock = env.shock(self.t, self._node) if self.t < self.horizon else None
        if self._shock is not None:
            self.history.append(int(self._shock))

    def _step(self, action: int) -> float:
        env, now = self._env, torch.full_like(self._node, 0 if self.stationary else self.t)
        if isinstance(self._policy, CheckedPolicy):
            table = env.answer(self._policy, now, self._states, self._shock)[0]
        else:
            self._node = now if self._shock is None else env.nodes(self.t, self._node, self._shock)
            table = self._policy[int(self._node)]
        actions = draw(table, self._states, self._generator)
        actions[0, self._agent] = action
        rewards, states = env.step(self.t, actions, (1, env.n_agents))
        self.t += 1
        self._arrive(states)
        return rewards[0, self._agent].item()
