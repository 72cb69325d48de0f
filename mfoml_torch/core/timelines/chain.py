"""Steps in a row, from a first to a last."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.core import compiled
from mfoml_torch.core.equations import flow_of, next_masses, q_of
from mfoml_torch.core.kernels import Kernel
from mfoml_torch.core.matrices import Matrices
from mfoml_torch.core.tables import blocks, compact, stacked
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

    def forward_along(self, initial: Tensor, policy: Tensor, kernels: Sequence[Kernel]) -> Tensor:
        if len(set(kernels)) != 1 or not self._compiles(kernels, initial, policy):
            return super().forward_along(initial, policy, kernels)
        flow = compiled.empty(policy.shape, policy)
        compiled.steps.forward(policy.contiguous(), *kernels[0].arrays, initial.numpy().copy(), flow)
        return flow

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
        if not self._compiles(kernels, terminal, rewards, policy, flow):
            return None
        q = compiled.empty(rewards.shape if with_q else (0, 0, 0), rewards)
        table, mask = (np.require(compact(x, 2).numpy(), requirements="C") for x in (rewards, allowed))
        values, gaps = np.zeros((2, table.shape[1]), table.dtype), np.empty(self.horizon, table.dtype)
        values[:] = 0 if terminal is None else terminal.numpy()
        tables = table, mask, *(table[:0] if x is None else x.contiguous().numpy() for x in (policy, flow, q)), gaps
        # A last step without a move meets values of 0, and so any kernel will do.
        moves, fixed = [*kernels, kernels[-1]][: self.horizon], len(set(kernels)) == 1
        for steps in [slice(None)] if fixed else reversed(blocks(self.horizon, kernels[0].probabilities.numel())):
            kernel = moves[0] if fixed else moves[steps][0].joined(moves[steps][1:])
            earned, free, *rest = (x[steps] if len(x) > 1 else x for x in tables)
            compiled.steps.backward(earned, *kernel.arrays, self.discount, values, free, temperature, *rest)
        return q, torch.from_numpy(gaps)

    def _compiles(
        self, kernels: Sequence[Kernel], by_state: Tensor | None, first: Tensor, *tables: Tensor | None
    ) -> bool:
        """Tell whether a loop can take these: one game's kernels, a vector `[S]`, and tables `[T, S, A]`."""
        chances, shape = [kernel.probabilities for kernel in set(kernels)], (self.horizon, *first.shape[-2:])
        return (
            {x.shape[:-1] for x in chances} == {shape[1:]}
            and all(x is None or x.shape == shape for x in (first, *tables))
            and (by_state is None or by_state.shape == shape[1:2])
            and compiled.suits(first, by_state, *tables, *chances)
        )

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
