"""What the learner needs of an environment."""

from typing import Protocol, runtime_checkable

import torch
from torch import Tensor


@runtime_checkable
class Environment(Protocol):
    """N like agents that play episodes of T steps, E episodes at once. Any object with these members will do.

    It may also have `action_mask`, bools that broadcast to `[T, S, A]`, and `max_episodes`, the most episodes
    that it can play at once.
    """

    @property
    def n_agents(self) -> int:
        """N."""

    @property
    def horizon(self) -> int:
        """T."""

    @property
    def n_actions(self) -> int:
        """A."""

    @property
    def initial(self) -> Tensor:
        """The distribution `[S]` of the agents' first states."""

    def reset(self, n_episodes: int, generator: torch.Generator) -> Tensor:
        """Begin E episodes, and return the states `[E, N]`, long. All randomness comes from `generator`."""

    def step(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Play `actions` `[E, N]`, and return the rewards `[E, N]` and the next states `[E, N]`."""
