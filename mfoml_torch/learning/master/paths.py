"""Sampled histories of shocks, with the exact flow of a master policy along each.

Backward along one history, an agent's next values V' are those under the shock z' that happened to come. With a
critic's guess V̂(z) of them for every shock z, they are replaced by

    Σ_z p(z) V̂(z) + ρ (V' − V̂(z')),

where ρ is the probability p(z') over that with which z' was drawn. Whatever the critic, that has the mean
Σ_z p(z) V(z), so a policy's values are unbiased. The critic is a control variate. A good one also removes what
foresight is worth to an agent who picks the best actions afterwards (Brown, Smith and Sun, 2010).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.equations import flow_of, next_masses, q_of, values_of
from mfoml_torch.engine.kernels import Kernel
from mfoml_torch.game.game import Game, by_shock
from mfoml_torch.game.shocks import Shocks
from mfoml_torch.learning.master.histories import Histories, ShockChain

# Kernels are kept for the way back up to this many entries in all. Beyond it they are computed again.
KEPT_ENTRIES = 40_000_000

# From t and the shock [B], the flat masses [B, S] and the allowed actions, if not all, to probabilities [B, S, A].
Choose = Callable[[Tensor, Tensor, Tensor, Tensor | None], Tensor]
# As `critic.guesses`, once that has its first argument.
Critic = Callable[[int, Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


class Sampler:
    """What all paths share: the `chain`, and the flat `game` whose node t·Z + z is step t under shock z."""

    def __init__(self, game: Game) -> None:
        self.game = by_shock(game)
        self.initial, self.horizon = self.game.inflow[0], game.horizon or 1
        self.chain = ShockChain(game.shocks or Shocks([1.0], [[1.0]]), self.horizon, self.initial)

    @property
    def entries(self) -> int:
        """The numbers that a path passes through. A fixed kernel is applied in compiled loops, and is not counted."""
        _, n_states, n_actions = self.game.shape
        return self.horizon * n_states * n_actions * (1 if self.game.moves.fixed() else 1 + self.game.moves.width)

    def allowed(self, t: Tensor) -> Tensor | None:
        """Return the action mask `[..., S, A]` of steps `t` `[...]`, if the game has one."""
        return None if self.game.mask is None else self.game.mask[t * self.chain.n_shocks]


class Level(NamedTuple):
    """One step of all paths, for a deviator who foresees the shocks, one who keeps the policy, and one who guesses.

    Attributes:
        policy: `[B, S, A]`.
        q: `[B, S, A]`, that of the policy.
        values: `[M, B, S]`, those of the three before the step's shock is drawn, or of the first two.
    """

    policy: Tensor
    q: Tensor
    values: Tensor


class Rollout(ABC):
    """The flow of a policy that `choose` gives. Step t has B situations, with `shocks[t]` `[B]`, `masses[t]` `[B, S]`.

    After a last move, `masses` has one more entry. A subclass says how the situations follow each other.
    """

    def __init__(self, sampler: Sampler, choose: Choose) -> None:
        self.sampler, self.game, self.choose = sampler, sampler.game, choose
        self.shocks: list[Tensor] = []
        self.masses: list[Tensor] = []
        self._kept: dict[int, tuple[Tensor, Kernel | None]] = {}

    def backward(self, guessing: bool = False) -> Iterator[Level]:
        """Yield the steps from the last on. With `guessing`, a third agent takes the best actions by the critic."""
        discount, later = self.game.timeline.plain_discount, None
        if self.game.n_terminal:
            nodes = self.nodes(-1) + self.game.n_terminal
            later = self._rewards(-1, nodes, self.game.allowed[nodes])[..., 0].expand(2 + 2 * guessing, -1, -1)
        for t in reversed(range(len(self.shocks))):
            policy, kernel = self.at(t)
            q = self._rewards(t, self.nodes(t), policy)
            q = q.expand(4, -1, -1, -1) if later is None or kernel is None else q_of(q, kernel, later, discount)
            allowed = self._allowed(t)
            best, *_, guessed = q if allowed is None else q.masked_fill(~allowed, -torch.inf)
            values = [values_of(best), (policy * q[1]).sum(-1)]
            values += [q[2].gather(-1, guessed.argmax(-1, keepdim=True))[..., 0]] if guessing else []
            later, expected = self._before_the_shock(t, torch.stack(values))
            yield Level(policy, q[1], later)
            later = torch.cat([later, expected[:1]]) if guessing else later

    def gains(self, values: Tensor) -> Tensor:
        """Return `[M, B]`, what each agent earns above the second, from the first step's `values` `[M, B, S]`."""
        return ((values - values[1]) * self.masses[0][: values.shape[1]]).sum(-1)

    def nodes(self, t: int) -> Tensor:
        """Return the nodes `[B]` of the sampler's game at step `t`."""
        return t % self.sampler.horizon * self.sampler.chain.n_shocks + self.shocks[t]

    def at(self, t: int) -> tuple[Tensor, Kernel | None]:
        """Return a step's policy, and its kernel unless nobody moves."""
        if t in self._kept:
            return self._kept[t]
        policy = self.choose(torch.full_like(self.shocks[t], t), self.masses[t], self.shocks[t], self._allowed(t))
        if t * self.sampler.chain.n_shocks >= self.game.timeline.n_moves:
            return policy, None
        kernel = self.game.kernel(self.nodes(t), flow_of(self.masses[t], policy))
        return policy, kernel.lasting() if kernel.probabilities.ndim == 3 else kernel

    def _step(self, masses: Tensor, shocks: Tensor) -> Tensor | None:
        """Add a step, and return the masses `[B, S]` after its move, if it has one."""
        t = len(self.shocks)
        self.masses[t:], self.shocks[t:] = [masses], [shocks]
        policy, kernel = self.at(t)
        if self.sampler.entries * len(shocks) <= KEPT_ENTRIES:
            self._kept[t] = policy, kernel
        if kernel is None:
            return None
        self.masses.append(next_masses(flow_of(masses, policy), kernel))
        return self.masses[-1]

    def _allowed(self, t: int) -> Tensor | None:
        return self.sampler.allowed(self.shocks[t].new_full((1,), t))

    def _rewards(self, t: int, nodes: Tensor, policy: Tensor) -> Tensor:
        flow = flow_of(self.masses[t], policy)
        if checks.all_finite(rewards := self.game.reward(nodes, flow)):
            return rewards
        needed = self._reachable[t].unsqueeze(-1) & self.game.allowed[nodes]
        return self.game.finite_reward(nodes, flow, needed)

    @cached_property
    def _reachable(self) -> list[Tensor]:
        """The states `[B, S]` that an agent can be in at each step. Elsewhere a reward need not be finite."""
        states = [self.masses[0] > 0]
        for t in range(len(self.shocks)):
            if (kernel := self.at(t)[1]) is not None:
                pairs = states[t].unsqueeze(-1) & self.game.allowed[self.nodes(t)]
                states.append(self._handed_on(t, next_masses(pairs.to(self.masses[0]), kernel)) > 0)
        return states

    def _handed_on(self, t: int, sent: Tensor) -> Tensor:
        """Return for each situation after step `t` the sum of what those before it have `sent` `[B, S]`."""
        return sent

    @abstractmethod
    def _before_the_shock(self, t: int, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return for the situations before step `t` an unbiased estimate of its `values` `[M, B, S]`, and a guess."""


class Paths(Rollout):
    """The flow along B `histories`, from `starts` `[B or 1, S]`. A `critic` gives the control variate."""

    def __init__(
        self, sampler: Sampler, choose: Choose, histories: Histories, starts: Tensor, critic: Critic | None
    ) -> None:
        super().__init__(sampler, choose)
        self.histories, self.critic = histories, critic
        masses: Any = starts.expand(histories.shocks.shape[1], -1)
        for shocks in histories.shocks:
            masses = self._step(masses, shocks)

    def _before_the_shock(self, t: int, values: Tensor) -> tuple[Tensor, Tensor]:
        chain, ratios = self.sampler.chain, self.histories.ratios[t].unsqueeze(-1)
        if not chain.is_random:
            return values, values
        if self.critic is None:
            return ratios * values, torch.zeros_like(values)
        expected, surprise = self.critic(
            t, self.masses[t], chain.probabilities(t, self.shocks[t - 1]), self.shocks[t], values
        )
        return expected + ratios * (values - expected - surprise), expected
