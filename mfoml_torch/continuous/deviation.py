"""What one agent gains by leaving a policy: a deviator is trained, and then scored on draws that it has not seen."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mfoml_torch.continuous.acting import check_policy
from mfoml_torch.continuous.environment import ContinuousPopulation, Episodes, Player, answer
from mfoml_torch.continuous.exploring import TrustRegion, explored
from mfoml_torch.continuous.game import ContinuousGame, PolicyLike, called
from mfoml_torch.continuous.networks import ContinuousPolicy, within
from mfoml_torch.continuous.optimizer import normalise, optimizer_for
from mfoml_torch.continuous.paths import AGENTS, Draws, Paths, check_faults, frozen, returns_of
from mfoml_torch.continuous.replay import Replay, calibrate, model_of
from mfoml_torch.continuous.slopes import check_slopes
from mfoml_torch.engine.modes import differentiating, evaluating, seeded

# In a known game, a deviator takes so many steps amid a few crowds, and is scored amid so many others of this size.
_STEPS, _CROWDS, _CROWD = 120, 12, 2 * AGENTS
# From play, it has so many rounds. Each explores with this size, takes steps on the model and then on itself, and
# moves within a radius.
_ROUNDS, _EXPLORING, _FITS, _ASCENTS, _RADIUS = 10, 1.0, 60, 15, 0.3
# One in so many agents deviates while it is scored.
_STRIDE = 50
_RATE = 1e-2


class Deviator(nn.Module):
    """A network's actions, added to a learnt multiple of those of a `policy`. At first it is that policy."""

    def __init__(self, policy: PolicyLike, network: ContinuousPolicy) -> None:
        super().__init__()
        self.policies, self.network = (policy,), network  # in a tuple, its weights are not among ours
        self.kept = nn.Parameter(torch.ones_like(network.low))

    def forward(self, t: Tensor, state: Tensor, noise: Tensor) -> Tensor:
        """Return actions `[..., N, K]`. The policy is not differentiated, so it may be any function."""
        low, high, (policy,) = self.network.low, self.network.high, self.policies
        with torch.no_grad():
            followed = called("policy", policy, noise, "[..., N, K]", t, state.detach(), noise).clamp(low, high)
        own = self.network.unbounded(t, state, noise)
        return within(own + self.kept * (followed - (low + high) / 2), low, high)


def deviator_of(game: ContinuousGame, policy: PolicyLike, states: Tensor) -> Deviator:
    """Return a new one, which reads states in the units of some `states` `[..., D]`."""
    network = ContinuousPolicy(game.horizon, game.state_size, len(game.action_low), mixing=0).to(states)
    network.bounded(game.action_low, game.action_high).measure(states)
    return Deviator(policy, network)


def ascend(
    game: ContinuousGame,
    deviator: Deviator,
    crowds: Sequence[Paths],
    steps: int,
    generator: torch.Generator,
    rate: float = _RATE,
    radius: float = math.inf,
) -> None:
    """Take gradient steps on the deviator's return, amid each of the `crowds` in turn."""
    region, weights = TrustRegion(deviator), [x for x in deviator.parameters() if x.requires_grad]
    unit = crowds[0].rewards(game).abs().mean().clamp(min=1e-30)
    with frozen(game):
        for step, descend in enumerate(_descent(weights, steps, rate)):
            draws, others = Draws.of(game, AGENTS, generator), crowds[step % len(crowds)]
            with differentiating():
                paths = Paths.of(game, deviator, draws, others)
                descend(-returns_of(game, paths.rewards(game, others)).mean() / unit)
            if radius < math.inf:
                region.pull(deviator, region.distance(game, deviator, draws, paths), radius)


@torch.no_grad()
def gains(game: ContinuousGame, policy: PolicyLike, others: Sequence[PolicyLike], generator: torch.Generator) -> Tensor:
    """Return what agents gain on average by each of `others` over a policy, amid a new crowd that follows it."""
    crowd, draws = crowd_of(game, policy, generator), Draws.of(game, _CROWD, generator)
    paid = [Paths.of(game, own, draws, crowd).rewards(game, crowd) for own in (policy, *others)]
    return torch.stack([returns_of(game, rewards - paid[0]).mean() for rewards in paid[1:]])


@torch.no_grad()
def crowd_of(game: ContinuousGame, policy: PolicyLike, generator: torch.Generator) -> Paths:
    """Return the paths of a crowd that follows a policy."""
    return Paths.of(game, policy, Draws.of(game, _CROWD, generator, paired=False))


def gain_in(source: Any, policy: Any, episodes: int, seed: int) -> tuple[float, float]:
    """Return a deviator's gain in a game or an environment, and the lower end of a 95% interval for it."""
    module = policy if isinstance(policy, nn.Module) else nn.Module()
    source = source if isinstance(source, ContinuousGame) else Player(source)
    check_policy(policy, source)
    with differentiating(), torch.no_grad(), seeded(seed), evaluating(module):
        generator = torch.Generator().manual_seed(seed)
        if isinstance(source, ContinuousGame):
            with evaluating(source):
                found, bias = _in_game(source, policy, generator), 0.0
        else:
            found, bias = _by_play(source, policy, episodes, generator), 1 / _STRIDE
    from scipy.stats import t  # it takes a while to import

    mean, error = found.mean().item(), found.std().item() / math.sqrt(len(found))
    return mean, (1 - bias) * mean - t.ppf(0.975, len(found) - 1) * error


