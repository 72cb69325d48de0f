"""MF-OMO, after Guo, Hu and Zhang (arXiv:2206.09608)."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.distributions import nearest_distribution, policy_from_flow
from mfoml_torch.engine.evaluation import Evaluation, at_once
from mfoml_torch.engine.modes import differentiating
from mfoml_torch.engine.problem import Problem
from mfoml_torch.game.game import Game, check_finite_horizon, check_no_shocks
from mfoml_torch.solvers.base import Method, State


@dataclass(frozen=True)
class MFOMOState(State):
    """Holds the values `[T, S]`, the slacks `[T, S, A]`, and the optimiser's own state."""

    values: Tensor
    slacks: Tensor
    optimizer: dict[str, Any] | None = None


@dataclass(frozen=True)
class MFOMO(Method[MFOMOState]):
    """Minimise the violation of the equilibrium's conditions, by projected gradient steps.

    The objective is ‖Ad − b‖² + ‖z − (V − Q)‖² + zᵀd, over flows d that are distributions at each step, values V
    and slacks z ≥ 0. The game's modules must be differentiable.

    Args:
        step_size: The optimiser's learning rate.
        optimizer: A class from `torch.optim` whose step needs no closure.
    """

    step_size: float = 0.01
    optimizer: Callable[..., torch.optim.Optimizer] = torch.optim.Adam

    def __post_init__(self) -> None:
        checks.real_number("step_size", self.step_size, above=0)

    def _check(self, game: Game) -> None:
        check_finite_horizon("MFOMO", game, "Use the default solver or MirrorDescent.")
        check_no_shocks("MFOMO", game, "Use the default solver or MirrorDescent.")

    def _init(self, problem: Problem, start: Evaluation) -> MFOMOState:
        q = start.mdp.optimal_q.detach()
        values = q.amax(-1)
        slacks = (values.unsqueeze(-1) - q).masked_fill(~problem.allowed, 0)
        return MFOMOState(start.policy, start.flow, values, slacks)

    def _step(self, problem: Problem, state: MFOMOState) -> MFOMOState:
        with differentiating():
            variables = [x.detach().clone().requires_grad_() for x in (state.flow, state.values, state.slacks)]
            optimizer = self.optimizer(variables, lr=self.step_size)
            if state.optimizer is not None:
                optimizer.load_state_dict(copy.deepcopy(state.optimizer))
            for x, gradient in zip(
                variables, torch.autograd.grad(_violation(problem, *variables), variables), strict=True
            ):
                x.grad = gradient
            optimizer.step()
        flow, values, slacks = (x.detach() for x in variables)
        flow = nearest_distribution(flow.masked_fill(~problem.allowed, -torch.inf).flatten(1)).view(problem.shape)
        policy = policy_from_flow(flow, action_mask=problem.game.mask)
        return MFOMOState(policy, flow, values, slacks.clamp(min=0), optimizer.state_dict())


def _violation(problem: Problem, flow: Tensor, values: Tensor, slacks: Tensor) -> Tensor:
    q, arrivals = at_once(problem.game, flow, values)
    mismatch = (slacks - values.unsqueeze(-1) + q) * problem.allowed
    return (flow.sum(-1) - arrivals).square().sum() + mismatch.square().sum() + (slacks * flow).sum()
