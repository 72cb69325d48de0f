import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from torch import nn

import mfoml_torch as mf
from mfoml_torch.game.game import replaced
from mfoml_torch.games.parts import FixedKernel
from tests import random_games, reference
from tests.formulas import Fn


def endless(game, discount=0.8, **options):
    mask = None if game.action_mask is None else game.action_mask[0]
    options = {"initial": game.initial, "action_mask": mask} | options
    return mf.Game(game.reward, game.transition, horizon=None, n_actions=game.n_actions, discount=discount, **options)


def tables(game, flow):
    return reference.tables(replaced(game, horizon=2), 0, flow)


def plain_flow(game, policy):
    """The mean of twelve late steps, which covers every period of four states or fewer."""
    finite = replaced(game, horizon=1200)
    return mf.induced_flow(finite, policy.expand(1200, -1, -1))[-12:].mean(0).numpy()


def plain_q(game, flow, temperature=0):
    (reward, kernel), values = tables(game, flow), np.zeros(game.n_states)
    for _ in range(int(35 / (1 - game.discount))):
        q = np.where(game.allowed, reward + game.discount * kernel @ values, -np.inf)
        values = temperature * special.logsumexp(q / temperature, 1) if temperature else q.max(1)
    return q, values


def plain_scores(game, policy, flow):
    """The exploitability and the welfare."""
    (reward, kernel), policy, masses = tables(game, flow), policy.numpy(), np.asarray(flow).sum(1)
    system = np.eye(game.n_states) - game.discount * np.einsum("sa,san->sn", policy, kernel)
    own = np.linalg.solve(system, (policy * reward).sum(1))
    q, values = plain_q(game, flow)
    visits = np.linalg.solve(system.T, game.initial.numpy()) * (masses < 1e-10)
    on_the_way = visits @ (values - (policy * np.where(policy > 0, q, 0)).sum(1))
    return masses @ (values - own) + on_the_way, masses @ own


class Crowding(nn.Module):
    def __init__(self, appeal):
        super().__init__()
        self.appeal = nn.Parameter(torch.as_tensor(appeal, dtype=torch.float64), False)

    def forward(self, t, flow):
        return (self.appeal - flow.sum(-1)).unsqueeze(-1)


def chain(kernel, initial, appeal=None):
    """A game with a fixed kernel [S, A, S], or [S, S] for one action."""
    kernel = torch.as_tensor(kernel, dtype=torch.float64)
    kernel = kernel if kernel.ndim == 3 else kernel.unsqueeze(1)
    reward = Crowding([0.0] * len(kernel) if appeal is None else appeal)
    return mf.Game(reward, FixedKernel(kernel), initial, None, kernel.shape[1], discount=0.9)


def masses(game, policy=None):
    return mf.induced_flow(game, torch.ones(game.shape) / game.n_actions if policy is None else policy).sum(-1)


def assert_near(actual, expected, tolerance=1e-12):
    np.testing.assert_allclose(actual, expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("options", [{}, {"sparse": True, "masked": True, "holes": True}, {"coupled": True}], ids=str)
def test_flows_and_scores_match_plain_loops(options):
    game = endless(random_games.make(1, n_states=4, **options))
    policy = random_games.policy_for(game)
    flow = mf.induced_flow(game, policy)
    assert_near(flow, plain_flow(game, policy), 1e-10)
    assert_near([mf.exploitability(game, policy), mf.social_welfare(game, policy)], plain_scores(game, policy, flow))
    assert mf.best_response(game, flow).argmax(-1).tolist() == plain_q(game, flow)[0].argmax(-1).tolist()
    assert_near(mf.policy_from_flow(flow)[flow.sum(-1) > 0], policy[flow.sum(-1) > 0])
    batch = random_games.policy_for(game, batch=(2, 1))
    assert_near(mf.exploitability(game, batch), [[mf.exploitability(game, one[0])] for one in batch])


@given(random_games.games(terminal=False, coupled=False), st.sampled_from([0.5, 0.9]))
def test_a_solution_is_an_equilibrium_at_rest(finite, discount):
    game = endless(finite, discount)
    solution = mf.solve(game)
    assert_near(np.einsum("sa,san->n", solution.flow, tables(game, solution.flow)[1]), solution.flow.sum(-1))
    assert_near(mf.induced_flow(game, solution.policy), solution.flow, 1e-10)
    assert plain_scores(game, solution.policy, solution.flow)[0] < 1e-8
    assert_near(solution.q_values, plain_q(game, solution.flow)[0], 1e-10)
    assert solution.values.shape == (game.n_states,)


def task_that_ends():
    """State 0 leads to 1, where action 0 wins 10, and then to 2 for good."""
    prize = Fn(lambda m, t, flow: torch.tensor([[0, 0], [10, 0], [0, 0]]))
    return mf.Game(prize, FixedKernel(torch.eye(3)[[1, 2, 2], None]), [1, 0, 0], None, 2, discount=0.9)


def test_throwing_the_prize_away_is_no_equilibrium():
    chances = torch.tensor([0, 0.25, 1], dtype=torch.float64, requires_grad=True)
    scores = mf.exploitability(task_that_ends(), torch.stack([1 - chances, chances], -1)[:, None].expand(-1, 3, -1))
    assert_near(scores.detach(), [0, 2.25, 9])
    assert torch.autograd.grad(scores[1], chances)[0][1].item() == pytest.approx(9)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}, {"solver": mf.MirrorDescent(0.1)}], ids=str)
