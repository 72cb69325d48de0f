"""The optimiser of all networks here."""

from typing import Any

from torch.optim import Optimizer


def optimizer_for(groups: list[dict[str, Any]], rate: float) -> Optimizer:
    """Return SOAP. A policy must get small effects right beside large ones, which Adam is slow to do."""
    from pytorch_optimizer import SOAP  # it takes a second to import

    return SOAP(
        groups, rate, (0.8, 0.98), weight_decay=0, precondition_frequency=10, max_precondition_dim=512, eps=1e-10
    )
