"""Drawing histories of shocks by importance sampling, so that rare ones are met too."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.tables import compact
from mfoml_torch.game import histories as trees
from mfoml_torch.game.shocks import Shocks


class Histories(NamedTuple):
    """The `shocks` `[T, B]`, and their importance `ratios` ρ `[T, B]`: true probability over that of the draw."""

    shocks: Tensor
    ratios: Tensor


class ShockChain:
    """The chain of `shocks` over a `horizon`, in the dtype and on the device of `like`."""

    def __init__(self, shocks: Shocks, horizon: int, like: Tensor) -> None:
        first, later = (compact(x.detach(), 2) for x in shocks.probabilities(horizon))
        self.horizon, self.n_shocks = horizon, shocks.n_shocks
        self._first, later = (checks.normalised(x.to(like)) for x in (first, later))
        self._later = later.expand(horizon - 1, self.n_shocks, -1)
        self.is_random = any(bool((x.count_nonzero(-1) > 1).any()) for x in (self._first, later))

    def probabilities(self, t: int, before: Tensor) -> Tensor:
        """Return the distributions `[B, Z]` of the shock at `t`, after the shocks `before` `[B]`."""
        return self._later[t - 1, before] if t else self._first.expand(len(before), -1)

    def draw(self, count: int, generator: torch.Generator) -> Histories:
        """Draw histories of which about one shock each is drawn evenly. Then ρ multiplies to under e."""
        shocks, ratios = [self._first.new_zeros(count, dtype=torch.long)], []
        for t in range(self.horizon):
            probabilities = self.probabilities(t, shocks[-1])
            proposal = torch.lerp(
                probabilities, checks.normalised((probabilities > 0).to(probabilities)), 1 / (self.horizon + 1)
            )
            shocks.append(_drawn(proposal, generator))
            ratios.append(_at(probabilities, shocks[-1]) / _at(proposal, shocks[-1]))
        return Histories(torch.stack(shocks[1:]), torch.stack(ratios))

    def draw_with_runs(self, count: int, generator: torch.Generator) -> Histories:
        """Draw histories that have about one spell each, in which a rare shock repeats, or rare shocks abound.

        A hidden regime decides how each shock is drawn, and ρ divides by the mean over the regimes, given the shocks so
        far. Three histories in ten stay in the regime of the true probabilities, so ρ multiplies to under 4.
        """
        regimes, switches = (x.to(self._first) for x in _regimes(self.horizon))
        shocks, ratios = [self._first.new_zeros(count, dtype=torch.long)], []
        for t in range(self.horizon):
            probabilities = self.probabilities(t, shocks[-1])
            flat, same = (
                _by_magnitude(probabilities),
                torch.zeros_like(probabilities).scatter(1, shocks[-1][:, None], 1),
            )
            same = torch.where(_at(probabilities, shocks[-1])[:, None] > 0, same, flat)
            laws = torch.stack([probabilities, torch.lerp(probabilities, flat, 1 / 4), flat, flat, flat, same, same], 1)
            joint = (regimes @ switches).unsqueeze(-1) * laws
            shocks.append(_drawn(joint.sum(1), generator))
            joint = joint[torch.arange(count, device=joint.device), :, shocks[-1]]
            regimes = checks.normalised(joint)
            ratios.append(_at(probabilities, shocks[-1]) / joint.sum(-1))
        return Histories(torch.stack(shocks[1:]), torch.stack(ratios))


class Thinned(Shocks):
    """Shocks whose tree, if it would have over `limit` nodes, gives way to some drawn histories side by side."""

    def __init__(self, shocks: Shocks, horizon: int, limit: int, generator: torch.Generator) -> None:
        super().__init__(shocks.initial.detach(), shocks.transition.detach())
        self.drawn = self.sample(horizon, min(max(limit // horizon, 2), 256), generator).to(self.initial.device)
        self.limit = limit

    def tree(self, horizon: int, n_pairs: int = 1) -> trees.Histories:
        with suppress(ValueError):
            return super().tree(horizon, max(checks.MAX_UNKNOWNS // self.limit, n_pairs))
        return trees.Histories.apart(self.drawn.T, self.initial)


def _regimes(horizon: int) -> tuple[Tensor, Tensor]:
    """Return the distribution `[R]` of the regime before the first step, and the chain `[R, R]` of the regimes."""
    rare = 1 / (horizon + 1)
    switches = [
        [1 - rare, 0, rare, 0, 0, 0, 0],  # the true probabilities
        [0, 1, 0, 0, 0, 0, 0],  # rare shocks scattered over the whole history
        [0.2, 0, 0, 0.2, 0.1, 0.3, 0.2],  # the first shock of a spell
        [0.25, 0, 0, 0.75, 0, 0, 0],  # a short spell of any shocks
        [rare, 0, 0, 0, 1 - rare, 0, 0],  # a long one
        [0.25, 0, 0, 0, 0, 0.75, 0],  # a short run of one shock
        [rare, 0, 0, 0, 0, 0, 1 - rare],  # a long one
    ]
    return torch.tensor([0.85, 0.15, 0, 0, 0, 0, 0], dtype=torch.float64), torch.tensor(switches, dtype=torch.float64)


def _by_magnitude(probabilities: Tensor) -> Tensor:
    """Return distributions `[B, Z]` that give each order of magnitude among the `probabilities` the same probability.

    An even draw would miss one rare shock among a hundred common ones.
    """
    possible, orders = (probabilities > 0).to(probabilities), (-probabilities.log10()).clamp(max=30).long()
    alike = probabilities.new_zeros(len(probabilities), 31).scatter_add(1, orders, possible).gather(1, orders)
    return checks.normalised(possible / alike.clamp(min=1))


def _drawn(probabilities: Tensor, generator: torch.Generator) -> Tensor:
    return torch.multinomial(probabilities.to(generator.device), 1, generator=generator)[:, 0].to(probabilities.device)


def _at(probabilities: Tensor, shocks: Tensor) -> Tensor:
    return probabilities.gather(1, shocks[:, None])[:, 0]
