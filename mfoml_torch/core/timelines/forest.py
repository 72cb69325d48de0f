"""Several games side by side, each a chain with its own initial masses."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.core.deadline import check_deadline
from mfoml_torch.core.equations import next_masses, q_of
from mfoml_torch.core.kernels import Kernel
from mfoml_torch.core.matrices import Matrices
from mfoml_torch.core.timelines.base import Factorisation, Timeline
from mfoml_torch.core.timelines.chain import Chain
from mfoml_torch.core.timelines.sweeps import Band


@dataclass(frozen=True)
class Forest(Timeline):
    """B games without terminal rewards. Step t of game b is step t·B + b, and a level holds one step of every game.

    Initial masses are `[B, S]`. Each game has the weight 1/B, so a total is the games' mean.
    """

    long_run = False

    @property
    def sources(self) -> slice:  # type: ignore[override]
        return slice(self.n_moves)

    @property
    def targets(self) -> slice:  # type: ignore[override]
        return slice(self.n_games, None)

    def weights(self, like: Tensor) -> Tensor:
        return self._chain.weights(like).repeat_interleave(self.n_games) / self.n_games

    def levels(self, table: Tensor, axis: int = -3) -> Sequence[Tensor]:
        return table.split(self.n_games, axis)

    def joined(self, levels: Iterable[tuple[int, Tensor]]) -> Tensor:
        return self._chain.joined(levels).transpose(-4, -3).flatten(-4, -3)

    def forward(
        self, initial: Tensor, policy: Tensor, kernel_at: Callable[[int, Tensor], Kernel]
    ) -> tuple[Tensor, list[Kernel]]:
        flow, kernels = self._chain.forward(initial, self._by_game(policy), kernel_at)
        return flow.transpose(-4, -3).flatten(-4, -3), [x for level in kernels for x in level.steps(self.n_games)]

    def forward_along(self, initial: Tensor, policy: Tensor, kernels: Sequence[Kernel]) -> Tensor:
        by_level = self._by_level(kernels)
        return self.forward(initial, policy, lambda t, _: by_level[t])[0]

    def backward(
        self,
        rewards: Tensor,
        kernels: Sequence[Kernel],
        terminal: Tensor | None,
        values_at: Callable[[int, Tensor], Tensor],
    ) -> Iterator[tuple[int, Tensor, Tensor]]:
        return self._chain.backward(self._by_game(rewards), self._by_level(kernels), None, values_at)

    def reachable(self, initial: Tensor, kernels: Sequence[Kernel], allowed: Tensor) -> Tensor:
        pairs = self._chain.reachable(initial, self._by_level(kernels), allowed.unflatten(0, (-1, self.n_games)))
        return pairs.transpose(-4, -3).flatten(-4, -3)

    def at_once(
        self, initial: Tensor, flow: Tensor, values: Tensor, rewards: Tensor, kernels: Kernel, terminal: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        q = q_of(rewards[self.sources], kernels, values[self.targets], self.discount)
        return torch.cat([q, rewards[self.n_moves :]]), torch.cat([initial, next_masses(flow[self.sources], kernels)])

    def factorise(self, order: np.ndarray | None, *blocks: Matrices) -> Factorisation:
        if order is None:
            return _Sweeps(*(torch.from_numpy(x).unflatten(0, (-1, self.n_games)) for x in blocks))
        game = order // (len(order) // self.horizon) % self.n_games
        return Band(self._chain.horizon, order[np.argsort(game, kind="stable")], *blocks)

    def band_size(self, n_states: int, n_actions: int, width: int) -> tuple[float, int]:
        flops, entries = self._chain.band_size(n_states, n_actions, width)
        return self.n_games * flops, self.n_games * entries

    @property
    def _chain(self) -> Chain:
        """One game's steps, whose sweeps take all games as a batch."""
        return Chain(self.horizon // self.n_games, self.n_moves // self.n_games, self.discount)

    def _by_game(self, table: Tensor) -> Tensor:
        return table.unflatten(-3, (-1, self.n_games)).transpose(-4, -3)

    def _by_level(self, kernels: Sequence[Kernel]) -> list[Kernel]:
        levels = (kernels[first : first + self.n_games] for first in range(0, self.n_moves, self.n_games))
        return [x[0] if len(set(x)) == 1 else x[0].joined(x[1:]) for x in levels]


class _Sweeps:
    """Riccati's sweep, as in `Sweep`, for all games at once. Its blocks are `[T, B, S, S]`."""

    def __init__(self, alpha: Tensor, beta: Tensor, gamma: Tensor, epsilon: Tensor) -> None:
        self.beta, self.epsilon, self.slopes, self.onward = beta, epsilon, gamma, alpha
        self.factors: dict[int, tuple[Tensor, Tensor, Tensor]] = {}
        for t in reversed(range(len(alpha) - 1)):
            check_deadline()
            matrix = torch.eye(alpha.shape[-1], dtype=alpha.dtype, device="cpu") - beta[t] @ self.slopes[t + 1]
            scale = 1 / matrix.abs().amax(-1, keepdim=True).clamp(min=1)
            factors, pivots, singular = torch.linalg.lu_factor_ex(scale * matrix)
            if singular.any():
                raise np.linalg.LinAlgError("Newton's system is singular.")
            self.factors[t] = factors, pivots, scale
            self.onward[t] = self._solved(t, alpha[t])
            self.slopes[t] += epsilon[t] @ self.slopes[t + 1] @ self.onward[t]

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        masses, offsets = (torch.from_numpy(x.copy()).view(*self.beta.shape[:-1], 1) for x in (f, g))
        for t in self.factors:
            masses[t + 1] = self._solved(t, self.beta[t] @ offsets[t + 1] + masses[t + 1])
            offsets[t] += self.epsilon[t] @ (self.slopes[t + 1] @ masses[t + 1] + offsets[t + 1])
        for t in reversed(self.factors):
            masses[t + 1] += self.onward[t] @ masses[t]
        return masses.numpy().reshape(f.shape), (self.slopes @ masses + offsets).numpy().reshape(f.shape)

    def _solved(self, t: int, right: Tensor) -> Tensor:
        factors, pivots, scale = self.factors[t]
        return torch.linalg.lu_solve(factors, pivots, scale * right)
