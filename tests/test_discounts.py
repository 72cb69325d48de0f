"""Discounts, terminal rewards and values, through all that takes a game."""

import numpy as np
import pytest
import torch
from hypothesis import given
from torch import nn

import mfoml_torch as mf
from tests import random_games, reference
from tests.formulas import Fn, fixed
from tests.training import fit


class Final(nn.Module):
    def __init__(self, function, depends_on="flow"):
        super().__init__()
        self.function, self.depends_on = function, depends_on

    def forward(self, mass):
        return self.function(mass)


def changed(game, horizon=None, **options):
    return mf.Game(game.reward, game.transition, game.initial, horizon or game.horizon, game.n_actions, **options)


def patience(discount):
    """Take 1 at once, or wait in state 1 for a terminal 4, less 4 times the share who do: 1 = γ²(4 − 4x)."""

    def transition(t, flow):
        return [[[1, 0], [0, 1]], [[0, 1], [0, 1]]] if t == 0 else [[[1, 0]], [[0, 1]]]

    def reward(t, flow):
        return [[t == 0, 0.0], [0, 0]]

    options = {"discount": discount, "terminal_reward": lambda mass: [0, 4 - 4 * mass[1].item()]}
    return mf.Game.from_functions(reward, transition, [1, 0], 2, 2, **options)


def test_an_equilibrium_and_its_values_derived_by_hand():
    solution = mf.solve(patience(0.8))
    assert solution.policy[0, 0, 1].item() == pytest.approx(1 - 1 / (4 * 0.8**2))
    np.testing.assert_allclose(solution.values, [[1, 1], [0, 1 / 0.8]], atol=1e-8)
    np.testing.assert_allclose(solution.q_values[0, 0], [1, 1], atol=1e-8)


@given(random_games.games())
def test_values_are_those_of_the_best_response_and_empty_states_play_it(game):
    solution = mf.solve(game, max_steps=2, strict=False)
    q, values = reference.q_values(game, solution.flow)
    np.testing.assert_allclose(solution.q_values, q, atol=1e-10)
    np.testing.assert_allclose(solution.values, values, atol=1e-10)
    earned = (solution.policy.numpy() * np.nan_to_num(q, neginf=0)).sum(-1)
    empty = solution.flow.sum(-1).numpy() == 0
    np.testing.assert_allclose(earned[empty], values[empty], atol=1e-10)


def test_a_forbidden_reward_that_is_not_finite_leaves_the_values_of_unreached_states_alone():
    rewards, stay = torch.tensor([[1.0, torch.nan], [2.0, 5.0]]), torch.eye(2).unsqueeze(1)
    mask = [[True, False], [True, True]]
    game = mf.Game.from_functions(lambda t, flow: rewards, lambda t, flow: stay, [1, 0], 2, 2, action_mask=mask)
    assert mf.solve(game).values.tolist() == [[2, 10], [1, 5]]


@pytest.mark.parametrize("game", [mf.games.congestion(), mf.games.crowd_motion(120, 4, 5)], ids=["dense", "sparse"])
def test_under_a_steep_discount_the_last_step_is_as_exact_as_the_first(game):
    game = changed(game, 120, discount=0.7)
    solution = mf.solve(game)
    q, values = reference.q_values(game, reference.flow_of(game, solution.policy))
    assert (solution.flow.numpy() * (values[..., None] - q)).sum((1, 2)).max() < 1e-9


SOLVERS = [
    (mf.FBS(0.2), 1e-7),
    (mf.FBS(0.2, projection="qpth"), 1e-3),
    (mf.Newton(), 1e-9),
    (mf.PathFollowing(), 1e-9),
    (mf.ProjectedAscent(), 1e-8),
    (mf.AcceleratedMirrorDescent(), 1e-8),
    (mf.MirrorDescent(0.5), 1e-6),
    (mf.PriorDescent(2, inner_steps=1), 1e-6),
    (mf.FictitiousPlay(), 1e-2),
    (mf.MFOMO(0.05), 1e-2),
    (mf.FullSolve(), 1e-5),
]


@pytest.mark.parametrize(("solver", "tol"), SOLVERS, ids=lambda value: str(value)[:24])
def test_each_solver_takes_both(solver, tol):
    game = random_games.make(4, 3, 3, 2, sparse=True, masked=True, discount=0.7, terminal=True)
    policy = mf.solve(game, solver, tol=tol, max_steps=2000).policy
    assert reference.exploitability(game, policy) <= tol + 1e-13
    for other in (changed(game, discount=0.7), changed(game, terminal_reward=game.terminal_reward)):
        assert reference.exploitability(other, policy) > 3 * tol


