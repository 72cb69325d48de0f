"""Steps in a row, from a first to a last."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.core.equations import flow_of, next_masses, q_of
from mfoml_torch.core.kernels import Kernel
from mfoml_torch.core.tables import stacked
from mfoml_torch.core.timelines.finite import Finite
from mfoml_torch.core.timelines.links import Links


@dataclass(frozen=True)
class Chain(Finite):
    """Step t + 1 follows step t."""

    @property
    def links(self) -> Links:
        return _links(self.horizon)

    def weights(self, like: Tensor) -> Tensor:
        return self.discount ** torch.arange(self.horizon, dtype=like.dtype, device=like.device)

    def forward(
        self, initial: Tensor, policy: Tensor, kernel_at: Callable[[int, Tensor], Kernel]
    ) -> tuple[Tensor, list[Kernel]]:
        kernels: list[Kernel] = []

        def flows() -> Iterator[tuple[int, Tensor]]:
            masses = initial
            for t, step in enumerate(policy.unbind(-3)):
                yield t, (flow := flow_of(masses, step))
                if t < self.n_moves:
                    kernels.append(kernel_at(t, flow))
                if t < self.horizon - 1:
                    masses = next_masses(flow, kernels[t])

        return stacked(flows(), self.horizon), kernels

    def reachable(self, initial: Tensor, kernels: Sequence[Kernel], allowed: Tensor) -> Tensor:
        pairs = [(initial > 0).unsqueeze(-1) & allowed[0]]
        for kernel, allowed_next in zip(kernels, allowed[1:], strict=False):
            arrivals = next_masses(pairs[-1].to(kernel.probabilities.dtype), kernel)
            pairs.append((arrivals > 0).unsqueeze(-1) & allowed_next)
        return torch.stack(torch.broadcast_tensors(*pairs), -3)

    def at_once(
        self, initial: Tensor, flow: Tensor, values: Tensor, rewards: Tensor, kernels: Kernel, terminal: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        later = values[1:] if terminal is None else torch.cat([values[1:], terminal[None]])
        q = torch.cat([q_of(rewards[: self.n_moves], kernels, later, self.discount), rewards[self.n_moves :]])
        return q, torch.cat([initial[None], next_masses(flow[: self.n_moves], kernels)])[: self.horizon]

    def _suits_loops(self, by_state: Tensor | None) -> bool:
        return by_state is None or by_state.ndim == 1


@lru_cache(maxsize=16)
def _links(horizon: int) -> Links:
    return Links(np.arange(horizon) - 1, np.ones(horizon), (1,) * horizon)
