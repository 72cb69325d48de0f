"""A model's mean errors in recent play, and how much of them is more than noise.

A cell is a node, a state and an action. A reward has one output there, and a transition one for each next state.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# A model is fitted least where visits are fewest. So moves tell each other's errors only within these bands of visits.
# Rewards have one band, since the noise of a seldom seen reward is itself a guess.
_BANDS = (10.0, 100.0)
_ROUNDS = 6
# Past this, a sum of squares is no longer in doubt, and it must stay finite where there is no noise.
_CERTAIN = 1e8


class Errors(NamedTuple):
    """The `means` `[..., K]` of the errors in each cell's `visits` `[...]`, which fell in so many `episodes` `[...]`.

    `variances` `[..., K]` are those of one visit.
    """

    means: Tensor
    visits: Tensor
    episodes: Tensor
    variances: Tensor

    def shrunk(self) -> Tensor:
        """Return the means, each times the share of it that is real."""
        return self.real_share().unsqueeze(-1) * self.means

    def after(self, means: Tensor, visits: Tensor) -> "Errors":
        """Return these pooled with earlier `means` of so many `visits`, which count less where they really differ.

        It is a step of Kalman's filter, whose drift is read off the differences.
        """
        own = (self.visits / (self.visits + visits)).nan_to_num()
        drift = self._replace(means=self.means - means, visits=own * visits).real_share()
        gain = own + drift * (1 - own)
        pooled = torch.lerp(means, self.means, gain.unsqueeze(-1))
        return self._replace(means=pooled, visits=torch.where(gain > 0, self.visits / gain, visits))

    def real_share(self) -> Tensor:
        """Return `[...]`, the share of each cell's mean that is not noise, by empirical Bayes.

        Real errors are taken to have ρ times a visit's variance, so that the share is ρn / (1 + ρn) after n visits.
        Cells together tell ρ, which is 0 unless they exceed their noise. A cell that stands out has its own share.
        """
        share, seen = torch.zeros_like(self.visits), self.visits > 0
        means, n, episodes, variances = (x[seen] for x in self)
        if means.shape[-1] == 1:
            freedom = torch.ones_like(n)
        else:  # an outcome that is seldom expected adds less than 1, and one that came has some probability
            variances = torch.maximum(variances, means.abs() / 2)
            freedom = ((4 * n.unsqueeze(-1) * variances).clamp(max=1).sum(-1) - 1).clamp(min=0) * (
                1 + 1 / n.clamp(min=1)
            )
        squares = (n * (means.square() / variances).nan_to_num(0, _CERTAIN).sum(-1)).clamp(max=_CERTAIN)
        # In a few episodes, a rare large reward looks like an error.
        squares = squares / (1 + squares / episodes.square())
        surprise = math.log(max(int((freedom > 0.5).sum()), 3))
        # Noise passes this in about one of all cells at most (Laurent and Massart, 2000).
        bound = freedom + 2 * (freedom * surprise).sqrt() + 2 * surprise
        band = torch.bucketize(n, n.new_tensor(_BANDS)) * (means.shape[-1] > 1)
        ratios = torch.zeros_like(n)
        for _ in range(_ROUNDS):  # Fisher scoring, less a margin of some standard errors
            expected = 1 + ratios * n
            terms = torch.stack([torch.minimum(squares, bound * expected) - freedom, n * freedom]) * n / expected**2
            excess, information = n.new_zeros(2, len(_BANDS) + 1).index_add_(1, band, terms)
            ratios = (
                ((excess - (2 * surprise * information).sqrt()) / information).nan_to_num(0, 0, 0).clamp(min=0)[band]
            )
            if not ratios.any():
                break
        share[seen] = torch.maximum(ratios * n / (1 + ratios * n), 1 - bound / squares)
        return share
