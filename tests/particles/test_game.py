import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mfoml_torch as mf
from mfoml_torch.continuous.networks import within
from tests.particles import market


def test_an_episode_pays_what_the_formulas_say():
    env = mf.Population(market.game(discount=0.5), 2, initial_states=[[0.0], [1.0]])
    env.reset(1, torch.Generator().manual_seed(0))
    first, moved = env.step([[[1.0], [0.0]]])
    last, _ = env.step([[[0.0], [2.0]]])
    assert first.tolist() == [[-1.0, 0.0]]
    torch.testing.assert_close(last, torch.tensor([[0.0, -4.0]]) - (moved[..., 0] - 1) ** 2 / 4)


def test_play_gives_a_column_for_each_coordinate_and_clips_the_actions():
    frame = mf.play(mf.Population(market.game(), 3), lambda t, state, noise: 9 + 0 * noise, 2, seed=1)
    assert list(frame) == ["episode", "step", "agent", "state_0", "action_0", "reward"]
    assert (len(frame), set(frame.action_0), set(frame.reward[frame.step == 0])) == (12, {2}, {-6})
    line = mf.plots.agents(frame).axes[0].lines[-1]
    np.testing.assert_allclose(line.get_ydata(), frame.groupby("step").state_0.median())


@given(st.floats(-3, 3), st.sampled_from([-1.0, 1.0]))
def test_a_clipped_action_keeps_only_a_gradient_that_leads_back(value, slope):
    action = torch.tensor([value], requires_grad=True)
    clipped = within(action, torch.tensor([-1.0]), torch.tensor([1.0]))
    (slope * clipped).sum().backward()
    assert clipped.item() == min(max(action.item(), -1), 1)
    assert action.grad.item() == (0 if abs(action.item()) > 1 and slope * value < 0 else slope)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"action_low": [3.0]}, "action_low: must be below action_high, but they are 3 and 2"),
        ({"action_low": [-np.inf]}, "action_low: .* is -inf"),
        ({"action_low": -1.0}, r"a bound for each coordinate"),
        ({"initial": torch.zeros(5)}, r"initial: .*\[M, D\]"),
        ({"initial": lambda shape, generator: torch.zeros(shape)}, r"initial: expected shape"),
        ({"reward": lambda t, x, a, crowd: -a}, r"reward at t=0: expected shape \[..., N\]"),
        ({"reward": lambda t, x, a, crowd: (x[..., 0] - 9).log()}, r"reward at t=0: .* is nan"),
        ({"reward": lambda t, x, a, crowd: (a - a.mean(-2, keepdim=True))[..., 0]}, "from crowd alone"),
        ({"reward": lambda t, x, a, crowd: (x - crowd.states.mean())[..., 0]}, "along its axis -2"),
        ({"transition": lambda t, x, a, crowd, noise: x + crowd.states}, "transition: fails at t=0"),
    ],
)
def test_a_faulty_game_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        market.game(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reward": lambda t, x, a, crowd: market.reward(t, x, a.detach(), crowd)}, "reward: .* at t=0"),
        ({"reward": lambda t, x, a, crowd: torch.from_numpy(-(a.numpy()[..., 0] ** 2))}, "reward: "),
        ({"transition": lambda t, x, a, crowd, noise: x + (8 * a).round()}, "transition: .* at t=0"),
        ({"terminal_reward": lambda x, crowd: -x[..., 0].detach().square()}, "all that the state does"),
        ({"reward": lambda t, x, a, crowd: -(a[..., 0] > 1.5).float()}, "reward: .* at t=0"),  # far from idling
        ({"transition": lambda t, x, a, crowd, noise: x + a + 3 * (a > 1.2)}, "transition: .* at t=0"),
        ({"terminal_reward": lambda x, crowd: 10.0 * (x[..., 0] > 1.8)}, "all that the state does"),
    ],
)
def test_a_game_that_hides_from_autograd_is_pointed_to_play(changes, message):
    with pytest.raises(mf.NoGradient, match=f"{message}.*mf.Population"):
        mf.ContinuousLearner(game := market.game(**changes))
    mf.ContinuousLearner(mf.Population(game, 5))


@pytest.mark.parametrize(
    "changes",
    [
        {"transition": lambda t, x, a, crowd, noise: x + a + 0.1 * torch.randn_like(x)},
        {"terminal_reward": lambda x, crowd: (x[..., 0] + 1).clamp(min=1e-6).log()},
        {
            "transition": lambda t, x, a, crowd, noise: (x + a) % 1,
            "terminal_reward": lambda x, crowd: (2 * torch.pi * x[..., 0]).sin(),
        },
    ],
    ids=["noise of its own", "a cliff", "a circle"],
)
def test_what_only_looks_like_a_jump_is_learnt_by_gradients(changes):
    assert mf.ContinuousLearner(game := market.game(**changes)).model is game


def test_kinks_and_states_that_are_labels_are_not_taken_for_that():
    costs = torch.tensor([1.0, 2.0])
    game = market.game(
        reward=lambda t, x, a, crowd: -costs[x[..., 1].long()] * a[..., 0].abs() - x[..., 0].relu(),
        transition=lambda t, x, a, crowd, noise: x + torch.cat([a.clamp(min=0), 0 * a], -1),
        initial=[[0.0, 0.0], [0.0, 1.0]],
    )
    assert mf.ContinuousLearner(game).model is game


@pytest.mark.parametrize(
    "call",
    [
        mf.solve,
        mf.EquilibriumLayer,
        mf.RegretMonitor,
        mf.MasterLearner,
        mf.social_optimum,
        lambda game: mf.fit_game(game, [[1]]),
        lambda game: mf.tune(game, mf.FBS, {"step_size": (0.1, 1)}),
        lambda game: mf.plots.policy(game, market.idle),
        lambda game: mf.to_frame(game, market.idle),
        lambda game: mf.write_log(mf.Population(game, 3), "never.csv", market.idle),
        lambda game: mf.exploitability(game, market.idle),
        lambda game: mf.MFOML(mf.Population(game, 3)),
        lambda game: mf.MFOML.model_based(mf.Population(game, 3)),
        lambda game: mf.MFOML.model_free(mf.Population(game, 3)),
        lambda game: mf.nash_conv(mf.Population(game, 3), market.idle),
    ],
)
def test_what_needs_listed_states_points_to_the_learner(call):
    with pytest.raises(TypeError, match="ContinuousLearner"):
        call(market.game())
