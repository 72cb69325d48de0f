"""What a timeline is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.core.equations import q_of
from mfoml_torch.core.kernels import Kernel
from mfoml_torch.core.matrices import Matrices
from mfoml_torch.core.tables import stacked


class Factorisation(Protocol):
    """Newton's system in the masses μ and the values V, factorised. With a prime for the next step, it is

        μ' − α μ − β V' = f',        V − γ μ − ε V' = g,

    and μ = f at a step that none leads to. Where steps branch, the first holds for each child, and V' is their mean.
    """

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return μ and V from the right sides, all `[T, S]`."""


@dataclass(frozen=True)
class Timeline(ABC):
    """Joins T steps, of which the first `n_moves` have a transition. Each step counts `discount` times the last.

    A sweep goes by levels, whose steps it takes at once, and its `t` counts those. By default a level is one step.

    Attributes:
        n_games: How many independent games it holds. Step i belongs to game i % n_games.
        long_run: Whether a flow is the limit of endless steps, in which the smallest error adds up.
    """

    horizon: int
    n_moves: int
    discount: float = 1.0
    n_games: int = field(default=1, kw_only=True)

    long_run: ClassVar[bool]

    @property
    def depth(self) -> int:
        """The number of levels."""
        return self.horizon

    @property
    def last(self) -> int | slice:
        """The index of the last level in a table."""
        return -1

    @property
    def reach(self) -> int:
        """How far apart two neighbours are among the steps of their game, at most."""
        return 1

    @property
    def probabilities(self) -> np.ndarray | None:
        """`[T, 1]`, the chance that a game comes to each step, or None if it comes to all."""
        return None

    @property
    @abstractmethod
    def sources(self) -> slice:
        """The steps that lead to another."""

    @abstractmethod
    def later(self, vectors: np.ndarray) -> np.ndarray:
        """Return for each step the expected next entry of `vectors` `[T, S]`, and zeros where there is none."""

    @abstractmethod
    def earlier(self, vectors: np.ndarray) -> np.ndarray:
        """Return each step's previous entry of `vectors` `[T, S]`, and zeros where there is none."""

    @abstractmethod
    def weights(self, like: Tensor) -> Tensor:
        """Return `[T]`, what each step's money counts in a return."""

    @abstractmethod
    def forward(
        self, initial: Tensor, policy: Tensor, kernel_at: Callable[[int, Tensor], Kernel]
    ) -> tuple[Tensor, list[Kernel]]:
        """Return the flow `[..., T, S, A]` of a policy, and the kernels that `kernel_at(t, flow)` gave on the way."""

    @abstractmethod
    def reachable(self, initial: Tensor, kernels: Sequence[Kernel], allowed: Tensor) -> Tensor:
        """Return the pairs `[..., T, S, A]` on which some policy puts mass, given a mask `[T, S, A]`."""

    @abstractmethod
    def at_once(
        self, initial: Tensor, flow: Tensor, values: Tensor, rewards: Tensor, kernels: Kernel, terminal: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return each step's Q `[T, S, A]` and masses `[T, S]`, from guesses of its neighbours' flow and values.

        `kernels` holds those of all moves. In an equilibrium, the results agree with the guesses.
        """

    @abstractmethod
    def factorise(self, order: np.ndarray | None, *blocks: Matrices) -> Factorisation:
        """Factorise Newton's system, and use up its `blocks` α, β, γ and ε. Raises `LinAlgError` if it is singular.

        They are dense, or sparse if there is an `order` `[T * S]` in which the values form a band.
        """

    @abstractmethod
    def band_size(self, n_states: int, n_actions: int, width: int) -> tuple[float, int]:
        """Return about the flops and the entries of that factorisation, for a band of this `width`."""

    def forward_along(self, initial: Tensor, policy: Tensor, kernels: Sequence[Kernel]) -> Tensor:
        """Return the flow `[..., T, S, A]` of a policy under `kernels` that are known beforehand."""
        return self.forward(initial, policy, lambda t, _: self.kernel_of_level(t, kernels))[0]

    def scored(self, initial: Tensor, policy: Tensor, flow: Tensor, kernels: Sequence[Kernel]) -> Tensor:
        """Return the weights `[..., T, S, A]` of a policy's losses in its exploitability: its flow, or more."""
        return flow

    def kernel_of_level(self, t: int, kernels: Sequence[Kernel]) -> Kernel:
        """Return the kernels of a level's steps as one."""
        return kernels[t]

    def times(self, like: Tensor) -> Tensor:
        """Return each step's level `[T]`."""
        return torch.arange(self.horizon, device=like.device)

    def compiled_backward(
        self,
        rewards: Tensor,
        kernels: Sequence[Kernel],
        terminal: Tensor | None,
        allowed: Tensor,
        temperature: float,
        policy: Tensor | None,
        flow: Tensor | None,
        with_q: bool,
    ) -> tuple[Tensor, Tensor] | None:
        """Return the Q `[T, S, A]` of a policy or else of the best response, and the gaps `[T]` of a flow, at once.

        Return None unless the timeline has a compiled loop for that, and the tensors suit it.
        """
        return None

    def transport(self, flow: Tensor, kernels: Kernel, moves: Matrices) -> Matrices:
        """Return the matrices by whose transposes Newton's system moves the masses, from the kernels' own `moves`."""
        return moves

    def is_decided(self, initial: Tensor, flow: Tensor, kernels: Kernel) -> bool:
        """Tell whether `at_once` fixes all masses. If not, they hang on early choices that the flow does not show."""
        return True

    def levels(self, table: Tensor, axis: int = -3) -> Sequence[Tensor]:
        """Cut a table into its levels, along the `axis` of the steps."""
        return table.unbind(axis)

    def joined(self, levels: Iterable[tuple[int, Tensor]]) -> Tensor:
        """Return the table `[..., T, S, A]` of `levels`, which come with their t in any order."""
        return stacked(levels, self.horizon)

    def total(self, by_step: Tensor) -> Tensor:
        """Return the discounted sum `[...]` of amounts `[..., T]`."""
        return (by_step if self.discount == 1 else by_step * self.weights(by_step)).sum(-1)

    def backward(
        self,
        rewards: Tensor,
        kernels: Sequence[Kernel],
        terminal: Tensor | None,
        values_at: Callable[[int, Tensor], Tensor],
    ) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Yield t, Q `[..., S, A]` and V `[..., S]` from the last step on, where `values_at(t, q)` gives that V."""
        values = terminal
        for t, step in reversed(list(enumerate(rewards.unbind(-3)))):
            q = step if values is None else q_of(step, kernels[t], values, self.discount)
            yield t, q, (values := values_at(t, q))

    def policy_ending(
        self, rewards: Tensor, kernels: Sequence[Kernel], terminal: Tensor | None, policy: Tensor
    ) -> Tensor | None:
        """Return the values `[..., S]` that follow the last step, for an agent who plays `policy`."""
        return terminal

    def best_ending(
        self,
        rewards: Tensor,
        kernels: Sequence[Kernel],
        terminal: Tensor | None,
        temperature: float,
        guess: Tensor | None,
    ) -> Tensor | None:
        """Likewise for the best response at a temperature, which may be near the policy `guess`."""
        return terminal