def test_a_solution_wins_the_prize(options):
    solution = mf.solve(task_that_ends(), **options)
    assert (solution.policy[1].tolist(), solution.exploitability) == ([1, 0], 0)


def test_a_logit_solution_reports_what_it_loses_on_the_way():
    game = task_that_ends()
    for solution in (mf.solve(game, temperature=10), mf.EquilibriumLayer(game, temperature=10)()):
        assert solution.exploitability == pytest.approx(9 * special.expit(-1))


def test_a_periodic_chain_has_the_mean_of_its_cycle():
    cycle = [[0, 1, 0, 0], [0, 0, 0.25, 0.75], [1, 0, 0, 0], [1, 0, 0, 0]]
    expected = [1 / 3, 1 / 3, 1 / 12, 1 / 4]
    assert_near(masses(chain(cycle, [1, 0, 0, 0])), expected)
    kernel = torch.tensor(cycle).unsqueeze(1)
    undeclared = mf.Game.from_functions(
        lambda t, x: -x, lambda t, x: kernel + 0 * x.sum(), [1, 0, 0, 0], None, 1, discount=0.9
    )
    assert_near(masses(undeclared), expected)


def test_each_closed_class_keeps_the_mass_that_reaches_it():
    kernel = [[0.5, 0.1, 0, 0.4], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    assert_near(masses(chain(kernel, [0.5, 0.25, 0, 0.25])), [0, 0.175, 0.175, 0.65])


@pytest.mark.parametrize("size", [4, 300, 4000])
def test_barely_linked_parts_share_the_mass_by_the_ratio_of_their_links(size):
    half, states = size // 2, torch.arange(size)
    successors = torch.stack([states // half * half + (states + 1) % half, (states + half) % size], -1).unsqueeze(1)
    link = torch.where(states < half, 3e-30, 1e-30).double()
    moves = FixedKernel(torch.stack([1 - link, link], -1).unsqueeze(1), successors)
    game = mf.Game(Crowding([0.0] * size), moves, torch.eye(size)[0], None, 1, discount=0.9)
    assert masses(game)[:half].sum().item() == pytest.approx(0.25, abs=1e-12)


@pytest.mark.parametrize("appeal", [0.13, 0.4, 0.77])
def test_agents_who_choose_a_class_for_good_are_solved_for(appeal):
    kernel = torch.eye(3)[torch.tensor([[1, 2], [1, 1], [2, 2]])]
    game = chain(kernel, [1, 0, 0], appeal=[0, 0, appeal])
    solution = mf.solve(game)
    assert solution.flow[2].sum().item() == pytest.approx((1 + appeal) / 2, abs=1e-5)
    assert_near(mf.induced_flow(game, solution.policy), solution.flow)
    assert mf.solve(game, tol=1e-4).flow[2].sum().item() == pytest.approx((1 + appeal) / 2, abs=1e-4)
    game.reward.appeal.requires_grad_()
    with pytest.raises(mf.NoGradient, match="several closed classes"):
        mf.EquilibriumLayer(game)().flow[1].sum().backward()


@pytest.mark.parametrize(
    ("rate", "seed", "ill"),
    [(0.2, 0.5, 0), (0.6, 0.5, 0.5), (0.6, 1e-9, 0.5), (0.6, 0, 0), (0.303, 0.5, 1 - 0.3 / 0.303)],
)
def test_an_epidemic_dies_out_or_persists(rate, seed, ill):
    game = endless(mf.games.sis(initial=[1 - seed, seed]))
    game.transition.infection_rate.fill_(rate)  # against a recovery rate of 0.3
    assert masses(game, [[1, 0], [1, 0]])[1].item() == pytest.approx(ill, abs=1e-9)


def test_an_epidemic_with_immunity_ends_where_its_history_leads():
    def moves(t, flow):
        catch = 0.5 * flow[1].sum().item()
        return [[[1 - catch, catch, 0]], [[0, 0.8, 0.2]], [[0, 0, 1]]]

    game = mf.Game.from_functions(lambda t, x: -x, moves, [0.99, 0.01, 0], None, 1, discount=0.9)
    healthy, ill = 0.99, 0.01
    for _ in range(2000):
        healthy, ill = healthy * (1 - 0.5 * ill), ill * (0.8 + 0.5 * healthy)
    assert_near(masses(game), [healthy, 0, 1 - healthy], 1e-10)


def test_careful_agents_hold_an_epidemic_where_care_just_pays():
    game = endless(mf.games.sis(), 0.9)
    # Care costs 0.5, and being ill costs 1 - 0.5 more per step than care does, until a recovery with chance 0.3.
    ill = 0.5 / (0.81 * 0.9 * 0.5 / (1 - 0.9 * 0.7))
    assert mf.solve(game).flow[1].sum().item() == pytest.approx(ill, abs=1e-7)


def test_a_slow_leak_through_a_state_is_no_outbreak():
    moves = [[[1 - 1e-9, 1e-9, 0]], [[0, 1 - 1e-9, 1e-9]], [[0, 0, 1]]]
    game = mf.Game.from_functions(lambda t, x: -x, lambda t, x: moves, [1, 0, 0], None, 1, discount=0.9)
    assert_near(masses(game), [0, 0, 1])


def test_a_flow_that_never_settles_is_an_error(monkeypatch):
    monkeypatch.setattr("mfoml_torch.engine.timelines.settling.MOST_STEPS", 512)
    fleeing = mf.Game.from_functions(
        lambda t, x: -x, lambda t, x: (-20 * x.sum(-1)).softmax(0).expand(2, 1, 2), [0.9, 0.1], None, 1, discount=0.9
    )
    for call in (masses, mf.solve):
        with pytest.raises(ValueError, match="does not settle"):
            call(fleeing)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discount": 1}, "horizon: None.*discount below 1"),
        ({"terminal_reward": nn.Identity()}, "terminal_reward: would never be paid"),
        ({"action_mask": torch.ones(3, 2, 2).bool()}, r"broadcast to \[S, A\]"),
    ],
)
def test_what_needs_an_end_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        endless(mf.games.sis(), **options)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("FBS", lambda game: mf.solve(game, mf.FBS(0.1))),
        ("MFOMO", lambda game: mf.solve(game, mf.MFOMO())),
        ("social_optimum", mf.social_optimum),
        ("price_of_anarchy", mf.price_of_anarchy),
        ("nash_conv", lambda game: mf.nash_conv(mf.Population(game, 3, horizon=2), torch.eye(2))),
    ],
)
def test_methods_for_a_finite_horizon_refuse_by_name(name, call):
    with pytest.raises(ValueError, match=f"{name}: needs a finite horizon"):
        call(endless(mf.games.sis()))


