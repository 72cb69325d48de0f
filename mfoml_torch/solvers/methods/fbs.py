"""Forward-backward splitting, the paper's MF-OMI-FBS."""

from dataclasses import dataclass, field
from typing import Self

import torch
from torch import nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.distributions import policy_from_flow
from mfoml_torch.engine.equations import q_of
from mfoml_torch.engine.evaluation import Evaluation, freeze
from mfoml_torch.engine.problem import Problem
from mfoml_torch.game.game import Game, check_finite_horizon, check_no_shocks
from mfoml_torch.solvers.base import Method, State
from mfoml_torch.solvers.projection.osqp import OSQPProjection
from mfoml_torch.solvers.projection.qpth import QPTHProjection

_PROJECTIONS = {"osqp": OSQPProjection, "qpth": QPTHProjection}


@dataclass(frozen=True)
class FBSState(State):
    """Carries the projection, with its factorisation and warm start."""

    projection: nn.Module | None = field(default=None, compare=False)


@dataclass(frozen=True)
class FBS(Method[FBSState]):
    """Step the flow along the rewards, and project it back: d ← Proj(d + α(R(d) − ηd)).

    Transitions that depend on the flow are taken at d, before the step. R is what each pair adds to the return, so
    it is discounted, and the last step's includes the terminal reward.

    Args:
        step_size: α.
        perturbation: η. It makes a monotone game strongly monotone, and adds up to 2Tη to the exploitability.
        projection: "osqp", "qpth" or a projection module. Steps through qpth can be differentiated.
    """

    step_size: float
    perturbation: float = 0.0
    projection: str | nn.Module = "osqp"

    def __post_init__(self) -> None:
        checks.real_number("step_size", self.step_size, above=0)
        checks.real_number("perturbation", self.perturbation, at_least=0)
        if not isinstance(self.projection, nn.Module):
            checks.one_of("projection", self.projection, list(_PROJECTIONS))

    @classmethod
    def from_theory(
        cls,
        game: Game,
        lipschitz: float,
        *,
        monotonicity: float = 0.0,
        target: float | None = None,
        n_agents: int | None = None,
        episodes: int | None = None,
    ) -> Self:
        """Return FBS with the step size and perturbation of the paper's theorems. They are safe and very small.

        Args:
            game: Gives T, S and A.
            lipschitz: C_R, such that |R(d) − R(d')| ≤ C_R‖d − d'‖₁ at each step, state and action.
            monotonicity: λ, the rewards' strong monotonicity. If it is above 0, nothing else is needed.
            target: ε, the exploitability to reach in a known game.
            n_agents: N, for learning online.
            episodes: M, the total number of episodes, for learning online.
        """
        check_finite_horizon("FBS", game, "Use the default solver.")
        check_no_shocks("FBS", game, "Use the default solver.")
        k = (checks.real_number("lipschitz", lipschitz, above=0) * game.initial.numel() * game.n_actions) ** 2
        if checks.real_number("monotonicity", monotonicity, at_least=0) > 0:
            return cls(monotonicity / (2 * k))
        if target is not None and n_agents is None and episodes is None:
            perturbation = checks.real_number("target", target, above=0) / (4 * game.shape[0])
        elif target is None and n_agents is not None and episodes is not None:
            n, m = checks.whole_number("n_agents", n_agents), checks.whole_number("episodes", episodes)
            perturbation = max(n ** (-1 / 6), m ** (-1 / 12))
        else:
            raise ValueError("With monotonicity 0, give either target, or both n_agents and episodes.")
        return cls(perturbation / (2 * k + 2 * perturbation**2), perturbation)

    def _check(self, game: Game) -> None:
        check_finite_horizon("FBS", game, "Use the default solver, FullSolve or MirrorDescent.")
        check_no_shocks("FBS", game, "Use the default solver, FullSolve or MirrorDescent.")

    def _init(self, problem: Problem, start: Evaluation) -> FBSState:
        problem.game.moves.check_tabulated("FBS", "Use the default solver.")
        return FBSState(start.policy, start.flow)

    def _step(self, problem: Problem, state: FBSState) -> FBSState:
        game, count = problem.game, problem.shape[0] - problem.game.n_terminal
        kernels, steps = game.moves.along(state.flow), slice(count)
        mdp = freeze(game, state.flow, kernels.steps(game.timeline.n_moves))
        rewards = mdp.present_rewards()
        if game.n_terminal:  # it is part of the last step's reward
            last = q_of(rewards[-2], mdp.kernels[-1], rewards[-1, :, 0], 1.0)
            rewards = torch.cat([rewards[:-2], last[None]])
        transitions = game.moves.tabulated(kernels).expand(game.timeline.n_moves, -1, -1, -1)[: count - 1]
        point = state.flow[steps] + self.step_size * (rewards - self.perturbation * state.flow[steps])
        project = self._new_projection() if state.projection is None else state.projection
        mask = None if game.mask is None else game.mask[steps]
        flow = project(point, transitions, game.inflow[0], successors=game.moves.successors, action_mask=mask)
        return FBSState(game.padded(policy_from_flow(flow, action_mask=mask)), game.completed(flow), project)

    def _new_projection(self) -> nn.Module:
        if isinstance(self.projection, str):
            return _PROJECTIONS[self.projection]()
        if isinstance(self.projection, OSQPProjection):
            self.projection.reset()  # an earlier run's warm start would change the last digits of this one
        return self.projection
