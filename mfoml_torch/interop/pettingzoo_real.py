"""PettingZoo's parallel environments with real actions. Importing this file imports Gymnasium."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from mfoml_torch.continuous.game import as_bounds
from mfoml_torch.interop.pettingzoo_pool import Pool
from mfoml_torch.interop.pettingzoo_spaces import common_space


class RealEnvironment(Pool):
    """A state is a flattened observation, and an action a flattened point of a `Box`. `from_pettingzoo` builds it."""

    def __init__(
        self, make_env: Callable[[], Any], first: Any, horizon: int, max_episodes: int, discount: float
    ) -> None:
        super().__init__(make_env, first, horizon, max_episodes)
        self._seen, _ = common_space("observation", {x: first.observation_space(x) for x in self.agents})
        self._box = cast(spaces.Box, common_space("action", {x: first.action_space(x) for x in self.agents})[0])
        self.action_low, self.action_high = as_bounds("env.", self._box.low.ravel(), self._box.high.ravel())
        self.discount, self._size = discount, spaces.flatdim(self._seen)

    def reset(self, n_episodes: int, generator: torch.Generator) -> Tensor:
        """Begin E episodes, and return the states `[E, N, D]`."""
        self._observed = [dict(observations) for observations, _ in self._begin(n_episodes, generator)]
        return self._states()

    def step(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Play `actions` `[E, N, K]`, and return the rewards `[E, N]` and the next states `[E, N, D]`."""
        self._t += 1
        chosen = actions.numpy(force=True).astype(self._box.dtype).reshape(*actions.shape[:2], *self._box.shape)
        rewards = [self._stepped(index, own) for index, own in enumerate(chosen)]
        return torch.tensor(rewards, dtype=torch.float64), self._states()

    def _stepped(self, index: int, actions: np.ndarray) -> list[float]:
        """Play a step of one episode. An agent who observes nothing after the last one stays where it was."""
        observations, paid, *flags, _ = self._envs[index].step(dict(zip(self.agents, actions, strict=True)))
        last = self._t == self.horizon
        if not last and (ended := [agent for own in flags for agent, flag in own.items() if flag]):
            raise ValueError(
                f"env: agent {ended[0]!r} leaves early, after {self._t} of horizon={self.horizon} steps. With real "
                "actions none may. Shorten the horizon, or keep such an agent in a state that pays nothing."
            )
        self._observed[index] = (self._observed[index] if last else {}) | dict(observations)
        return [float(self._its("reward", agent, paid)) for agent in self.agents]

    def _states(self) -> Tensor:
        return torch.from_numpy(np.array([[self._state(x, own) for x in self.agents] for own in self._observed], float))

    def _state(self, agent: Any, observations: Mapping[Any, Any]) -> Any:
        state: Any = spaces.flatten(self._seen, seen := self._its("observation", agent, observations))
        if len(state) != self._size:
            raise ValueError(f"env: agent {agent!r} observes {seen!r} at t={self._t}, which is not of {self._seen}.")
        return state
