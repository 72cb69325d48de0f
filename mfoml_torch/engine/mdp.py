"""The decision problem of one agent, once the population's flow is frozen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mfoml_torch.engine.equations import values_of
from mfoml_torch.engine.kernels import Kernel
from mfoml_torch.engine.tables import BLOCK, compact, row_sums
from mfoml_torch.engine.timelines import Timeline

_ANY = torch.ones((), dtype=torch.bool, device="cpu")


@dataclass(frozen=True)
class MDP:
    """Rewards `[..., N, S, A]`, a kernel for each move, and the action mask if any.

    A search for the best policy starts from `guess`.
    """

    timeline: Timeline
    rewards: Tensor
    kernels: Sequence[Kernel]
    action_mask: Tensor | None
    guess: Tensor | None = None

    def flow(self, inflow: Tensor, policy: Tensor) -> Tensor:
        """Return the flow `[..., N, S, A]` of agents who enter as `inflow` `[..., N, S]`."""
        return self.timeline.forward_along(inflow, policy, self.kernels)

    def q_values(self, values_at: Callable[[int, Tensor], Tensor], ending: Tensor | None = None) -> Tensor:
        """Return Q `[..., N, S, A]`, where `values_at(t, q)` turns a step's Q `[..., S, A]` into its V `[..., S]`.

        `ending` holds the values that follow the last step.
        """
        return self.timeline.backward(self.rewards, self.kernels, ending, values_at)

    def policy_q(self, policy: Tensor, temperature: float = 0.0) -> Tensor:
        """Return the Q `[..., N, S, A]` of a policy `[..., N, S, A]`, which earns its entropy times a temperature."""
        if temperature:  # an action's surprise is part of its reward, at all steps but the present one
            surprises = -temperature * policy.masked_fill(policy == 0, 1).log()
            return replace(self, rewards=self.rewards + surprises).policy_q(policy) - surprises
        if found := self._compiled(policy=policy):
            return found[0]
        steps = self.timeline.levels(policy)
        ending = self.timeline.policy_ending(self.rewards, self.kernels, policy)
        return self.q_values(lambda t, q: row_sums(steps[t] * q), ending)

    def soft_q(self, temperature: float) -> Tensor:
        """Return the Q `[..., N, S, A]` of the best response at a temperature, with -inf at forbidden actions."""
        if found := self._compiled(temperature):
            return self.masked(found[0])
        ending = self.timeline.best_ending(self.rewards, self.kernels, temperature, self.guess)
        return self.masked(self.q_values(self.best_values(temperature), ending))

    def masked(self, q: Tensor) -> Tensor:
        """Return Q `[..., N, S, A]` with -inf at forbidden actions."""
        return q if self.action_mask is None else q.masked_fill(~self.action_mask, -torch.inf)

    def q_and_gaps(self, policy: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
        """Return `policy_q` and `node_gaps`, which cost less together."""
        return self._compiled(policy=policy, flow=flow) or (self.policy_q(policy), self.node_gaps(flow))

    def _compiled(
        self, temperature: float = 0.0, policy: Tensor | None = None, flow: Tensor | None = None, with_q: bool = True
    ) -> tuple[Tensor, Tensor] | None:
        allowed = (_ANY if self.action_mask is None else self.action_mask).expand(self.rewards.shape[-3:])
        return self.timeline.compiled_backward(self.rewards, self.kernels, allowed, temperature, policy, flow, with_q)

    def best_values(self, temperature: float) -> Callable[[int, Tensor], Tensor]:
        """Return the `values_at` of the best response among the allowed actions."""
        if self.action_mask is None:
            return lambda _, q: values_of(q, temperature)
        barrier = torch.where(compact(self.action_mask, 0), 0, -torch.inf).to(self.rewards.dtype)
        steps = self.timeline.levels(barrier.expand(self.rewards.shape[-3:]))
        return lambda t, q: values_of(q + steps[t], temperature)

    @cached_property
    def optimal_q(self) -> Tensor:
        """That Q at temperature 0."""
        return self.masked(vars(self)["_best_q"]) if "_best_q" in vars(self) else self.soft_q(0)

    def best_policy(self) -> Tensor:
        """Return a deterministic best policy `[..., N, S, A]`. A tie goes to the first action."""
        q = self.optimal_q
        return torch.zeros_like(q).scatter(-1, q.argmax(-1, keepdim=True), 1)

    def node_gaps(self, flow: Tensor) -> Tensor:
        """Return `[..., N]`, what a flow `[..., N, S, A]` loses against the best actions, in current value."""
        # A large game is scored step by step, with no table of Q. In a small one, that costs less than a second sweep.
        if found := self._compiled(flow=flow, with_q=self.rewards.numel() <= BLOCK):
            if found[0].numel():
                vars(self)["_best_q"] = found[0]
            return found[1]
        q = self.optimal_q
        return _gap(flow, q if self.action_mask is None else q.masked_fill(~self.action_mask, 0), values_of(q))

    def gap(self, flow: Tensor) -> Tensor:
        """Return `[...]`, what the best policy earns above a flow `[..., N, S, A]` that obeys these kernels.

        That is the sum of the steps' gaps (Kakade and Langford, 2002), which avoids subtracting two large totals.
        """
        return self.timeline.total(self.node_gaps(flow))

    def present_rewards(self) -> Tensor:
        """Return `[..., N, S, A]`, what each pair adds to the return."""
        return self.timeline.weights(self.rewards).view(-1, 1, 1) * self.rewards


def _gap(flow: Tensor, q: Tensor, values: Tensor) -> Tensor:
    """Return Σ L (V - Q) `[...]`, from L and a finite Q `[..., S, A]`, and V `[..., S]`."""
    return (flow * (values.unsqueeze(-1) - q)).sum((-2, -1))
