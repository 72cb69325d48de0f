"""What a user's own environment gets: acting, play as a table, names, and a check of what the learner assumes."""

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mfoml_torch as mf
from tests import random_games, reference
from tests.training import Recording, fit

UNIFORM = torch.full((2, 2, 2), 0.5)


class TwoPlaces:
    """Two steps. An agent earns half its action, less the crowd at its own pair."""

    n_agents, horizon, n_actions = 400, 2, 2

    def __init__(self, initial=(1, 0), moved=lambda actions, _: actions, first=None, **members):
        self.initial, self.moved, self.first = torch.tensor(initial).double(), moved, first
        vars(self).update(members)

    def reset(self, n_episodes, generator):
        self.generator, self.states = generator, torch.zeros(n_episodes, self.n_agents, dtype=torch.long)
        self.states = self.first(self.states, generator) if self.first else self.states
        return self.states

    def step(self, actions):
        pairs = 2 * self.states + actions
        crowds = torch.zeros(len(pairs), 4).scatter_add_(1, pairs, torch.ones(pairs.shape)) / self.n_agents
        self.states = self.moved(actions, self.generator)
        return 0.5 * actions - crowds.gather(1, pairs), self.states


def coins(chance, common=0.0):
    """Each agent goes to state 1 with a chance, which one more coin raises or lowers by `common` for all."""

    def toss(like, generator):
        shock = common * (2 * torch.randint(2, (len(like), 1), generator=generator) - 1)
        return (torch.rand(like.shape, generator=generator) < chance + shock).long()

    return toss


