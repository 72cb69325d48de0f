"""A search for two flows that show a game's rewards not to be monotone."""

import torch
from torch import Tensor

from mfoml_torch.engine.structure import Structure
from mfoml_torch.engine.tables import node_numbers


def breaks_monotonicity(structure: Structure) -> bool:
    """Tell whether some node has flows with ⟨R(L') − R(L), L' − L⟩ > 0, against the condition of Lasry and Lions.

    L' has slightly other masses than L, and its agents lean to the actions that gain by that. This finds crowding that
    hits some actions of a state harder than others. False is no proof that a game is monotone.
    """
    game, at = structure.game, structure.at

    def change(flow: Tensor) -> Tensor:
        difference = game.reward(node_numbers(flow), flow) - at.mdp.rewards
        return torch.where(structure.live, difference, 0).nan_to_num(0, 0, 0)

    nudged = game.rescaled(at.flow * (1 + 0.02 * (structure.factors(1)[..., :1] - 1)))
    gains = change(nudged)
    gains = gains - (at.policy * gains).sum(-1, keepdim=True)
    other = nudged * (1 + gains / (2 * gains.abs().amax(-1, keepdim=True))).nan_to_num(1)
    other = other * (nudged.sum(-1, keepdim=True) / other.sum(-1, keepdim=True)).nan_to_num(1)
    products = (change(other) * (other - at.flow)).sum((1, 2))
    return products.max().item() > max(1e-9, 100 * structure.noise) * structure.size
