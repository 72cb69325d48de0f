"""Gymnasium's interface around one agent, whatever its spaces are. Importing this file imports Gymnasium."""

import copy
from typing import Any, Protocol, Self

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec


class Agent(Protocol):
    """One agent among others whose policy is fixed. An episode has `horizon` steps, and is cut off if `stationary`."""

    horizon: int
    stationary: bool
    discount: float

    def reset(self, rng: np.random.Generator) -> None:
        """Begin an episode, whose randomness all comes from `rng`."""

    def step(self, action: Any) -> float:
        """Check an action, play it, and return the reward."""

    def observed(self) -> tuple[np.ndarray, dict[str, Any]]:
        """Return the present observation and info, which the caller may keep."""

    def twin(self) -> Self:
        """Return an agent in the same game, who can play episodes of its own."""

    def close(self) -> None:
        """Release what it has opened."""


class View(gymnasium.Env):
    """A mean-field game as one agent sees it. `discount` is the γ by which that agent weighs its rewards."""

    def __init__(self, agent: Agent, observation_space: gymnasium.Space, action_space: gymnasium.Space) -> None:
        self.observation_space, self.action_space, self.discount = observation_space, action_space, agent.discount
        self.metadata = {"render_modes": []}  # vector environments write into it
        self.spec = EnvSpec("MeanFieldAgent-v0", _Twins(agent, observation_space, action_space))
        self._agent, self._steps_left = agent, 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._steps_left = 0
        self._agent.reset(self.np_random)
        self._steps_left = self._agent.horizon
        return self._agent.observed()

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        if not self._steps_left:
            raise gymnasium.error.ResetNeeded("No episode is under way: call reset.")
        reward = self._agent.step(action)
        self._steps_left -= 1
        (observation, info), over, endless = self._agent.observed(), not self._steps_left, self._agent.stationary
        return observation, reward, over and not endless, over and endless, info

    def close(self) -> None:
        self._steps_left = 0
        self._agent.close()


class _Twins:
    """Makes more views of one game, for `gymnasium.make(view.spec)`."""

    def __init__(self, agent: Agent, *spaces: gymnasium.Space) -> None:
        self.agent, self.spaces = agent, spaces

    def __call__(self, **unused: Any) -> View:
        return View(self.agent.twin(), *copy.deepcopy(self.spaces))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Each wrapper copies the spec, and must not copy the game with it."""
        return self
