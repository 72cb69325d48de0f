import math

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

import mfoml_torch as mf
from mfoml_torch.continuous import deviation
from mfoml_torch.continuous.paths import Draws, Paths
from tests.particles import market
from tests.training import differences, fit


class Affine(nn.Module):
    def __init__(self):
        super().__init__()
        self.slope, self.offset = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(2))

    def forward(self, t, state, noise):
        return 5 * (self.slope[t][..., None, None] * state + self.offset[t][..., None, None])


class Delivery(nn.Module):
    def __init__(self):
        super().__init__()
        self.share, self.noise = nn.Parameter(torch.tensor(0.8)), nn.Parameter(torch.tensor(0.3))

    def forward(self, t, state, action, crowd, noise):
        return state + (t == 0)[..., None, None] * (self.share * action + self.noise * noise)


class KnownCosts(nn.Module):
    def forward(self, t, state, action, crowd):
        return market.reward(t, state, action, crowd)


@pytest.mark.parametrize(("size", "high"), [(1e-4, 2), (1e4, 0.4)])
def test_a_known_game_is_solved_in_any_units_and_with_a_bound_that_binds(size, high):
    fit(learner := mf.ContinuousLearner(market.game(size, high)), 4)
    assert market.exploitability(learner.policy, size, high) < 0.01 * market.IDLE


def test_one_wild_gradient_does_not_stop_the_learning():
    class Wild(mf.ContinuousLearner):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx) * (-1e9 if self.global_step == 1 else 1)

    fit(learner := Wild(market.game()), 4)
    assert market.exploitability(learner.policy) < 0.01 * market.IDLE


def test_agents_who_start_alike_spread_out():
    # Each wants to be at a distance of 1 from the mean. Those who stay together lose 1, and normal noise loses 1 - 2/π.
    def reward(t, state, action, crowd):
        return -((action - crowd.actions.mean(-2, keepdim=True))[..., 0].abs() - 1).square()

    game = market.game(reward=reward, initial=[[0.0]], horizon=1, terminal_reward=None)
    fit(learner := mf.ContinuousLearner(game), 5)
    assert mf.play(mf.Population(game, 1000), learner.policy).reward.mean() > -0.3


def test_it_learns_from_play_and_logs_how_it_went():
    env = mf.Population(market.game(100), 200, reward_noise=2)
    metrics = fit(learner := mf.ContinuousLearner(env), 4).callback_metrics
    assert market.exploitability(learner.policy, 100) < 0.15 * market.IDLE
    assert metrics["reward_loss/fresh"] < 0.1
    assert 0 <= metrics["deviation_gain"] < 0.1 * 100 * market.IDLE
    assert learner.episodes_played == 16


def test_a_users_modules_are_fitted_and_open_again(tmp_path):
    env, moves = mf.Population(market.game(), 200), Delivery()
    learner = mf.ContinuousLearner(env, Affine(), reward=KnownCosts(), transition=moves)
    fit(learner, 4).save_checkpoint(path := tmp_path / "last.ckpt")
    assert (moves.share.item(), abs(moves.noise.item())) == pytest.approx((1, 0.1), abs=0.03)
    assert market.exploitability(mf.load_policy(path, policy=Affine())) < 0.05 * market.IDLE
    assert mf.load_model(path, reward=KnownCosts(), transition=Delivery()).transition.share == moves.share
    with pytest.raises(TypeError, match=r"Pass policy=Affine"):
        mf.load_policy(path)


def test_known_moves_may_be_a_function_but_must_not_hide_the_action(tmp_path):
    env = mf.Population(market.game(), 50)
    learner = mf.ContinuousLearner(env, transition=market.transition)
    fit(learner, 1, limit_train_batches=6).save_checkpoint(path := tmp_path / "last.ckpt")
    assert mf.load_model(path, transition=market.transition).transition.function is market.transition
    with pytest.raises(TypeError, match="transition: was a function"):
        mf.load_model(path)
    with pytest.raises(mf.NoGradient, match=r"transition: .* at t=0.* Leave out"):
        fit(mf.ContinuousLearner(env, transition=lambda t, x, a, *_: x + a.detach()), 1, limit_train_batches=24)