def test_a_bare_logarithm_as_terminal_reward_may_be_infinite_where_nobody_can_end():
    appeal, moves = torch.tensor([0.0, 0.3, 1.0]).double(), torch.eye(3)[1:].unsqueeze(0)
    options = {"terminal_reward": lambda mass: appeal - mass.log()}
    game = mf.Game.from_functions(lambda t, flow: [[0.0]], lambda t, flow: moves, [1, 0, 0], 1, 2, **options)
    torch.testing.assert_close(mf.solve(game).policy[0, 0], appeal[1:].softmax(0))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"discount": 0}, ValueError, "discount: must be above 0"),
        ({"discount": 1e9}, ValueError, "discount: .* makes the last of .* steps count over"),
        ({"discount": float("nan")}, ValueError, "discount: must be finite"),
        ({"discount": nn.Parameter(torch.ones(2))}, ValueError, "discount: expected one number"),
        ({"terminal_reward": torch.zeros(2)}, TypeError, "(?s)terminal_reward: expected an nn.Module"),
        ({"terminal_reward": Final(lambda m: m[..., None])}, ValueError, r"terminal_reward: expected shape \[..., S\]"),
        ({"terminal_reward": Final(lambda m: m.sum(-1))}, ValueError, r"terminal_reward: expected shape \[..., S\]"),
        ({"terminal_reward": Final(lambda m: m / 0)}, ValueError, "terminal_reward: the value at state 0 is inf"),
        ({"terminal_reward": Final(lambda m: m / m.sum())}, ValueError, "terminal_reward: .*in a batch"),
        ({"terminal_reward": mf.games.sis().reward}, ValueError, "(?s)terminal_reward: failed.*must take masses"),
    ],
)
def test_a_bad_one_is_named(options, error, message):
    with pytest.raises(error, match=message):
        changed(mf.games.sis(3), **options)


def test_a_terminal_reward_that_fails_only_near_the_equilibrium_is_named():
    ending = Final(lambda mass: 9 * torch.tensor([0, 1, 0]) + (0.9 - mass).sqrt())
    with pytest.raises(mf.NotConverged, match="terminal_reward: the value at state 1 is nan"):
        mf.solve(changed(mf.games.left_right(), 1, terminal_reward=ending), progress=False)


def test_a_population_pays_it_in_the_last_step_at_its_own_final_shares():
    env = mf.Population(patience(0.5), 4)
    env.reset(1, torch.Generator())
    assert env.step([[0, 1, 1, 1]])[0].tolist() == [[1, 0, 0, 0]]
    assert env.step([[0, 0, 0, 0]])[0].tolist() == [[0, 0.5, 0.5, 0.5]]


@pytest.mark.parametrize("reads", ["own state", "flow"])
def test_nash_conv_of_independent_agents_equals_brute_force(reads):
    game = changed(mf.games.congestion(2, 2), discount=0.7, terminal_reward=Final(lambda m: (9 * m).sin(), reads))
    policy = random_games.policy_for(game)
    found = mf.nash_conv(mf.Population(game, 3), policy)
    assert found.method == "independent"
    assert found.upper == pytest.approx(reference.nash_conv(game, [policy] * 3, [game.initial.numpy()] * 3))


def test_a_false_declaration_is_named():
    game = changed(mf.games.congestion(2, 4), terminal_reward=Final(lambda mass: mass.flip(-1), "own state"))
    with pytest.raises(ValueError, match=r"terminal_reward\.depends_on"):
        mf.nash_conv(mf.Population(game, 3), random_games.policy_for(game))


@pytest.mark.parametrize("coupled", [False, True])
def test_sampled_nash_conv_covers_the_exact_value(coupled, monkeypatch):
    game = random_games.make(2, 3, 2, 2, coupled=coupled, discount=0.5, terminal=True)
    env, policy = mf.Population(game, 3), random_games.policy_for(game)
    monkeypatch.setattr("mfoml_torch.simulation.nash.chain._MAX_WORK", 0)
    found, exact = mf.nash_conv(env, policy), reference.nash_conv(game, [policy] * 3, [game.initial.numpy()] * 3)
    assert found.method == "sampled"
    assert 0.9 * exact < found.lower <= exact <= found.upper < 1.3 * exact


def test_a_learner_finds_the_discounted_equilibrium_and_stores_the_discount(tmp_path):
    game = changed(mf.games.congestion(3, 4), discount=0.3, terminal_reward=Final(lambda m: 0 * m + torch.arange(4)))
    learner, monitor = mf.MFOML.model_based(mf.Population(game, 200)), mf.RegretMonitor(game)
    trainer = fit(learner, 5, monitor)
    undiscounted = mf.solve(changed(game, terminal_reward=game.terminal_reward)).policy
    assert reference.exploitability(game, learner.policy) < reference.exploitability(game, undiscounted) / 10
    welfare = reference.welfare(game, learner.policy)
    assert trainer.callback_metrics["mean_return"].item() == pytest.approx(welfare, rel=0.05)

    trainer.save_checkpoint(tmp_path / "run.ckpt", weights_only=False)
    assert mf.load_model(tmp_path / "run.ckpt").discount == 0.3
    with pytest.raises(ValueError, match=r"discount of 0\.3, not 1"):
        fit(mf.MFOML.model_based(mf.Population(changed(game), 200)), 6, ckpt_path=tmp_path / "run.ckpt")


