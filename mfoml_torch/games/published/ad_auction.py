"""Repeated auctions on a budget."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import check_sizes, constant, start

# The probability of winning a tie is a sum with a term for each bidder.
MAX_BIDDERS = 1000


def _wins_at_price(flow: Tensor, bidders: int) -> Tensor:
    """Return `[..., bid, price]`, the probability of winning at each price against rivals drawn from the flow."""
    bids, rivals = flow.sum(-2), bidders - 1
    at_most = bids.cumsum(-1)
    below = at_most - bids
    all_below = below**rivals
    best_rival = at_most**rivals - all_below
    # With ties drawn by lot, a bid wins with probability (at_most^n - below^n) / (n bids) among n bidders. Written out
    # as a sum, this also holds for a bid that nobody makes.
    wins = sum(at_most**k * below ** (rivals - k) for k in range(1, bidders)) + all_below
    outright = best_rival.unsqueeze(-2).expand(*bids.shape, -1).tril(-1)
    return outright + torch.diag_embed(wins / bidders - all_below)


class Winnings(nn.Module):
    """The winner gains the slot's value less its price. What exceeds the budget costs again, with a penalty."""

    prices: Tensor
    overshoot: Tensor

    def __init__(self, n: int, bidders: int) -> None:
        super().__init__()
        prices = torch.arange(n).double()
        self.register_buffer("prices", prices)
        self.register_buffer("overshoot", (prices - prices.unsqueeze(-1)).clamp(min=0))  # [budget, price]
        self.bidders, self.value, self.penalty = bidders, constant(12.0), constant(0.2)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        profit = self.value - self.prices - (1 + self.penalty) * self.overshoot
        return profit @ _wins_at_price(flow, self.bidders).mT


class Budget(nn.Module):
    """The winner pays what it can. Then each budget grows by 2, half of the time."""

    after_paying: Tensor
    free: Tensor

    def __init__(self, n: int, bidders: int) -> None:
        super().__init__()
        levels, eye = torch.arange(n), torch.eye(n, dtype=torch.float64)
        left = (levels.unsqueeze(-1) - levels).clamp(min=0)
        self.register_buffer("after_paying", (eye[left] + eye[(left + 2).clamp(max=n - 1)]) / 2)  # [S, price, S]
        self.register_buffer("free", (levels == 0).double())  # [price]
        self.bidders = bidders

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        wins = _wins_at_price(flow, self.bidders)
        pays = wins + (1 - wins.sum(-1, keepdim=True)) * self.free  # a loser pays 0
        return torch.einsum("...ap,spn->...san", pays, self.after_paying)


@eager
def ad_auction(horizon: int = 50, n: int = 20, bidders: int = 5, *, initial: TensorLike | None = None) -> Game:
    """Bid for advertising slots, again and again, on a budget that refills slowly.

    A state is the budget and an action is the bid, both in 0..`n`-1. Each auction has `bidders` agents drawn from
    the population. The highest bid wins and pays the second highest, and ties are drawn by lot. Not monotone.

    After Guo, Hu, Xu and Zhang (2019). The horizon, the sizes, the fixed value of a slot and the refill are chosen
    here. Constants: `reward.value`, `reward.penalty`.
    """
    n, bidders = whole_number("n", n), whole_number("bidders", bidders, 2)
    if bidders > MAX_BIDDERS:
        raise ValueError(f"bidders: must be at most {MAX_BIDDERS}, got {bidders}.")
    check_sizes(horizon, n, n, dense=3 + whole_number("horizon", horizon))
    return Game(
        Winnings(n, bidders),
        Budget(n, bidders),
        start(initial, [n]),
        horizon,
        n_actions=n,
        state_names=[f"budget {amount}" for amount in range(n)],
        action_names=[f"bid {amount}" for amount in range(n)],
    )
