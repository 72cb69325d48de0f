"""Environments of real states and actions: a game's own, and playing any such one with checks."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mfoml_torch.continuous.game import ContinuousGame, Crowd, PolicyLike, WrongShape, as_bounds, as_horizon, called
from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import eager, evaluating, seeded

_MEMBERS = ("n_agents", "horizon", "action_low", "action_high", "reset", "step")
_AXES = ("episode", "agent", "coordinate")
# The numbers that one batch of episodes may hold.
_BATCH_ENTRIES = 2**22


class Episodes(NamedTuple):
    """The `states` `[E, T + 1, N, D]`, the `actions` `[E, T, N, K]` and the undiscounted `rewards` `[E, T, N]`."""

    states: Tensor
    actions: Tensor
    rewards: Tensor

    def returns(self, discount: float) -> Tensor:
        """Return each agent's `[E, N]`."""
        steps = torch.arange(self.rewards.shape[1], device=self.rewards.device)
        return ((discount**steps).to(self.rewards).unsqueeze(-1) * self.rewards).sum(1)


class ContinuousPopulation:
    """What `Population` makes of a `ContinuousGame`. An episode's crowd is all its N agents."""

    def __init__(
        self, game: ContinuousGame, n_agents: int, initial_states: TensorLike | None = None, reward_noise: float = 0.0
    ) -> None:
        self.game, self.horizon, self.n_agents = game, game.horizon, checks.whole_number("n_agents", n_agents)
        checks.check_size("n_agents", (self.n_agents, game.state_size + len(game.action_low)), "Use fewer agents.")
        self.reward_noise = checks.real_number("reward_noise", reward_noise, at_least=0)
        self.initial_states = None
        if initial_states is not None:
            self.initial_states = _reals("initial_states", initial_states, "[N, D]", n_agents, game.state_size)
        self._t = self.horizon  # no episode is under way

    @property
    def action_low(self) -> Tensor:
        """The game's."""
        return self.game.action_low

    @property
    def action_high(self) -> Tensor:
        """The game's."""
        return self.game.action_high

    @property
    def discount(self) -> float:
        """The game's."""
        return self.game.discount

    @property
    def max_episodes(self) -> int:
        """How many suit one batch, if the game compares every two agents."""
        return max(1, _BATCH_ENTRIES // self.n_agents**2)

    @eager
    @torch.no_grad()
    def reset(self, n_episodes: int, generator: torch.Generator) -> Tensor:
        """Begin E episodes, and return the states `[E, N, D]`. `generator` serves until the next reset."""
        if not isinstance(generator, torch.Generator):
            raise TypeError(f"generator: expected a torch.Generator, got {generator!r}.")
        shape = checks.whole_number("n_episodes", n_episodes), self.n_agents
        checks.check_size("n_episodes", (*shape, self.game.state_size), "Play max_episodes at a time.")
        given = self.initial_states
        self._states = self.game.first_states(shape, generator) if given is None else given.expand(*shape, -1)
        self._t, self._generator, self._states = 0, generator, self._states.to(self.action_low)
        return self._states.clone()

    @eager
    @torch.no_grad()
    def step(self, actions: TensorLike) -> tuple[Tensor, Tensor]:
        """Play `actions` `[E, N, K]`, and return the rewards `[E, N]` and the next states `[E, N, D]`.

        The last step's rewards include γ times the terminal reward.
        """
        if self._t == self.horizon:
            raise RuntimeError(f"No episode is under way: call reset, then step {self.horizon} times.")
        game, states, where = self.game, self._states, f" at t={self._t}"
        actions = _reals(f"actions{where}", actions, "[E, N, K]", *states.shape[:2], len(self.action_low)).to(states)
        slack = 1e-6 * (self.action_high - self.action_low + actions.abs())
        if (outside := (actions < self.action_low - slack) | (actions > self.action_high + slack)).any():
            index = checks.first_true(outside)
            raise ValueError(f"actions{where}: {actions[index]:g}{checks.place(index, _AXES)} is out of bounds.")
        t, crowd = torch.full(states.shape[:1], self._t, device=states.device), Crowd(states, actions)
        with evaluating(game):
            try:
                rewards = _finite(f"reward{where}", game.rewards(t, states, actions, crowd))
                moved = game.moved(t, states, actions, crowd, normal(states.shape, self._generator, states))
            except WrongShape as error:
                raise error.at(where) from None
            states = _finite(f"transition{where}", moved)
            if self._t == self.horizon - 1:
                rewards = rewards + game.discount * _finite("terminal_reward", game.endings(states, Crowd(states)))
        if self.reward_noise:
            rewards = rewards + self.reward_noise * normal(rewards.shape, self._generator, rewards)
        self._t, self._states = self._t + 1, states
        return rewards, states.clone()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_generator": None, "_t": self.horizon}  # a generator cannot go to a spawned process


class Player:
    """Plays an environment that is trusted for nothing. It resets that once, for some `first` states `[N, D]`."""

    def __init__(self, env: Any) -> None:
        if missing := [name for name in _MEMBERS if not hasattr(env, name)]:
            advice = " For listed states and actions, use MFOML or solve." * hasattr(env, "n_actions")
            advice = " To play a game, pass Population(game, n_agents)." if isinstance(env, ContinuousGame) else advice
            raise TypeError(f"env: {type(env).__name__} lacks {', '.join(missing)}.{advice}")
        self.env = copy.copy(env) if isinstance(env, ContinuousPopulation) else env  # which keeps its episode
        self.n_agents = checks.whole_number("env.n_agents", env.n_agents)
        self.horizon = as_horizon("env.horizon", env.horizon)
        self.action_low, self.action_high = as_bounds("env.", env.action_low, env.action_high)
        self.discount = checks.real_number("env.discount", getattr(env, "discount", 1.0), above=0)
        limit = getattr(env, "max_episodes", None)
        self.max_episodes = None if limit is None else checks.whole_number("env.max_episodes", limit)
        self.state_size = 0
        with seeded(0):  # a simulator may draw from the global generator
            self.first = self.reset(1, torch.Generator().manual_seed(0))[0]
        self.state_size = self.first.shape[-1]
        self.episode_size = self.horizon + 1, self.n_agents, self.state_size + len(self.action_low) + 1
        checks.check_size("env", self.episode_size, "An episode must fit in memory: use fewer agents or steps.")

    def reset(self, count: int, generator: torch.Generator) -> Tensor:
        """Return the first states `[E, N, D]` of so many episodes."""
        states = checks.as_floats("env.reset: the states", self.env.reset(count, generator))
        size = self.state_size or (states.shape[-1] if states.ndim == 3 and states.shape[-1] else "D")
        return _reals("env.reset: the states", states, "[E, N, D]", count, self.n_agents, size)

    def step(self, t: int, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rewards `[E, N]` and the next states `[E, N, D]` of `actions` `[E, N, K]`, which are clipped."""
        result = self.env.step(actions.to(self.action_low).clamp(self.action_low, self.action_high))
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(f"env.step: expected (rewards, next states), got {type(result).__name__} at t={t}.")
        shape = len(actions), self.n_agents
        rewards = _reals(f"env.step: the rewards at t={t}", result[0], "[E, N]", *shape)
        return rewards, _reals(f"env.step: the next states at t={t}", result[1], "[E, N, D]", *shape, self.state_size)

    def batches(self, count: int) -> list[int]:
        """Return the sizes of the batches in which so many episodes are played."""
        entries = self.episode_size[0] * self.episode_size[1] * self.episode_size[2]
        size = max(1, min(self.max_episodes or count, _BATCH_ENTRIES // entries))
        return [min(size, count - first) for first in range(0, count, size)]

    @torch.no_grad()
    def play(self, choose: Callable[[int, Tensor], Tensor], count: int, generator: torch.Generator) -> Episodes:
        """Play one batch, in which `choose(t, states)` gives the actions. The results are on the actions' device."""
        states, actions, rewards = [self.reset(count, generator)], [], []
        for t in range(self.horizon):
            chosen = choose(t, states[-1])
            actions.append(chosen.clamp(self.action_low.to(chosen), self.action_high.to(chosen)))
            paid, moved = self.step(t, actions[-1])
            rewards.append(paid)
            states.append(moved)
        return Episodes(*(torch.stack(x, 1).to(actions[0]) for x in (states, actions, rewards)))


@torch.no_grad()
def answer(policy: PolicyLike, t: int, states: Tensor, size: int, generator: torch.Generator | None) -> Tensor:
    """Return a policy's checked actions `[..., N, K]`, with K of this `size`. They are on the policy's device."""
    module = policy if isinstance(policy, nn.Module) else nn.Module()
    like = next((x for x in (*module.parameters(), *module.buffers()) if x.is_floating_point()), states)
    states = states.to(like, copy=True)
    noise = normal((*states.shape[:-1], size), generator, states)
    steps = torch.full(states.shape[:-2], t, device=states.device)
    with evaluating(module):
        name = f"policy at t={t}"
        return _finite(name, called(name, policy, noise, "[..., N, K]", steps, states, noise.clone()))


def normal(shape: tuple[int, ...], generator: torch.Generator | None, like: Tensor) -> Tensor:
    """Draw standard normal noise where the generator is, and send it to the device of `like` without waiting."""
    device = "cpu" if generator is None else generator.device
    return torch.randn(shape, generator=generator, device=device, dtype=torch.float32).to(like, non_blocking=True)


def _finite(name: str, tensor: Tensor) -> Tensor:
    checks.check_finite(name, tensor, _AXES[-tensor.ndim :] if tensor.ndim > 2 else _AXES[: tensor.ndim])
    return tensor


def _reals(name: str, value: Any, letters: str, *shape: int | str) -> Tensor:
    """Return a finite copy of this shape."""
    tensor = checks.as_floats(name, value).detach().clone()
    if tensor.shape != shape:
        expected = ", ".join(map(str, shape))
        raise ValueError(f"{name}: expected shape {letters} = [{expected}], got {list(tensor.shape)}.")
    checks.check_finite(name, tensor.float(), _AXES[1:] if letters == "[N, D]" else _AXES[: tensor.ndim])
    return tensor
