"""The ready-made policy, rewards and transition. They work in standard units, so no result depends on a game's own."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from mfoml_torch.continuous.environment import Episodes
from mfoml_torch.continuous.game import Crowd

_WIDTH = 64
# The learnt features of a crowd: so many of each agent's state and action, and so many waves over the states. They are
# averaged over at most so many agents.
_FEATURES, _WAVES, _SAMPLED = 16, 32, 128
_CLOCK = 4


class Network(nn.Module):
    """A network for a game with T steps, D coordinates of a state and K of an action.

    It reads a state less its `centre` and over its `spread`, and an action by its place between `low` and `high`.
    `clock` has a row for each step: 1, the time, and the reciprocals of the steps since the start and to the end.
    """

    centre: Tensor
    spread: Tensor
    low: Tensor
    high: Tensor
    clock: Tensor
    last: nn.Linear

    def __init__(self, horizon: int, state_size: int, action_size: int) -> None:
        super().__init__()
        self.sizes = horizon, state_size, action_size
        self.register_buffer("centre", torch.zeros(state_size))
        self.register_buffer("spread", torch.ones(state_size))
        self.register_buffer("low", -torch.ones(action_size))
        self.register_buffer("high", torch.ones(action_size))
        t = torch.arange(horizon)
        clock = torch.stack([torch.ones(horizon), (2 * t + 1) / horizon - 1, 1 / (t + 1) ** 2, 1 / (horizon - t)], 1)
        self.register_buffer("clock", clock, persistent=False)

    def settings(self) -> dict[str, Any]:
        """Return the arguments that build another like it."""
        return dict(zip(("horizon", "state_size", "action_size"), self.sizes, strict=True))

    def bounded(self, low: Tensor, high: Tensor) -> "Network":
        """Take the bounds `[K]` of the actions, and return itself."""
        self.low.copy_(low)
        self.high.copy_(high)
        return self

    def calibrate(self, episodes: Episodes) -> None:
        """Take note of new episodes, in which some agents explore. The first ones set the units."""
        if self.is_new:
            self.measure(episodes.states)

    @property
    def is_new(self) -> bool:
        """Whether it has yet to be trained."""
        return not self.last.weight.any()

    def measure(self, states: Tensor) -> None:
        """Take the units of a state from some `[..., D]`."""
        _standardise(states.flatten(0, -2), self.centre, self.spread)

    def _states(self, states: Tensor) -> Tensor:
        return (states - self.centre) / self.spread


class ContinuousPolicy(Network):
    """A network with a linear path whose gain follows the step. It starts from the middle action and some noise."""

    def __init__(self, horizon: int, state_size: int, action_size: int, mixing: float = 0.03) -> None:
        super().__init__(horizon, state_size, action_size)
        self.mixing = mixing
        self.first, self.second = nn.Linear(_CLOCK * (state_size + 1) + action_size, _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.last = _silent(_WIDTH + _CLOCK * (state_size + 1), 2 * action_size)
        self.first.weight.data *= 2

    def forward(self, t: Tensor, state: Tensor, noise: Tensor) -> Tensor:
        """Return actions `[..., N, K]`, from the step `[...]`, states `[..., N, D]` and normal noise `[..., N, K]`."""
        return within(self.unbounded(t, state, noise), self.low, self.high)

    def unbounded(self, t: Tensor, state: Tensor, noise: Tensor) -> Tensor:
        """Return them before they are clipped."""
        clock = self.clock[t][..., None, :, None]
        products = (clock * functional.pad(self._states(state), (0, 1), value=1).unsqueeze(-2)).flatten(-2)
        hidden = functional.silu(self.second(functional.silu(self.first(torch.cat([products, noise], -1)))))
        mean, size = self.last(torch.cat([hidden, products], -1)).chunk(2, -1)
        # Agents who all agree cannot tell that mixing pays, so the noise does not start at 0.
        return torch.lerp(self.low, self.high, 0.5 + (mean + (size + self.mixing) * noise) / 4)


class _Surface(Network):
    """A function of the step, an agent and a crowd, whose `outputs` have the units `offset` and `scale`.

    Beside two hidden layers, it has a linear path and products of linear features, which fit quadratic costs exactly.
    It sees the crowd's mean, a mean of learnt features, and how near the crowd is: the mean of cos(ω·(x − x')) over its
    states x', for learnt ω. Any kernel of x − x' is a sum of such waves (Rahimi and Recht, 2007).

    It is constant beyond a `box` around the states that it has seen, where products would grow without bound.
    """

    offset: Tensor
    scale: Tensor
    box: Tensor

    def __init__(self, horizon: int, state_size: int, action_size: int, acts: bool, size: int, outputs: int) -> None:
        super().__init__(horizon, state_size, action_size)
        self.register_buffer("offset", torch.zeros(size))
        self.register_buffer("scale", torch.ones(size))
        self.register_buffer("box", torch.tensor([[-1.0], [1.0]]).repeat(1, state_size))
        own = state_size + action_size * acts
        lengths = torch.logspace(math.log10(0.5), math.log10(5), _WAVES)
        self.waves = nn.Parameter(functional.normalize(torch.randn(state_size, _WAVES), dim=0) * lengths)
        self.features = nn.Linear(own, _FEATURES)
        inputs, self.pairs = 2 * own + _CLOCK + _FEATURES + _WAVES, max(32, 2 * own)
        self.first, self.second = nn.Linear(inputs, _WIDTH + 2 * self.pairs), nn.Linear(_WIDTH, _WIDTH)
        self.first.weight.data[:, :own] *= math.sqrt(inputs / own)  # the agent itself counts as much as all else
        self.last = _silent(_WIDTH + self.pairs + inputs, outputs)

    def calibrate(self, episodes: Episodes) -> None:
        super().calibrate(episodes)
        least, most = self._states(episodes.states.flatten(0, 2)).aminmax(dim=0)
        margin = (most - least) / 4
        self.box.copy_(torch.stack([self.box[0].minimum(least - margin), self.box[1].maximum(most + margin)]))

    def _own(self, states: Tensor, actions: Tensor | None) -> Tensor:
        states = self._states(states).clamp(*self.box)
        if actions is None:
            return states
        return torch.cat([states, 4 * (actions - self.low) / (self.high - self.low) - 2], -1)

    def _outputs(self, clock: Tensor, states: Tensor, actions: Tensor | None, crowd: Crowd) -> Tensor:
        own, others, size = self._own(states, actions), self._own(*crowd), len(self.waves)
        sample = others[..., :: -(-others.shape[-2] // _SAMPLED), :]
        ours, theirs = own[..., :size] @ self.waves, sample[..., :size] @ self.waves
        near = ours.cos() * theirs.cos().mean(-2, keepdim=True) + ours.sin() * theirs.sin().mean(-2, keepdim=True)
        shared = torch.cat([clock, others.mean(-2), functional.silu(self.features(sample)).mean(-2)], -1)
        inputs = torch.cat([own, shared.unsqueeze(-2).expand(*own.shape[:-1], -1), near], -1)
        hidden, one, other = self.first(inputs).split([_WIDTH, self.pairs, self.pairs], -1)
        hidden = functional.silu(self.second(functional.silu(hidden)))
        return self.last(torch.cat([hidden, one * other, inputs], -1))


class ContinuousReward(_Surface):
    """The reward of a step."""

    def __init__(self, horizon: int, state_size: int, action_size: int) -> None:
        super().__init__(horizon, state_size, action_size, True, 1, 1)

    def calibrate(self, episodes: Episodes) -> None:
        super().calibrate(episodes)
        if self.is_new:
            _standardise(episodes.rewards[:, : max(self.sizes[0] - 1, 1)].reshape(-1, 1), self.offset, self.scale)

    def forward(self, t: Tensor, state: Tensor, action: Tensor, crowd: Crowd) -> Tensor:
        """Return `[..., N]`."""
        return self.offset + self.scale * self._outputs(self.clock[t], state, action, crowd)[..., 0]


class ContinuousEnding(_Surface):
    """What the last step pays besides, for the state that it leads to."""

    def __init__(self, horizon: int, state_size: int, action_size: int) -> None:
        super().__init__(horizon, state_size, action_size, False, 1, 1)

    def calibrate(self, episodes: Episodes) -> None:
        super().calibrate(episodes)
        if self.is_new:
            _standardise(episodes.rewards[:, -1].reshape(-1, 1), self.offset, self.scale)
            self.offset -= episodes.rewards[:, : max(self.sizes[0] - 1, 1)].mean()

    def forward(self, state: Tensor, crowd: Crowd) -> Tensor:
        """Return `[..., N]`."""
        clock = self.clock[0].expand(*state.shape[:-2], -1)
        return self.offset + self.scale * self._outputs(clock, state, None, Crowd(crowd.states))[..., 0]


class ContinuousTransition(_Surface):
    """The next state is normal, with a mean and a deviation for each coordinate."""

    def __init__(self, horizon: int, state_size: int, action_size: int) -> None:
        super().__init__(horizon, state_size, action_size, True, state_size, 2 * state_size)

    def calibrate(self, episodes: Episodes) -> None:
        super().calibrate(episodes)
        if self.is_new:
            _standardise(episodes.states.diff(dim=1).flatten(0, 2), self.offset, self.scale, 1e-3 * self.spread)

    def moments(self, t: Tensor, state: Tensor, action: Tensor, crowd: Crowd) -> tuple[Tensor, Tensor]:
        """Return the next states' means and deviations, both `[..., N, D]`."""
        change, size = self._outputs(self.clock[t], state, action, crowd).chunk(2, -1)
        return state + self.offset + self.scale * change, self.scale * functional.softplus(3 * size - 1)

    def forward(self, t: Tensor, state: Tensor, action: Tensor, crowd: Crowd, noise: Tensor) -> Tensor:
        """Return `[..., N, D]`."""
        return torch.addcmul(*self.moments(t, state, action, crowd), noise)


def within(actions: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Clip actions. One that is outside keeps a gradient that leads back inside, so that none is stuck at a bound."""
    clipped = actions.clamp(low, high)
    if not actions.requires_grad:
        return clipped
    excess, passed = (actions - clipped).detach(), clipped.detach() + (actions - actions.detach())
    passed.register_hook(lambda gradient: None if gradient is None else gradient * (gradient * excess >= 0))
    return passed


def _silent(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs, bias=False)
    nn.init.zeros_(layer.weight)
    return layer


def _standardise(rows: Tensor, centre: Tensor, spread: Tensor, otherwise: Tensor | None = None) -> None:
    """Write the mean and the deviation of `rows` `[M, D]`. What does not vary gets its own size, or `otherwise`."""
    deviation, mean = torch.std_mean(rows, 0, correction=0)
    size = torch.where(mean == 0, 1, mean.abs()) if otherwise is None else otherwise
    centre.copy_(mean)
    spread.copy_(torch.where(deviation > 1e-6 * mean.abs(), deviation, size))
