"""Games for learners.py that are stationary, or have several populations."""

import torch
from torch import Tensor, nn

import mfoml_torch as mf
from mfoml_torch.games.parts import FixedKernel


class Rivalry(nn.Module):
    """Each pair has its appeal, which falls with one's own crowd, and rises or falls with the others' in that state."""

    def __init__(self, appeal: Tensor, feelings: Tensor) -> None:
        super().__init__()
        self.appeal, self.feelings = nn.Parameter(appeal, False), nn.Parameter(feelings, False)  # [P, S, A], [P, P]

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        crowds = flow.shape[-2] * flow.sum(-1)
        met = self.feelings @ crowds if self.appeal.ndim == 3 else self.feelings[0] * crowds
        return self.appeal + met.unsqueeze(-1)


class Drift(nn.Module):
    """Probabilities whose logits are linear in the masses of one's own population."""

    def __init__(self, logits: Tensor, weights: Tensor) -> None:
        super().__init__()
        self.logits, self.weights = nn.Parameter(logits, False), nn.Parameter(weights, False)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return (self.logits + torch.einsum("...m,msan->...san", flow.sum(-1), self.weights)).softmax(-1)


def random_game(seed: int, stationary: bool, count: int, n_states: int = 5, coupled: bool = False) -> mf.Game:
    """Return a game with 3 actions and `count` populations. A finite one has 10 steps."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    own, mixed = (*[count] * (count > 1), n_states), normal(count, count) / count**0.5
    reward = Rivalry(normal(*own, 3), (mixed - mixed.T) / 4 - torch.eye(count))
    logits = 2 * normal(n_states, 3, n_states)
    transition = Drift(logits, normal(n_states, *logits.shape)) if coupled else FixedKernel(logits.softmax(-1))
    shares = None if count == 1 else (normal(count) / 3).softmax(-1)
    horizon, discount = (None, 0.9) if stationary else (10, 1.0)
    return mf.Game(reward, transition, normal(*own).softmax(-1), horizon, 3, discount=discount, shares=shares)


GAMES = {
    "stationary": lambda seed: random_game(seed, True, 1),
    "stationary, coupled moves": lambda seed: random_game(seed, True, 1, coupled=True),
    "3 populations": lambda seed: random_game(seed, False, 3),
    "3 populations, stationary": lambda seed: random_game(seed, True, 3),
    "3 populations of 25 states": lambda seed: random_game(seed, False, 3, 25),
    "100 populations of 2 states": lambda seed: random_game(seed, False, 100, 2),
    "aiyagari(n=8)": lambda _: mf.games.aiyagari(n=8),
    "predator_prey(horizon=5, n=3)": lambda _: mf.games.predator_prey(horizon=5, n=3),
}