def test_act_draws_from_the_row_of_each_state():
    policy, states = (
        torch.tensor([[[0.5, 0.5, 0]] * 2, [[0.2, 0, 0.8], [0, 1, 0]]]),
        np.arange(20_000).reshape(-1, 2) % 2,
    )
    actions = mf.act(policy, 1, states, torch.Generator().manual_seed(0))
    assert (actions[:, 0].bincount() / 10_000).tolist() == pytest.approx([0.2, 0, 0.8], abs=0.025)
    assert (actions[:, 1] == 1).all()
    assert torch.equal(actions, mf.act(policy[1].numpy(), 99, states, torch.Generator().manual_seed(0)))
    assert (mf.act(policy, 1, 1).tolist(), mf.act(policy, 1, []).tolist()) == (1, [])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((UNIFORM, 2, 0), "t: 2 is past the policy's last step, 1"),
        ((UNIFORM, -1, 0), "t: must be at least 0"),
        ((UNIFORM, 0, [0, -1]), r"states: -1 at index 1 is outside 0\.\.1"),
        ((UNIFORM, 0, [0.5]), "states: expected whole numbers"),
        ((UNIFORM / 2, 0, 0), "policy: .* sum to 0.5"),
        ((UNIFORM[None], 0, 0), "population p"),
    ],
)
def test_act_names_what_is_wrong(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mf.act(*arguments)


@settings(max_examples=10)
@given(random_games.games(horizon=3), st.integers(1, 3))
def test_play_returns_what_the_environment_saw(game, episodes):
    env = Recording(mf.Population(game, 4, reward_noise=0.1))
    frame = mf.play(env, random_games.policy_for(game), episodes)
    assert list(frame) == ["episode", "step", "agent", "state", "action", "reward"]
    for row in frame.itertuples():
        seen = [column[row.episode, row.agent].item() for column in env.batches[0][row.step][:3]]
        assert seen == [row.state, row.action, row.reward]
    assert len(frame.drop_duplicates(["episode", "step", "agent"])) == episodes * 3 * 4


def test_a_log_of_any_environment_holds_its_play_in_its_names(tmp_path):
    env = TwoPlaces(state_names=["home", "=away"], action_names=["stay", "go"])
    frame = mf.play(env, UNIFORM, 3, seed=5)
    mf.write_log(env, tmp_path / "log.csv", UNIFORM, episodes=3, seed=5)
    written = pd.read_csv(tmp_path / "log.csv")
    assert written.state.tolist() == frame.state.replace("=away", "'=away").tolist()
    assert written.reward.tolist() == pytest.approx(frame.reward.tolist())
    assert frame[frame.step == 1].state.eq("=away").tolist() == frame[frame.step == 0].action.eq("go").tolist()
    assert not frame.equals(mf.play(env, UNIFORM, 3, seed=6))


def test_play_refuses_a_wrong_policy_a_game_and_too_many_rows():
    with pytest.raises(ValueError, match="action_mask forbids"):
        mf.play(TwoPlaces(action_mask=[True, False]), UNIFORM)
    with pytest.raises(TypeError, match=r"pass Population\(game"):
        mf.play(mf.games.sis(2), UNIFORM)
    with pytest.raises(ValueError, match="write_log"):
        mf.play(TwoPlaces(), UNIFORM, 10**9)


def test_shapes_and_names_reach_the_learnt_game():
    model = mf.MFOML(TwoPlaces(state_shape=(1, 2), action_names=["stay", "go"])).model
    assert (model.state_labels.shape, model.action_labels.names) == ((1, 2), ("stay", "go"))
    with pytest.warns(UserWarning, match=r"env.state_shape: \[2, 2\] holds 4 states, not 2"):
        assert mf.MFOML(TwoPlaces(state_shape=(2, 2))).model.state_labels.shape == (2,)


@pytest.mark.parametrize("make", [mf.MFOML, mf.MFOML.model_based])
def test_testing_gives_the_gain_from_deviating(make):
    """The second action earns 0.5 more in both steps, and the uniform policy takes it half the time."""
    (metrics,) = lightning.Trainer(logger=False, enable_progress_bar=False).test(make(TwoPlaces()), verbose=False)
    lower, gain, upper = (metrics[f"test/deviation_gain{end}"] for end in ("_lower", "", "_upper"))
    assert 0.45 < lower < gain < upper < 0.55


CALLERS = {
    "MFOML": lambda env: fit(mf.MFOML(env), 4),
    "play": lambda env: mf.play(env, UNIFORM, 1500),
    "deviation_gain": lambda env: mf.deviation_gain(env, UNIFORM),
}


class Announcing(TwoPlaces):
    """Sets some members only once it is reset."""

    def reset(self, n_episodes, generator):
        vars(self).update(self.later(n_episodes))
        return super().reset(n_episodes, generator)


@pytest.mark.parametrize("caller", CALLERS)
@pytest.mark.parametrize(
    ("env", "message"),
    [
        (TwoPlaces([0, 1]), "env.initial: gives state 0 a share of 0, but env.reset has put 1 "),
        (TwoPlaces([0.5, 0.5], first=coins(0.6)), "env.initial: gives state"),
        (TwoPlaces(moved=coins(0.5, common=0.5)), "at t=1.* a shock"),
        (TwoPlaces(moved=coins(0.5, common=0.2)), "at t=1.* a shock"),
        (TwoPlaces([0.5, 0.5], first=coins(0.5, common=0.2)), "at t=0.* a shock|env.initial"),
        (TwoPlaces(moved=coins(0.5, common=0.5), max_episodes=1), "at t=1.* a shock"),
        (TwoPlaces(populations=[0, 1] * 200), "env.populations: has several"),
        (TwoPlaces(populations=np.array(["car", "van"] * 200)), "env.populations: has several"),
        (Announcing(later=lambda count: {"shock": torch.arange(count) % 2}), "env.shock: .* no n_shocks"),
    ],
)
def test_play_that_contradicts_the_environment_is_refused(caller, env, message):
    with pytest.raises(ValueError, match=message):
        CALLERS[caller](env)


def test_few_agents_may_be_rounded_but_not_drawn_from_another_distribution():
    rounded = TwoPlaces([0.7, 0.3], first=lambda states, _: states + (torch.arange(5) == 0), n_agents=5)
    mf.play(rounded, UNIFORM, 2000)
    with pytest.raises(ValueError, match=r"env\.initial: gives state"):
        mf.play(TwoPlaces([0.65, 0.35], first=coins(0.2), n_agents=5), UNIFORM, 2000)


@pytest.mark.parametrize("member", [{"discount": 0.5}, {"action_mask": [True, False]}, {"horizon": 3}])
def test_a_member_that_reset_sets_is_not_ignored(member):
    with pytest.raises(ValueError, match=f"env.{next(iter(member))}: has changed"):
        mf.play(Announcing(later=lambda _: member), UNIFORM)


def test_shocks_need_no_count_beside_them():
    shocks = mf.Shocks([0.5, 0.5], [[1.0, 0.0], [0.0, 1.0]])
    env = Announcing(shocks=shocks, later=lambda count: {"shock": torch.arange(count) % 2})
    assert mf.play(env, torch.full((4, 2, 2), 0.5), 2).groupby("episode").shock.max().tolist() == [0, 1]


def test_episodes_that_differ_by_their_policies_are_no_shock():
    frame = mf.play(TwoPlaces(), torch.eye(2)[:, None, None].expand(2, 2, 2, 2), 40)
    assert frame[frame.step == 1].state.mean() == 0.5


def test_moves_that_read_the_flow_steeply_are_no_shock():
    env = Recording(mf.Population(mf.games.bottleneck(3), 200))
    frame = mf.play(env, torch.full((3, 42, 2), 0.5), 32)
    assert frame[frame.step == 1].groupby("episode").state.min().nunique() > 1


def test_a_shock_that_nobody_sees_can_be_declared_as_a_single_one():
    """All land in one state, and half of them then share a pair. The second action still earns 0.5 more."""
    env = Announcing(moved=coins(0.5, common=0.5), n_shocks=1, later=lambda n: {"shock": torch.zeros(n).long()})
    fit(mf.MFOML(env), 1)
    assert mf.deviation_gain(env, UNIFORM).estimate == pytest.approx(0.5, abs=0.05)


def test_a_monitor_that_came_late_gives_no_partial_regret():
    game = mf.games.congestion(horizon=2, n=3)
    fit(learner := mf.MFOML(mf.Population(game, 3)), 2)
    with pytest.warns(UserWarning, match="its sums are NaN"):
        fit(learner, 1, late := mf.RegretMonitor(game, nash=True))
    assert np.isnan([late.regret, late.nash_regret]).all()
    assert late.exploitabilities[2] == pytest.approx(reference.exploitability(game, learner.policy))


def test_a_monitor_refuses_a_game_with_another_discount():
    env = Recording(mf.Population(game := mf.games.congestion(horizon=2, n=3), 3))
    env.discount = 0.5
    with pytest.raises(ValueError, match=r"discount of 1, but the learner works with 0.5"):
        fit(mf.MFOML(env), 1, mf.RegretMonitor(game))


def test_only_the_last_policy_of_a_run_is_asked_whether_the_game_can_hold_it():
    def refuse(result):
        raise ValueError("past the limit")

    game = mf.games.congestion(horizon=2, n=3)
    game.reward.check_result = refuse
    learner = mf.MFOML.model_based(mf.Population(game, 10), reward=game.reward)
    with pytest.raises(ValueError, match="past the limit"):
        fit(learner, 2, monitor := mf.RegretMonitor(game))
    assert len(monitor.regrets) == 2
    for source in (game, learner.env):
        with pytest.raises(ValueError, match="past the limit"):
            mf.deviation_gain(source, learner.policy)


@settings(max_examples=10)
@given(random_games.games(horizon=4), st.sampled_from([1, 3, 200]), st.sampled_from([1, 2, 20]))
def test_independent_agents_are_not_refused(game, n_agents, episodes):
    env = Recording(mf.Population(game, n_agents))
    env.action_mask = game.action_mask
    assert fit(mf.MFOML(env, mf.MirrorDescent(0.1), episodes=episodes), 2).global_step == 2


def test_a_start_that_is_rounded_to_whole_agents_is_not_refused():
    env = TwoPlaces([0.5, 0.5], first=lambda like, _: like + torch.arange(3) % 2, n_agents=3)
    assert fit(mf.MFOML(env, episodes=2000), 1).global_step == 1
