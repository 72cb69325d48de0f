"""Episodes that are kept, and the losses by which a model of the game is fitted to them."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mfoml_torch.continuous.environment import Episodes, Player, normal
from mfoml_torch.continuous.exploring import KEPT, STRIDE
from mfoml_torch.continuous.game import ContinuousGame, Crowd
from mfoml_torch.continuous.networks import ContinuousEnding, ContinuousReward, ContinuousTransition, Network

# The episodes that are kept hold at most so many agents, and so many numbers.
_AGENTS_KEPT, _ENTRIES = 24_000, 2**25
# A minibatch has so many steps of episodes, of which some are last ones, and so many agents of each.
_STEPS, _LAST, _AGENTS = 24, 4, 48
# The first states that a model draws from.
_FIRST = 4096


def model_of(player: Player, reward: nn.Module | None = None, transition: nn.Module | None = None) -> ContinuousGame:
    """Return a game for an environment that has yet to be fitted, with ready-made networks for what is not given."""
    sizes, bounds = (player.horizon, player.state_size, len(player.action_low)), (player.action_low, player.action_high)

    def ready(kind: type[Network]) -> Network:
        return kind(*sizes).bounded(*bounds).to(player.action_low.device)

    reward = ready(ContinuousReward) if reward is None else reward
    transition = ready(ContinuousTransition) if transition is None else transition
    first, ending = player.first[torch.arange(_FIRST) % len(player.first)], ready(ContinuousEnding)
    return ContinuousGame(
        reward, transition, first, player.horizon, *bounds, discount=player.discount, terminal_reward=ending
    )


def calibrate(module: nn.Module, episodes: Episodes) -> None:
    """Show new episodes to the ready-made networks in a module."""
    for part in module.modules():
        if isinstance(part, Network):
            part.calibrate(episodes)


class _Batch(NamedTuple):
    t: Tensor
    states: Tensor
    actions: Tensor
    crowd: Crowd
    rewards: Tensor
    moved: Tensor
    ending: Crowd


class Replay(nn.Module):
    """The latest episodes, newest first, and the `units` of the rewards, the last rewards and the states' changes."""

    states: Tensor
    actions: Tensor
    rewards: Tensor
    units: Tensor

    def __init__(self, player: Player) -> None:
        super().__init__()
        n_agents, horizon = min(player.n_agents, KEPT), player.horizon
        self.capacity = max(min(_ENTRIES // (horizon * player.episode_size[2]), _AGENTS_KEPT) // n_agents, 1)
        self.register_load_state_dict_pre_hook(_make_room)
        self.register_buffer("states", torch.zeros(0, horizon + 1, n_agents, player.state_size))
        self.register_buffer("actions", torch.zeros(0, horizon, n_agents, len(player.action_low)))
        self.register_buffer("rewards", torch.zeros(0, horizon, n_agents))
        self.register_buffer("units", torch.ones(2 + player.state_size))

    def add(self, episodes: Episodes, model: ContinuousGame) -> None:
        """Keep episodes, and give their first states to the `model`."""
        if not len(self.rewards):
            rewards, changes = episodes.rewards, episodes.states.diff(dim=1).flatten(0, 2)
            early = rewards[:, : max(rewards.shape[1] - 1, 1)]
            units = torch.cat(
                [torch.stack([x.std(correction=0) for x in (early, rewards[:, -1])]), changes.std(0, correction=0)]
            )
            sizes = torch.cat([units[:2].max().expand(2), episodes.states.flatten(0, 2).abs().mean(0)])
            self.units.copy_(torch.maximum(units, 1e-3 * torch.where(sizes > 0, sizes, 1)))
        for name, new in episodes._asdict().items():
            setattr(self, name, torch.cat([new.to(self.units), getattr(self, name)])[: self.capacity].clone())
        first = self.states[:, 0].flatten(0, 1)
        model.initial.copy_(first[torch.arange(_FIRST, device=first.device) % len(first)])

    def losses(self, model: ContinuousGame, newest: int, generator: torch.Generator) -> dict[str, Tensor]:
        """Return the losses of a minibatch. About half of it is from the `newest` episodes, which are so many."""
        ages = torch.arange(len(self.rewards)) // newest
        episodes = torch.multinomial((ages + 1.0) ** -1.5, _STEPS, replacement=True, generator=generator)
        return self._losses(model, self._batch(episodes, generator), generator, as_errors=False)

    @torch.no_grad()
    def errors(self, model: ContinuousGame, newest: int, generator: torch.Generator) -> dict[str, Tensor]:
        """Return the mean errors on the `newest` episodes, in the units of the first ones."""
        batch = self._batch(torch.arange(8 * _STEPS) % min(newest, len(self.rewards)), generator)
        return self._losses(model, batch, generator, as_errors=True)

    def _batch(self, episodes: Tensor, generator: torch.Generator) -> _Batch:
        """Take a step of each episode, spread evenly over time, with as many explorers as other agents."""
        (horizon, n_agents), count = self.rewards.shape[1:], len(episodes)
        n_last = count * _LAST // _STEPS
        even = (torch.arange(count - n_last) + torch.rand((), generator=generator)) / (count - n_last)
        t = torch.cat([(even * (horizon - 1)).long(), torch.full((n_last,), horizon - 1)])
        agents = torch.randint(n_agents, (count, _AGENTS), generator=generator)
        agents[:, ::2] -= agents[:, ::2] % STRIDE
        episodes, t, agents = (x.to(self.rewards.device, non_blocking=True) for x in (episodes, t, agents))
        own, crowd = (episodes[:, None], t[:, None], agents), Crowd(self.states[episodes, t], self.actions[episodes, t])
        ending, moved = Crowd(self.states[episodes[-n_last:], -1]), self.states[own[0], own[1] + 1, agents]
        return _Batch(t, self.states[own], self.actions[own], crowd, self.rewards[own], moved, ending)

    def _losses(
        self, model: ContinuousGame, batch: _Batch, generator: torch.Generator, as_errors: bool
    ) -> dict[str, Tensor]:
        """Each error counts by its logarithm, so that one that can be made tiny is not left as large as the others."""
        n_last, given = len(batch.ending.states), batch[:4]
        misses = model.rewards(*given) - batch.rewards
        last = misses[-n_last:] + model.discount * model.endings(batch.moved[-n_last:], batch.ending)
        early = misses[:-n_last] if model.horizon > 1 else last
        errors = {"reward": (torch.stack([early.square().mean(), last.square().mean()]) / self.units[:2] ** 2)}
        spread, units = last.new_zeros(()), self.units[2:]
        if isinstance(model.transition, ContinuousTransition):
            mean, deviation = model.transition.moments(*given)
            squares, variances = ((mean - batch.moved) / units).square(), (deviation / units).square() + 1e-4
            errors["transition"], spread = squares.mean((0, 1)), (variances.log() + squares.detach() / variances).mean()
        else:  # only draws are to be had, and the energy score is least for the right distribution
            one, two = (model.moved(*given, normal(batch.moved.shape, generator, units)) for _ in range(2))
            score = ((one - batch.moved).abs() + (two - batch.moved).abs() - (one - two).abs()) / units
            errors["transition"] = score.mean((0, 1)).square()
        if as_errors:
            return {name: error.mean() for name, error in errors.items()}
        losses = {name: (error + 1e-4).log().mean() for name, error in errors.items()}
        return losses | {"transition": losses["transition"] + 0.1 * spread}


def _make_room(replay: Replay, tensors: dict[str, Tensor], prefix: str, *_: object) -> None:
    """Give the buffers as many episodes as a state dict has."""
    for name in Episodes._fields:
        own, stored = getattr(replay, name), tensors.get(prefix + name)
        setattr(replay, name, own if stored is None else own.new_empty(len(stored), *own.shape[1:]))
