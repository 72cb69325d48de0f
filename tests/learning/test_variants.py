"""Learning stationary games and several populations."""

from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.optim import Adam

import mfoml_torch as mf
from mfoml_torch.games.parts import FixedKernel
from mfoml_torch.learning.collection import Collector
from tests.test_populations import by_hand, make
from tests.training import Recording, differences, fit

BOTH = {"horizon": None, "n_states": 3}
KINDS = {"stationary": (None, 1), "populations": (3, 3), "both": (None, 3)}


class Meeting(nn.Module):
    """An appeal, less the crowds in one's state, each by its weight."""

    def __init__(self, appeal, weights, trainable=False):
        super().__init__()
        self.appeal, self.weights = nn.Parameter(appeal, trainable), nn.Parameter(weights, trainable)

    def forward(self, t, flow):
        assert flow.shape == (*t.shape, *self.appeal.shape)
        masses = flow.sum(-1)
        return self.appeal - (self.weights @ masses if self.appeal.ndim == 3 else self.weights[0] * masses)[..., None]


def meeting(horizon, count, n_states=3):
    generator, own = torch.Generator().manual_seed(0), (*[count] * (count > 1), n_states)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    skew = normal(count, count) / count
    reward = Meeting(normal(*own, 2), 3 * torch.eye(count).double() + skew - skew.T)
    transition = FixedKernel((2 * normal(n_states, 2, n_states)).softmax(-1))
    shares = None if count == 1 else (normal(count) / 3).softmax(-1)
    return mf.Game(reward, transition, normal(*own).softmax(-1), horizon, 2, discount=0.8, shares=shares)


def population(game, n_agents=90, noise=0.1):
    return mf.Population(game, n_agents, reward_noise=noise, horizon=game.horizon or 8)


def share_left(game, learner, iterations):
    first, monitor = mf.exploitability(game, learner.policy).item(), mf.RegretMonitor(game)
    trainer = fit(learner, iterations, monitor)
    assert learner.policy.shape == learner.flow.shape == learner.model.shape == game.shape
    assert monitor.exploitabilities[-1] == pytest.approx(mf.exploitability(game, learner.policy).item(), abs=1e-9)
    return monitor.exploitabilities[-1] / first, trainer.callback_metrics


def recording(env, **members):
    own = Recording(env)
    vars(own).update({"discount": env.discount, "stationary": env.stationary, "populations": env.populations} | members)
    return own


@pytest.mark.parametrize("kind", KINDS)
def test_the_best_learner_finds_the_equilibrium_and_play_agrees(kind):
    game = meeting(*KINDS[kind])
    left, metrics = share_left(game, mf.MFOML.model_based(recording(population(game))), 3)
    assert left < 0.02
    assert metrics["deviation_gain"] < 0.05
    assert metrics["pairs_visited"] == 1


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_learner_makes_headway(kind):
    game = meeting(*KINDS[kind])
    assert share_left(game, mf.MFOML(population(game), observe="all", episodes=4, solver_steps=3), 6)[0] < 0.5


@pytest.mark.parametrize(
    "choices",
    [
        lambda: {"reward": mf.MLPReward(16), "transition": mf.MLPTransition(16, state_features=[0, 1, 2])},
        lambda: {"reward": mf.MonotoneReward(16), "transition": mf.TabularTransition()},
        lambda: {"state_features": [0, 1, 2], "batch_size": 16},
        lambda: {"reward": mf.NearbyReward(hidden=16)},
        lambda: {"reward": Meeting(torch.zeros(3, 3, 2), 3 * torch.eye(3), True), "optimizer": partial(Adam, lr=0.1)},
    ],
    ids=["mlp", "monotone", "features", "nearby", "own"],
)
def test_networks_learn_a_stationary_game_of_several_populations(choices):
    game = meeting(None, 3)
    learner = mf.MFOML.model_based(population(game), **{"fit_steps": 30, "batch_size": 8} | choices())
    assert share_left(game, learner, 3)[0] < 0.25


