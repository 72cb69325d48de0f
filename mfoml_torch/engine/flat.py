"""A game as algorithms get it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.equations import flow_of
from mfoml_torch.engine.kernels import Kernel
from mfoml_torch.engine.modes import on_values
from mfoml_torch.engine.moves import Moves
from mfoml_torch.engine.tables import node_numbers
from mfoml_torch.engine.timelines import Timeline


@dataclass(frozen=True, eq=False)
class FlatGame:
    """A game with N nodes, S states and A actions, whose tables are `[N, S, A]`.

    Shocks, populations, a terminal reward and a batch are all `transforms` of it, so no algorithm knows of them. Its
    functions work in the dtype of the flow that they get. They must not change while it is in use.

    Attributes:
        timeline: How the nodes are joined.
        inflow: `[N, S]`, the masses that enter at each node. Its dtype is the game's own.
        allowed: `[N, S, A]`, bools.
        reward: From nodes `[...]` and flows `[..., S, A]` to rewards in the shape of the flows, finite or not.
        kernel: From the same to the kernel, which leaves out the leading axes that it does not depend on.
        rescaled: From a positive table `[..., S, A]` to a flow of the right mass. Nothing else knows that mass.
        place: From a node, a state and maybe an action to words for a message, such as " at t=2, state 1".
        n_terminal: How many of the last nodes only pay a terminal reward. They have one action.
    """

    timeline: Timeline
    inflow: Tensor
    allowed: Tensor
    reward: Callable[..., Tensor]
    kernel: Callable[..., Kernel]
    rescaled: Callable[[Tensor], Tensor]
    place: Callable[..., str] = lambda *index: checks.place(index, ("node", "state", "action")[: len(index)])
    n_terminal: int = 0

    @property
    def shape(self) -> tuple[int, int, int]:
        """(N, S, A)."""
        n_nodes, n_states, n_actions = self.allowed.shape
        return n_nodes, n_states, n_actions

    @property
    def mask(self) -> Tensor | None:
        """`allowed`, or None if that is one True for all."""
        return self.allowed if any(self.allowed.stride()) else None

    @cached_property
    def moves(self) -> Moves:
        """What has been found out about the kernels."""
        return Moves(self.kernel, self.timeline.n_moves, self.rescaled(self.allowed[0].to(self.inflow.dtype)).detach())

    def uniform(self, dtype: torch.dtype | None = None) -> Tensor:
        """Return the policy `[N, S, A]` that gives every allowed action the same probability."""
        weights = self.allowed.to(dtype or self.inflow.dtype)
        return weights.div_(weights.sum(-1, keepdim=True))

    def padded(self, policy: Tensor) -> Tensor:
        """Return a policy `[..., N, S, A]`, from one that may lack the terminal nodes."""
        if (count := policy.shape[-3]) == len(self.allowed):
            return policy
        return torch.cat([policy, self.allowed[count:].to(policy).expand(*policy.shape[:-3], -1, -1, -1)], -3)

    def completed(self, flow: Tensor) -> Tensor:
        """Return a flow `[..., N, S, A]`, from one that may lack the terminal nodes."""
        if (count := flow.shape[-3]) == len(self.allowed):
            return flow
        last = slice(count - self.n_terminal, count)
        pairs = flow[..., last, :, :]
        masses = self.moves.at(node_numbers(pairs) + last.start, pairs).push_forward(pairs)
        return torch.cat([flow, flow_of(masses, self.allowed[count:].to(flow))], -3)

    def finite_reward(self, nodes: Tensor, flow: Tensor, needed: Tensor | None = None) -> Tensor:
        """Return rewards that are finite where `needed`, by default at allowed actions, and 0 where not finite."""
        rewards = self.reward(nodes, flow)
        if checks.all_finite(rewards):
            return rewards
        on_values(self._check_rewards, nodes, flow, rewards, self.allowed[nodes] if needed is None else needed)
        return torch.where(rewards.isfinite(), rewards, 0)

    def naming(self, node: int, state: int, action: int) -> tuple[str, str]:
        """Return the name of the module that pays a pair's reward, and its place."""
        if node >= len(self.allowed) - self.n_terminal:
            return "terminal_reward", self.place(node, state)
        return "reward", self.place(node, state, action)

    def _check_rewards(self, nodes: Tensor, flow: Tensor, rewards: Tensor, needed: Tensor) -> None:
        if (faults := ~rewards.isfinite() & needed).any():
            index = checks.first_true(faults)
            value, (name, where) = rewards[index].item(), self.naming(int(nodes[index[:-2]]), *index[-2:])
            empty = not flow[index[:-1]].any()
            advice = " Nobody is in that state: keep the reward finite there, as in log(mass + 1e-20)." * empty
            advice += " To forbid an action, use action_mask." * (value == -torch.inf)
            raise checks.NotFiniteError(f"{name}: the value{where} is {value}.{advice}")
