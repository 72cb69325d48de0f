import pytest
import torch

import mfoml_torch as mf
from mfoml_torch.estimators.shocks import LearntShocks
from tests.formulas import F64, Fn
from tests.random_games import policy_for
from tests.shocks import plain
from tests.training import Recording, differences, fit


class WithShocks(Recording):
    """A user's simulator, which does not tell which histories can happen."""

    n_shocks = 2

    @property
    def shock(self):
        return self._env.shock


def share_left(game, policy):
    return mf.exploitability(game, policy) / mf.exploitability(game, game.allowed / game.allowed.sum(-1, True))


@pytest.mark.parametrize(
    "options", [{"coupled": True, "terminal": True}, {"kind": "moving", "populations": 2, "masked": True}]
)
@pytest.mark.parametrize("as_module", [False, True])
def test_many_agents_follow_the_flow_along_their_episodes_history(options, as_module):
    game = plain.make(6, n_shocks=3, **options)
    policy = plain.reader(game) if as_module else policy_for(game)
    flows = plain.score(game, plain.from_module(policy) if as_module else plain.from_table(game, policy))[2]
    log, histories = mf.play(mf.Population(game, 20_000), policy, episodes=6), set()
    for _, episode in log.groupby("episode"):
        histories.add(history := tuple(episode.groupby("step").shock.first()))
        last = episode[episode.step == 2]
        last, expected = (
            (last[last.population == 1], flows[history][1]) if "population" in log else (last, flows[history])
        )
        seen = torch.tensor((2 * last.state + last.action).to_numpy()).bincount(minlength=6) / len(last)
        assert (seen - expected.flatten()).abs().max() < 0.04
    assert len(histories) > 1


def test_histories_come_as_often_as_the_chain_says():
    env = mf.Population(mf.games.moving_bar(3), 1)
    env.reset(20_000, torch.Generator().manual_seed(0))
    for expected in (0, 0.2, 0.8 * 0.2 + 0.2 * 0.7):
        assert env.shock.double().mean().item() == pytest.approx(expected, abs=0.02)
        env.step(torch.ones(20_000, 1, dtype=torch.long))


def test_a_module_is_played_without_a_tree_and_acts_on_the_masses_given():
    # Agents go left under shock 0 and right under shock 1, unless most of them are where they are.
    policy = Fn(lambda m, t, mass, shock: torch.eye(3)[torch.where(mass > 0.5, 1, 2 * shock.unsqueeze(-1))])
    log = mf.play(mf.Population(mf.games.moving_bar(80, initial=torch.eye(30)[15]), 1000), policy)
    free = log[log.groupby(["step", "state"]).agent.transform("size") <= 500]
    assert set(zip(free.shock, free.action, strict=True)) == {(0, "left"), (1, "right")}
    assert set(log.drop(free.index).action) == {"stay"}
    assert mf.act(policy, 7, [0, 1, 1], mass=[0.1, 0.9], shock=1).tolist() == [2, 1, 1]
    assert mf.act(policy, 7, [[0], [0]], mass=[[0.1, 0.9]] * 2, shock=torch.tensor([1, 0])).tolist() == [[2], [0]]
    with pytest.raises(TypeError, match="mass: a policy that depends on the population needs"):
        mf.act(policy, 0, 0, shock=0)
    with pytest.raises(TypeError, match="a table reads neither"):
        mf.act(torch.ones(2, 1), 0, 0, shock=0)


@pytest.mark.parametrize("hidden", [False, True])
def test_the_model_based_learner_finds_the_equilibrium_and_the_chain(hidden, tmp_path):
    game = mf.games.moving_bar(4, 9)
    env, monitor = mf.Population(game, 300, reward_noise=0.2), mf.RegretMonitor(game)
    learner = mf.MFOML.model_based(WithShocks(env) if hidden else env)
    fit(learner, 10, monitor).save_checkpoint(tmp_path / "run.ckpt", weights_only=False)
    assert len(learner.policy) == (30 if hidden else 15)
    assert share_left(game, learner.policy) < 0.1
    assert monitor.exploitabilities[-1] == mf.exploitability(game, learner.policy)
    model = mf.load_model(tmp_path / "run.ckpt")
    assert (model.shocks.transition - game.shocks.transition)[1:].abs().max() < 0.2
    assert mf.exploitability(model, learner.policy) == mf.exploitability(learner.model, learner.policy)


@pytest.mark.parametrize(
    "make",
    [
        lambda env: mf.MFOML(env),
        lambda env: mf.MFOML.model_based(env, fit_steps=3),
        lambda env: mf.MFOML.model_based(env, fit_steps=3, reward=mf.MLPReward(4), transition=mf.MLPTransition(4)),
        lambda env: mf.MFOML.model_based(env, reward=mf.LinearReward(), transition=mf.LinearTransition(sparse=True)),
    ],
)
def test_a_run_with_shocks_resumes_exactly(make, tmp_path):
    env = mf.Population(plain.make(7, n_states=7, populations=2, masked=True), 30)
    fit(whole := make(env), 3)
    fit(make(env), 2).save_checkpoint(tmp_path / "run.ckpt", weights_only=False)
    fit(resumed := make(env), 3, ckpt_path=tmp_path / "run.ckpt")
    assert differences(whole.state_dict(), resumed.state_dict()) == []
    assert mf.MFOML.load_from_checkpoint(tmp_path / "run.ckpt", env=env).iteration == 2


def test_a_users_estimator_sees_the_shock():
    game, guess = mf.games.moving_bar(3, 6), mf.games.moving_bar(3, 6).reward
    guess.distance.requires_grad_().data.zero_()
    fit(mf.MFOML.model_based(mf.Population(game, 100), reward=guess), 3)
    assert (guess.distance - game.reward.distance).abs().max() < 0.02


@pytest.mark.parametrize("rates", [[0.3] * 6, [0.05, 0.9] * 3])
def test_steps_are_pooled_only_if_the_chain_stays_the_same(rates):
    rates = torch.tensor(rates, dtype=F64).view(-1, 1).expand(-1, 2)
    truth = mf.Shocks([0.5, 0.5], torch.stack([1 - rates, rates], -1))
    learnt = LearntShocks(truth, 7)
    learnt.update(mf.Experience(*[None] * 6, shock=truth.sample(7, 2000, torch.Generator().manual_seed(0))))
    assert (learnt.transition - truth.transition).abs().max() < (0.03 if rates.std() < 0.1 else 0.12)


def test_faults_of_an_environments_shock_are_named():
    env = Recording(mf.Population(game := mf.games.moving_bar(2, 6), 3))
    env.n_shocks, env.shocks = 2, game.shocks
    for shock, message in [
        (None, "needs a member shock"),
        ([2], "2 at episode 0 is outside"),
        ([0, 0], "expected shape"),
        ([1], "gives probability 0"),
    ]:
        env.shock = shock
        with pytest.raises((TypeError, ValueError), match=message):
            mf.play(env, policy_for(game))
