"""A random game whose rewards and transitions both follow the state masses."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, as_seed, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import check_sizes, constant, start

# Added to every next state's weight, so that no row is ever all zeros.
LEAST_WEIGHT = 1e-3


class CoupledPayoff(nn.Module):
    """`base` `[S, A]`, plus `interaction` `[S, S]` times the state masses."""

    def __init__(self, base: Tensor, interaction: Tensor) -> None:
        super().__init__()
        self.base, self.interaction = constant(base), constant(interaction)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.base + nn.functional.linear(flow.sum(-1), self.interaction).unsqueeze(-1)


class CoupledKernel(nn.Module):
    """A next state's weight is `base` `[S, A, S]` plus `coupling` `[S, A, S, S]` times the state masses, cut at 0."""

    def __init__(self, base: Tensor, coupling: Tensor) -> None:
        super().__init__()
        self.base, self.coupling = constant(base), constant(coupling)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        push = nn.functional.linear(flow.sum(-1), self.coupling.flatten(0, 2)).unflatten(-1, self.base.shape)
        weights = (self.base + push).clamp(min=0) + LEAST_WEIGHT
        return weights / weights.sum(-1, keepdim=True)


@eager
def garnet(
    horizon: int = 100,
    n_states: int = 5,
    n_actions: int = 5,
    branching: int = 3,
    seed: int = 0,
    *,
    initial: TensorLike | None = None,
) -> Game:
    """Play a random game in which the states chase one another in cycles.

    A random linear map of the state masses is added to a random reward. It is antisymmetric: what a crowd in one
    state gives to another, a crowd there takes from the first. Another such map is added to a random kernel that
    has up to `branching` next states for each pair. Not monotone.

    After MF-Garnet of Bench-MFG (Magnino et al., 2026), with its additive couplings and its cyclic interaction. That
    game is stationary. The horizon, the discount of 0.9, the scales, the least weight and the draws are chosen here.
    Constants: `reward.base`, `reward.interaction`, `transition.base`, `transition.coupling`.
    """
    n_states, n_actions = whole_number("n_states", n_states), whole_number("n_actions", n_actions)
    branching = min(whole_number("branching", branching), n_states)
    check_sizes(horizon, n_states, n_actions, dense=2 * n_states + whole_number("horizon", horizon))
    generator = torch.Generator().manual_seed(as_seed("seed", seed))

    def uniform() -> Tensor:
        return torch.rand(n_states, n_actions, n_states, generator=generator, dtype=torch.float64)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    reached = uniform().argsort(-1) < branching
    weights = reached * uniform()
    transition = CoupledKernel(weights / weights.sum(-1, keepdim=True), normal(*weights.shape, n_states))
    matrix = normal(n_states, n_states)
    reward = CoupledPayoff(0.5 * normal(n_states, n_actions), 2 * (matrix - matrix.T))
    return Game(reward, transition, start(initial, [n_states]), horizon, n_actions, discount=0.9)
