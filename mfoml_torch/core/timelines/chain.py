"""Steps in a row, from a first to a last."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.core.equations import flow_of, next_masses, q_of
from mfoml_torch.core.kernels import Kernel
from mfoml_torch.core.matrices import Matrices
from mfoml_torch.core.tables import stacked
from mfoml_torch.core.timelines.base import Factorisation, Timeline
from mfoml_torch.core.timelines.sweeps import Band, Sweep


@dataclass(frozen=True)
class Chain(Timeline):
    """The initial masses enter at one end, and the terminal values at the other. Without any, the last has no move."""

    sources, targets, long_run = slice(-1), slice(1, None), False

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

    def factorise(self, order: np.ndarray | None, *blocks: Matrices) -> Factorisation:
        return Sweep(*blocks) if order is None else Band(self.horizon, order, *blocks)

    def band_size(self, n_states: int, n_actions: int, width: int) -> tuple[float, int]:
        return float(self.horizon * n_states) * width**2, self.horizon * n_states * (width + 4 * n_actions**2)
