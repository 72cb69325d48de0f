"""What the learner needs of an environment."""

from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from mfoml_torch.engine import checks


@runtime_checkable
class Environment(Protocol):
    """N like agents that play episodes of T steps, E episodes at once. Any object with these members will do.

    It may also have `action_mask`, bools that broadcast to `[T, S, A]`, `max_episodes`, the most episodes
    that it can play at once, and `discount`, the γ by which agents weigh the undiscounted rewards that it returns.
    If `stationary` is true, the game has no end, and an episode is a stretch of it. With several populations, `initial`
    is `[P, S]`, and `populations` `[N]` gives each agent's. `state_shape`, `action_shape`, `state_names` and
    `action_names` serve plots and logs, as they do for a `Game`.

    With common shocks it has `n_shocks`, Z, and `shock` `[E]`, that of the step which is to be played. Its tables then
    have an entry for each history. If it has a `Shocks` as `shocks`, they leave out those that cannot happen.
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


def as_populations(name: str, value: Any, n_agents: int, count: int | None = None) -> Tensor:
    """Return each agent's population `[N]`. None of the `count` populations may be empty."""
    populations = checks.as_indices(name, value, count or n_agents, ("agent",)).clone()
    if populations.shape != (n_agents,):
        raise ValueError(f"{name}: expected shape [N] = [{n_agents}], got {list(populations.shape)}.")
    if not (sizes := populations.bincount(minlength=count or 0)).all():
        raise ValueError(f"{name}: no agent belongs to population {int(sizes.argmin())}.")
    return populations
