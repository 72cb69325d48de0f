"""Following agents through a game, with gradients. Nothing here waits for the device.

The crowd is a detached copy of the agents. So the gradient of their mean return is each agent's own, and its ascent
rests at an equilibrium, and not at the planner's optimum.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from mfoml_torch.continuous.environment import normal
from mfoml_torch.continuous.game import ContinuousGame, Crowd, PolicyLike, called
from mfoml_torch.continuous.networks import ContinuousPolicy, within
from mfoml_torch.engine.checks import NotFiniteError

# The agents of one gradient step.
AGENTS = 256


class Draws(NamedTuple):
    """The `first` states `[N, D]` of N agents, and the noise of their `moves` `[T, N, D]` and `choices` `[T, N, K]`."""

    first: Tensor
    moves: Tensor
    choices: Tensor

    @classmethod
    def of(cls, game: ContinuousGame, count: int, generator: torch.Generator, paired: bool = True) -> Self:
        """Draw them. Pairs of agents start alike and get opposite noise, which cancels most of it in a gradient."""
        own, sizes = count // (1 + paired), (game.state_size, len(game.action_low))
        first = game.first_states((own,), generator)
        moves, choices = (normal((game.horizon, own, size), generator, first) for size in sizes)
        if not paired:
            return cls(first, moves, choices)
        return cls(first.repeat(2, 1), torch.cat([moves, -moves], 1), torch.cat([choices, -choices], 1))


class Paths(NamedTuple):
    """The `states` `[T + 1, N, D]` and the `actions` `[T, N, K]` of N agents."""

    states: Tensor
    actions: Tensor

    @classmethod
    def of(cls, game: ContinuousGame, policy: PolicyLike, draws: Draws, others: "Paths | None" = None) -> Self:
        """Follow a policy amid `others`, or else amid the agents themselves."""
        states, actions, steps = [draws.first], [], torch.arange(game.horizon, device=draws.first.device)
        for step, (t, noise, choice) in enumerate(zip(steps, draws.moves, draws.choices, strict=True)):
            actions.append(actions_of(game, policy, t, states[-1], choice))
            own = (states[-1], actions[-1]) if others is None else (others.states[step], others.actions[step])
            states.append(game.moved(t, states[-1], actions[-1], Crowd(*(x.detach() for x in own)), noise))
        return cls(torch.stack(states), torch.stack(actions))

    def rewards(self, game: ContinuousGame, others: "Paths | None" = None) -> Tensor:
        """Return `[T + 1, N]`, of which the last are the terminal rewards."""
        states, actions = (x.detach() for x in others or self)
        steps = torch.arange(game.horizon, device=states.device)
        paid = game.rewards(steps, self.states[:-1], self.actions, Crowd(states[:-1], actions))
        return torch.cat([paid, game.endings(self.states[-1], Crowd(states[-1]))[None]])

    def faults(self, rewards: Tensor) -> Tensor:
        """Return bools `[T + 1, 3]`: at which steps a state, an action or one of the `rewards` is not finite."""
        actions = torch.cat([self.actions, torch.zeros_like(self.actions[:1])])
        return torch.stack([~x.detach().flatten(1).sum(1).isfinite() for x in (self.states, actions, rewards)], 1)


def returns_of(game: ContinuousGame, rewards: Tensor) -> Tensor:
    """Return the discounted sums `[N]` of `rewards` `[T + 1, N]`."""
    steps = torch.arange(len(rewards), device=rewards.device)
    return ((game.discount**steps).to(rewards).unsqueeze(-1) * rewards).sum(0)


def actions_of(game: ContinuousGame, policy: PolicyLike, t: Tensor, states: Tensor, noise: Tensor) -> Tensor:
    """Return a policy's actions `[..., N, K]`, within the game's bounds."""
    if type(policy) is ContinuousPolicy:
        return policy(t, states.to(policy.low.dtype), noise.to(policy.low.dtype)).to(states.dtype)
    return within(called("policy", policy, noise, "[..., N, K]", t, states, noise), game.action_low, game.action_high)


def check_faults(faults: Tensor) -> None:
    """Refuse the first of the `Paths.faults`. This does wait for the device."""
    if not faults.any():
        return
    t, kind = divmod(int(faults.flatten().byte().argmax()), 3)
    names = [
        f"transition at t={t - 1}" if t else "initial",
        f"policy at t={t}",
        f"reward at t={t}" if t < len(faults) - 1 else "terminal_reward",
    ]
    raise NotFiniteError(f"{names[kind]}: a value is NaN or infinite. Keep it finite wherever an agent can come.")


@contextmanager
def frozen(module: nn.Module) -> Iterator[None]:
    """Keep a module's weights out of the graphs that are built meanwhile."""
    weights = [x for x in module.parameters() if x.requires_grad]
    try:
        for weight in weights:
            weight.requires_grad_(False)
        yield
    finally:
        for weight in weights:
            weight.requires_grad_(True)
