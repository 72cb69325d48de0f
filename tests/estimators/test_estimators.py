import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mfoml_torch as mf
from mfoml_torch.estimators.losses import Explaining, mean_loss
from mfoml_torch.estimators.regression import Regression
from mfoml_torch.learning.collection import Collector
from tests import random_games, reference
from tests.training import Recording

REWARDS = [mf.LinearReward, mf.MLPReward, mf.MonotoneReward]
TRANSITIONS = [mf.LinearTransition, mf.MLPTransition]


def played(game, n_agents=50, episodes=30, noise=0.0, env=None):
    """Three batches of episodes under unlike policies."""
    collector, generator = Collector(env or mf.Population(game, n_agents, reward_noise=noise), "all"), torch.Generator()
    policies = [random_games.policy_for(game, seed) ** 2 for seed in range(3)]
    parts = [
        collector.play(policy, policy, episodes // 3, generator.manual_seed(k))[0] for k, policy in enumerate(policies)
    ]
    return mf.Experience.joined(parts)


def fitted(estimator, game, experience):
    estimator.prepare(game.initial, game.horizon, game.n_actions)
    estimator.update(experience)
    return estimator


def at_new_flow(module, game):
    flow = mf.induced_flow(game, random_games.policy_for(game, 99))[:-1]
    return module(torch.arange(game.horizon - 1), flow)


@pytest.mark.parametrize(
    "game", [random_games.make(0), mf.games.congestion(3, 4), mf.games.beach_bar(), mf.games.random_linear(3, 3)]
)
def test_the_linear_reward_recovers_a_reward_among_its_candidates(game):
    estimate = at_new_flow(fitted(mf.LinearReward(), game, played(game)), game)
    assert torch.allclose(estimate, at_new_flow(game.reward, game).expand_as(estimate), atol=2e-3)


@pytest.mark.parametrize("where", [(), (slice(None), 2), (1, 0, 1)], ids=["everywhere", "a state", "one cell"])
@pytest.mark.parametrize("amount", [1e3, -1e9])
def test_a_large_constant_or_penalty_hides_no_other_reward(where, amount):
    game = random_games.make(0)
    game.reward.base[where] += amount
    estimate = at_new_flow(fitted(mf.LinearReward(), game, played(game, 100, 60, noise=0.02)), game)
    assert (estimate - at_new_flow(game.reward, game)).abs().max() < 0.03


def test_noise_lets_no_feature_of_the_flow_in():
    game = mf.games.congestion(crowding=0)
    reward = fitted(mf.LinearReward(), game, played(game, noise=0.5))
    flows = mf.induced_flow(game, random_games.policy_for(game, batch=(2,)))[:, 1]
    assert torch.equal(*reward(torch.tensor([1, 1]), flows))


def test_offsets_carry_a_table_over_time_and_leave_the_slope_unbiased():
    table = torch.randn(4, 6, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    walk = mf.games.congestion(4).transition
    game = mf.Game(random_games.Reward(table, -3 * torch.eye(18).double()), walk, [1 / 6] * 6, 4, 3)
    estimate = at_new_flow(fitted(mf.LinearReward(), game, played(game, 200, noise=0.1)), game)
    assert (estimate - at_new_flow(game.reward, game)).abs().max() < 0.06


@pytest.mark.parametrize("kind", [mf.LinearReward, mf.LinearTransition])
def test_updating_in_parts_equals_updating_at_once(kind):
    game = mf.games.sis(4)
    experience = played(game)
    parts = fitted(kind(), game, experience[:10])
    parts.update(experience[10:])
    assert torch.allclose(parts.gram, fitted(kind(), game, experience).gram)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_linear_transition_finds_the_rate_of_infection(sparse):
    game = mf.games.sis(5)
    transition = mf.LinearTransition(successors=torch.tensor([1, 0, 1]).expand(2, 2, 3) if sparse else None)
    fitted(transition, game, played(game, 100, 600))
    flow = torch.tensor([[0.4, 0.3], [0.2, 0.1]], dtype=torch.float64)
    infected = transition(torch.tensor(1), flow)[..., 0 if sparse else 1]
    assert infected.flatten().tolist() == pytest.approx([0.81 * 0.3, 0, 0.7, 0.7], abs=0.02)


def test_what_was_never_seen_gets_the_lowest_reward_and_the_moves_seen_elsewhere():
    game = mf.games.congestion(3, 12, initial=[0, 0, 0.25, 0.25, 0.25, 0.25] + [0] * 6)
    experience = played(game, 200)
    assert experience.flow[:, :, 10].sum() == 0
    arguments = torch.tensor(0), experience.flow[0, 0]
    rewards = fitted(mf.LinearReward(), game, experience)(*arguments)
    assert rewards[10].max() <= rewards[2:6].min()
    moves = fitted(mf.LinearTransition(), game, experience)(*arguments)
    assert moves[10, 0, 8:11].tolist() == pytest.approx([0.1, 0.8, 0.1], abs=0.1)  # the wall blurs it


def test_state_features_carry_a_reward_to_states_that_were_never_seen():
    places = torch.arange(12.0, dtype=torch.float64)
    reward = random_games.Reward(places.view(1, 12, 1).expand(2, 12, 3), torch.zeros(36, 36).double())
    game = mf.Game(reward, mf.games.congestion(2, 12).transition, [0.25] * 4 + [0] * 8, 2, 3)
    estimator = fitted(mf.LinearReward(100 * places, cautious=False), game, played(game))
    assert estimator(torch.tensor(0), torch.full((12, 3), 1 / 36).double())[11, 0] == pytest.approx(11, abs=0.01)


def test_a_move_outside_the_given_successors_is_named():
    game = mf.games.sis(3)
    with pytest.raises(ValueError, match=r"successors: an agent went from state \d with action \d to state 1"):
        fitted(mf.LinearTransition(successors=torch.zeros(2, 2, 1, dtype=torch.long)), game, played(game))


@given(st.integers(0, 1000), st.sampled_from([0.1, 1, 5]))
def test_the_monotone_reward_is_monotone_for_any_weights(seed, size):
    reward, generator = mf.MonotoneReward(8), torch.Generator().manual_seed(seed)
    reward.prepare(torch.ones(3) / 3, 2, 2)
    for parameter in reward.double().parameters():
        parameter.data = size * torch.randn(parameter.shape, generator=generator, dtype=torch.float64)
    flows = (3 * torch.randn(2, 50, 6, generator=generator, dtype=torch.float64)).softmax(-1).view(2, 50, 3, 2)
    one, two = reward(torch.ones(2, 50, dtype=torch.long), flows)
    assert ((one - two) * (flows[0] - flows[1])).sum((1, 2)).max() <= 1e-9


@pytest.mark.parametrize("kind", REWARDS + TRANSITIONS)
def test_size_does_not_grow_as_the_square_of_the_pairs(kind):
    def size(n_states):
        module = kind(successors=torch.zeros(n_states, 4, 3, dtype=torch.long)) if kind in TRANSITIONS else kind()
        module.prepare(torch.ones(n_states) / n_states, 3, 4)
        return sum(tensor.numel() for tensor in module.state_dict().values())

    assert size(4000) <= 2 * size(2000)


@pytest.mark.parametrize("kind", [*REWARDS, mf.NearbyReward, mf.AdaptiveReward, *TRANSITIONS])
def test_state_features_of_another_game_are_refused(kind):
    with pytest.raises(ValueError, match=r"state_features: expected shape \[S, D\] = \[2, D\], got \[3, 1\]"):
        kind(state_features=[0, 1, 2]).prepare(torch.ones(2) / 2, 3, 2)


@given(random_games.games(horizon=3), st.sampled_from([2, 70]))
def test_losses_from_counts_and_sums_equal_those_agent_by_agent(game, n_agents):
    env = Recording(mf.Population(game, n_agents, reward_noise=0.3))
    experience = played(game, episodes=3, env=env)
    errors, surprises = [], []
    for episode, steps in enumerate(env.batches):
        for t, (states, actions, rewards, arrivals) in enumerate(steps):
            means, kernel = map(torch.tensor, reference.tables(game, t, experience.flow[episode, t]))
            errors.append((rewards - means[states, actions]).square())
            surprises += [-kernel[states, actions, arrivals].log()] * (t < 2)
    for name, terms in (("reward", errors), ("transition", surprises)):
        assert mean_loss(name, Explaining(game), experience) == pytest.approx(torch.cat(terms).mean().item(), abs=1e-9)


def test_the_regression_keeps_the_group_that_matters_and_solves_the_ridge_problem():
    x = torch.randn(500, 7, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    features, y = torch.cat([torch.ones(500, 1), x[:, :6]], 1), (2 + x[:, 3] - x[:, 5] + x[:, 6]).unsqueeze(-1)
    totals = (torch.tensor([float(value)]).double() for value in (y.square().sum(), 500, 1, 0))
    problem = Regression((features.T @ features)[None], (features.T @ y)[None], *totals, [1, 3, 3])
    ratios = problem.improved(torch.zeros(1, 3).double())
    assert (ratios[0] > 0).tolist() == [True, False, True]
    used = features[:, [0, 4, 5, 6]]
    expected = torch.linalg.solve(used.T @ used + torch.diag(1 / ratios[0, [0, 2, 2, 2]]), used.T @ y)
    assert torch.allclose(problem.solved(ratios)[0][0, [0, 4, 5, 6]], expected)


def test_a_table_is_not_mistaken_for_slopes_that_rare_pairs_cannot_show():
    table = torch.randn(4, 6, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    moves = random_games.make(0, 4, 6, 2).transition
    game = mf.Game.from_functions(lambda t, flow: table[t] - 0.3 * (flow + 1e-6).log(), moves, [1 / 6] * 6, 4, 2)
    reward, rare = fitted(mf.LinearReward(), game, played(game, 100, 60, noise=0.5)), torch.full((6, 2), 1e-4).double()
    assert (reward(torch.tensor(2), rare) - game.reward(torch.tensor(2), rare)).abs().max() < 0.5


@settings(max_examples=10)
@given(random_games.games(horizon=3), st.sampled_from([2, 30]))
def test_a_transition_that_finds_its_successors_counts_as_a_dense_one_does(game, n_agents):
    dense, sparse = mf.LinearTransition(), mf.LinearTransition(sparse=True)
    episodes, (_, n_states, n_actions) = played(game, n_agents, 3), game.shape
    for module in (dense, sparse):
        module.prepare(game.initial, 3, n_actions)
        for number in range(3):  # the successors grow from one to the next
            module.update(episodes[number : number + 1])
    t, flow = torch.tensor(1), episodes.flow[0, 1]
    spread = torch.zeros(n_states, n_actions, n_states).double().scatter_add(2, sparse.successors, sparse(t, flow))
    seen = episodes.by_pair(episodes.count)[:, :-1].sum((0, 1)) > 0
    torch.testing.assert_close(spread[seen], dense(t, flow)[seen], rtol=0, atol=1e-6)


def test_its_size_follows_the_moves_and_it_guesses_those_of_unseen_pairs():
    game = mf.games.congestion(3, 500, initial=[0] * 10 + [0.1] * 10 + [0] * 480)
    module = fitted(mf.LinearTransition(sparse=True), game, played(game, 500, 6))
    chances, true = (
        module(torch.tensor(0), torch.ones(500, 3) / 1500)[300],
        reference.tables(game, 0, torch.ones(500, 3).double() / 1500)[1][300],
    )
    assert module.successors.shape[-1] <= 4
    assert torch.zeros(3, 500).double().scatter_add(1, module.successors[300], chances).numpy() == pytest.approx(
        true, abs=0.06
    )