@pytest.mark.parametrize(
    "solver",
    [
        mf.Newton(),
        mf.PathFollowing(),
        mf.ProjectedAscent(),
        mf.AcceleratedMirrorDescent(),
        mf.FullSolve(),
        mf.MirrorDescent(1.0),
        mf.FictitiousPlay(),
        mf.PriorDescent(1.0, 1),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_each_method_nears_the_equilibrium(solver):
    game = endless(random_games.make(2))
    state = solver.step(game, solver.init(game))
    assert state.policy.shape == state.flow.shape == (3, 2)
    solution = mf.solve(game, solver, tol=1e-2)
    assert plain_scores(game, solution.policy, solution.flow)[0] <= 1e-2


def test_a_users_solver_sees_the_games_own_axes():
    class Damped:
        def init(self, game, policy=None):
            return mf.State(policy, mf.induced_flow(game, policy))

        def step(self, game, state):
            assert game.horizon is None
            return self.init(game, torch.lerp(state.policy, mf.best_response(game, state.flow), 0.5))

    game = chain(torch.eye(2).expand(2, 2, 2), [1, 0], appeal=[0, 2])
    assert_near(mf.solve(game, Damped()).flow.sum(-1), [0, 1], 1e-8)


def test_aiyagaris_economy_has_the_published_capital():
    game = mf.games.aiyagari(top=12.5)
    assert (mf.solve(game).flow.sum(-1) @ game.reward.assets).item() == pytest.approx(7.4178665, abs=1e-6)


def test_without_a_cap_the_top_of_its_grid_holds_nobody_back():
    """Policy iteration and bisection in NumPy give 8.138, on a finer grid up to 40."""
    game = mf.games.aiyagari()
    assert (mf.solve(game).flow.sum(-1) @ game.reward.assets).item() == pytest.approx(8.138, rel=0.005)
    game = mf.games.aiyagari(30, discount=0.8)
    game.discount = 0.96
    with pytest.raises(ValueError, match=r"would save past the top.*higher top"):
        mf.solve(game)


@pytest.mark.parametrize("options", [{}, {"sparse": True}, {"coupled": True}], ids=str)
def test_scores_have_the_right_derivatives(options):
    game = endless(random_games.make(3, **options))

    def score(logits):
        return mf.exploitability(game, logits.softmax(-1)) + mf.social_welfare(game, logits.softmax(-1))

    logits = random_games.policy_for(game).log().requires_grad_()
    assert torch.autograd.gradcheck(score, logits, check_forward_ad=True, fast_mode=True)
    assert_near(torch.func.grad(score)(logits).detach(), torch.autograd.grad(score(logits), logits)[0])
    assert_near(torch.func.vmap(score)(logits.detach().expand(2, -1, -1))[1], score(logits).item())


def on_a_grid():
    return endless(mf.games.crowd_motion(1, 2, 25))


@pytest.mark.parametrize("temperature", [0, 0.3])
@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: endless(random_games.make(4)), "reward.base"),
        (lambda: endless(random_games.make(4, coupled=True, masked=True)), "transition.logits"),
        (on_a_grid, "transition.p_still"),
        (lambda: mf.games.aiyagari(12, 12.5), "reward.depreciation"),
    ],
    ids=["reward", "coupled", "sparse", "aggregate"],
)
def test_the_layers_gradient_matches_central_differences(make, name, temperature):
    game = make()
    layer, start = mf.EquilibriumLayer(game, temperature=temperature), game.get_parameter(name).detach()
    generator = torch.Generator().manual_seed(0)
    direction, weights = (torch.randn(x.shape, generator=generator).double() for x in (start, game.initial))

    def loss(amount):
        solution = layer({name: start + amount * direction})
        return (solution.flow.sum(-1) + 0.01 * solution.values) @ weights

    amount = torch.zeros((), dtype=torch.float64, requires_grad=True)
    loss(amount).backward()
    assert amount.grad.item() == pytest.approx((loss(1e-5) - loss(-1e-5)).item() / 2e-5, rel=1e-5, abs=1e-7)


def test_the_logit_equilibrium_answers_its_soft_values():
    game = endless(random_games.make(5, coupled=True))
    solution = mf.EquilibriumLayer(game, temperature=0.5)()
    assert_near(solution.policy, special.softmax(plain_q(game, solution.flow, 0.5)[0] / 0.5, 1), 1e-10)


def test_agents_keep_moving_through_an_episode():
    env = mf.Population(chain(torch.eye(3).roll(1, 1), [1, 0, 0]), 4, horizon=2)
    assert env.stationary
    env.reset(1, torch.Generator())
    assert [env.step(torch.zeros(1, 4, dtype=torch.long))[1].tolist() for _ in range(2)] == [[[1] * 4], [[2] * 4]]
    with pytest.raises(ValueError, match="horizon: a stationary game needs"):
        mf.Population(env.game, 4)
