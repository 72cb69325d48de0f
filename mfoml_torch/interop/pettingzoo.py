"""PettingZoo's parallel environments, as environments for the learner."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from mfoml_torch.core import checks
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.population.simulator import Population


def from_pettingzoo(
    make_env: Callable[[], Any],
    horizon: int,
    *,
    initial: TensorLike | None = None,
    action_mask: TensorLike | None = None,
    resets: int = 1000,
    max_episodes: int = 16,
    seed: int = 0,
) -> "PettingZooEnvironment":
    """Return an environment for `MFOML` from a `ParallelEnv` of like agents, with discrete observations and actions.

    An agent's observation is its state. All agents must stay for `horizon` steps.

    Args:
        make_env: Returns a new `ParallelEnv` at each call.
        horizon: T. A longer episode is cut there.
        initial: The distribution `[S]` of first observations. By default their frequency in `resets` resets.
        action_mask: Bools that broadcast to `[T, S, A]`. It is needed if the environment forbids actions.
        resets: See `initial`. No step is played in them.
        max_episodes: How many environments may run side by side.
        seed: That of those resets.
    """
    env = PettingZooEnvironment(
        make_env, checks.whole_number("horizon", horizon), checks.whole_number("max_episodes", max_episodes)
    )
    if initial is None:
        generator = torch.Generator().manual_seed(checks.whole_number("seed", seed, 0))
        states = torch.cat([env.reset(1, generator)[0] for _ in range(checks.whole_number("resets", resets))])
        initial = states.bincount(minlength=env.n_states).double() / len(states)
    env.initial = checks.as_initial(initial)
    if len(env.initial) != env.n_states:
        raise ValueError(
            f"initial: expected {env.n_states} probabilities, one for each observation, got {len(env.initial)}."
        )
    env.action_mask = checks.as_mask(action_mask, (env.horizon, env.n_states, env.n_actions))
    return env


def to_pettingzoo(population: Population) -> Any:
    """Return a `Population` as a PettingZoo `ParallelEnv`, whose agents observe their own state.

    If the game has a mask, each agent's is in its info as "action_mask", and its action space samples within it.
    """
    checks.import_extra("pettingzoo", "pettingzoo")
    from mfoml_torch.interop.pettingzoo_env import PopulationEnv

    if not isinstance(population, Population):
        raise TypeError(f"population: expected a Population(game, n_agents), got a {type(population).__name__}.")
    return PopulationEnv(population)


class PettingZooEnvironment:
    """Runs a `ParallelEnv` for each episode. `from_pettingzoo` builds it."""

    initial: Tensor
    action_mask: Tensor | None = None

    def __init__(self, make_env: Callable[[], Any], horizon: int, max_episodes: int) -> None:
        self.make_env, self.horizon, self.max_episodes = make_env, horizon, max_episodes
        self._envs: list[Any] = []
        self._masks: list[list[Any]] = []
        env = self._new_env()
        self.agents = list(env.possible_agents)
        self.n_agents, self._t = len(self.agents), horizon
        self.n_states, self._first_state = _discrete("observation", {a: env.observation_space(a) for a in self.agents})
        self.n_actions, self._first_action = _discrete("action", {a: env.action_space(a) for a in self.agents})

    def reset(self, n_episodes: int, generator: torch.Generator) -> Tensor:
        """Begin E episodes, and return the states `[E, N]`."""
        while len(self._envs) < n_episodes:
            self._new_env()
        seeds = torch.randint(2**31, (n_episodes,), generator=generator).tolist()
        self._t, self._masks = 0, []
        results = [env.reset(seed=seed) for env, seed in zip(self._envs, seeds, strict=False)]
        if not all(isinstance(result, tuple) and len(result) == 2 for result in results):
            raise TypeError(f"env.reset: expected (observations, infos), got a {type(results[0]).__name__}.")
        return torch.tensor([self._states(*result) for result in results])

    def step(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Play `actions` `[E, N]`, and return the rewards `[E, N]` and the next states `[E, N]`."""
        self._t += 1
        masks, self._masks, rewards, states = self._masks, [], [], []
        for env, row, allowed in zip(self._envs, actions.tolist(), masks, strict=False):
            for agent, action, mask in zip(self.agents, row, allowed, strict=True):
                if mask is not None and not mask[action]:
                    raise ValueError(
                        f"env: forbids action {action} to {agent!r} at t={self._t - 1}. Pass action_mask=."
                    )
            played = {agent: action + self._first_action for agent, action in zip(self.agents, row, strict=True)}
            observations, paid, terminated, truncated, infos = env.step(played)
            rewards.append([float(x) for x in self._of_all("reward", paid)])
            if self._t == self.horizon:
                states.append([0] * self.n_agents)
                continue
            if gone := [agent for agent in self.agents if terminated.get(agent) or truncated.get(agent)]:
                who = "all agents leave" if len(gone) == self.n_agents else f"agent {gone[0]!r} leaves"
                raise ValueError(
                    f"env: {who} early, after {self._t} of horizon={self.horizon} steps. All must stay to the horizon: "
                    "lower it, or keep those who are done in a state of their own."
                )
            states.append(self._states(observations, infos))
        return torch.tensor(rewards, dtype=torch.float64), torch.tensor(states)

    def close(self) -> None:
        """Close the environments."""
        while self._envs:
            self._envs.pop().close()

    def _new_env(self) -> Any:
        parallel = checks.import_extra("pettingzoo", "pettingzoo").ParallelEnv
        if not callable(self.make_env):
            raise TypeError(
                f"make_env: expected a function that makes a ParallelEnv, got a {type(self.make_env).__name__}."
            )
        if not isinstance(env := self.make_env(), parallel):
            raise TypeError(f"make_env: expected it to return a ParallelEnv, got a {type(env).__name__}.")
        if any(env is other for other in self._envs):
            raise ValueError("make_env: returned the same environment twice. It must make a new one at each call.")
        self._envs.append(env)
        return env

    def _states(self, observations: Mapping[Any, Any], infos: Mapping[Any, Any]) -> list[int]:
        seen = self._of_all("observation", observations)
        sources = [
            x if isinstance(x, Mapping) else (infos or {}).get(agent) or {}
            for agent, x in zip(self.agents, seen, strict=True)
        ]
        self._masks.append([source.get("action_mask") for source in sources])
        states = [int(x["observation"] if isinstance(x, Mapping) else x) - self._first_state for x in seen]
        if not 0 <= min(states) <= max(states) < self.n_states:
            raise ValueError(f"env: an observation at t={self._t} is outside its space of {self.n_states}.")
        return states

    def _of_all(self, name: str, values: Mapping[Any, Any]) -> list[Any]:
        if absent := [agent for agent in self.agents if agent not in values]:
            raise ValueError(
                f"env: agent {absent[0]!r} gets no {name} by t={self._t}. None may join late or leave early."
            )
        return [values[agent] for agent in self.agents]


def _discrete(kind: str, spaces: Mapping[Any, Any]) -> tuple[int, int]:
    """Return the size and the first value of the one discrete space that all agents have."""
    from gymnasium.spaces import Box, Dict, Discrete

    (first, space), *others = spaces.items()
    for agent, other in others:
        if other != space:
            raise ValueError(
                f"env: its agents are unlike: the {kind} space is {space} for {first!r} and {other} for {agent!r}."
            )
    if isinstance(space, Dict) and set(space) == {"observation", "action_mask"}:
        space = space["observation"]
    if not isinstance(space, Discrete):
        continuous = "continuous, " * (isinstance(space, Box) and space.dtype.kind == "f")
        raise ValueError(
            f"env: the {kind} space is {continuous}{space}. Only a Discrete one fits: wrap it to number its values."
        )
    return int(space.n), int(space.start)
