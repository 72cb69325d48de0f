"""Who plays what, and what one deviating agent meets."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mfoml_torch.engine.checks import normalised
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.mdp import MDP
from mfoml_torch.simulation.nash.ties import Counted
from mfoml_torch.simulation.simulator import Population

CHUNK_ENTRIES = 2**21


class Bounds(NamedTuple):
    """The two ends of a gain."""

    lower: float
    upper: float


@dataclass(frozen=True)
class Profile:
    """N agents in G kinds. Agents of a kind have the same policy and the same initial distribution.

    Attributes:
        policies: `[P, T, S, A]`, the distinct policies.
        policy_of: `[G]`, each kind's index into them.
        initials: `[G, S]`.
        sizes: `[G]`, the agents of each kind.
        kind_of: `[N]`, each agent's kind.
    """

    policies: Tensor
    policy_of: Tensor
    initials: Tensor
    sizes: Tensor
    kind_of: Tensor

    @classmethod
    def of(cls, env: Population, policies: Tensor, policy_of: Tensor) -> Self:
        """Group the agents of an `env`, of whom agent i plays the flat `policies[policy_of[i]]`."""
        n_states, block, fixed = policies.shape[-2], env.game.n_states, env.initial_states
        starts = block * env.populations.to(policy_of) + (0 if fixed is None else fixed.to(policy_of))
        keys, kind_of, sizes = (policy_of * n_states + starts).unique(return_inverse=True, return_counts=True)
        initials = torch.nn.functional.one_hot(keys % n_states, n_states)
        if fixed is None:  # each draws from its population's block of the states
            firsts = torch.arange(n_states, device=keys.device) // block * block
            initials = env.initial.flatten() * (firsts == (keys % n_states).unsqueeze(-1))
        return cls(policies, keys // n_states, normalised(initials.to(policies)), sizes, kind_of)

    @property
    def n_agents(self) -> int:
        """N."""
        return len(self.kind_of)

    def others(self, kind: int) -> Tensor:
        """Return `[G]`, the agents of each kind besides one of `kind`."""
        return self.sizes - (torch.arange(len(self.sizes), device=self.sizes.device) == kind).long()

    def inflows(self, kinds: Tensor | slice = slice(None)) -> Tensor:
        """Return `[G, T, S]`, the first states of agents of all or some `kinds`, and then zeros."""
        return torch.nn.functional.pad(self.initials[kinds, None], (0, 0, 0, self.policies.shape[1] - 1))

    def flows(self, mdp: MDP, kinds: Tensor | slice = slice(None)) -> Tensor:
        """Return the own flows `[G, T, S, A]` of agents of all or some `kinds`, under the kernels of `mdp`."""
        return mdp.flow(self.inflows(kinds), self.policies[self.policy_of[kinds]])

    def mean(self, gains: Tensor) -> float:
        """Return the mean over agents of `gains` `[G]`."""
        return (gains * self.sizes).sum().item() / self.n_agents


def met(counted: Counted, t: int, counts: Tensor, rows: Tensor, pairs: Tensor, moves: bool) -> tuple[Tensor, Tensor]:
    """Return the reward `[B]` of an agent at the flat `pairs` `[B]`, and with `moves` the kernels `[B, S·A, S or K]`.

    The others' numbers in each pair are the `rows` `[B]` of `counts` `[C, S·A]`. Callers keep B within `chunk_size`.
    """
    own = torch.nn.functional.one_hot(pairs, counts.shape[-1])
    flow = (counts[rows] + own).double()
    flow = (flow / flow.sum(-1, keepdim=True)).unflatten(-1, counted.game.shape[1:])
    steps = torch.full_like(pairs, t)
    rewards = counted.reward(steps, flow, own.view_as(flow) > 0).flatten(1).gather(1, pairs[:, None])[:, 0]
    if not moves:
        return rewards, rewards.new_zeros(len(pairs), counts.shape[-1], 0)
    return rewards, counted.transition(steps, flow).flatten(1, 2)


def chunk_size(game: FlatGame, moves: bool) -> int:
    """Return how many flows `met` should be given at once."""
    return max(1, CHUNK_ENTRIES // (math.prod(game.shape[1:]) * (game.moves.n_next if moves else 1)))
