import copy
import io
import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special
from torch import nn

import mfoml_torch as mf
from tests import reference
from tests.choices.examples import Formula, bus_log, bus_log_policy, expected_counts, flat, freed, logit, staying

FEATURES, WEIGHTS = np.random.default_rng(0).normal(size=(6, 3, 3)), np.array([1, -1, 0.5])
COUNTS = 200 * special.softmax(FEATURES @ WEIGHTS, -1)[None]


@pytest.fixture(scope="module")
def buses():
    log = pd.read_csv(io.StringIO(bus_log()))
    return mf.read_counts(log, mf.games.bus_engines(), columns={"action": "decision"})


def errors_from(log_policy, point, counts, step=1e-4):
    """Standard errors by the outer product of scores, which are central differences."""
    moves = step * np.eye(len(point))
    scores = np.stack([log_policy(point + x) - log_policy(point - x) for x in moves], -1)[counts > 0] / (2 * step)
    return np.sqrt(np.diag(np.linalg.inv(scores.T * counts[counts > 0] @ scores)))


def first_weight_is(function, **start):
    """The plain logit, with its first weight a function of the reward module and the others known."""
    first, rest = torch.tensor(FEATURES[..., 0]), torch.tensor(FEATURES[..., 1:] @ WEIGHTS[1:])
    return mf.Game(Formula(lambda self, *_: function(self) * first + rest, **start), staying(6), [1 / 6] * 6, 1, 3)


