import pytest
import torch
from torch import nn

import mfoml_torch as mf
from tests.training import fit

SIS = mf.games.sis(3)


class Untouchable(nn.Module):
    def forward(self, t, flow):
        raise AssertionError("a module was called")


def undeclared_nash_conv():
    game = mf.games.crowd_motion(4, 100, 100)
    game.reward.depends_on = "flow"
    mf.nash_conv(mf.Population(game, 50), torch.full(game.shape, 0.2))


def grid_projection():
    game = mf.games.crowd_motion(10, 40, 40)
    solver = mf.FBS(0.1, projection="qpth")
    solver.step(game, solver.init(game))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: mf.Game(Untouchable(), Untouchable(), torch.ones(2**16) / 2**16, 2, 4), "128.0 GiB.*successors"),
        (lambda: mf.games.sis(10**9), "horizon.*limit of 100,000"),
        (lambda: mf.games.congestion(n=10**5), "GiB.*fewer states"),
        (lambda: mf.games.random_linear(n=5000), "GiB|unknowns"),
        (lambda: mf.games.crowd_motion(4, 10**5, 10**5), "200,000,000,000 unknowns"),
        (lambda: mf.Population(SIS, 10**10), "n_agents.*GiB.*fewer agents"),
        (lambda: mf.Population(SIS, 10**6).reset(10**4, torch.Generator()), "n_episodes.*max_episodes"),
        (lambda: fit(mf.MFOML(mf.Population(SIS, 5), episodes=10**10), 1), "episodes.*GiB.*fewer"),
        (lambda: mf.MFOML(mf.Population(mf.games.crowd_motion(4, 100, 100), 5)), "TabularTransition.*GiB"),
        (undeclared_nash_conv, "50,000 pairs.*depends_on"),
        (grid_projection, "GiB.*OSQPProjection"),
    ],
)
def test_what_would_not_fit_is_refused_with_its_size_and_a_way_out(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
