"""Projected gradient ascent on the policy, with a step size that adapts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.evaluation import evaluate
from mfoml_torch.core.game import Game
from mfoml_torch.core.policies import nearest_distribution
from mfoml_torch.solvers.base import Solver, State, starting_point
from mfoml_torch.solvers.step_size import StepRule

_RULE = StepRule(agree=0.2, growth=1.5, turn=-0.2, cut=0.6)


@dataclass(frozen=True)
class AscentState(State):
    """Remembers the step size, and how the last step moved mass between actions."""

    step_size: float | None = None
    move: Tensor | None = None


@dataclass(frozen=True)
class ProjectedAscent(Solver[AscentState]):
    """π ← Proj(π + αQ), state by state, where α grows until the steps begin to turn.

    It slides away from unstable equilibria and lands exactly on pure ones, so it suits games with herding or
    contagion, where Newton's method stalls. It empties actions, so rewards must be finite at zero mass.
    """

    def init(self, game: Game, policy: TensorLike | None = None) -> AscentState:
        return AscentState(*starting_point(game, policy))

    def step(self, game: Game, state: AscentState) -> AscentState:
        here = evaluate(game, state.policy)
        step_size = state.step_size or _RULE.next(game, None, here.flow, None)
        q = here.mdp.policy_q(state.policy).masked_fill(~game.allowed, -torch.inf)
        policy = nearest_distribution(state.policy + step_size * (q - q.amax(-1, keepdim=True)))
        move = (policy - state.policy) * here.flow.sum(-1, keepdim=True)
        return AscentState(policy, evaluate(game, policy).flow, _RULE.next(game, step_size, move, state.move), move)
