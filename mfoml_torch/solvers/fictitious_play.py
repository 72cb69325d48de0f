"""Fictitious play, after Perrin et al. (2020)."""

from dataclasses import dataclass

import torch

from mfoml_torch.core import checks
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.evaluation import evaluate
from mfoml_torch.core.game import Game
from mfoml_torch.core.mdp import roll_out
from mfoml_torch.core.policies import proportional
from mfoml_torch.solvers.base import Solver, State, starting_point


@dataclass(frozen=True)
class FictitiousState(State):
    """Counts the steps taken."""

    steps: int = 0


@dataclass(frozen=True)
class FictitiousPlay(Solver[FictitiousState]):
    """Average the best response's flow into the policy's, and normalise.

    Args:
        damping: The best response's weight, in (0, 1]. With None it is 1/(k + 1) in step k = 1, 2, ...
    """

    damping: float | None = None

    def __post_init__(self) -> None:
        if self.damping is not None:
            checks.real_number("damping", self.damping, above=0, at_most=1)

    def init(self, game: Game, policy: TensorLike | None = None) -> FictitiousState:
        return FictitiousState(*starting_point(game, policy))

    def step(self, game: Game, state: FictitiousState) -> FictitiousState:
        here, steps = evaluate(game, state.policy), state.steps + 1
        policy, weight = here.mdp.best_policy(), self.damping or 1 / (steps + 1)
        if weight < 1:
            response, _ = roll_out(policy, here.modules.initial, lambda t, _: here.kernels[t], game.successors)
            policy = proportional(torch.lerp(here.flow, response, weight), game.allowed)
        return FictitiousState(policy, evaluate(game, policy).flow, steps)
