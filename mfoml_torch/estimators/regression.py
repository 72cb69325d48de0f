"""Ridge regression that picks its own groups of features, and how far to shrink each, by their marginal likelihood.

Each group's weights have a Gaussian prior, whose variance over that of the noise is the group's *ratio*. A ratio of 0
leaves the group out. The noise's variance is profiled out, so nothing depends on the scale of the targets.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

# What a group must add to the log likelihood, so that noise seldom lets one in.
_THRESHOLD = 3.0
# The largest ratio times the largest entry of the Gram matrix. Beyond it, rounding would outweigh the prior.
_LOOSEST = 11
# The groups are chosen again once the data have grown by this factor.
GROWTH = 1.4


@dataclass(frozen=True)
class Regression:
    """B problems with the same groups of P features, each with O outputs, as sums over their samples in float64.

    Attributes:
        gram: `[B, P, P]`, XᵀX.
        moments: `[B, P, O]`, XᵀY.
        squares: `[B]`, the sum of the squares of Y.
        samples: `[B]`, how many rows there are.
        outputs: `[B]`, how many of the outputs vary independently.
        least_error: `[B]`, a summed squared error that counts as an exact fit.
        sizes: The number of features in each group. The first group is the constant, and is always in.
    """

    gram: Tensor
    moments: Tensor
    squares: Tensor
    samples: Tensor
    outputs: Tensor
    least_error: Tensor
    sizes: Sequence[int]

    def improved(self, ratios: Tensor) -> Tensor:
        """Return better `ratios` `[B, G]`, from one pass that gives each group in turn its best one."""
        diagonals = self.gram.diagonal(0, 1, 2).amax(0).split(list(self.sizes))
        largest = torch.stack([diagonal.max() for diagonal in diagonals]).clamp(min=1e-12)
        ratios = torch.minimum(ratios, 10.0**_LOOSEST / largest)
        ratios[:, 0] = 10.0**_LOOSEST / largest[0]
        self._improve(ratios, largest, 0)
        return ratios

    def _improve(self, ratios: Tensor, largest: Tensor, first: int) -> None:
        """Improve in place the `ratios` of its groups, which are counted from `first`.

        Each half of the groups in turn gets what the other half leaves, so a pass costs a few factorisations.
        """
        if len(self.sizes) == 1:
            if first:
                curvatures, axes = torch.linalg.eigh(self.gram)
                pulls = (axes.mT @ self.moments).square().sum(-1)
                ratios[:, 0] = self.best_ratio(curvatures, pulls, self.squares, largest[first])
            return
        middle = min(range(1, len(self.sizes)), key=lambda k: abs(2 * sum(self.sizes[:k]) - sum(self.sizes)))
        for own in (slice(0, middle), slice(middle, len(self.sizes))):
            others = ratios.clone()
            others[:, own] = 0
            self._left_by(others, own)._improve(ratios[:, own], largest, first + own.start)

    def _left_by(self, ratios: Tensor, groups: slice) -> Self:
        """Return the problem of some `groups`, less what others explain at their `ratios`: its Schur complement."""
        own, factors = slice(sum(self.sizes[: groups.start]), sum(self.sizes[: groups.stop])), self._factors(ratios)
        features, targets = _whitened(self.gram[..., own], *factors), _whitened(self.moments, *factors)
        return replace(
            self,
            gram=self.gram[:, own, own].baddbmm(features.mT, features, alpha=-1),
            moments=self.moments[:, own] - features.mT @ targets,
            squares=self.squares - targets.square().sum((1, 2)),
            sizes=self.sizes[groups],
        )

    def best_ratio(self, curvatures: Tensor, pulls: Tensor, unexplained: Tensor, largest: Tensor) -> Tensor:
        """Return the best ratio `[B]` for k orthogonal features, given what the others leave `unexplained` `[B]`.

        `curvatures` `[B, k]` are the features' squared norms, at most `largest`, and `pulls` `[B, k]` their squared
        products with the residuals. Problems share one ratio, unless one has the evidence for its own.
        """
        grid = torch.logspace(-1.25, _LOOSEST, 50, dtype=pulls.dtype, device=pulls.device) / largest
        grid[0] = 0
        spread = grid.unsqueeze(-1) * curvatures.clamp(min=0).unsqueeze(1)  # [B, grid, k]
        explained = (grid.unsqueeze(-1) * pulls.unsqueeze(1) / (1 + spread)).sum(-1)
        left = torch.maximum(unexplained.unsqueeze(-1) - explained, self.least_error.unsqueeze(-1) + 1e-300)
        gains = (
            -((self.samples.unsqueeze(-1) - 1) * left.log() + spread.log1p().sum(-1)) * self.outputs.unsqueeze(-1) / 2
        )
        shared = (gains.sum(0) - _THRESHOLD * (grid > 0)).argmax()
        # Each problem is one more chance for noise, whose tails are heavy where outcomes are rare.
        own = _THRESHOLD * (2 + math.log(max(len(gains) / 8, 1)))
        return grid[(gains - own * (grid != grid[shared])).argmax(-1)]

    def solved(self, ratios: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior mean `[B, P, O]` of the weights, and the penalised squared error `[B]`."""
        used, scale, factor = self._factors(ratios)
        weights = torch.zeros_like(self.moments)
        weights[:, used] = scale * torch.cholesky_solve(scale * self.moments[:, used], factor)
        return weights, (self.squares - (weights * self.moments).sum((1, 2))).clamp(min=0)

    def _factors(self, ratios: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the features in use, their prior deviations `[B, U, 1]` and the Cholesky factor `[B, U, U]`."""
        scale = ratios.sqrt().repeat_interleave(torch.tensor(self.sizes, device=ratios.device), -1)
        used = scale.any(0).nonzero()[:, 0]
        scale = scale[:, used, None]
        matrix = self.gram.index_select(1, used).index_select(2, used).mul_(scale).mul_(scale.mT)
        # In sums over millions of agents, rounding can outweigh a loose prior, which is then tightened.
        for ridge in (10.0**power for power in range(_LOOSEST)):
            matrix.diagonal(0, 1, 2).add_(ridge)
            factor, failed = torch.linalg.cholesky_ex(matrix)
            if not failed.any():
                return used, scale, factor
        return used, scale, torch.linalg.cholesky(matrix)


def _whitened(products: Tensor, used: Tensor, scale: Tensor, factor: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, scale * products[:, used], upper=False)


def due(samples: Tensor, when_last_chosen: Tensor, growth: float = GROWTH) -> bool:
    """Tell whether the data have grown enough to choose the groups again, which costs far more than a refit."""
    return bool(samples > growth * when_last_chosen)
