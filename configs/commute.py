"""The modules that own_game.yaml names: everyone picks one road to work."""

import torch
from torch import Tensor, nn


class TravelTime(nn.Module):
    """A road takes its free time, plus a delay in proportion to the share of agents on it."""

    def __init__(self, free_time: list[float], delay: list[float]) -> None:
        super().__init__()
        self.register_buffer("free_time", torch.tensor(free_time))  # [A]
        self.register_buffer("delay", torch.tensor(delay))  # [A]

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return -self.free_time - self.delay * flow  # [..., S, A]


class StayPut(nn.Module):
    """There is one state."""

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return torch.ones_like(flow).unsqueeze(-1)  # [..., S, A, S]
