"""A game of random coefficients."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, as_seed, real_number, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import check_sizes, constant, start


class Affine(nn.Module):
    """`weight` `[S, S]` times the flow, plus `bias` `[S, A]`."""

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.weight, self.bias = constant(weight), constant(bias)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.weight @ flow + self.bias


class SoftmaxOfAffine(Affine):
    """One affine map for each next state, on the first axis of `weight` and `bias`, gives its logit."""

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return super().forward(t, flow.unsqueeze(-3)).movedim(-3, -1).softmax(-1)


@eager
def random_linear(
    horizon: int = 4, n: int = 5, scale: float = 10.0, seed: int = 0, *, initial: TensorLike | None = None
) -> Game:
    """Play a game with no story, whose rewards and transition logits are random affine maps of the flow.

    It has `n` states and `n` actions, and coefficients uniform in ±`scale`. Not monotone. As in MFGLib.
    Constants: `weight` and `bias` of both modules.
    """
    n, scale = whole_number("n", n), real_number("scale", scale)
    check_sizes(horizon, n, n, dense=2 + whole_number("horizon", horizon))
    generator = torch.Generator().manual_seed(as_seed("seed", seed))

    def draw(n_axes: int) -> Tensor:
        return 2 * scale * torch.rand((n,) * n_axes, generator=generator, dtype=torch.float32) - scale

    return Game(Affine(draw(2), draw(2)), SoftmaxOfAffine(draw(3), draw(3)), start(initial, [n]), horizon, n)