def test_a_log_takes_the_discount_as_an_argument(tmp_path):
    game = changed(mf.games.congestion(3, 3), discount=0.3)
    mf.write_log(mf.Population(game, 100), tmp_path / "log.csv", random_games.policy_for(game, batch=(20,)))
    found = mf.estimate(tmp_path / "log.csv", discount=0.3)
    assert found.game.discount == 0.3
    assert reference.exploitability(game, found.solution.policy) < 0.01


def test_the_picture_of_the_flow_shows_where_agents_end():
    game = changed(mf.games.left_right(), 1, terminal_reward=Final(lambda m: -m * torch.tensor([0, 1, 2])))
    solution = mf.solve(game)
    drawn = mf.plots.flow(game, solution.flow).axes[0].images[0].get_array()
    np.testing.assert_allclose(drawn.T, [[1, 0, 0], [0, 2 / 3, 1 / 3]], atol=1e-8)
    np.testing.assert_allclose(mf.plots.values(game, solution.values).axes[0].images[0].get_array(), -2 / 3)


def test_with_a_horizon_it_may_be_above_one():
    game = mf.Game(Fn(lambda *_: torch.ones(1, 1)), fixed([[[1]]]), [1.0], 3, 1, discount=1.011)
    assert mf.solve(game).values[0, 0].item() == pytest.approx(1 + 1.011 + 1.011**2)
    game.horizon = None
    with pytest.raises(ValueError, match=r"needs a discount below 1, got 1\.011"):
        mf.EquilibriumLayer(game, temperature=0.1)()


def discounted(discount, horizon, **options):
    game = random_games.make(4, coupled=True)
    return mf.Game(game.reward, game.transition, game.initial, horizon, game.n_actions, discount=discount, **options)


USES = {
    "layer": lambda game: (
        mf.EquilibriumLayer(game)().values.sum() + mf.EquilibriumLayer(game)().flow.sum(-1).square().sum()
    ),
    "logit": lambda game: mf.EquilibriumLayer(game, temperature=0.3)().policy[..., 0].sum(),
    "exploitability": lambda game: mf.exploitability(game, random_games.policy_for(game)),
    "welfare": lambda game: mf.social_welfare(game, random_games.policy_for(game)),
    "q_values": lambda game: mf.q_values(game, torch.full(game.shape, 1 / 6), temperature=0.3).sum(),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("discount", "horizon", "options"),
    [(0.8, None, {}), (1.05, 3, {"terminal_reward": Final(lambda mass: -mass)})],
    ids=["stationary", "finite"],
)
def test_its_gradient_matches_central_differences(discount, horizon, options, use):
    parameter = nn.Parameter(torch.tensor(discount, dtype=torch.float64))
    (gradient,) = torch.autograd.grad(USES[use](discounted(parameter, horizon, **options)), parameter)
    above, below = (USES[use](discounted(discount + step, horizon, **options)) for step in (1e-5, -1e-5))
    assert gradient.item() == pytest.approx((above - below).item() / 2e-5, rel=1e-5)


@pytest.mark.parametrize("horizon", [3, None])
def test_a_number_has_a_stand_in_in_every_mode(horizon):
    layer, discounts = (
        mf.EquilibriumLayer(discounted(0.5, horizon), temperature=0.3),
        torch.linspace(0.6, 0.9, 4).double(),
    )

    def value(discount, **options):
        return layer({"discount": discount}, **options).values.flatten(-2 if horizon else -1)[..., 0]

    expected = [mf.solve(discounted(x, horizon), temperature=0.3).values.flatten()[0].item() for x in discounts]
    assert value(discounts, batched=True).tolist() == pytest.approx(expected)
    slopes = (value(discounts + 1e-5, batched=True) - value(discounts - 1e-5, batched=True)) / 2e-5
    for derivative in (torch.func.grad, torch.func.jacfwd):
        torch.testing.assert_close(torch.vmap(derivative(value))(discounts), slopes, rtol=1e-5, atol=0)
    assert layer.game.discount == 0.5


@pytest.mark.parametrize("horizon", [3, None])
def test_it_can_be_fitted_to_choices(horizon):
    counts = 1e5 * mf.solve(discounted(0.9, horizon), temperature=0.3).flow
    game = discounted(0.5, horizon).requires_grad_(False)
    game.discount = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
    assert mf.fit_game(game, counts, temperature=0.3).estimates["discount"].item() == pytest.approx(0.9, abs=1e-5)
