"""Games whose rewards lie outside the linear model, and models that are wrong."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import mfoml_torch as mf
from tests import random_games, reference
from tests.training import Recording, differences, fit

PLACES = torch.arange(40.0, dtype=torch.float64)
WALK = mf.games.congestion(3, 40)


class Queue(nn.Module):
    """Some stretches of a line appeal more than others, and the crowd in the next two places costs ever more."""

    def forward(self, t, flow):
        mass = flow.sum(-1, keepdim=True)
        return (PLACES.unsqueeze(-1) / 2).sin() - (20 * (mass.roll(-1, -2) + mass.roll(-2, -2))).square() / 2


QUEUE = mf.Game(Queue(), WALK.transition, torch.full((40,), 1 / 40).double(), 3, 3)


def learner_of(game, **options):
    return mf.MFOML.model_based(mf.Population(game, 200, reward_noise=0.2), **options)


def share_left(game, learner):
    uniform = torch.full(game.shape, 1 / game.n_actions).double()
    return reference.exploitability(game, learner.policy) / reference.exploitability(game, uniform)


def test_with_features_the_network_finds_a_crowd_that_is_off_to_one_side(tmp_path):
    """It is judged by its rewards, since a solve of this stiff game magnifies rounding."""
    trainer = fit(learner := learner_of(QUEUE, state_features=100 * PLACES), 3)
    flow, t = mf.induced_flow(QUEUE, learner.policy)[-1], torch.tensor(2)
    learnt, true = (
        torch.func.jacrev(lambda x, g=g: g.reward(t, x).mean(-1))(flow)[..., 1] for g in (learner.model, QUEUE)
    )
    ahead, behind = (sum(learnt.diagonal(side * k).sum() for k in (1, 2)) for side in (1, -1))
    assert ahead.item() == pytest.approx(true.sum().item(), rel=0.5)
    assert abs(behind) < abs(ahead) / 4
    assert share_left(QUEUE, learner) < 0.3
    trainer.save_checkpoint(tmp_path / "run.ckpt")
    assert not differences(mf.load_model(tmp_path / "run.ckpt").state_dict(), learner.model.state_dict())


def test_features_that_nothing_would_read_are_refused():
    with pytest.raises(TypeError, match="state_features: would go unused"):
        learner_of(QUEUE, state_features=PLACES, reward=mf.MLPReward(), transition=WALK.transition)
    with pytest.raises(TypeError, match="action_features: would go unused"):
        learner_of(QUEUE, action_features=[0, 1, 2], reward=mf.MLPReward())
    with pytest.raises(ValueError, match=r"action_features: expected shape \[A, D\] = \[3, D\], got \[2, 1\]"):
        learner_of(QUEUE, action_features=[0, 1])


def test_the_network_joins_a_linear_run_and_resumes_exactly(tmp_path):
    first, second = tmp_path / "linear.ckpt", tmp_path / "network.ckpt"
    fit(learner_of(QUEUE, reward=mf.LinearReward()), 1).save_checkpoint(first)
    fit(learner := learner_of(QUEUE, fit_steps=10), 2, ckpt_path=first).save_checkpoint(second)
    fit(resumed := learner_of(QUEUE, fit_steps=10), 3, ckpt_path=second)
    trainer = fit(learner := learner_of(QUEUE, fit_steps=10), 3, ckpt_path=first)
    assert not differences(resumed.state_dict(), learner.state_dict())
    assert trainer.global_step > 10


def test_a_game_that_the_linear_model_fits_exactly_pays_for_the_network_once():
    game = mf.games.congestion(2, 13)
    adaptive, linear = (
        mf.MFOML.model_based(mf.Population(game, 200), **x) for x in ({}, {"reward": mf.LinearReward()})
    )
    assert fit(adaptive, 3).global_step == 60 + 2
    fit(linear, 3)
    assert not adaptive.model.reward.uses_network
    assert torch.equal(adaptive.policy, linear.policy)


class Price(nn.Module):
    """Buying costs a price that rises steeply with the mean purchase."""

    def forward(self, t, flow):
        bought = torch.arange(13.0).double() / 12
        return bought * (3 - 8 * (flow.sum(-2, keepdim=True) @ bought).unsqueeze(-1) ** 2).expand(*flow.shape[:-1], 1)


def test_the_network_finds_a_price_that_the_actions_set():
    def reward_after_training(**features):
        moves = mf.games.parts.FixedKernel(torch.ones(1, 13, 1))
        learner = mf.MFOML(
            mf.Population(game := mf.Game(Price(), moves, [1.0], 2, 13), 5),
            mf.MirrorDescent(1e-9),
            reward=mf.NearbyReward([0.0], **features),
            observe="all",
            episodes=200,
        )
        fit(learner, 1)
        return (learner.model.reward(t, flows) - game.reward(t, flows)).square().mean().sqrt()

    t, flows = torch.zeros(2).long(), (torch.tensor([[-0.1], [0.1]]) * torch.arange(13.0)).softmax(-1)[:, None].double()
    assert reward_after_training(action_features=torch.arange(13)) < reward_after_training() / 2


class Fixed(nn.Module):
    """The rewards of a game, with an error that a function of the flow gives."""

    def __init__(self, game, error):
        super().__init__()
        self.true, self.error = game.reward, error

    def forward(self, t, flow):
        return self.true(t, flow) + self.error(flow)


GAME = mf.games.congestion(3, 4, initial=[1, 0, 0, 0])  # all start at the left end, and many should move right


def judged(game, iterations, **modules):
    learner = learner_of(game, correct=False, **{"reward": game.reward, "transition": game.transition, **modules})
    metrics = fit(learner, iterations).callback_metrics
    return metrics["model_exploitability"], metrics["deviation_gain"], reference.exploitability(game, learner.policy)


def test_play_confirms_a_model_that_is_right():
    uniform = reference.exploitability(GAME, torch.full(GAME.shape, 1 / 3).double())
    assert max(judged(GAME, 6)) < 0.05 * uniform
    assert judged(GAME, 1)[:2] == pytest.approx([uniform] * 2, rel=0.1)


@pytest.mark.parametrize(
    "error",
    [lambda flow: -6.0 * (torch.arange(3) == 2), lambda flow: -6 * (-2000 * flow).exp() * (torch.arange(3) == 2)],
    ids=["where only the explorer goes", "below one agent"],
)
def test_play_exposes_a_false_equilibrium(error):
    policy = torch.tensor([0.5, 0.5, 1e-9]).double().expand(GAME.shape)
    local_search = {"initial_policy": policy, "solver": mf.FBS(0.1), "solver_steps": 10}
    believed, shown, true = judged(GAME, 6, reward=Fixed(GAME, error), **local_search)
    assert believed < true / 100
    assert shown == pytest.approx(true, rel=0.5)


class Mirrored(nn.Module):
    def forward(self, t, flow):
        return GAME.transition(t, flow).flip(-1)


def test_play_exposes_moves_that_are_wrong():
    believed, shown, true = judged(GAME, 6, transition=Mirrored())
    assert believed < true / 100 < shown / 10


def test_a_solve_passes_a_bounded_number_of_flows_through_a_module_that_reads_all_of_them():
    game, flows = mf.games.congestion(10, 30), []
    mixing = torch.randn(90, 90, generator=torch.Generator().manual_seed(0), dtype=torch.float64)

    def error(flow):
        flows.append(flow.numel() / game.allowed.numel())
        return (flow.flatten(-2) @ mixing).view_as(flow)

    game, solver = mf.Game(Fixed(game, error), game.transition, game.initial, 10, 3), mf.FullSolve(50)
    start = solver.init(game)
    assert mf.exploitability(game, solver.step(game, start).policy) < mf.exploitability(game, start.policy) / 10
    assert sum(flows) < 90  # one of Newton's steps would take a flow for each pair


def test_a_solve_pays_an_estimators_cost_of_extrapolation():
    game, solver = mf.games.congestion(3, 4), mf.FullSolve()
    game.reward.extrapolation_cost = lambda flow: 100.0 * (torch.arange(3) > 0)
    assert solver.step(game, solver.init(game)).flow[..., 1:].sum() < 1e-2


def jeffreys(one, other):
    """The distance of the manual, in plain Python."""
    total = 0
    for axis in (-1, -2):
        steps = zip(one.sum(axis).tolist(), other.sum(axis).tolist(), strict=True)
        total += max(
            sum((x - y) * math.log((x + 1 / len(xs)) / (y + 1 / len(xs))) for x, y in zip(xs, ys, strict=True))
            for xs, ys in steps
        )
    return math.sqrt(total)


@settings(max_examples=10)
@given(random_games.games(horizon=3), st.sampled_from([0.1, 0.5]))
def test_each_solve_keeps_within_its_shrinking_radius(game, radius):
    solver = mf.FullSolve(20, radius=radius)
    state = solver.init(game)
    for k in (1, 2, 3):
        before, state = state, solver.step(game, state)
        assert jeffreys(mf.induced_flow(game, state.policy), before.flow) <= 1.5 * radius / math.sqrt(k)


def test_solves_within_a_radius_still_reach_the_equilibrium():
    solver = mf.FullSolve(radius=0.5)
    state, scores = solver.init(GAME), []
    for _ in range(25):
        scores.append(reference.exploitability(GAME, (state := solver.step(GAME, state)).policy))
    assert scores[0] > 0.1
    assert scores[-1] < 1e-4


def test_a_terminal_cost_that_play_has_not_yet_shown_lures_nobody():
    """Under the uniform policy all batteries end full, so not charging at all looks free."""
    game = mf.games.ev_charging(10, 9, 3)
    fit(mf.MFOML.model_based(mf.Population(game, 500), episodes=5), 5, monitor := mf.RegretMonitor(game))
    assert max(monitor.exploitabilities) < monitor.regrets[0] / 5


def test_rewards_in_lumps_of_unlike_sizes_show_no_gain():
    class Lumpy(Recording):
        def step(self, actions):
            rewards, states = super().step(actions)
            return rewards * 2 * (torch.rand(rewards.shape, generator=generator) < 0.5), states

    sizes, generator = torch.tensor([[1.0], [1], [1], [300]]).double(), torch.Generator().manual_seed(0)
    game = mf.Game(Fixed(GAME, lambda flow: 1 - sizes), GAME.transition, [0.25] * 4, 3, 3)
    known = {"reward": game.reward, "transition": game.transition, "solver": mf.FullSolve()}
    metrics = fit(mf.MFOML.model_based(Lumpy(mf.Population(game, 200)), **known), 4).callback_metrics
    assert metrics["deviation_gain"] < 0.05 * reference.exploitability(game, torch.full(game.shape, 1 / 3).double())