@given(st.integers(0, 99), st.sampled_from([2, None]), st.sampled_from([(1.0,), (0.7, 0.3)]), st.sampled_from([5, 40]))
@settings(max_examples=12)
def test_the_tables_are_the_means_and_frequencies_of_each_population(seed, horizon, shares, n_agents):
    game = make(seed, shares, horizon, masked=True)
    env = recording(mf.Population(game, n_agents, reward_noise=1, horizon=horizon or 4), action_mask=game.action_mask)
    uniform = game.allowed / game.allowed.sum(-1, keepdim=True).double()
    played = Collector(env, "all").play(uniform, uniform, 2, torch.Generator().manual_seed(seed))[0]
    reward, transition = mf.TabularReward(), mf.TabularTransition()
    for estimator in reward, transition:
        estimator.prepare(game.initial, horizon, 2)
        estimator.update(played)
    paid, moves = torch.zeros(2, horizon or 1, *game.shape[-3:]).double(), torch.zeros(*game.shape[-3:], 2).double()
    for t, step in enumerate(env.batches[0]):
        who = env.populations.repeat(2).tolist()
        for p, state, action, value, arrival in zip(who, *(x.flatten().tolist() for x in step), strict=True):
            paid[:, t if horizon else 0, p, state, action] += torch.tensor([value, 1.0], dtype=torch.float64)
            moves[p, state, action, arrival] += t < env.horizon - 1
    t, flow = torch.tensor(0), played.flow[0, 0]
    torch.testing.assert_close(played.flow.sum((-2, -1)), torch.ones(2, env.horizon, len(shares)).double())
    torch.testing.assert_close(reward(t, flow), (paid[0, 0] / paid[1, 0]).nan_to_num())
    torch.testing.assert_close(transition(t, flow), (moves / moves.sum(-1, keepdim=True)).nan_to_num(0.5))


def test_a_users_update_gets_a_stationary_games_steps_as_episodes_of_their_own():
    game, seen = meeting(None, 3), {}
    for name in "reward", "transition":
        getattr(game, name).update = lambda experience, name=name: seen.update({name: experience.flow})
    fit(mf.MFOML(population(game), reward=game.reward, transition=game.transition, episodes=2), 1)
    steps = seen["reward"].view(2, 8, 3, 3, 2)
    assert seen["reward"].shape == (16, 1, 3, 3, 2)
    assert torch.equal(seen["transition"], torch.stack([steps[:, :-1], steps[:, 1:]], 2).flatten(0, 1))


@pytest.mark.parametrize("kind", [mf.LinearTransition, mf.MLPTransition])
def test_populations_share_a_sparse_transitions_successors(kind):
    game, successors = meeting(None, 3), (torch.arange(3).view(3, 1, 1) + torch.arange(2)) % 3
    chances = torch.tensor([[0.9, 0.1], [0.2, 0.8]]).double().expand(3, 2, 2)
    kernel = torch.zeros(3, 2, 3).double().scatter(2, successors.expand(3, 2, 2), chances)
    game = mf.Game(game.reward, FixedKernel(kernel), game.initial, None, 2, discount=0.8)
    learner = mf.MFOML(population(game), transition=kind(successors=successors), observe="all", fit_steps=30)
    fit(learner, 1)
    assert (learner.model.transition(torch.tensor(0), learner.flow) - chances).abs().max() < 0.08


def test_the_linear_reward_learns_how_populations_feel_each_other_beyond_small_games():
    game = meeting(1, 3, n_states=20)
    learner = mf.MFOML.model_based(population(game, 600, noise=0), reward=mf.LinearReward(), solver=mf.FBS(0.1))
    fit(learner, 1)
    t, flow = torch.tensor(0), torch.rand(3, 40, generator=torch.Generator().manual_seed(0)).double().softmax(-1)
    errors = learner.model.reward(t, flow.view(3, 20, 2)) - game.reward(t, flow.view(3, 20, 2))
    assert errors.abs().median() < 1e-3


