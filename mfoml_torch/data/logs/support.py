"""How far an equilibrium lies from the flows in a log. Beyond those, the fitted game is an extrapolation."""

import math

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.data.logs.trajectories import Trajectories
from mfoml_torch.engine.structure import Structure, ignores_flow
from mfoml_torch.game.game import Game, lowered
from mfoml_torch.game.layout import Layout

# An effect of the crowd matters if it reaches this part of the rewards' standard deviation.
_MATTERS = 0.1


def depends_on_flow(game: Game) -> bool:
    """Tell whether a fitted game depends on the flow."""
    flat = lowered(game)[0]
    flow = flat.allowed.to(flat.inflow)
    return not ignores_flow(flat, flow, flow / flow[0].numel())


def distance(data: Trajectories, game: Game, flow: Tensor, noise: float) -> tuple[float, int]:
    """Return the share of the present agents by which a `flow` differs from the log beyond chance, and the worst step.

    Each share that the fitted game reads is compared with the nearest in the log. That it does not read the actions
    means little if their shares hardly changed. So those count too, where they lie too far above the range seen.

    Args:
        data: The log.
        game: The game fitted to it.
        flow: That game's equilibrium.
        noise: The fit's error, as a part of the rewards' standard deviation.
    """
    flow, by_mass = game.layout.flat_flow(flow), Structure(lowered(game)[0]).by_mass

    def read(flows: Tensor) -> Tensor:
        return flows.sum(-1) if by_mass else flows.flatten(-2)

    def choices(flows: Tensor) -> Tensor:
        """Return `[..., S + 1, A]`, the shares of the pairs and then of the actions."""
        return torch.cat([flows, flows.sum(-2, keepdim=True)], -2)

    shares, nearest = read(flow), torch.ones_like(read(flow))
    lowest, highest = torch.ones_like(choices(flow)), torch.zeros_like(choices(flow))
    for seen, _ in data.experiences(np.arange(len(data.sizes))):
        recorded = seen.count.any(-1).view(-1, len(flow), 1)
        flows = Layout(shares=game.shares).flat_flow(seen.flow).reshape(-1, *flow.shape)
        nearest = torch.minimum(nearest, (read(flows) - shares).abs().where(recorded, 1).amin(0))
        lowest = torch.minimum(lowest, choices(flows).where(recorded[..., None], 1).amin(0))
        highest = torch.maximum(highest, choices(flows).amax(0))

    def sampling_error(share: Tensor) -> Tensor:
        """Return the mean distance of a share of an episode's agents from its expected value."""
        n_agents = float(data.weights.sum() / np.count_nonzero(data.sizes))
        return (2 / math.pi * share * (1 - share) / n_agents).clamp(min=0).sqrt()

    gaps = (nearest - sampling_error(shares)).clamp(min=0).sum(-1) / 2
    if by_mass:
        # A slope is known to two standard errors, 2σ/(s√n), where s is about a quarter of the range. A game that
        # ignores the population may have a capacity that the log never reached, which no slope would show.
        reach = _MATTERS * math.sqrt(data.present.sum() / game.n_actions) / (8 * max(noise, 1e-6))
        reach = max(reach, 1) if depends_on_flow(game) else 1
        beyond = (choices(flow) - highest - torch.maximum(reach * (highest - lowest), sampling_error(highest))).clamp(
            min=0
        )
        gaps = torch.stack([gaps, beyond[:, :-1].sum((1, 2)), beyond[:, -1].sum(1)]).amax(0)
    return min(gaps.max().item() * float(data.weights.sum() / data.present.sum()), 1.0), int(gaps.argmax())
