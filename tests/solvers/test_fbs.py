import importlib.util
import math

import numpy as np
import pytest
import torch

import mfoml_torch as mf
from tests import random_games, reference


@pytest.mark.parametrize(
    ("game", "step_size"),
    [
        (mf.games.building_evacuation(horizon=6, floors=3, length=5, width=5), 0.001),
        (mf.games.random_linear(), 0.1),
        (mf.games.sis(horizon=12), 0.3),
    ],
    ids=["evacuation", "random_linear", "sis"],
)
def test_it_solves_the_papers_three_games(game, step_size):
    solution = mf.solve(game, mf.FBS(step_size), tol=1e-6, progress=False)
    assert reference.exploitability(game, solution.policy) <= 1e-6


def test_a_step_projects_with_the_transitions_at_the_current_flow():
    game, solver = random_games.make(0, coupled=True), mf.FBS(0.3, perturbation=0.2)
    state = solver.init(game, random_games.policy_for(game))
    flow = reference.flow_of(game, state.policy)
    for _ in range(3):
        rewards, kernels = zip(*(reference.tables(game, t, flow[t]) for t in range(3)), strict=True)
        flow = reference.project(flow + 0.3 * (np.array(rewards) - 0.2 * flow), kernels, game.initial.numpy())
        state = solver.step(game, state)
        np.testing.assert_allclose(state.flow, flow, atol=1e-7)


def test_it_stays_under_the_papers_bound_until_that_is_tight():
    horizon, pairs = 2, 2  # rewards of (0.5, 0) less the flow: C_R = λ = R_max = 1
    reward = random_games.Reward(torch.tensor([0.5, 0]).double().expand(2, 1, 2), -torch.eye(2).double())
    game = mf.Game(reward, random_games.Transition(torch.zeros(1, 2, 1)), [1], horizon, 2)
    solver = mf.FBS.from_theory(game, lipschitz=1, monotonicity=1)
    history = mf.solve(game, solver, tol=0, max_steps=200, strict=False).history
    factor, kappa = 2 * math.sqrt(pairs * horizon) * (2 * horizon**2 + horizon), 1 / (2 * pairs**2)
    assert all(record.exploitability <= factor * (1 - kappa) ** (k / 2) for k, record in enumerate(history))
    assert history[-1].exploitability < 1e-4


def test_the_theorys_settings():
    game, k = mf.games.sis(horizon=5), 3**2 * 2**2 * 2**2
    assert mf.FBS.from_theory(game, 3, monotonicity=2) == mf.FBS(1 / k)
    assert mf.FBS.from_theory(game, 3, target=10) == mf.FBS(0.5 / (2 * k + 0.5), 0.5)
    assert mf.FBS.from_theory(game, 3, n_agents=64, episodes=10**9).perturbation == pytest.approx(0.5)
    assert mf.FBS.from_theory(game, 3, n_agents=10**9, episodes=4096).perturbation == pytest.approx(0.5)
    with pytest.raises(ValueError, match="either target, or both"):
        mf.FBS.from_theory(game, 3)


@pytest.mark.skipif(not importlib.util.find_spec("qpth"), reason="the peers' environment has no qpth")
def test_steps_through_qpth_can_be_unrolled_and_differentiated():
    game, solver = mf.games.sis(horizon=3), mf.FBS(0.1, projection="qpth")

    def infected():
        state = solver.init(game)
        for _ in range(4):
            state = solver.step(game, state)
        return state.flow[-1, 1].sum()

    for constant in (game.reward.distancing_cost, game.transition.infection_rate):
        constant.requires_grad_()
        (gradient,) = torch.autograd.grad(infected(), constant)
        with torch.no_grad():
            constant += 1e-5
            above = infected()
            constant -= 2e-5
            assert gradient.item() == pytest.approx((above - infected()).item() / 2e-5, rel=1e-3)


def test_one_solver_object_gives_one_result():
    game, solver = mf.games.congestion(), mf.FBS(0.02, projection=mf.OSQPProjection())
    first, second = (mf.solve(game, solver, max_steps=10, strict=False) for _ in range(2))
    assert torch.equal(first.policy, second.policy)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0,), "step_size: must be above 0"), ((1, -1), "perturbation: must be at least 0"), ((1, 0, "qp"), "projection")],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mf.FBS(*arguments)
