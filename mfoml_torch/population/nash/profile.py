"""Who plays what, and what one deviating agent meets."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mfoml_torch.core.calling import Looped
from mfoml_torch.core.game import CheckedModules
from mfoml_torch.core.mdp import MDP, roll_out
from mfoml_torch.population.simulator import Population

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
        """Group the agents of `env`, of whom agent i plays `policies[policy_of[i]]`."""
        n_states, fixed = env.game.n_states, env.initial_states
        keys = policy_of * n_states + (0 if fixed is None else fixed.to(policy_of))
        keys, kind_of, sizes = keys.unique(return_inverse=True, return_counts=True)
        starts = torch.nn.functional.one_hot(keys % n_states, n_states).to(policies)
        initials = env.initial.to(policies).expand_as(starts) if fixed is None else starts
        return cls(policies, keys // n_states, initials, sizes, kind_of)

    @property
    def n_agents(self) -> int:
        """N."""
        return len(self.kind_of)

    def others(self, kind: int) -> Tensor:
        """Return `[G]`, the agents of each kind besides one of `kind`."""
        return self.sizes - (torch.arange(len(self.sizes), device=self.sizes.device) == kind).long()

    def flows(self, mdp: MDP, kinds: Tensor | slice = slice(None)) -> Tensor:
        """Return the own flows `[G, T, S, A]` of agents of all or some `kinds`, under the kernels of `mdp`."""
        policies = self.policies[self.policy_of[kinds]]
        return roll_out(policies, self.initials[kinds], lambda t, _: mdp.kernels[t], mdp.successors)[0]

    def mean(self, gains: Tensor) -> float:
        """Return the mean over agents of `gains` `[G]`."""
        return (gains * self.sizes).sum().item() / self.n_agents


def met(
    modules: CheckedModules, t: int, counts: Tensor, rows: Tensor, pairs: Tensor, moves: bool
) -> tuple[Tensor, Tensor]:
    """Return the reward `[B]` of an agent at the flat `pairs` `[B]`, and with `moves` the kernels `[B, S·A, S or K]`.

    The others' numbers in each pair are the `rows` `[B]` of `counts` `[C, S·A]`. Callers keep B within `chunk_size`.
    """
    own = torch.nn.functional.one_hot(pairs, counts.shape[-1])
    flow = (counts[rows] + own).to(modules.dtype)
    flow = (flow / flow.sum(-1, keepdim=True)).unflatten(-1, modules.game.shape[1:])
    steps = torch.full_like(pairs, t)
    rewards = modules.finite_reward(steps, flow, own.view_as(flow) > 0).flatten(1).gather(1, pairs[:, None])[:, 0]
    if not moves:
        return rewards, rewards.new_zeros(len(pairs), counts.shape[-1], 0)
    return rewards, modules.transition(steps, flow).expand(*flow.shape, -1).flatten(1, 2)


def chunk_size(modules: CheckedModules, moves: bool) -> int:
    """Return how many flows `met` should be given at once."""
    return max(1, CHUNK_ENTRIES // (modules.game.n_states * modules.game.n_actions * (modules.n_next if moves else 1)))


def call_overhead(modules: CheckedModules) -> int:
    """Return what each flow costs, in operations on tensor entries, for modules that are called in a Python loop."""
    return 8000 * sum(isinstance(module, Looped) for module in (modules.game.reward, modules.game.transition))