def test_no_estimator_holds_a_number_for_every_two_states_of_many_populations():
    initial = torch.ones(100, 30).double() / 30
    rewards = [mf.LinearReward, mf.AdaptiveReward, mf.MLPReward, mf.MonotoneReward, mf.NearbyReward]
    for kind in [*rewards, mf.TabularTransition, mf.LinearTransition, mf.MLPTransition]:
        (estimator := kind()).prepare(initial, None, 2)
        assert max(x.numel() for x in estimator.state_dict().values()) < initial.numel() ** 2 / 3


def test_play_shows_a_gain_that_a_wrong_model_denies():
    game = meeting(None, 3)
    wrong = Meeting(game.reward.appeal.flip(0), game.reward.weights)
    learner = mf.MFOML.model_based(
        population(game), reward=wrong, transition=game.transition, episodes=40, correct=False
    )
    metrics = share_left(game, learner, 2)[1]
    assert metrics["model_exploitability"] < 0.05
    assert metrics["deviation_gain"] > 0.3 * mf.exploitability(game, learner.policy) > 0.2


def test_a_run_resumes_exactly_and_its_files_load(tmp_path):
    game, path = make(**BOTH, masked=True), tmp_path / "run.ckpt"

    def new(env=None):
        return mf.MFOML.model_based(env or population(game, 10), reward=mf.MLPReward(4), episodes=2, fit_steps=2)

    whole, part = new(), new()
    fit(whole, 2)
    fit(part, 1).save_checkpoint(path, weights_only=False)
    model, policy = mf.load_model(path), mf.load_policy(path)
    assert torch.equal(policy, part.policy)
    assert mf.exploitability(by_hand(model), policy.flatten(0, 1)).item() == pytest.approx(
        mf.exploitability(part.model, policy).item(), abs=1e-6
    )
    resumed = mf.MFOML.load_from_checkpoint(path, env=population(game, 10))
    fit(resumed, 2, ckpt_path=path)
    assert differences(whole.state_dict(), resumed.state_dict()) == []
    assert mf.MFOML.load_from_checkpoint(path, env=population(game, 4)).model.shares.tolist() == [0.75, 0.25]
    with pytest.raises(ValueError, match=r"\(P, S, A\) = \(2, 3, 2\), but this environment has \(T, S, A\)"):
        fit(new(population(meeting(2, 1))), 2, ckpt_path=path)


def test_the_monitor_follows_nash_conv_of_populations_and_refuses_what_does_not_fit():
    game = make(horizon=2)
    learner, monitor = mf.MFOML(mf.Population(game, 3), episodes=2), mf.RegretMonitor(game, nash=True)
    logged = fit(learner, 1, monitor).callback_metrics["nash_conv"]
    assert logged == pytest.approx(mf.nash_conv(learner.env, learner.policy, seed=1).upper)
    with pytest.raises(ValueError, match="nash: needs a finite horizon"):
        mf.RegretMonitor(meeting(None, 1), nash=True)
    with pytest.raises(ValueError, match=r"game has \(P, S, A\) = \(3, 3, 2\), but the environment has \(T, S, A\)"):
        fit(mf.MFOML(population(meeting(3, 1))), 1, mf.RegretMonitor(meeting(None, 3)))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"discount": 1.0}, "env.discount: a stationary environment needs one below 1"),
        ({"horizon": 1}, "env.horizon: an episode of one step shows no move"),
        ({"populations": None}, "needs the member populations"),
        ({"populations": [0, 1, 2]}, r"env.populations: expected shape \[N\] = \[4\]"),
        ({"populations": [0, 0, 2, 2]}, "no agent belongs to population 1"),
        ({"populations": [0, 1, 2, 3]}, "env.populations"),
    ],
)
def test_an_environment_whose_members_disagree_is_refused(members, message):
    with pytest.raises(ValueError, match=message):
        mf.MFOML(recording(population(meeting(None, 3), 4), **members))


def test_populations_without_an_initial_distribution_for_each_are_refused():
    with pytest.raises(ValueError, match=r"env.populations: has several"):
        mf.MFOML(recording(population(meeting(2, 1), 2), populations=torch.tensor([0, 1])))
