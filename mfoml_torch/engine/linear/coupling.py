"""How the rewards follow the flow, as a linear map J that is applied and never written out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine.jacobian import pulled_back
from mfoml_torch.engine.linear.derivatives import local_crowding
from mfoml_torch.engine.matrices import as_array
from mfoml_torch.engine.modes import differentiating
from mfoml_torch.engine.problem import Problem
from mfoml_torch.engine.tables import node_numbers

Map = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Coupling:
    """J and Jᵀ, as maps between tables `[N, S, A]`.

    J `reads` that many columns of a change of the flow: A, or 1 for its sum over the actions. It `moves` that many
    columns of the rewards: A, or 1 if all actions share the change. If each state reads only itself, J has
    `blocks` `[N, S, moves, reads]`.
    """

    times: Map
    transposed_times: Map
    reads: int
    moves: int
    blocks: np.ndarray | None = None

    @classmethod
    def at(cls, problem: Problem, flow: np.ndarray) -> Self:
        """Return that of a game at a flow `[N, S, A]`. Only pairs with mass take part."""
        return cls._by_blocks(problem, flow) if problem.plan.local else cls._by_autograd(problem, flow)

    @classmethod
    def _by_blocks(cls, problem: Problem, flow: np.ndarray) -> Self:
        blocks = local_crowding(problem, flow)
        if problem.structure.separable:
            blocks = np.take_along_axis(blocks, flow.argmax(-1)[..., None, None], 2)
        return cls._of_blocks(blocks)

    @classmethod
    def _of_blocks(cls, blocks: np.ndarray) -> Self:
        moves, reads = blocks.shape[-2:]
        return cls(
            lambda change: np.einsum("nsab,nsb->nsa", blocks, change),
            lambda change: np.einsum("nsab,nsa->nsb", blocks, change),
            reads,
            moves,
            blocks,
        )

    @classmethod
    def _by_autograd(cls, problem: Problem, flow: np.ndarray) -> Self:
        pairs, structure = problem.as_tensor(flow), problem.structure
        masses, live = pairs.sum(-1, keepdim=True), pairs > 0
        with differentiating():
            read = (masses if structure.by_mass else pairs).clone().requires_grad_()
            varying = read * (pairs / masses).nan_to_num(0) if structure.by_mass else read
            rewards = problem.game.reward(node_numbers(pairs), varying)
            if structure.separable:
                rewards, live = rewards.gather(-1, pairs.argmax(-1, keepdim=True)), masses > 0
            weights = torch.zeros_like(rewards).requires_grad_()
            pulled = pulled_back([rewards], [read], [weights])

        def mapped(outputs: list[Tensor], inputs: Tensor, used: Tensor, change: np.ndarray) -> np.ndarray:
            image = pulled_back(outputs, [inputs], [problem.as_tensor(change)])[0]
            return as_array(torch.where(used, image, 0))

        return cls(
            lambda change: mapped(list(pulled), weights, live, change),
            lambda change: mapped([rewards], read, read > 0, change),
            read.shape[-1],
            rewards.shape[-1],
        )

    def crowded(self, flow_change: np.ndarray) -> float:
        """Return the change of Q that its system leaves out, as `Derivatives` does: none."""
        return 0.0

    def transposed(self) -> Self:
        """Return Jᵀ."""
        return type(self)(self.transposed_times, self.times, self.moves, self.reads)

    def without_shifts(self, shares: np.ndarray) -> tuple[Self, np.ndarray | None]:
        """Split off what a state's own mass adds to each action `[N, S, A]` beyond their mean under the `shares`.

        That is None unless nothing else tells the actions apart. What is left then has a column for each state.
        """
        if self.blocks is None or self.reads > 1 or self.moves == 1:
            return self, None
        mean = np.einsum("nsa,nsa->ns", shares, self.blocks[..., 0])[..., None]
        return self._of_blocks(mean[..., None]), self.blocks[..., 0] - mean
