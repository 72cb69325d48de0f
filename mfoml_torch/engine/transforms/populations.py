"""Several populations: each is a block of states that nobody leaves, and holds its share of all the mass."""

from dataclasses import replace

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.kernels import Kernel, SparseKernel
from mfoml_torch.engine.tables import compact


def with_populations(game: FlatGame, shares: Tensor) -> FlatGame:
    """Return a game with P·S states, from one whose tables have an axis P before S, and the `shares` `[P]`.

    In the given game, each population has the mass of a whole one.
    """
    sizes, listing = game.inflow.shape[1:], _Listing(game.inflow)

    def by_shares(flow: Tensor) -> Tensor:
        return shares.to(flow)[:, None, None]

    def reward(nodes: Tensor, flow: Tensor) -> Tensor:
        # It divides by the shares, and not by each block's sum, so that a local reward stays local.
        return _stacked(game.reward(nodes, flow.unflatten(-2, sizes) / by_shares(flow)), sizes, 1).expand(flow.shape)

    def kernel(nodes: Tensor, flow: Tensor) -> Kernel:
        own = game.kernel(nodes, game.rescaled(flow.unflatten(-2, sizes)))  # a transition may rely on a distribution
        successors, probabilities = listing.stacked(own), _stacked(own.probabilities, sizes, 2)
        return SparseKernel(torch.broadcast_tensors(probabilities, successors)[0], successors)

    return replace(
        game,
        inflow=(shares[:, None] * game.inflow).flatten(1),
        allowed=_stacked(game.allowed, sizes, 1).expand(len(game.allowed), -1, game.allowed.shape[-1]),
        reward=reward,
        kernel=kernel,
        rescaled=lambda flow: (by_shares(flow) * game.rescaled(flow.unflatten(-2, sizes))).flatten(-3, -2),
        place=lambda node, state, *action: game.place(node, *divmod(state, sizes[1]), *action),
    )


def _stacked(table: Tensor, sizes: torch.Size, n_last: int) -> Tensor:
    """Merge the axes P and S, which come before `n_last` others. P may be missing, and what was expanded stays so."""
    table = compact(table[(None,) * (2 + n_last - table.ndim)], n_last - 1)
    return table.expand(*table.shape[: -2 - n_last], *sizes, *[-1] * n_last).flatten(-2 - n_last, -1 - n_last)


class _Listing:
    """Turns a population's next states into those of the whole game. The last are remembered, as they seldom change."""

    def __init__(self, inflow: Tensor) -> None:
        self.sizes = n_populations, n_states = inflow.shape[1:]
        self.starts = n_states * torch.arange(n_populations, device=inflow.device).view(-1, 1, 1, 1)
        self.last: tuple[Tensor | None, Tensor] | None = None

    def stacked(self, kernel: Kernel) -> Tensor:
        """Return `[..., P·S, A, K]`."""
        key = kernel.targets if kernel.listed else None
        if self.last is None or self.last[0] is not key:
            shape = kernel.probabilities.shape[-2:]
            checks.check_size("transition", (*self.sizes, *shape), checks.SPARSE_ADVICE)
            successors = _stacked(compact(kernel.targets, 1) + self.starts, self.sizes, 2)
            self.last = key, successors.expand(*successors.shape[:-2], *shape)
        return self.last[1]