def test_dropout_is_no_change_of_policy_and_float64_serves_too():
    class Dropping(Affine):
        def forward(self, t, state, noise):
            return super().forward(t, state, noise) + nn.functional.dropout(torch.ones_like(state), 0.5, self.training)

    learner = mf.ContinuousLearner(game := market.game().double(), Dropping().double())
    draws = Draws.of(game, 8, torch.Generator())
    assert learner.region.distance(game, learner.policy, draws, Paths.of(game, learner.policy, draws)) == 0
    for own in (mf.ContinuousLearner(game), mf.ContinuousLearner(market.game(), Dropping().double())):
        assert fit(own, 1, limit_train_batches=2).callback_metrics["deviation_gain"] > 0


def test_a_trained_policy_is_refused_in_a_game_that_it_does_not_fit():
    policy = mf.ContinuousLearner(market.game()).policy
    assert mf.act(policy, 0, [[1]]).shape == (1, 1)
    with pytest.raises(ValueError, match="policy: was made for other bounds"):
        mf.ContinuousLearner(market.game(high=3), policy)
    for use in (mf.ContinuousLearner, mf.play, mf.deviation_gain):
        with pytest.raises(ValueError, match=r"\(2, 1, 1\), and this game has \(3, 1, 1\)"):
            use(mf.Population(market.game(horizon=3), 5), policy)


@pytest.mark.filterwarnings("ignore:Be aware that when using")
@pytest.mark.parametrize("source", [market.game, lambda: mf.Population(market.game(), 20)])
def test_a_run_resumes_exactly_from_within_an_epoch_or_its_end_and_opens_alone(source, tmp_path):
    saving = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1)
    ending = ModelCheckpoint(tmp_path, "end-{epoch}", save_top_k=-1)
    options = {"limit_train_batches": 6}
    fit(whole := mf.ContinuousLearner(source(), seed=3), 2, saving, ending, enable_checkpointing=True, **options)
    for name in ("step=3", "end-epoch=0", "step=9"):
        fit(resumed := mf.ContinuousLearner(source()), 2, ckpt_path=tmp_path / f"{name}.ckpt", **options)
        assert differences(whole.state_dict(), resumed.state_dict()) == []

    path = tmp_path / "end-epoch=1.ckpt"
    assert differences(mf.load_policy(path).state_dict(), whole.policy.state_dict()) == []
    again = mf.ContinuousLearner.load_from_checkpoint(path, source=source())
    assert (again.seed, differences(again.state_dict(), whole.state_dict())) == (3, [])
    if whole.episodes_played:
        assert differences(mf.load_model(path).state_dict(), whole.model.state_dict()) == []
    with pytest.raises(ValueError, match=r"checkpoint: is from a run with .*horizon 2 and not 3"):
        mf.ContinuousLearner.load_from_checkpoint(path, source=market.game(horizon=3))
    with pytest.raises(ValueError, match="checkpoint: is not that of a MFOML"):
        mf.MFOML.load_from_checkpoint(path, env=mf.Population(mf.games.left_right(), 2))


def test_a_nan_that_only_training_meets_is_named_with_its_step():
    def reward(t, state, action, crowd):
        return torch.where((t[..., None] == 1) & torch.is_grad_enabled() & broken, math.nan, -action[..., 0].square())

    broken = False
    learner, broken = mf.ContinuousLearner(market.game(reward=reward)), True
    with pytest.raises(ValueError, match="reward at t=1: a value is NaN"):
        fit(learner, 1, limit_train_batches=2)
    assert all(x.isfinite().all() for x in learner.policy.parameters())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rewards, states: (rewards * math.nan, states), r"the rewards at t=0: the value at episode 0, agent 0"),
        (lambda rewards, states: (rewards, states[..., 0]), r"the next states at t=0: expected shape \[E, N, D\]"),
    ],
)
def test_a_faulty_simulator_is_named_with_its_step(spoil, message):
    env = mf.Population(market.game(), 5)
    step, env.step = env.step, None

    class Spoilt:
        n_agents, horizon, action_low, action_high, reset = 5, 2, [-2], [2], env.reset

        def step(self, actions):
            return spoil(*step(actions))

    with pytest.raises(ValueError, match=message):
        fit(mf.ContinuousLearner(Spoilt()), 1)


@pytest.mark.parametrize("source", [market.game, lambda: mf.Population(market.game(), 500)])
def test_a_deviator_finds_most_of_what_idling_loses(source, monkeypatch):
    monkeypatch.setattr(deviation, "_ROUNDS", 3)
    with torch.inference_mode(source is market.game):
        gain = mf.deviation_gain(source(), market.idle)
    assert 0.8 * market.IDLE < gain.lower < 1.05 * market.IDLE
    assert gain.upper == math.inf
