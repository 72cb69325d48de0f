"""A flat game at a flow: its functions put into its equations."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.kernels import Kernel
from mfoml_torch.engine.mdp import MDP
from mfoml_torch.engine.tables import compact, node_numbers

# Sweeps end after so many, or when one changes the flow by this share of what the new policy did.
_SWEEPS, _SETTLED = 3, 0.2


class Evaluation:
    """A checked policy `[..., N, S, A]` with its flow, the kernels along it and, on demand, one agent's problem.

    All is in the policy's dtype. It may lack the terminal nodes. The transition is called level by level, unless there
    is a `guess` of the flow. Then one call gives all kernels at the guess, and the flow that obeys them is `rough`.
    """

    kernels: Sequence[Kernel]

    def __init__(self, game: FlatGame, policy: Tensor, guess: Tensor | None = None) -> None:
        self.game, self.timeline, self.policy = game, game.timeline, game.padded(policy)
        self.inflow, self.rough = game.inflow.to(policy.dtype), False
        if guess is not None:
            with suppress(ValueError):  # a module may refuse a guess, which is no policy's flow
                self.kernels, self.rough = game.moves.along(guess).steps(self.timeline.n_moves), True
        if self.rough:
            self.flow = self.flow_under(self.policy)
            return
        self._roll_out()
        if not (game.moves.confirmed or game.moves.holds_along(self.flow)):
            self._roll_out()

    def flow_under(self, policy: Tensor) -> Tensor:
        """Return the flow `[..., N, S, A]` that a policy would have if the kernels stayed as they are."""
        return self.timeline.forward_along(self.inflow, policy, self.kernels)

    def swept_to(self, policy: Tensor, guess: Tensor | None = None) -> "Evaluation":
        """Return the rough evaluation of a nearby policy, by a few Picard sweeps. Each gets one more level right."""
        guess = self.flow_under(policy) if guess is None else guess
        enough = _SETTLED * torch.dist(guess, self.flow).item()
        for _ in range(_SWEEPS):
            there = Evaluation(self.game, policy, guess)
            if not there.rough or torch.dist(there.flow, guess).item() <= enough:
                break
            guess = there.flow
        return there

    def _roll_out(self) -> None:
        timeline = self.timeline
        if (fixed := self.game.moves.fixed(self.policy.dtype)) is not None:
            self.kernels = fixed.steps(timeline.n_moves)
            self.flow = self.flow_under(self.policy)
            return
        nodes = timeline.levels(torch.arange(timeline.n_nodes, device=self.policy.device), 0)

        def kernel_at(t: int, flow: Tensor) -> Kernel:
            own = nodes[t]
            return self.game.kernel(own if own.shape == flow.shape[:-2] else own.expand(flow.shape[:-2]), flow)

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
