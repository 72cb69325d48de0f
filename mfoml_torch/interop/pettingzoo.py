"""PettingZoo's parallel environments, as environments for the learner."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.game.game import check_listed
from mfoml_torch.game.grid import Grid
from mfoml_torch.game.labels import Labels
from mfoml_torch.game.layout import Layout
from mfoml_torch.interop.pettingzoo_pool import Pool, made_by
from mfoml_torch.simulation.environment import as_populations
from mfoml_torch.simulation.simulator import Population

# The episodes that are played to see whether agents end early.
_TRIALS = 16
# Under this key of its metadata, an environment from `to_pettingzoo` says what PettingZoo's interface cannot.
_METADATA_KEY = "mfoml_torch"
_NO_END = (
    "In a stationary game no agent may end early, since in the long run all would have. Shorten the horizon, or let "
    "such an agent start anew."
)


def from_pettingzoo(
    make_env: Callable[[], Any],
    horizon: int,
    *,
    grid: Grid | None = None,
    initial: TensorLike | None = None,
    action_mask: TensorLike | None = None,
    resets: int = 1000,
    max_episodes: int = 16,
    seed: int = 0,
    ends_early: bool | None = None,
    discount: float | None = None,
    stationary: bool | None = None,
    populations: TensorLike | None = None,
) -> Any:
    """Return an environment for a learner from a `ParallelEnv` of like agents. An agent's observation is its state.

    With actions in a `Box` of floats, it is for `ContinuousLearner`. States and actions are then flattened as by
    `gymnasium.spaces.flatten`, no agent may end early, and the options are `max_episodes` and `discount`.

    With finitely many actions, it is for `MFOML`. A space with several parts, such as `MultiDiscrete`, is numbered in
    row-major order. If agents can end before the horizon, there is one more state, the last, in which they then stay.
    It pays nothing, and allows only action 0.

    An environment from `to_pettingzoo` brings its own `discount`, `stationary` and `populations` as defaults.

    An early end is an error in a stationary game, and in one whose trial episodes showed none. So are observations that
    lie over half a spacing outside the `grid`, once they are clearly more than 1% of those at a step, or far outside.

    Args:
        make_env: Returns a new `ParallelEnv` at each call.
        horizon: T. A longer episode is cut there.
        grid: For observations in a `Box` of D floats, a `Grid` with D axes. The state is then `grid.nearest` of the
            flattened observation. Without it, the observations must be finitely many.
        initial: The distribution `[S]` of first observations, or `[P, S]` for several populations. By default their
            frequency in `resets` resets.
        action_mask: Bools that broadcast to the shape of a policy, for S observations. It is needed if the environment
            forbids actions.
        resets: See `initial`. No step is played in them.
        max_episodes: How many environments may run side by side.
        seed: That of those resets, and of the episodes below.
        ends_early: Whether an agent can be terminated or truncated before the horizon. By default up to 16 episodes
            of random play decide.
        discount: The γ by which agents weigh later rewards, by default 1.
        stationary: Whether the game has no end, so that an episode is a stretch of it. It needs a discount below 1.
        populations: `[N]`, the population of each of the `possible_agents`, counted from 0.
    """
    horizon, max_episodes = checks.whole_number("horizon", horizon), checks.whole_number("max_episodes", max_episodes)
    first = made_by(make_env)
    from mfoml_torch.interop import pettingzoo_real, pettingzoo_spaces

    if any(pettingzoo_spaces.is_continuous(first.action_space(agent)) for agent in first.possible_agents):
        unused: dict[str, Any] = {
            "grid": grid,
            "initial": initial,
            "action_mask": action_mask,
            "populations": populations,
        }
        unused |= {"ends_early": ends_early or None, "stationary": stationary or None}
        if names := [name for name, value in unused.items() if value is not None]:
            raise ValueError(f"{names[0]}: needs finitely many actions, and these are real. Leave it out.")
        discount = checks.real_number("discount", 1.0 if discount is None else discount, above=0)
        return pettingzoo_real.RealEnvironment(make_env, first, horizon, max_episodes, discount)
    env = PettingZooEnvironment(make_env, first, horizon, max_episodes, grid)
    env.declare(discount=discount, stationary=stationary, populations=populations)
    generator, n_seen = torch.Generator().manual_seed(checks.as_seed("seed", seed)), env.n_states
    expected = (n_seen,) if env.populations is None else (int(env.populations.max()) + 1, n_seen)
    if initial is None:
        states = torch.cat([env.reset(1, generator) for _ in range(checks.whole_number("resets", resets))])
        heads = (states + env.blocks).flatten().bincount(minlength=math.prod(expected)).view(expected)
        initial = checks.normalised(heads.double())
    env.initial = checks.as_initial(initial)
    if env.initial.shape not in (expected, (n_seen,)):
        raise ValueError(
            f"initial: expected {n_seen} probabilities, one for each observation, in the shape {list(expected)}, "
            f"got {list(env.initial.shape)}."
        )
    env.initial = env.initial.expand(expected)
    env.action_mask = checks.as_mask(action_mask, env.shape, Layout(env.stationary, env.populations).axes)
    if _shows_an_early_end(env, generator) if ends_early is None else checks.flag("ends_early", ends_early):
        env.add_end_state()
    return env


def to_pettingzoo(population: Population) -> Any:
    """Return a `Population` as a PettingZoo `ParallelEnv`, whose agents observe their own state.

    If the game has a mask, each agent's is in its info as "action_mask", and its action space samples within it. With
    several populations, the info also has its "population". In a stationary game, an episode ends by truncation.
    """
    checks.import_extra("pettingzoo", "pettingzoo")
    from mfoml_torch.interop.pettingzoo_env import PopulationEnv

    if not isinstance(population, Population):
        check_listed("population", population)
        raise TypeError(f"population: expected a Population(game, n_agents), got a {type(population).__name__}.")
    env, several = PopulationEnv(population), population.game.shares is not None
    declared = {"discount": population.discount, "stationary": population.stationary}
    declared["shocks"] = population.game.shocks is not None
    env.metadata[_METADATA_KEY] = declared | {"populations": population.populations.tolist() if several else None}
    return env


class _EarlyEnd(ValueError):
    """An agent has ended, and there is no state for that."""


def _shows_an_early_end(env: "PettingZooEnvironment", generator: torch.Generator) -> bool:
    """Play at random. In every other episode each agent keeps to one action where it may, which takes it farther."""
    env.on_trial = True
    try:
        for trial in range(_TRIALS):
            states, liking = env.reset(1, generator)[0], torch.empty(env.n_agents, env.n_actions)
            for t in range(env.horizon - 1):
                if t == 0 or trial % 2:
                    liking.uniform_(1, 2, generator=generator)
                states = env.step((liking * env.allowed(states)).argmax(-1)[None])[1][0]
    except _EarlyEnd:
        return True
    finally:
        env.on_trial = False
    return False


class PettingZooEnvironment(Pool):
    """Numbers the observations and the actions. `from_pettingzoo` builds it."""

    initial: Tensor
    action_mask: Tensor | None = None
    populations: Tensor | None = None
    discount, stationary = 1.0, False
    on_trial = False  # trial episodes go to extremes on purpose, and may leave a grid

    def __init__(
        self, make_env: Callable[[], Any], env: Any, horizon: int, max_episodes: int, grid: Grid | None
    ) -> None:
        super().__init__(make_env, env, horizon, max_episodes)
        # For each episode under way, the agents who still play, each with the environment's own mask or None.
        self._playing: list[dict[Any, np.ndarray | None]] = []
        from mfoml_torch.interop.pettingzoo_spaces import NearestNodes, Numbering

        seen = {agent: env.observation_space(agent) for agent in self.agents}
        self._observations = Numbering("observation", seen) if grid is None else NearestNodes(grid, seen)
        self._actions = Numbering("action", {agent: env.action_space(agent) for agent in self.agents})
        self.n_states, self.n_actions = self._observations.size, self._actions.size
        checks.check_game_size(horizon, self.n_states, self.n_actions)
        self.state_labels, self.action_labels = Labels(self._observations.shape), Labels(self._actions.shape)

    def declare(self, **given: Any) -> None:
        """Set `discount`, `stationary` and `populations`. For None, the environment's metadata may have a value."""
        own = getattr(self._envs[0], "metadata", {}).get(_METADATA_KEY, {})
        if own.get("shocks"):
            raise ValueError(
                "make_env: its game has common shocks, which this adapter cannot pass on. Give the learner the "
                "Population itself."
            )
        values = own | {name: value for name, value in given.items() if value is not None}
        self.discount = checks.real_number("discount", values.get("discount", 1.0), above=0)
        self.stationary = checks.flag("stationary", values.get("stationary", False))
        if self.stationary and self.discount >= 1:
            raise ValueError("discount: a stationary environment needs one below 1, such as 0.95.")
        if values.get("populations") is not None:
            self.populations = as_populations("populations", values["populations"], self.n_agents)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a policy."""
        return *[self.horizon] * (not self.stationary), *self.initial.shape, self.n_actions

    @property
    def blocks(self) -> Tensor | int:
        """Where each agent's population begins among the states of all populations."""
        return 0 if self.populations is None else self.n_states * self.populations

    def add_end_state(self) -> None:
        """Add a last state, for the agents who have ended."""
        if self.stationary:
            raise ValueError(_NO_END)
        mask = torch.ones((), dtype=torch.bool) if self.action_mask is None else self.action_mask
        only_first = (torch.arange(self.n_actions, device=mask.device) == 0).expand(*self.shape[:-2], 1, -1)
        self.action_mask = torch.cat([mask.expand(self.shape), only_first], -2)
        self.initial = torch.nn.functional.pad(self.initial, (0, 1))
        self.n_states += 1
        self.state_labels = Labels((self.n_states,), (*self.state_labels, "ended"))

    def allowed(self, states: Tensor) -> Tensor:
        """Return bools `[N, A]`, what the agents of the first episode may do now, in their `states` `[N]`."""
        anything, masks = np.ones(self.n_actions, dtype=bool), map(self._playing[0].get, self.agents)
        allowed = torch.from_numpy(np.stack([anything if mask is None else mask for mask in masks]))
        if self.action_mask is None:
            return allowed
        mask = self.action_mask.expand(self.shape)
        return allowed & (mask if self.stationary else mask[self._t]).flatten(0, -2)[states + self.blocks].cpu()

    def reset(self, n_episodes: int, generator: torch.Generator) -> Tensor:
        """Begin E episodes, and return the states `[E, N]`."""
        results = self._begin(n_episodes, generator)
        self._playing = [dict.fromkeys(self.agents) for _ in results]
        return torch.tensor([self._states(playing, *x) for playing, x in zip(self._playing, results, strict=True)])

    def step(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Play `actions` `[E, N]`, and return the rewards `[E, N]` and the next states `[E, N]`."""
        self._t += 1
        results = [
            self._stepped(*episode) for episode in zip(self._envs, self._playing, actions.tolist(), strict=False)
        ]
        rewards, states = zip(*results, strict=True)
        return torch.tensor(rewards, dtype=torch.float64), torch.tensor(states)

    def _stepped(self, env: Any, playing: dict[Any, Any], actions: list[int]) -> tuple[list[float], list[int]]:
        """Play a step of one episode, and take those who end out of `playing`."""
        chosen = {agent: action for agent, action in zip(self.agents, actions, strict=True) if agent in playing}
        for agent, action in chosen.items():
            if playing[agent] is not None and not playing[agent][action]:
                raise ValueError(f"env: forbids action {action} to {agent!r} at t={self._t - 1}. Pass action_mask=.")
        if not chosen:
            return [0.0] * self.n_agents, self._states(playing, {}, {})
        played = {agent: self._actions.value(action) for agent, action in chosen.items()}
        observations, paid, terminated, truncated, infos = env.step(played)
        rewards = [float(self._its("reward", agent, paid)) if agent in playing else 0.0 for agent in self.agents]
        if self._t == self.horizon:
            if self.stationary and all(agent in observations for agent in self.agents):  # the game would go on there
                return rewards, list(self._observations.indices({x: observations[x] for x in self.agents}, None))
            return rewards, [0] * self.n_agents
        ended = {agent for flags in (terminated, truncated) for agent, flag in flags.items() if flag}
        if new := [x for x in getattr(env, "agents", ()) if x in observations and x not in playing and x not in ended]:
            raise ValueError(f"env: agent {new[0]!r} joins at t={self._t}. None may join late, or come back.")
        for agent in [agent for agent in playing if agent in ended]:
            if self.n_states == self._observations.size:
                leaves = f"env: agent {agent!r} leaves early, after {self._t} of horizon={self.horizon} steps."
                if self.stationary:
                    raise ValueError(f"{leaves} {_NO_END}")
                raise _EarlyEnd(f"{leaves} Pass ends_early=True to from_pettingzoo, which adds a state for that.")
            del playing[agent]
        return rewards, self._states(playing, observations, infos)

    def _states(self, playing: dict[Any, Any], observations: Mapping[Any, Any], infos: Mapping[Any, Any]) -> list[int]:
        """Return the states of one episode, and put the agents' new masks into `playing`."""
        states = dict.fromkeys(self.agents, self._observations.size)
        observed = {agent: self._its("observation", agent, observations) for agent in playing}
        states.update(
            zip(observed, self._observations.indices(observed, None if self.on_trial else self._t), strict=True)
        )
        for agent, seen in observed.items():
            source = seen if isinstance(seen, Mapping) and "action_mask" in seen else (infos or {}).get(agent) or {}
            mask = source.get("action_mask")
            playing[agent] = None if mask is None else self._actions.allowed(mask)
        return list(states.values())