def _in_game(game: ContinuousGame, policy: PolicyLike, generator: torch.Generator) -> Tensor:
    """Return the gains amid each of some crowds."""
    seen = explored(Player(ContinuousPopulation(game, AGENTS)), policy, 1, _EXPLORING / 2, generator)
    seen, policy = Episodes(*(x.to(game.action_low) for x in seen)), _on_device(policy)
    check_slopes(game, Paths(seen.states[0], seen.actions[0]))
    deviator, crowds = deviator_of(game, policy, seen.states), [crowd_of(game, policy, generator) for _ in range(4)]
    ascend(game, deviator, crowds, _STEPS, generator)
    with torch.no_grad():
        paths = Paths.of(game, deviator, Draws.of(game, AGENTS, generator), crowds[0])
        check_faults(paths.faults(paths.rewards(game, crowds[0])))
    return torch.cat([gains(game, policy, [deviator], generator) for _ in range(_CROWDS)])


def _by_play(player: Player, policy: PolicyLike, episodes: int, generator: torch.Generator) -> Tensor:
    """Return the gains in each of the episodes that are left once a deviator has been trained on a third of them."""
    if episodes < 2 * _ROUNDS or player.n_agents < 2:
        raise ValueError(f"episodes: with real actions, it takes at least {2 * _ROUNDS} episodes of at least 2 agents.")
    count, policy = max(episodes // (3 * _ROUNDS), 1), _on_device(policy)
    model = model_of(player)
    replay, deviator = Replay(player).to(model.action_low), None
    for number in range(_ROUNDS):
        new = explored(player, policy, count, _EXPLORING * (1 - number / (1.5 * _ROUNDS)), generator, deviator)
        new = Episodes(*(x.to(model.action_low) for x in new))
        deviator = deviator or deviator_of(model, policy, new.states)
        calibrate(model, new)
        replay.add(new, model)
        with differentiating():
            for descend in _descent(list(model.parameters()), _FITS, _RATE):
                descend(torch.stack(list(replay.losses(model, count, generator).values())).sum())
        crowds = [Paths(*x) for x in zip(replay.states[:count], replay.actions[:count], strict=True)]
        ascend(model, deviator, crowds, _ASCENTS, generator, radius=_RADIUS)
    assert deviator is not None
    batches = [_scored(player, policy, deviator, own, generator) for own in player.batches(episodes - count * _ROUNDS)]
    first, returns, deviates = map(torch.cat, zip(*batches, strict=True))
    returns = returns - _foreseen(first, returns)
    return (returns * deviates).sum(1) / deviates.sum(1) - (returns * ~deviates).sum(1) / (~deviates).sum(1)


def _scored(
    player: Player, policy: PolicyLike, deviator: Deviator, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Play episodes, and return some agents' first states `[E, M, D]`, their returns `[E, M]`, and who deviated."""
    places = torch.rand(count, player.n_agents, generator=generator).argsort(1).to(deviator.kept.device)
    few, size = max(player.n_agents // _STRIDE, 1), len(player.action_low)
    deviates = places.argsort(1) < few

    def choose(t: int, states: Tensor) -> Tensor:
        own, followed = (answer(x, t, states, size, generator).to(deviator.kept) for x in (deviator, policy))
        return own.where(deviates.unsqueeze(-1), followed)

    played, kept = player.play(choose, count, generator), places[:, : 10 * few]
    first = played.states[:, 0].take_along_dim(kept.unsqueeze(-1), 1)
    return first.cpu(), played.returns(player.discount).gather(1, kept).cpu().double(), deviates.gather(1, kept).cpu()


def _foreseen(first: Tensor, returns: Tensor) -> Tensor:
    """Return what a quadratic in each coordinate of the first states `[E, M, D]` explains of `returns` `[E, M]`.

    Deviators are picked at random, so this control variate leaves their mean gain as it is.
    """
    states = (first - first.mean(1, keepdim=True)).double()
    states = (states / states.std((0, 1))).nan_to_num(0, 0, 0)
    features = torch.cat([states, states.square()], -1)
    features, centred = (x - x.mean(1, keepdim=True) for x in (features, returns.unsqueeze(-1)))
    return (features @ torch.linalg.lstsq(features.flatten(0, 1), centred.flatten(0, 1), driver="gelsd")[0])[..., 0]


def _descent(weights: list[Any], steps: int, rate: float) -> Iterator[Callable[[Tensor], None]]:
    """Yield so many times a function that takes a gradient step on a loss. The rate falls along a cosine."""
    optimizer = optimizer_for([{"params": weights}], rate)

    def descend(loss: Tensor) -> None:
        optimizer.zero_grad()
        loss.backward(inputs=weights)
        normalise([x.grad for x in weights if x.grad is not None])
        optimizer.step()

    for step in range(steps):
        optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * step / steps)) / 2
        yield descend


def _on_device(policy: PolicyLike) -> PolicyLike:
    """Return a policy that takes its arguments wherever they are."""
    like = next(policy.parameters(), None) if isinstance(policy, nn.Module) else None
    if like is None:
        return policy
    return lambda t, state, noise: policy(t.to(like.device), state.to(like), noise.to(like))
