"""Play in which a few agents explore, and the trust region that keeps a policy near what they have seen."""

import torch
from torch import Tensor, nn

from mfoml_torch.continuous.environment import Episodes, Player, answer, normal
from mfoml_torch.continuous.game import ContinuousGame, PolicyLike, called
from mfoml_torch.continuous.paths import Draws, Paths, actions_of
from mfoml_torch.engine.modes import evaluating
from mfoml_torch.game.calling import standing_in

# Agents 0, 10, 20 and so on of the episodes that are returned have explored.
STRIDE = 10
# Of a larger crowd, so many agents are kept.
KEPT = 1000


def explored(
    player: Player,
    policy: PolicyLike,
    count: int,
    size: float,
    generator: torch.Generator,
    leader: PolicyLike | None = None,
) -> Episodes:
    """Play episodes in which a random tenth of the agents add noise to the actions of `policy`, or of a `leader`.

    Each has a deviation of its own, up to `size` times half of the range. Half of its variance lasts for the whole
    episode, so that explorers come to the states that another policy would lead to.
    """
    parts = [_batch(player, policy, leader, own, size, generator) for own in player.batches(count)]
    return Episodes(*map(torch.cat, zip(*parts, strict=True)))


def _batch(
    player: Player, policy: PolicyLike, leader: PolicyLike | None, count: int, size: float, generator: torch.Generator
) -> Episodes:
    half, order = (player.action_high - player.action_low) / 2, torch.rand(count, player.n_agents, generator=generator)
    order, shape = order.argsort(1), (count, player.n_agents, len(half))
    explores = (order.argsort(1) % STRIDE == 0).unsqueeze(-1)
    deviations = size * explores * 0.25 ** torch.rand(*shape[:2], 1, generator=generator) / 2**0.5
    deviations, lasting = deviations.to(half) * half, normal(shape, generator, half)

    def choose(t: int, states: Tensor) -> Tensor:
        actions = answer(policy, t, states, len(half), generator)
        if leader is not None:
            actions = answer(leader, t, states, len(half), generator).where(explores.to(actions.device), actions)
        return actions + (deviations * (lasting + normal(shape, generator, half))).to(actions)

    episodes = player.play(choose, count, generator)
    kept = order[:, None, :KEPT].to(episodes.rewards.device)
    return Episodes(*(x.take_along_dim(kept.view(*kept.shape, *[1] * (x.ndim - 3)), 2) for x in episodes))


class TrustRegion(nn.Module):
    """Holds the weights of the policy that was last played, as an `anchor`, and pulls later ones back toward them."""

    anchor: Tensor

    def __init__(self, policy: nn.Module) -> None:
        super().__init__()
        self.register_buffer("anchor", torch.cat([x.detach().flatten() for x in _trained(policy).values()]))

    def move_to(self, policy: nn.Module) -> None:
        """Take these weights as the anchor."""
        self.anchor.copy_(torch.cat([x.detach().flatten() for x in _trained(policy).values()]))

    def anchored(self, policy: nn.Module) -> PolicyLike:
        """Return the policy as it was."""
        weights = self._weights(policy)
        return lambda t, states, noise: standing_in(
            policy, weights, lambda: called("policy", policy, noise, "[..., N, K]", t, states, noise)
        )

    @torch.no_grad()
    def distance(self, game: ContinuousGame, policy: nn.Module, draws: Draws, paths: Paths) -> Tensor:
        """Return the root mean square by which the actions on `paths` have changed, over half of their range."""
        steps = torch.arange(game.horizon, device=self.anchor.device)
        with evaluating(policy):  # or dropout would pass for a change
            now, before = (
                actions_of(game, own, steps, paths.states[:-1], draws.choices)
                for own in (policy, self.anchored(policy))
            )
        return (2 * (now - before) / (game.action_high - game.action_low)).square().mean().sqrt()

    @torch.no_grad()
    def pull(self, policy: nn.Module, distance: Tensor, radius: float) -> None:
        """Move the weights back so far that a `distance` would shrink to the `radius`."""
        share = (1 - radius / distance).nan_to_num(0).clamp(min=0)
        for weight, anchor in zip(_trained(policy).values(), self._weights(policy).values(), strict=True):
            weight.lerp_(anchor.to(weight), share.to(weight))

    def _weights(self, policy: nn.Module) -> dict[str, Tensor]:
        own = _trained(policy)
        parts = self.anchor.split([x.numel() for x in own.values()])
        return {name: part.view_as(x) for (name, x), part in zip(own.items(), parts, strict=True)}


def _trained(policy: nn.Module) -> dict[str, Tensor]:
    return {name: x for name, x in policy.named_parameters() if x.requires_grad}
