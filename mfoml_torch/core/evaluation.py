"""A game at a flow: its modules put into its equations."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from mfoml_torch.core import checks
from mfoml_torch.core.equations import next_masses
from mfoml_torch.core.kernels import Kernel
from mfoml_torch.core.kernels.base import SMALL
from mfoml_torch.core.mdp import MDP
from mfoml_torch.core.modes import is_plain
from mfoml_torch.core.modules import CheckedModules, step_numbers
from mfoml_torch.core.tables import compact


class Evaluation:
    """A checked policy `[..., T, S, A]` with its flow, the kernels along it and, on demand, one agent's problem."""

    def __init__(self, modules: CheckedModules, policy: Tensor) -> None:
        self.modules, self.policy = modules, policy
        modules.check_tree()
        # Small kernels are checked all at once, and one by one only to repair them or to name a fault.
        small = modules.shape[1] * modules.shape[2] * modules.width <= SMALL and policy.ndim == 3
        if small and not modules.fixed_kernel and modules.tidy and is_plain(policy) and modules.timeline.n_moves > 1:
            with suppress(ValueError, RuntimeError):
                self._roll_out(trusted=True)
                if checks.are_distributions(torch.stack([kernel.probabilities for kernel in self.kernels])):
                    return
        self._roll_out(trusted=False)
        if not (modules.confirmed or modules.holds_along(self.flow)):
            self._roll_out(trusted=False)

    def _roll_out(self, trusted: bool) -> None:
        modules = self.modules
        if modules.fixed_kernel is not None:
            self.kernels = [modules.fixed_kernel] * modules.timeline.n_moves
            self.flow = modules.timeline.forward_along(modules.initial, self.policy, self.kernels)
            return
        times = modules.timeline.levels(torch.arange(modules.timeline.horizon, device=self.policy.device), 0)

        def kernel_at(t: int, flow: Tensor) -> Kernel:
            step = times[t].expand(flow.shape[:-2]) if flow.ndim > 2 else times[t]
            return modules.kernel(step, flow, trusted)

        self.flow, self.kernels = modules.timeline.forward(modules.initial, self.policy, kernel_at)

    @cached_property
    def mdp(self) -> MDP:
        """One agent's problem at the policy's flow."""
        return replace(freeze(self.modules, self.flow, self.kernels), guess=self.policy)

    @cached_property
    def q(self) -> Tensor:
        """The policy's own Q `[..., T, S, A]`. If it is asked for first, `step_gaps` comes with it."""
        if "step_gaps" in vars(self):
            return self.mdp.policy_q(self.policy)
        q, self.step_gaps = self.mdp.q_and_gaps(self.policy, self.flow)
        return q

    @cached_property
    def step_gaps(self) -> Tensor:
        """What the policy loses at each step `[..., T]` against the best actions, in that step's own money."""
        return self.mdp.step_gaps(self.flow)

    @cached_property
    def exploitability(self) -> float:
        """That of a single policy, as solvers see it: without states that have no mass, since `score` costs more."""
        return self.modules.timeline.total(self.step_gaps).item()

    @property
    def exploitabilities(self) -> Tensor:
        """That of each game `[B]` that the timeline holds."""
        gaps, count = self.step_gaps, self.modules.timeline.n_games
        return count * (gaps * self.modules.timeline.weights(gaps)).view(-1, count).sum(0)

    def score(self) -> Tensor:
        """Return the whole exploitability `[...]`."""
        scored = self.modules.timeline.scored(self.modules.initial, self.policy, self.flow, self.kernels)
        return self.modules.timeline.total(self.step_gaps) if scored is self.flow else self.mdp.gap(scored)

    def welfare(self) -> Tensor:
        """Return the population's mean return `[...]`."""
        return (self.flow * self.mdp.present_rewards()).sum((-3, -2, -1))


def kernels_along(modules: CheckedModules, flow: Tensor) -> Kernel:
    """Return the kernels of all moves at a flow `[..., T, S, A]`, as one."""
    moving = flow[..., : modules.timeline.n_moves, :, :]
    return modules.fixed_kernel or modules.kernel(step_numbers(moving), moving)


def freeze(modules: CheckedModules, flow: Tensor, kernels: Sequence[Kernel] | None = None) -> MDP:
    """Return one agent's problem at a flow `[..., T, S, A]`, whose `kernels` the caller may have already."""
    game, timeline, t = modules.game, modules.timeline, step_numbers(flow)
    if kernels is None:
        kernels = kernels_along(modules, flow).steps(modules.timeline.n_moves)
    rewards, terminal = modules.reward(t, flow), None
    if not checks.all_finite(compact(rewards, 0)):
        reachable = modules.timeline.reachable(modules.initial, kernels, game.allowed)
        needed = reachable | rewards.isfinite()
        rewards = torch.where(needed, modules.finite_reward(t, _with_traces(flow, reachable), reachable), 0)
    if game.terminal_reward is not None:
        last, kernel = timeline.last, timeline.kernel_of_level(timeline.depth - 1, kernels)
        t, mass = t[..., last], next_masses(flow[..., last, :, :], kernel)
        if not checks.all_finite(terminal := modules.terminal_reward(t, mass)):
            pairs = timeline.reachable(modules.initial, kernels, game.allowed)[..., last, :, :]
            reachable = next_masses(pairs.to(flow), kernel) > 0
            finite = modules.finite_terminal_reward(t, _with_traces(mass, reachable), reachable)
            terminal = torch.where(reachable | terminal.isfinite(), finite, 0)
    return MDP(modules.timeline, rewards, kernels, game.action_mask, terminal)


def _with_traces(shares: Tensor, reachable: Tensor) -> Tensor:
    """Put a trace of mass where no policy can go.

    A reward such as -log(mass) may be infinite there, and the trace keeps that out of the gradient too. Its square and
    its cube still have a finite reciprocal.
    """
    return torch.where(reachable | (shares > 0), shares, torch.finfo(shares.dtype).tiny ** 0.25)


def at_once(
    modules: CheckedModules, flow: Tensor, values: Tensor, moved: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return Q `[T, S, A]` and the arriving masses `[T, S]`, from guesses of the flow and of the values `[T, S]`.

    The modules read `flow`, and the kernels move it, unless another flow is to be `moved`.
    """
    kernels = kernels_along(modules, flow)
    mdp = freeze(modules, flow, kernels.steps(modules.timeline.n_moves))
    return modules.timeline.at_once(
        modules.initial, flow if moved is None else moved, values, mdp.rewards, kernels, mdp.terminal
    )
