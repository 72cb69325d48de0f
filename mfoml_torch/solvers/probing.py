"""What a game's modules depend on and how precise they are, found by calling them.

A probe is no proof. A wrong guess can slow a solver, but the driver scores each policy in the game itself.
"""

from functools import cached_property

import torch
from torch import Tensor

from mfoml_torch.core.evaluation import remembered
from mfoml_torch.core.flows import follow, freeze, step_numbers, transitions_along
from mfoml_torch.core.game import CheckedModules, Game, initial_distribution, starting_from
from mfoml_torch.core.kernels import compact, reachable_pairs
from mfoml_torch.core.policies import proportional

_EPS = torch.finfo(torch.float64).eps


class Probe:
    """Facts about a game in float64, each found on first use.

    They are taken at the flow of a random policy, since symmetry can hide much under the uniform one.
    """

    def __init__(self, game: Game) -> None:
        if game.initial.dtype == torch.float64:
            self.game, self.modules = game, remembered(game, CheckedModules)
        else:
            self.game = starting_from(game, initial_distribution(game).double())
            self.modules = CheckedModules(self.game)
        self._generator = torch.Generator().manual_seed(0)
        # Drawn at once, so that no fact depends on which were asked for before it.
        self._weights = 0.5 + torch.rand(3, *game.shape, generator=self._generator).to(self.game.initial)
        self.flow, self.kernels = follow(self.modules, proportional(self._weights[0], game.allowed))
        self.rewards = freeze(self.modules, self.flow, self.kernels).rewards

    @cached_property
    def live(self) -> Tensor:
        """The pairs `[T, S, A]` that some policy reaches."""
        return reachable_pairs(self.game.initial, self.kernels, self.game.successors, self.game.allowed)

    @cached_property
    def spread(self) -> float:
        """A typical difference between two rewards of one step. Medians ignore a huge penalty on a few actions."""
        middle = self.rewards.masked_fill(~self.live, torch.nan).flatten(1).nanmedian(1).values
        return _typical((self.rewards - middle[:, None, None])[self.live])

    @cached_property
    def size(self) -> float:
        """A typical magnitude of a reward. It is above 0."""
        return _typical(self.rewards[self.live]) + self.spread or 1.0

    @property
    def scale(self) -> float:
        """The spread, or the size if all rewards are alike. It is above 0."""
        return self.spread or self.size

    @cached_property
    def noise(self) -> float:
        """The modules' relative rounding error: that of float64, or more if they round or work in float32.

        Along five close flows, the fourth difference of a smooth function is nothing but rounding.
        """
        offsets = torch.arange(5).to(self.flow).view(5, 1, 1, 1)
        flows = _normalised(self.flow * (1 + 1e-4 * offsets * (self._weights[1] - 1)))
        results = [self._rewards(flows)[:, self.live] / self.size]
        if self.coupled:
            results.append(transitions_along(self.modules, flows).flatten(1))
        return max(_EPS, *(_typical(result.diff(n=4, dim=0)) / 8 for result in results))

    @cached_property
    def coupled(self) -> bool:
        """Whether the transitions depend on the flow."""
        if all(kernel is self.kernels[0] for kernel in self.kernels[1:]) and len(self.kernels) != 1:
            return False
        other = transitions_along(self.modules, _normalised(self._weights[1] ** 8 * self.live))
        return any(not _close(one, two, 1) for one, two in zip(self.kernels, other, strict=True))

    @cached_property
    def by_mass(self) -> bool:
        """Whether the modules read the state masses alone, and not how those are shared among the actions."""
        other = self.flow.sum(-1, keepdim=True) * proportional(self._weights[2], self.game.allowed)
        if not _close(self._rewards(other)[self.live], self.rewards[self.live], self.size):
            return False
        kernels = compact(transitions_along(self.modules, other), 3) if self.coupled else ()
        return all(_close(one, two, 1) for one, two in zip(self.kernels, kernels, strict=False))

    @cached_property
    def local(self) -> bool:
        """Whether the transitions ignore the flow, and a state's rewards read only that state's row of it."""
        if self.coupled:
            return False
        states = torch.arange(self.game.n_states, device=self.flow.device).unsqueeze(-1)
        changed = self.flow * self._weights[2]
        # Any two states differ in some bit, so each is changed at least once while the other is not.
        for bit in range((self.game.n_states - 1).bit_length()):
            for side in (0, 1):
                kept = (states >> bit) % 2 == side
                difference = self._rewards(torch.where(kept, self.flow, changed)) - self.rewards
                if torch.where(self.live & kept, difference, 0).abs().max() > 1e-12 * self.size:
                    return False
        return True

    def _rewards(self, flow: Tensor) -> Tensor:
        return self.modules.reward(step_numbers(flow), flow)


def default_tolerance(game: Game) -> float:
    """Return 1e-10 of a typical difference in return, or what rounding allows if that is more."""
    probe = remembered(game, Probe)
    rounding = max(min(probe.noise, 1e-6), torch.finfo(game.initial.dtype).eps)
    return game.horizon * max(1e-10 * probe.spread, 16 * rounding * probe.size)


def _normalised(flow: Tensor) -> Tensor:
    return flow / flow.sum((-2, -1), keepdim=True)


def _close(one: Tensor, two: Tensor, size: float) -> bool:
    return bool((one - two).abs().max() <= 1e-12 * size)


def _typical(values: Tensor) -> float:
    sizes = values.abs()
    return sizes[sizes > 0].median().nan_to_num().item()
