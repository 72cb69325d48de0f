"""The optimiser of all networks here."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer


def optimizer_for(groups: list[dict[str, Any]], rate: float) -> Optimizer:
    """Return SOAP. A policy must get small effects right beside large ones, which Adam is slow to do."""
    from pytorch_optimizer import SOAP  # it takes a second to import

    return SOAP(
        groups, rate, (0.8, 0.98), weight_decay=0, precondition_frequency=10, max_precondition_dim=512, eps=1e-10
    )


def normalise(gradients: list[Tensor]) -> None:
    """Scale gradients to a joint length of 1, with 0 for what is not finite.

    One agent on an unstable path can make a gradient a million times too long. The optimiser would follow that one,
    and then take tiny steps for as long as it remembers the length.
    """
    for gradient in gradients:
        gradient.nan_to_num_(0, 0, 0)
    length = torch.nn.utils.get_total_norm(gradients).clamp(min=1e-30)
    for gradient in gradients:
        gradient /= length
