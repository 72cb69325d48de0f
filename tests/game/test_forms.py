import pytest
import torch

import mfoml_torch as mf
from mfoml_torch.game.forms import Form, form_of
from tests.formulas import F64

WEIGHTS = torch.nn.Parameter(torch.ones(2, 2, dtype=F64))


def written(x, change):
    table = torch.ones_like(x)
    table[0] = x[1]
    change(table[0], x[0])
    return table


@pytest.mark.parametrize(
    ("reward", "form"),
    [
        (lambda x: WEIGHTS.exp().exp().to(x) * (WEIGHTS > 0) + x.new_ones(x.shape), Form.CONSTANT),
        (lambda x: x.sum(-1, keepdim=True) + x.flip(0), Form.SHARES),
        (lambda x: [[-x[0, 0], 1.0], [x[1] @ WEIGHTS[0] / 3, 0]], Form.AFFINE),
        (lambda x: written(x, lambda *_: None), Form.AFFINE),
        (lambda x: x.clamp(min=1e-9).log() + x * x - (x - 0.1).clamp(min=0) ** 1.5 + 1 / (1 + x), Form.ELEMENTARY),
        (lambda x: (-((x - 0.3) ** 2)).exp(), Form.CONTINUOUS),
        (lambda x: (x - 0.3).clamp(min=0), Form.CONTINUOUS),
        (lambda x: torch.where(x.sum(0) <= 0.3, x, 0), Form.THRESHOLDS),
        (lambda x: torch.where(10 * x <= 3, x, 0), Form.ANY),
        (lambda x: (10 * x).floor(), Form.ANY),
        (lambda x: x + x.detach(), Form.ANY),
        (lambda x: x + x[0, 0].item(), Form.ANY),
        (lambda x: x.numpy(), Form.ANY),
        (lambda x: written(x, torch.Tensor.mul_), Form.ANY),
    ],
)
def test_the_form_of_a_reward_is_read_from_its_operations(reward, form):
    game = mf.Game.from_functions(lambda t, flow: reward(flow), lambda t, flow: [[[1, 0]]], [0.5, 0.5], 2, 2)
    assert form_of(game, "reward", torch.full(game.shape, 0.25, dtype=F64)) == form
