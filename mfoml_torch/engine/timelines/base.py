"""What a timeline is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from mfoml_torch.engine.distributions import proportional
from mfoml_torch.engine.kernels import Kernel
from mfoml_torch.engine.matrices import Matrices, apply, as_array, transposed
from mfoml_torch.engine.modes import as_list
from mfoml_torch.engine.timelines.links import Links

# From a level's number and its flow to its kernel.
KernelAt = Callable[[int, Tensor], Kernel]
# From a level's number and its Q to its V.
ValuesAt = Callable[[int, Tensor], Tensor]
# From a policy to its flow.
FlowOf = Callable[[Tensor], Tensor]


class Factorisation(Protocol):
    """Newton's system in the masses μ and the values V, factorised. With a prime for the next node, it is

        μ' − α μ − β V' = f',        V − γ μ − ε V' = g,

    and μ = f at a root. Where nodes branch, the first holds for each child, and V' is their mean.
    """

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return μ and V from the right sides, all `[N, S]`."""


class Timeline(ABC):
    """Joins the N nodes of one game or of several. A sweep goes by levels, whose nodes it takes at once.

    A method that is not abstract holds for a timeline with an end.

    Attributes:
        discount: γ. It is a tensor only if it carries a derivative.
        n_nodes: N.
        n_moves: How many nodes lead to another. They come first.
        depth: The number of levels.
        games: The nodes of each independent game.
        memory: Over about how many moves a change still has an effect.
        conditioning: How many times the error of one node recurs in a return.
        strictness: The factor on a default tolerance that makes up for errors which add up without end.
        least_regularisation: What a band needs on its diagonal, as a share of the rewards.
    """

    discount: float | Tensor
    n_nodes: int
    n_moves: int
    depth: int
    games: list[slice]
    memory: int
    conditioning, strictness, least_regularisation = 1.0, 1.0, 1e-8

    @abstractmethod
    def times(self, like: Tensor) -> Tensor:
        """Return each node's level `[N]`."""

    @abstractmethod
    def levels(self, table: Tensor, axis: int = -3) -> Sequence[Tensor]:
        """Cut a table into its levels, along the `axis` of the nodes. A level of one node may lose that axis."""

    @abstractmethod
    def children_mean(self, vectors: np.ndarray) -> np.ndarray:
        """Return for each node the mean of its children's `vectors` `[N, S]`, and zeros where it has none."""

    @abstractmethod
    def of_parents(self, vectors: np.ndarray) -> np.ndarray:
        """Return for each node its parent's row of `vectors` `[N, S]`, and zeros at a root."""

    @property
    def ancestry(self) -> Links | None:
        """Each node's parent, for a sweep that starts at the end. None if there is no end."""
        return None

    def per_game(self, table: Any, reduce: Callable[..., Any]) -> Any:
        """Reduce each game's part of a tensor or an array `[N, ...]` to `[B]`, by a function such as `torch.sum`."""
        count = len(self.games)
        return reduce(table.reshape(len(table) // count, count, -1), (0, 2))

    def per_node(self, by_game: np.ndarray) -> np.ndarray:
        """Return `[N, 1, 1]`, the entry of `by_game` `[B]` for each node's game."""
        return by_game[None].repeat(self.n_nodes // len(by_game), 0).reshape(-1, 1, 1)

    # What each node counts

    @property
    def plain_discount(self) -> float:
        """The discount without its derivative."""
        return as_list(self.discount)[0] if isinstance(self.discount, Tensor) else self.discount

    @property
    def probabilities(self) -> np.ndarray | None:
        """`[N, 1]`, the probability that a game comes to each node, or None if it comes to all."""
        return None

    @abstractmethod
    def weights(self, like: Tensor) -> Tensor:
        """Return `[N]`, what each node's current value counts in a return. Several games count by their mean."""

    @abstractmethod
    def occurrences(self, like: Tensor) -> Tensor:
        """Return `[N]`, how often each node comes in play: undiscounted, as far as that is finite."""

    def total(self, by_node: Tensor) -> Tensor:
        """Return the discounted sum `[...]` of amounts `[..., N]`."""
        return (by_node * self.weights(by_node)).sum(-1)

    # Sweeps

    @abstractmethod
    def forward(self, inflow: Tensor, policy: Tensor, kernel_at: KernelAt) -> tuple[Tensor, Sequence[Kernel]]:
        """Return the flow `[..., N, S, A]` of a policy, and a kernel for each move, from the `inflow` `[..., N, S]`."""

    @abstractmethod
    def forward_along(self, inflow: Tensor, policy: Tensor, kernels: Sequence[Kernel]) -> Tensor:
        """Return that flow under `kernels` that are known beforehand."""

    @abstractmethod
    def backward(
        self, rewards: Tensor, kernels: Sequence[Kernel], ending: Tensor | None, values_at: ValuesAt
    ) -> Tensor:
        """Return Q `[..., N, S, A]`. `ending` holds the values that follow the last level, if that has a move."""

    def policy_ending(self, rewards: Tensor, kernels: Sequence[Kernel], policy: Tensor) -> Tensor | None:
        """Return that ending for an agent who plays `policy`."""
        return None

    def best_ending(
        self, rewards: Tensor, kernels: Sequence[Kernel], temperature: float, guess: Tensor | None
    ) -> Tensor | None:
        """Return that ending for the best response at a temperature, which may be near the policy `guess`."""
        return None

    def swept(self, sweep: Callable[[Tensor | None], Tensor], values: Tensor) -> Tensor:
        """Return the values `[N, S]` that result from `sweep(ending)`, starting at similar `values`."""
        return sweep(None)

    def compiled_backward(
        self,
        rewards: Tensor,
        kernels: Sequence[Kernel],
        allowed: Tensor,
        temperature: float,
        policy: Tensor | None,
        flow: Tensor | None,
        with_q: bool,
    ) -> tuple[Tensor, Tensor] | None:
        """Return the Q `[N, S, A]` of a policy or else of the best response, and the gaps `[N]` of a flow, at once.

        Return None unless the timeline has a compiled loop for that, and the tensors suit it.
        """
        return None

    @abstractmethod
    def reachable(self, inflow: Tensor, kernels: Sequence[Kernel], allowed: Tensor) -> Tensor:
        """Return the pairs `[..., N, S, A]` on which some policy puts mass, given a mask `[N, S, A]`."""

    # Newton's system

    @abstractmethod
    def at_once(
        self, inflow: Tensor, flow: Tensor, values: Tensor, rewards: Tensor, kernels: Kernel
    ) -> tuple[Tensor, Tensor]:
        """Return each node's Q `[N, S, A]` and masses `[N, S]`, from guesses of its neighbours' flow and values.

        `kernels` holds those of all moves. In an equilibrium, the results agree with the guesses.
        """

    def arrivals(self, inflow: Tensor, flow: np.ndarray, kernels: Kernel, moves: Matrices) -> np.ndarray:
        """Return the masses of `at_once` in NumPy, where the kernels are also at hand as the matrices `moves`."""
        return as_array(inflow) + self.of_parents(apply(transposed(moves), flow))

    def check_decided(self, inflow: Tensor, flow: Tensor, kernels: Kernel) -> None:  # noqa: B027
        """Raise `NoGradient` unless `at_once` fixes all masses."""

    def transport(self, flow: Tensor, kernels: Kernel, moves: Matrices) -> Matrices:
        """Return the matrices by whose transposes Newton's system moves the masses, from the kernels' own `moves`."""
        return moves

    @abstractmethod
    def factorise(self, order: np.ndarray | None, *blocks: Matrices) -> Factorisation:
        """Factorise Newton's system, and use up its `blocks` α, β, γ and ε. Raises `LinAlgError` if it is singular.

        They are dense, or sparse if there is an `order` `[N * S]` in which the values form a band.
        """

    @abstractmethod
    def band_widths(self, n_states: int, jump: int) -> tuple[int, int]:
        """Return that band's width by node and by state, if a move changes a state's place by `jump` at most."""

    @abstractmethod
    def band_size(self, n_states: int, n_actions: int, width: int) -> tuple[float, int]:
        """Return about the flops and the entries of that factorisation, for a band of this `width`."""

    def pass_flops(self, flops: float, banded: bool) -> float:
        """Return about those that a flow and its values spend on factorising, if Newton's system takes `flops`."""
        return 0.0

    # A flow need not show all of a policy: what agents do on the way to a long run leaves no mass.

    def scored(self, inflow: Tensor, policy: Tensor, flow: Tensor, kernels: Sequence[Kernel]) -> Tensor:
        """Return the weights `[..., N, S, A]` of a policy's losses in its exploitability: its flow, or more."""
        return flow

    def unseen_error(self, state_gaps: Callable[[], Tensor]) -> float:
        """Return a trace of the gaps in all states, if those without mass may decide the flow."""
        return 0.0

    def policy_for(
        self, inflow: Tensor, flow: Tensor, gaps: Tensor, kernels: Sequence[Kernel], slack: float, rare: float
    ) -> Tensor:
        """Return a policy whose flow is near a `flow` that obeys the `kernels`.

        `gaps` `[N, S, A]` are what each action loses, and are infinite if it is forbidden. The policy may lose `slack`
        in a state, and may drop actions whose probability is `rare`.
        """
        return proportional(flow, gaps.isfinite())

    def keeping_flow(
        self, inflow: Tensor, policy: Tensor, flow: Tensor, kernels: Sequence[Kernel], changed: Tensor, flow_of: FlowOf
    ) -> Tensor:
        """Return a `policy` that is `changed` where it has no mass, less what would lead agents to another flow."""
        return changed

    def slowly_reached(self, policy: Tensor, flow: Tensor, flow_of: FlowOf) -> float:
        """Return the share of agents who come to a policy's flow only by actions that are next to never taken."""
        return 0.0