def test_the_buses_get_the_estimates_of_a_plain_nested_fixed_point(buses):
    fit, counts = mf.fit_game(mf.games.bus_engines(90, -5, 100), buses), buses.numpy()
    best = optimize.minimize(lambda x: -(counts * bus_log_policy(*x)).sum(), [10, 2.3], jac="3-point")
    assert fit.converged
    assert list(fit.estimates) == ["reward.replacement_cost", "reward.maintenance_cost"]
    assert flat(fit.estimates) == pytest.approx(best.x, abs=1e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert flat(fit.standard_errors) == pytest.approx(errors_from(lambda x: bus_log_policy(*x), best.x, counts), 1e-3)
    assert torch.allclose(fit.solution.policy.log(), torch.tensor(bus_log_policy(*flat(fit.estimates))))


def test_two_actions_give_the_log_odds_and_their_textbook_error():
    fit = mf.fit_game(logit([[[0], [1]]]), [[[30, 10]]], temperature=2)
    assert flat(fit.estimates) == pytest.approx([2 * math.log(10 / 30)])
    assert flat(fit.standard_errors) == pytest.approx([2 * math.sqrt(1 / 30 + 1 / 10)])
    assert fit.log_likelihood == pytest.approx(30 * math.log(0.75) + 10 * math.log(0.25))


@settings(max_examples=8)
@given(st.lists(st.integers(-9, 9), min_size=3, max_size=3), st.integers(0, 15), st.sampled_from([0.0, 1.0]))
def test_no_result_depends_on_the_units_of_parameters_or_counts(powers, size, start):
    units = 10.0 ** np.array(powers)
    fit = mf.fit_game(logit(FEATURES * units, [start] * 3), COUNTS * 10.0**size)
    errors = errors_from(lambda x: special.log_softmax(FEATURES @ x, -1)[None], WEIGHTS, COUNTS * 10.0**size)
    assert fit.converged
    assert flat(fit.estimates) * units == pytest.approx(WEIGHTS, 1e-6)
    assert flat(fit.standard_errors) * units == pytest.approx(errors, 1e-5, 0)


@pytest.mark.parametrize("counts", [[0.75, 0.25], [62.5, 37.5], [750.3, 251.9], [3e-9, 1e-9], [1.5, 0.75]], ids=str)
def test_shares_and_weights_give_estimates_but_no_standard_errors(counts):
    fit = mf.fit_game(logit([[[0], [1]]]), [[counts]])
    assert (fit.converged, flat(fit.estimates)) == (True, pytest.approx([math.log(counts[1] / counts[0])]))
    assert np.isnan([*flat(fit.standard_errors), fit.covariance.item()]).all()
    assert "shares or weights" in str(fit)


def test_a_module_checks_the_estimate_and_not_the_points_on_the_way():
    def check_result(result):
        if result.policy[0, 0, 1] > 0.4:
            raise ValueError("too many take the second action")

    crowded = Formula(lambda self, _, flow: self.appeal * torch.tensor([0, 1]) - flow, appeal=3.0)
    crowded.check_result = check_result
    game = mf.Game(crowded, staying(1), [1.0], 1, 2)
    assert flat(mf.fit_game(game, [[[30, 10]]]).estimates) == pytest.approx([-math.log(3) - 0.5])
    with pytest.raises(ValueError, match="too many"):
        mf.fit_game(game, [[[10, 30]]])


def test_the_errors_follow_an_equilibrium_that_moves_with_the_parameters():
    def game_at(x):
        game = mf.games.congestion(3, 4, x[0])
        game.transition.p_still.fill_(x[1])
        return game

    def log_policy(x):  # by damped best responses, in NumPy
        game, policy = game_at(x), np.full((3, 4, 3), 1 / 3)
        for _ in range(25):
            logits = reference.q_values(game, reference.flow_of(game, policy), 1)[0]
            policy += 0.7 * (special.softmax(logits, -1) - policy)
        return np.log(policy)

    truth = np.array([4, 0.8])
    counts = 500 * np.exp(log_policy(truth))
    fit = mf.fit_game(freed(game_at(truth), reward__crowding=0, transition__p_still=0.6), counts)
    assert flat(fit.estimates) == pytest.approx(truth, 1e-5)
    assert flat(fit.standard_errors) == pytest.approx(errors_from(log_policy, truth, counts), 1e-4)


def test_a_stationary_game_of_two_populations_gives_back_its_parameters():
    def reward(self, t, flow):
        everyone = 0.7 * flow[..., :1, :, :] + 0.3 * flow[..., 1:, :, :]
        return self.taste.view(2, 1, 1) * torch.arange(3).view(3, 1) - 2 * everyone.sum(-1, keepdim=True)

    walk, initial = mf.games.congestion(n=3).transition, [[1, 0, 0]] * 2
    game = mf.Game(Formula(reward, taste=[1, -0.5]), walk, initial, None, 3, discount=0.9, shares=[0.7, 0.3])
    counts = expected_counts(game, 2.0)
    fit = mf.fit_game(freed(game, reward__taste=[0.8, -0.3]), counts, temperature=2)
    assert flat(fit.estimates) == pytest.approx([1, -0.5], 1e-6)
    assert torch.allclose(1000 * fit.solution.flow, counts, atol=1e-3)


def test_a_terminal_reward_is_fitted_past_forbidden_actions_in_float32():
    prize = Formula(lambda self, mass: self.value * torch.arange(3), value=0.0).float()
    mask, walk = torch.tensor([[0, 1, 1], [1, 1, 1], [1, 1, 0]]).bool(), mf.games.congestion(n=3).transition.float()
    nothing = Formula(lambda *_: torch.zeros(3, 3))
    game = mf.Game(nothing, walk, torch.ones(3) / 3, 2, 3, terminal_reward=prize, action_mask=mask)
    truth = freed(copy.deepcopy(game).double(), terminal_reward__value=1.5)
    fit = mf.fit_game(game, 50 * special.softmax(reference.q_values(truth, np.zeros(game.shape), 1)[0], -1))
    assert flat(fit.estimates) == pytest.approx([1.5], 1e-5)
    assert {fit.standard_errors["terminal_reward.value"].dtype, fit.solution.policy.dtype} == {torch.float32}


def test_a_crowd_that_autograd_cannot_see_is_not_ignored():
    def reward(self, t, flow):  # a toll that starts at a share which few random flows reach
        return torch.tensor([0, 1]) * (self.gain - 0.1 * (flow[..., 1:].sum(-2, keepdim=True) > 0.97))

    game = mf.Game(Formula(reward, gain=5.0), staying(1), [1], 1, 2)
    assert flat(mf.fit_game(game, [[[1, 99]]]).estimates) == pytest.approx([math.log(99) + 0.1])


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_users_game_stays_as_it_is_in_any_mode(mode):
    game = logit(FEATURES)
    game.reward.frozen, game.reward.tied = nn.Parameter(torch.ones(1), requires_grad=False), game.reward.weights
    with mode():
        fit = mf.fit_game(game, COUNTS)
    assert list(fit.estimates) == ["reward.weights"]
    assert fit.game.reward.tied.tolist() == pytest.approx(WEIGHTS)
    assert (game.reward.weights.tolist(), game.reward.weights.grad, game.training) == ([0, 0, 0], None, True)
    fit.game.reward(0, None).sum().backward()


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: 2 * x)
    backward = staticmethod(lambda ctx, x: 2 * x.detach())


