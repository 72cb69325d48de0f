"""A flat game at a flow: its functions put into its equations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.kernels import Kernel
from mfoml_torch.engine.mdp import MDP
from mfoml_torch.engine.tables import compact, node_numbers


class Evaluation:
    """A checked policy `[..., N, S, A]` with its flow, the kernels along it and, on demand, one agent's problem.

    All is in the policy's dtype. It may lack the terminal nodes.
    """

    def __init__(self, game: FlatGame, policy: Tensor) -> None:
        self.game, self.timeline, self.policy = game, game.timeline, game.padded(policy)
        self.inflow = game.inflow.to(policy.dtype)
        self._roll_out()
        if not (game.moves.confirmed or game.moves.holds_along(self.flow)):
            self._roll_out()

    def _roll_out(self) -> None:
        timeline = self.timeline
        if (fixed := self.game.moves.fixed(self.policy.dtype)) is not None:
            self.kernels = [fixed] * timeline.n_moves
            self.flow = timeline.forward_along(self.inflow, self.policy, self.kernels)
            return
        nodes = timeline.levels(torch.arange(timeline.n_nodes, device=self.policy.device), 0)

        def kernel_at(t: int, flow: Tensor) -> Kernel:
            return self.game.kernel(nodes[t].expand(flow.shape[:-2]) if flow.ndim > 2 else nodes[t], flow)

        self.flow, self.kernels = timeline.forward(self.inflow, self.policy, kernel_at)

    @cached_property
    def mdp(self) -> MDP:
        """One agent's problem at the policy's flow."""
        return replace(freeze(self.game, self.flow, self.kernels), guess=self.policy)

    @cached_property
    def q(self) -> Tensor:
        """The policy's own Q `[..., N, S, A]`. If it is asked for first, `node_gaps` comes with it."""
        if "node_gaps" in vars(self):
            return self.mdp.policy_q(self.policy)
        q, self.node_gaps = self.mdp.q_and_gaps(self.policy, self.flow)
        return q

    @cached_property
    def node_gaps(self) -> Tensor:
        """What the policy loses at each node `[..., N]` against the best actions, in current value."""
        return self.mdp.node_gaps(self.flow)

    @cached_property
    def exploitability(self) -> float:
        """That of a single policy, as solvers see it: without states that have no mass, since `score` costs more."""
        return self.timeline.total(self.node_gaps).item()

    @property
    def exploitabilities(self) -> Tensor:
        """That of each game `[B]` that the timeline holds."""
        gaps = self.timeline.per_game(self.node_gaps * self.timeline.weights(self.node_gaps), torch.sum)
        return len(gaps) * gaps

    def score(self, policy: Tensor | None = None) -> Tensor:
        """Return the whole exploitability `[...]`, or that of another `policy` with the same flow."""
        scored = self.timeline.scored(self.inflow, self.policy if policy is None else policy, self.flow, self.kernels)
        return self.timeline.total(self.node_gaps) if scored is self.flow else self.mdp.gap(scored)

    def welfare(self) -> Tensor:
        """Return the population's mean return `[...]`."""
        return (self.flow * self.mdp.present_rewards()).sum((-3, -2, -1))


def freeze(game: FlatGame, flow: Tensor, kernels: Sequence[Kernel] | None = None) -> MDP:
    """Return one agent's problem at a flow `[..., N, S, A]`, whose `kernels` the caller may have already."""
    if kernels is None:
        kernels = game.moves.along(flow).steps(game.timeline.n_moves)
    rewards = game.reward(nodes := node_numbers(flow), flow)
    if not checks.all_finite(compact(rewards, 0)):
        reachable = game.timeline.reachable(game.inflow, kernels, game.allowed)
        finite = game.finite_reward(nodes, _with_traces(flow, reachable), reachable)
        rewards = torch.where(reachable | rewards.isfinite(), finite, 0)
    return MDP(game.timeline, rewards, kernels, game.mask)


def _with_traces(flow: Tensor, reachable: Tensor) -> Tensor:
    """Put a trace of mass where no policy can go, but not into a state that is empty by choice.

    A reward such as -log(mass) may be infinite there, and the trace keeps that out of the gradient too. Its square and
    its cube still have a finite reciprocal.
    """
    shunned = (reachable.any(-1) & ~flow.any(-1)).unsqueeze(-1)
    return torch.where(reachable | (flow > 0) | shunned, flow, torch.finfo(flow.dtype).tiny ** 0.25)


def at_once(game: FlatGame, flow: Tensor, values: Tensor, moved: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return Q `[N, S, A]` and the arriving masses `[N, S]`, from guesses of the flow and of the values `[N, S]`.

    The game's functions read `flow`, and the kernels move it, unless another flow is to be `moved`.
    """
    kernels = game.moves.along(flow)
    rewards = freeze(game, flow, kernels.steps(game.timeline.n_moves)).rewards
    return game.timeline.at_once(game.inflow.to(flow.dtype), flow if moved is None else moved, values, rewards, kernels)
