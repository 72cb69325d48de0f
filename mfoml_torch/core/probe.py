"""A game at the flow of a random policy, which shows how large its rewards are."""

import copy
from functools import cached_property

import torch
from torch import Tensor

from mfoml_torch.core.evaluation import Evaluation
from mfoml_torch.core.game import Game
from mfoml_torch.core.modules import CheckedModules
from mfoml_torch.core.policies import proportional
from mfoml_torch.core.standard import standard_form


class Probe:
    """The standard form of a game, tried at a random policy, since symmetry can hide much under the uniform one.

    Each fact is found on first use. The caller may have the game's `modules` already.
    """

    def __init__(self, game: Game, modules: CheckedModules | None = None) -> None:
        self.game = standard_form(game)
        self.modules = modules if modules is not None and self.game is game else CheckedModules(self.game)
        self.ending, self._steps = game.terminal_reward is not None, slice(None)

    def of_game(self, index: int) -> "Probe":
        """Return the probe with the sizes of just one of the games that its timeline holds."""
        part = copy.copy(self)
        part.at, part.live, part._steps = self.at, self.live, slice(index, None, self.modules.timeline.n_games)
        for name in ("spread", "size"):
            vars(part).pop(name, None)
        return part

    def factors(self, seed: int) -> Tensor:
        """Return factors `[T, S, A]` between 0.5 and 1.5. They depend on the seed alone, and not on earlier draws."""
        return 0.5 + torch.rand(self.game.shape, generator=torch.Generator().manual_seed(seed)).to(self.game.initial)

    @cached_property
    def at(self) -> Evaluation:
        """The game at the random policy."""
        return Evaluation(self.modules, proportional(self.factors(0), self.game.allowed))

    @cached_property
    def live(self) -> Tensor:
        """The pairs `[T, S, A]` that some policy reaches."""
        return self.modules.timeline.reachable(self.modules.initial, self.at.kernels, self.game.allowed)

    @cached_property
    def spread(self) -> float:
        """A typical difference between two rewards of one step. Medians ignore a huge penalty on a few actions."""
        rewards, live = self.at.mdp.rewards[self._steps], self.live[self._steps]
        middle = rewards.masked_fill(~live, torch.nan).flatten(1).nanmedian(1).values
        return typical((rewards - middle[:, None, None])[live])

    @cached_property
    def size(self) -> float:
        """A typical magnitude of a reward, with each step's share of the terminal one. It is above 0."""
        rewards, live = self.at.mdp.rewards[self._steps], self.live[self._steps]
        terminal = typical(rewards[-1][live[-1]]) / self.duration if self.ending else 0.0
        return typical(rewards[live]) + terminal + self.spread or 1.0

    @property
    def scale(self) -> float:
        """The spread, or the size if all rewards are alike. It is above 0."""
        return self.spread or self.size

    @cached_property
    def duration(self) -> float:
        """Σ γ^t, which turns the size of a reward into that of a return."""
        return self.modules.timeline.weights(self.game.initial).sum().item()


def typical(values: Tensor) -> float:
    """Return the median magnitude of the entries that are not 0, or 0 if there are none."""
    sizes = values.abs()
    return sizes[sizes > 0].median().nan_to_num().item()
