"""A small PPO (Schulman et al., 2017), in which all agents share one normal policy and learn from all their steps."""

import copy
from collections.abc import Iterator

import torch
from particle_games import Simulator
from particle_scoring import Policy
from torch import Tensor, nn

_RATE, _PASSES, _MINIBATCHES, _CLIP, _LAMBDA = 3e-3, 5, 20, 0.2, 0.9


def _network(inputs: int, outputs: int) -> nn.Sequential:
    layers = nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs))
    layers[-1].weight.data *= 0.01
    layers[-1].bias.data *= 0
    return layers


def policies(env: Simulator, iterations: int, episodes: int, seed: int) -> Iterator[Policy]:
    """Yield the mean action after each iteration. Its exploration is not counted against it."""
    torch.manual_seed(seed)
    generator, low, high = torch.Generator().manual_seed(seed), *map(torch.tensor, (env.action_low, env.action_high))
    spread, centre = torch.std_mean(env.reset(1, generator)[0], 0)
    actor, critic = _network(len(centre) + 1, len(low)), _network(len(centre) + 1, 1)
    log_noise, unit = nn.Parameter(torch.full(low.shape, -1.2)), None
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters(), log_noise], _RATE)

    def seen(t: int, x: Tensor) -> Tensor:
        return nn.functional.pad((x - centre) / spread.where(spread > 0, 1) / 2, (0, 1), value=2 * t / env.horizon - 1)

    def action(share: Tensor) -> Tensor:
        return low + (high - low) * (share.clamp(-1, 1) + 1) / 2

    def log_density(inputs: Tensor, drawn: Tensor) -> Tensor:
        return (-(((drawn - actor(inputs)) / log_noise.exp()) ** 2) / 2 - log_noise).sum(-1)

    for iteration in range(iterations):
        with torch.no_grad():
            x, steps = env.reset(episodes, generator), []
            for t in range(env.horizon):
                drawn = actor(inputs := seen(t, x)) + log_noise.exp() * torch.randn(*x.shape[:-1], len(low))
                paid, x = env.step(action(drawn))
                steps.append((inputs, drawn, paid))
            inputs, drawn, paid = map(torch.stack, zip(*steps, strict=True))
            unit = paid.sum(0).square().mean().sqrt() if unit is None else unit
            values = critic(inputs)[..., 0]
            advantages = paid / unit - values + torch.cat([values[1:], 0 * values[:1]])
            for t in reversed(range(env.horizon - 1)):
                advantages[t] += _LAMBDA * advantages[t + 1]
            gains = (advantages - advantages.mean()) / advantages.std()
            table = [x.flatten(0, 2) for x in (inputs, drawn, log_density(inputs, drawn), gains, values + advantages)]
        optimizer.param_groups[0]["lr"] = _RATE * (1 - iteration / iterations)
        for rows in (rows for _ in range(_PASSES) for rows in torch.randperm(len(table[0])).chunk(_MINIBATCHES)):
            inputs, drawn, before, gains, targets = (x[rows] for x in table)
            ratio = (log_density(inputs, drawn) - before).exp()
            gain = torch.minimum(ratio * gains, ratio.clamp(1 - _CLIP, 1 + _CLIP) * gains).mean()
            optimizer.zero_grad()
            ((critic(inputs)[..., 0] - targets).square().mean() - gain).backward()
            optimizer.step()
        yield lambda t, x, own=copy.deepcopy(actor): action(own(seen(t, x)))  # noqa: B008
