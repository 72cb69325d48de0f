"""The decision problem of one agent, once the population's flow is frozen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mfoml_torch.core.kernels import expect, push_forward


@dataclass(frozen=True)
class MDP:
    """Rewards `[..., T, S, A]`, T-1 kernels, their successors if sparse, and the action mask if any."""

    rewards: Tensor
    kernels: Sequence[Tensor]
    successors: Tensor | None
    action_mask: Tensor | None

    def q_values(self, state_values: Callable[[int, Tensor], Tensor]) -> Tensor:
        """Run the backward pass and return Q `[..., T, S, A]`.

        `state_values(t, q)` turns a step's Q `[..., S, A]` into its values `[..., S]`.
        """
        q = list(self.rewards.unbind(-3))
        for t in reversed(range(len(self.kernels))):
            q[t] = q[t] + expect(state_values(t + 1, q[t + 1]), self.kernels[t], self.successors)
        return torch.stack(torch.broadcast_tensors(*q), -3)

    @cached_property
    def optimal_q(self) -> Tensor:
        """The Q `[..., T, S, A]` of the best policy, with -inf at forbidden actions."""
        if self.action_mask is None:
            return self.q_values(lambda _, q: q.amax(-1))
        forbidden = ~self.action_mask.expand(self.rewards.shape[-3:])
        q = self.q_values(lambda t, q: q.masked_fill(forbidden[t], -torch.inf).amax(-1))
        return q.masked_fill(forbidden, -torch.inf)

    def policy_q(self, policy: Tensor) -> Tensor:
        """Return the Q `[..., T, S, A]` of a policy `[..., T, S, A]`."""
        steps = policy.unbind(-3)
        return self.q_values(lambda t, q: (steps[t] * q).sum(-1))

    def soft_q(self, temperature: float, log_prior: Tensor) -> Tensor:
        """Return the Q `[..., T, S, A]` with values τ·log Σ prior·exp(Q/τ), from `log_prior` `[T, S, A]`."""
        return self.q_values(lambda t, q: temperature * (log_prior[t] + q / temperature).logsumexp(-1))

    def best_policy(self) -> Tensor:
        """Return a deterministic best policy `[..., T, S, A]`. A tie goes to the first action."""
        q = self.optimal_q
        return torch.zeros_like(q).scatter(-1, q.argmax(-1, keepdim=True), 1)

    def gap(self, flow: Tensor) -> Tensor:
        """Return `[...]`, what the best policy earns above a flow `[..., T, S, A]` that obeys these kernels.

        It sums each choice's loss against the best one, which avoids subtracting two large totals.
        """
        q = self.optimal_q
        losses = q.amax(-1, keepdim=True) - q
        if self.action_mask is not None:
            losses = losses.masked_fill(~self.action_mask, 0)
        return (flow * losses).sum((-3, -2, -1))


def roll_out(
    policy: Tensor, initial: Tensor, kernel_at: Callable[[int, Tensor], Tensor], successors: Tensor | None
) -> tuple[Tensor, list[Tensor]]:
    """Run the forward pass, and return the flow `[..., T, S, A]` of a policy with the T-1 kernels it met.

    `kernel_at(t, flow)` gives the kernel of a step from that step's flow `[..., S, A]`.
    """
    steps = policy.unbind(-3)
    flows, kernels = [initial.unsqueeze(-1) * steps[0]], []
    for t, step in enumerate(steps[1:]):
        kernels.append(kernel_at(t, flows[-1]))
        flows.append(push_forward(flows[-1], kernels[-1], successors).unsqueeze(-1) * step)
    return torch.stack(torch.broadcast_tensors(*flows), -3), kernels
