"""A game's flows, best responses and exploitability."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfoml_torch.core import checks
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.game import CheckedModules, Game
from mfoml_torch.core.kernels import reachable_pairs
from mfoml_torch.core.mdp import MDP, roll_out
from mfoml_torch.core.policies import as_policy, as_table


def induced_flow(game: Game, policy: TensorLike) -> Tensor:
    """Return the flow `[..., T, S, A]` of a population that follows `policy` `[..., T, S, A]`."""
    return follow(CheckedModules(game), as_policy("policy", game, policy))[0]


def best_response(game: Game, flow: TensorLike) -> Tensor:
    """Return a deterministic policy `[..., T, S, A]` that earns most against `flow` `[..., T, S, A]`."""
    flow = as_table("flow", game, flow)
    advice = " A flow is a distribution over state-action pairs at each step; induced_flow gives a policy's."
    checks.check_distributions("flow", flow.flatten(-2), ("t",), "pair", advice)
    return freeze(CheckedModules(game), flow).best_policy()


def exploitability(game: Game, policy: TensorLike) -> Tensor:
    """Return `[...]`, the most that one agent gains by leaving `policy` `[..., T, S, A]` while all others keep it.

    It is 0 exactly at an equilibrium.
    """
    modules = CheckedModules(game)
    flow, kernels = follow(modules, as_policy("policy", game, policy))
    return freeze(modules, flow, kernels).gap(flow)


def follow(modules: CheckedModules, policy: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Return the flow `[..., T, S, A]` of a checked policy, and the T-1 kernels along it."""
    game = modules.game
    times = torch.arange(game.horizon, device=policy.device)
    fixed: Tensor | None = None

    def kernel_at(t: int, flow: Tensor) -> Tensor:
        nonlocal fixed
        if t == 0:
            # Only on a batch can a module show, by leaving out the leading axes, that its kernel is fixed.
            twice = flow.expand(2, *flow.shape).contiguous()
            kernel = modules.transition(times.new_zeros(twice.shape[:-2]), twice)
            if kernel.ndim == 3:
                fixed = kernel
            return kernel[0] if kernel.ndim > twice.ndim else kernel
        if fixed is not None:
            return fixed
        return modules.transition(times[t].expand(flow.shape[:-2]) if flow.ndim > 2 else times[t], flow)

    return roll_out(policy, modules.initial, kernel_at, modules.successors)


def transitions_along(modules: CheckedModules, flow: Tensor) -> Tensor:
    """Return the kernels `[..., T-1, S, A, S or K]` at a flow `[..., T, S, A]`. A fixed one is not copied."""
    game, before_last = modules.game, flow[..., :-1, :, :]
    if game.horizon == 1:
        return flow.new_zeros(*before_last.shape, modules.n_next)
    kernels = modules.transition(step_numbers(before_last), before_last)
    return kernels.expand(*kernels.shape[:-4], game.horizon - 1, *kernels.shape[-3:])


def freeze(modules: CheckedModules, flow: Tensor, kernels: Sequence[Tensor] | None = None) -> MDP:
    """Return one agent's problem at a flow `[..., T, S, A]`, whose `kernels` the caller may have already."""
    game, t = modules.game, step_numbers(flow)
    if kernels is None:
        kernels = transitions_along(modules, flow).unbind(-4)
    rewards = modules.reward(t, flow)
    if not checks.all_finite(rewards):
        # A reward such as -log(mass) may be infinite where no policy can go. A trace of mass there keeps
        # the infinity out of the gradient as well.
        reachable = reachable_pairs(game.initial, kernels, game.successors, game.allowed)
        trace = torch.finfo(flow.dtype).tiny ** 0.25
        rewards = modules.finite_reward(t, torch.where(reachable | (flow > 0), flow, trace), reachable)
        rewards = torch.where(reachable, rewards, 0)
    return MDP(rewards, kernels, game.successors, game.action_mask)


def step_numbers(flow: Tensor) -> Tensor:
    """Return the `t` `[..., T]` that goes with a flow `[..., T, S, A]`."""
    return torch.arange(flow.shape[-3], device=flow.device).expand(flow.shape[:-2]).contiguous()