@pytest.mark.parametrize(
    ("function", "start"),
    [
        (lambda self: self.a.exp(), 20.0),
        (lambda self: self.a**2, 0.0),
        (lambda self: 2 * self.a.sigmoid(), 50.0),
        (lambda self: torch.cdist(self.a.view(1, 1), self.a.new_zeros(1, 1)), 3.0),
        (lambda self: Doubled.apply(self.a), 3.0),
    ],
)
def test_wild_starts_and_awkward_modules_reach_the_top(function, start):
    fit = mf.fit_game(first_weight_is(function, a=start), COUNTS)
    assert (fit.converged, function(fit.game.reward).item()) == (True, pytest.approx(1))


def test_parameters_that_the_counts_cannot_tell_apart_are_named_and_spoil_no_other():
    same_for_all_actions = FEATURES[:, :1, :1].repeat(3, 1)
    with pytest.warns(UserWarning, match=r"^reward.weights\[2\], \S+\[3\], \S+\[4\]: not identified"):
        fit = mf.fit_game(logit(np.concatenate([FEATURES, FEATURES[..., 2:], same_for_all_actions], -1)), COUNTS)
    plain = mf.fit_game(logit(FEATURES), COUNTS)
    assert flat(fit.estimates)[:2] == pytest.approx(WEIGHTS[:2])
    assert flat(fit.standard_errors) == pytest.approx([*flat(plain.standard_errors)[:2], *[math.inf] * 3])


def test_one_stationary_crowd_cannot_tell_crowding_from_appeal():
    parts = mf.games.congestion(n=3)
    game = mf.Game(parts.reward, parts.transition, parts.initial, None, 3, discount=0.9)
    counts = expected_counts(game)
    with pytest.warns(UserWarning, match="^reward.appeal, reward.crowding: not identified"):
        mf.fit_game(freed(game, reward__crowding=3.9, reward__appeal=[[-0.5], [0], [-0.5]]), counts)


def test_buses_that_show_no_replacement_give_no_cost_of_one():
    with pytest.warns(UserWarning, match="reward.replacement_cost.*diverges"):
        fit = mf.fit_game(mf.games.bus_engines(5), [[20, 0]] * 5)
    assert (fit.standard_errors["reward.replacement_cost"], fit.converged) == (math.inf, False)


def test_only_the_weight_of_an_action_that_nobody_chose_diverges():
    never = np.arange(18).reshape(6, 3, 1) == 0
    with pytest.warns(UserWarning, match=r"^reward.weights\[3\]: diverges"):
        fit = mf.fit_game(logit(np.concatenate([FEATURES, never], -1)), COUNTS * ~never[..., 0])
    assert flat(fit.estimates)[:3] == pytest.approx(WEIGHTS)
    assert np.isinf(flat(fit.standard_errors)).tolist() == [False, False, False, True]


def test_a_fit_that_a_bound_holds_up_says_so():
    def capped(self):
        if self.a > 0.5:
            raise ValueError("a is above its cap")
        return self.a

    with pytest.warns(UserWarning, match="has not converged.*a is above its cap"):
        assert not mf.fit_game(first_weight_is(capped, a=0.0), COUNTS).converged


@pytest.mark.parametrize("fitter", ["fit_game", "InverseGame"])
@pytest.mark.parametrize(
    ("game", "counts", "message"),
    [
        (mf.games.congestion(1, 6), COUNTS, "no trainable parameter.*reward.crowding"),
        (logit(FEATURES), COUNTS[0], r"expected shape \[T, S, A\] = \[1, 6, 3\]"),
        (logit(FEATURES), -COUNTS, "state 0, action 0 is negative"),
        (logit(FEATURES), COUNTS * math.nan, "counts: .*nan"),
        (logit(FEATURES), 0 * COUNTS, "all 0"),
        (logit(FEATURES, action_mask=[True, False, True]), COUNTS, "action 1 is on an action .* forbidden"),
    ],
)
def test_bad_input_is_refused_by_its_cause(fitter, game, counts, message):
    with pytest.raises(ValueError, match=message):
        getattr(mf, fitter)(game, counts)


def test_a_start_without_a_gradient_is_named():
    with pytest.raises(mf.NoGradient, match=r"reward\.a: its gradient is not finite"):
        mf.fit_game(first_weight_is(lambda self: self.b + self.a.sqrt(), b=0.0, a=0.0), COUNTS)
