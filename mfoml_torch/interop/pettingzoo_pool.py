"""PettingZoo environments that run side by side, one for each episode."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import torch

from mfoml_torch.engine import checks


def made_by(make_env: Callable[[], Any]) -> Any:
    """Return a new `ParallelEnv`."""
    parallel = checks.import_extra("pettingzoo", "pettingzoo").ParallelEnv
    if not callable(make_env):
        raise TypeError(f"make_env: expected a function that makes a ParallelEnv, got a {type(make_env).__name__}.")
    if not isinstance(env := make_env(), parallel):
        raise TypeError(f"make_env: expected it to return a ParallelEnv, got a {type(env).__name__}.")
    return env


class Pool:
    """Holds a `first` environment from `make_env`, and makes more when they are needed."""

    def __init__(self, make_env: Callable[[], Any], first: Any, horizon: int, max_episodes: int) -> None:
        self.make_env, self.horizon, self.max_episodes = make_env, horizon, max_episodes
        self.agents = list(first.possible_agents)
        self.n_agents, self._envs, self._t = len(self.agents), [first], horizon

    def __copy__(self) -> Self:
        """Return one with episodes of its own, for which it makes new environments."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _envs=[], _t=self.horizon)
        return other

    def close(self) -> None:
        """Close the environments."""
        while self._envs:
            self._envs.pop().close()

    def _begin(self, n_episodes: int, generator: torch.Generator) -> list[tuple[Any, Any]]:
        """Reset so many environments, and return the observations and the infos of each."""
        while len(self._envs) < n_episodes:
            env = made_by(self.make_env)
            if any(env is other for other in self._envs):
                raise ValueError("make_env: returned the same environment twice. It must make a new one at each call.")
            self._envs.append(env)
        self._t, seeds = 0, torch.randint(2**31, (n_episodes,), generator=generator).tolist()
        results = [env.reset(seed=seed) for env, seed in zip(self._envs, seeds, strict=False)]
        if not all(isinstance(result, tuple) and len(result) == 2 for result in results):
            raise TypeError(f"env.reset: expected (observations, infos), got a {type(results[0]).__name__}.")
        return results

    def _its(self, name: str, agent: Any, values: Mapping[Any, Any]) -> Any:
        if agent not in values:
            raise ValueError(
                f"env: agent {agent!r} gets no {name} by t={self._t}. None may join late, and one who leaves must be "
                "terminated or truncated."
            )
        return values[agent]
