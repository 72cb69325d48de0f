"""One agent with real states and actions: amid a sample of a game's population, or among an environment's agents."""

import copy
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.continuous.acting import check_policy
from mfoml_torch.continuous.environment import ContinuousPopulation, Player, answer, normal
from mfoml_torch.continuous.game import ContinuousGame, Crowd
from mfoml_torch.engine import checks
from mfoml_torch.engine.modes import constant, evaluating
from mfoml_torch.interop.agents.in_turn import InTurn

# The agents who stand for a game's population.
_SAMPLE = 4096


class RealAgent(ABC):
    """An agent with the sizes of a `player`'s. A subclass says how it starts, and moves `t` and `state` `[D]` on."""

    stationary = False
    t: int
    state: Tensor

    def __init__(self, player: Player) -> None:
        self.horizon, self.discount, self.state_size = player.horizon, player.discount, player.state_size
        self.low, self.high = player.action_low.cpu(), player.action_high.cpu()

    @abstractmethod
    def _play(self, action: Tensor) -> float:
        """Play an action `[K]` that is within the bounds, and return its reward."""

    def step(self, action: Any) -> float:
        """Play an action, clipped to the bounds."""
        if (action := checks.as_floats("action", action).detach()).shape != self.low.shape:
            raise ValueError(f"action: expected shape [K] = {list(self.low.shape)}, got {list(action.shape)}.")
        checks.check_finite("action", action, ("coordinate",))
        return self._play(action.to(self.low).clamp(self.low, self.high))

    def observed(self) -> tuple[np.ndarray, dict[str, Any]]:
        return np.array([self.t, *self.state.tolist()], np.float32), {}


class AmidSample(RealAgent):
    """Plays amid a crowd that has followed the policy once, and which it cannot move."""

    @constant
    def __init__(self, game: ContinuousGame, policy: Any) -> None:
        check_policy(policy, game)
        super().__init__(player := Player(ContinuousPopulation(game, _SAMPLE)))
        generator = torch.Generator().manual_seed(0)
        played = player.play(partial(answer, policy, size=len(self.low), generator=generator), 1, generator)
        self._game, self._states, self._actions = game, *(x[0].to(game.action_low) for x in played[:2])

    @constant
    def reset(self, rng: np.random.Generator) -> None:
        self._generator = torch.Generator().manual_seed(int(rng.integers(2**32)))
        self.t, self.state = 0, self._game.first_states((1,), self._generator)[0]

    @constant
    def _play(self, action: Tensor) -> float:
        game, state, where = self._game, self.state[None], f" at t={self.t}"
        crowd = Crowd(self._states[self.t], self._actions[self.t])
        given = torch.tensor(self.t, device=state.device), state, action[None].to(state), crowd
        with evaluating(game):
            reward, moved = game.rewards(*given), game.moved(*given, normal(state.shape, self._generator, state))
            checks.check_finite(f"transition{where}", moved[0], ("coordinate",))
            if self.t == self.horizon - 1:
                reward = reward + self.discount * game.endings(moved, Crowd(self._states[-1]))
        checks.check_finite(f"reward{where}", reward, ("agent",))
        self.t, self.state = self.t + 1, moved[0]
        return reward.item()

    def twin(self) -> Self:
        return copy.copy(self)

    def close(self) -> None:
        """It has nothing to release."""


class AmongAgents(InTurn, RealAgent):
    """One of an environment's N agents, whose actions count in the crowd as anyone's do."""

    @constant
    def __init__(self, source: Any, policy: Any) -> None:
        self._enter(Player, source)
        check_policy(policy, self._env)
        super().__init__(self._env)
        self._policy, self.history = policy, []  # there are no shocks

    def _begin(self) -> None:
        self.t, self._states = 0, self._env.reset(1, self._generator)
        self.state = self._states[0, self._agent]

    def _step(self, action: Tensor) -> float:
        actions = answer(self._policy, self.t, self._states, len(action), self._generator).clone()
        actions[0, self._agent] = action.to(actions)
        rewards, self._states = self._env.step(self.t, actions)
        self.t, self.state = self.t + 1, self._states[0, self._agent]
        return rewards[0, self._agent].item()
