import itertools
import pickle

import pytest
import torch
from hypothesis import given, settings

import mfoml_torch as mf
from tests import random_games
from tests.formulas import F64, Fn, fixed
from tests.shocks import plain

ONE_STATE = {"transition": Fn(lambda m, *_: torch.ones(1, 2, 1)), "initial": [1.0], "n_actions": 2}
COIN = mf.Shocks([0.5, 0.5], [[0.5, 0.5], [0.5, 0.5]])


def uniform(game):
    return game.allowed / game.allowed.sum(-1, keepdim=True).double()


def test_a_tree_lists_the_histories_that_can_happen():
    tree = mf.games.new_strain(3).tree
    assert tree.step.tolist() == [0, 1, 1, 2, 2, 2]
    assert tree.shock.tolist() == [0, 0, 1, 0, 1, 1]
    assert tree.parent.tolist() == [-1, 0, 0, 1, 1, 2]
    assert tree.probability.tolist() == pytest.approx([1, 0.9, 0.1, 0.81, 0.09, 0.1])
    assert tree.path([[0, 1, 1], [0, 0, 1]]).tolist() == [[0, 2, 5], [0, 1, 4]]
    with pytest.raises(ValueError, match=r"history: \[0, 1, 0\] cannot happen: its shock at t=2"):
        tree.path([0, 1, 0])
    assert mf.games.sis().tree is None


@given(plain.games())
def test_scores_and_flows_are_those_of_a_recursion_over_histories(game):
    policies = random_games.policy_for(game, batch=(2,))
    gap, welfare, flows = plain.score(game, plain.from_table(game, policies[1]))
    for policy in (policies, policies[1], policies[1].clone().requires_grad_()):  # in torch, compiled and tracked
        assert mf.exploitability(game, policy).flatten()[-1].item() == pytest.approx(gap.item(), abs=1e-12)
        assert mf.social_welfare(game, policy).flatten()[-1].item() == pytest.approx(welfare.item(), abs=1e-12)
    torch.testing.assert_close(
        mf.induced_flow(game, policies[1]), torch.stack([flows[x] for x in sorted(flows, key=lambda x: (len(x), x))])
    )


@given(plain.games())
def test_a_policy_that_reads_the_crowd_is_scored_like_a_table(game):
    policy = plain.reader(game)
    gap, welfare, flows = plain.score(game, plain.from_module(policy))
    assert mf.exploitability(game, policy).item() == pytest.approx(gap.item(), abs=1e-12)
    assert mf.social_welfare(game, policy).item() == pytest.approx(welfare.item(), abs=1e-12)
    history = max(flows, key=len)
    along = torch.stack([flows[history[: t + 1]] for t in range(game.horizon)])
    flow = mf.induced_flow(game, policy)
    table = flow / flow.sum(-1, keepdim=True).clamp(min=1e-300) + uniform(game) * ~flow.any(-1, keepdim=True)
    for played in (policy, table):
        torch.testing.assert_close(mf.induced_flow(game, played, history=history), along)
    if flow.sum(-1).all():
        torch.testing.assert_close(mf.q_values(game, flow, policy), mf.q_values(game, flow, table))


def test_a_deviator_knows_the_past_shocks_and_not_the_next():
    # An agent picks a side, and is paid if the next shock is that side. It repeats itself three times in four.
    reward = Fn(lambda m, t, flow, shock: (t == 1)[..., None, None] * torch.eye(2)[shock].unsqueeze(-1))
    walk = Fn(lambda m, *_: torch.eye(2).expand(2, 2, 2))
    game = mf.Game(reward, walk, [0.5, 0.5], 2, 2, shocks=mf.Shocks([0.5, 0.5], [[0.75, 0.25], [0.25, 0.75]]))
    assert mf.exploitability(game, uniform(game)).item() == pytest.approx(0.75 - 0.5)


@settings(max_examples=20)
@given(plain.games(coupled=False))
def test_the_default_solver_leaves_nothing_to_gain(game):
    assert plain.score(game, plain.from_table(game, mf.solve(game).policy))[0] < 1e-8


@pytest.mark.parametrize(
    "options",
    [
        {"n_states": 4, "coupled": True, "terminal": True},
        {"n_states": 4, "kind": "moving", "populations": 2, "masked": True},
        {"n_states": 40, "kind": "sparse"},  # dense sweeps in LAPACK
        {"n_states": 90, "kind": "sparse", "local": True, "horizon": 2, "terminal": True},  # a band
        {"n_states": 40, "kind": "sparse", "local": True, "horizon": 4},
    ],
)
def test_newtons_method_is_quick_in_each_form_of_its_system(options):
    game = plain.make(1, **options)
    solution = mf.solve(game, mf.Newton(), tol=1e-9, max_steps=25)
    assert plain.score(game, plain.from_table(game, solution.policy))[0] < 1.1e-9


@pytest.mark.parametrize(
    "solver",
    [
        mf.MirrorDescent(0.3),
        mf.AcceleratedMirrorDescent(),
        mf.FictitiousPlay(),
        mf.PriorDescent(1.0, 10),
        mf.ProjectedAscent(),
        mf.PathFollowing(),
        mf.FullSolve(),
    ],
)
def test_the_other_methods_take_a_tree(solver):
    game = plain.make(2, n_shocks=3, terminal=True, discount=0.9)
    tol = 0.01 * plain.score(game, plain.from_table(game, uniform(game)))[0].item()
    assert plain.score(game, plain.from_table(game, mf.solve(game, solver, tol=tol).policy))[0] <= tol


@pytest.mark.parametrize("game", [mf.games.moving_bar(7), mf.games.new_strain(), mf.games.economy(3, 12, 5, 3)])
def test_the_built_in_games_are_solved(game):
    start, end = (plain.score(game, plain.from_table(game, x))[0] for x in (uniform(game), mf.solve(game).policy))
    assert end < 1e-8 * start


def test_the_economys_shock_has_the_moments_of_its_autoregression():
    game = mf.games.economy(2, 3, 2)
    logs, chain = game.reward.budget.productivity.log(), game.shocks.transition
    torch.testing.assert_close(chain @ logs, 0.9 * logs)
    torch.testing.assert_close(chain @ logs**2 - (0.9 * logs) ** 2, torch.full_like(logs, 0.03**2))


@settings(max_examples=10)
@given(random_games.games(coupled=False))
def test_one_shock_value_gives_the_results_of_a_game_without_shocks(game):
    def ignoring(module):
        wrapped = Fn(lambda m, *arguments: module(*arguments[:-1]))
        wrapped.successors = getattr(module, "successors", None)
        return module and wrapped

    options = {"discount": game.discount, "action_mask": game.action_mask, "shocks": mf.Shocks([1], [[1]])}
    modules, ending = map(ignoring, (game.reward, game.transition)), ignoring(game.terminal_reward)
    twin = mf.Game(*modules, game.initial, game.horizon, game.n_actions, terminal_reward=ending, **options)
    one, two = mf.solve(game), mf.solve(twin)
    torch.testing.assert_close(one.flow, two.flow, atol=1e-7, rtol=0)
    torch.testing.assert_close(one.values, two.values, atol=1e-7, rtol=0)
    first, second = (mf.play(mf.Population(x, 5, reward_noise=0.1), one.policy, 2) for x in (game, twin))
    assert first.equals(second.drop(columns="shock"))


def test_a_logit_equilibrium_answers_its_own_soft_values():
    game = plain.make(3, coupled=True, terminal=True)
    solution = mf.solve(game, temperature=0.3)
    torch.testing.assert_close(solution.policy, (mf.q_values(game, solution.flow, temperature=0.3) / 0.3).softmax(-1))


@pytest.mark.parametrize("temperature", [0.0, 0.2])
@pytest.mark.parametrize(
    "options",
    [{"coupled": True, "terminal": True}, {"kind": "moving", "populations": 2}, {"n_states": 40, "kind": "sparse"}],
)
def test_the_layers_derivatives_are_central_differences(temperature, options):
    game = plain.make(4, discount=0.9, **options)
    layer, weights = mf.EquilibriumLayer(game, temperature=temperature), random_games.policy_for(game)

    def loss(x):
        chain = game.shocks.transition * (1 + x[2] * torch.arange(2))
        stand_ins = {"reward.aversion": x[0], "transition.push": x[1], "shocks.transition": chain / chain.sum(-1, True)}
        solution = layer(stand_ins)
        return (weights * solution.flow).sum() + solution.values[0].sum()

    point = torch.tensor([2.0, 1.0, 0.3], dtype=F64)
    expected = torch.stack([(loss(point + x) - loss(point - x)) / 2e-5 for x in 1e-5 * torch.eye(3, dtype=F64)])
    assert expected.abs().min() > 1e-4
    for derivative in (torch.func.grad, torch.func.jacfwd):
        torch.testing.assert_close(derivative(loss)(point), expected, atol=1e-6, rtol=1e-5)


def test_a_batch_of_trees_is_solved_like_each_alone():
    game = plain.make(5, terminal=True, masked=True)
    aversions = torch.linspace(1, 3, 6, dtype=F64).requires_grad_()
    together = mf.EquilibriumLayer(game)({"reward.aversion": aversions}, batched=True).flow
    alone = torch.stack([mf.EquilibriumLayer(game)({"reward.aversion": x}).flow for x in aversions])
    torch.testing.assert_close(together, alone, atol=1e-7, rtol=0)
    gradients = [torch.autograd.grad(flow.square().sum(), aversions)[0] for flow in (together, alone)]
    torch.testing.assert_close(*gradients, atol=1e-6, rtol=0)


def test_the_planner_evens_out_the_marginal_costs_under_each_shock():
    # Two roads cost (1 + shock)·x and 1 − x. The total is least at x = 1 / (2 + shock), where it is 1 − x.
    reward = Fn(lambda m, t, flow, shock: -torch.stack([1 + shock, torch.ones_like(shock)], -1).unsqueeze(-2) * flow)
    optimum = mf.social_optimum(mf.Game(reward, horizon=1, shocks=COIN, **ONE_STATE))
    assert optimum.flow[:, 0, 0].tolist() == pytest.approx([1 / 2, 1 / 3], abs=1e-6)
    assert optimum.welfare == pytest.approx(-(1 / 2 + 2 / 3) / 2)


def test_plain_functions_and_grids_get_the_shock():
    shocks = mf.Shocks([0, 1], [[1, 0], [1, 0]])
    game = mf.Game.from_functions(
        lambda t, flow, shock: [[10 * t + shock, 0]],
        lambda t, flow, shock: [[[1], [1]]],
        [1],
        2,
        2,
        terminal_reward=lambda mass, shock: [100 + shock],
        shocks=shocks,
    )
    assert mf.solve(game).values.flatten().tolist() == [111, 110]

    def drifting(speed):
        grid = mf.Grid(torch.arange(3.0))
        drift = mf.Dynamics(grid, lambda t, flow, shock: (0.5 + speed * shock)[..., None, None, None, None])
        return mf.Game(Fn(lambda m, t, flow, shock: -flow), drift, [1, 0, 0], 3, 1, shocks=shocks)

    assert mf.solve(drifting(1.5)).flow[1:, :, 0].tolist() == [[0, 0, 1], [0.5, 0.5, 0]]
    with pytest.raises(ValueError, match="agents leave the grid"):
        mf.solve(drifting(2.0))


def test_a_table_over_all_histories_serves_any_chain():
    game, histories = mf.games.new_strain(3), [x for t in (1, 2, 3) for x in itertools.product((0, 1), repeat=t)]
    table = torch.randn(len(histories), 2, 6, generator=torch.Generator().manual_seed(0), dtype=F64).softmax(-1)
    expected = plain.score(game, lambda history, _: table[histories.index(history)])[0]
    assert mf.exploitability(game, table).item() == pytest.approx(expected.item())


def crash(chain):
    """A crash costs 10 at t = 1."""
    reward = Fn(lambda m, t, flow, shock: -10 * shock[..., None, None] - flow)
    return mf.Game(reward, horizon=2, shocks=mf.Shocks([1.0, 0], chain), **ONE_STATE)


FROM_A_GAME = {
    "layer": lambda game: mf.EquilibriumLayer(game)().values[0, 0],
    "social_welfare": lambda game: mf.social_welfare(game, uniform(game)),
    "exploitability": lambda game: mf.exploitability(game, uniform(game)),
    "fit_game": lambda game: mf.fit_game(game, 10 * uniform(game)),
}


@pytest.mark.parametrize("use", FROM_A_GAME)
def test_a_derivative_in_a_probability_of_0_is_refused(use):
    with pytest.raises(mf.NoGradient, match=r"shocks.transition\[0, 1\]: this shock has probability 0"):
        FROM_A_GAME[use](crash(torch.nn.Parameter(torch.eye(2, dtype=F64)))).backward()


def test_a_small_probability_has_its_derivative_and_a_zero_that_stays_is_no_obstacle():
    chain = torch.nn.Parameter(torch.tensor([[1 - 1e-9, 1e-9], [0, 1]], dtype=F64))  # the second row is never used
    (slopes,) = torch.autograd.grad(FROM_A_GAME["layer"](crash(chain)), chain)
    assert (slopes[0, 1] - slopes[0, 0]).item() == pytest.approx(-10)
    chain = torch.nn.Parameter(torch.eye(2, dtype=F64))
    assert not torch.autograd.grad(FROM_A_GAME["layer"](crash(chain * (chain > 0))), chain)[0].any()
    with pytest.raises(mf.NoGradient, match="probability 0"):
        torch.func.jacfwd(lambda x: FROM_A_GAME["social_welfare"](crash(x)))(chain.detach())


@pytest.mark.parametrize("derivative", [torch.func.grad, torch.func.jacrev, torch.func.jacfwd])
def test_a_stand_in_may_keep_a_probability_at_0_but_not_move_it(derivative):
    layer = mf.EquilibriumLayer(crash(chain := torch.eye(2, dtype=F64)))
    assert not derivative(lambda x: layer({"shocks.transition": x * (x > 0)}).values[0, 0])(chain).any()
    with pytest.raises(mf.NoGradient, match="probability 0"):
        derivative(lambda x: layer({"shocks.transition": x}).values[0, 0])(chain)


def test_a_tree_is_counted_before_anything_of_its_size_is_made():
    with pytest.raises(ValueError, match="nodes after 3 of 100000 steps, above the limit"):  # a table would be 72 GB
        mf.Shocks([1 / 300] * 300, [[1 / 300] * 300] * 300).tree(100_000)


def test_games_are_pickled_with_their_shocks():
    assert pickle.loads(pickle.dumps(mf.games.moving_bar(3))).shape == (7, 30, 3)


BAR = mf.games.moving_bar(3, 6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.Shocks([1, 0], [[0.5, 0.4], [0, 1]]), "shocks.transition: probabilities at shock 0 sum to 0.9"),
        (
            lambda: mf.Game(BAR.reward, mf.games.sis().transition, [1, 0], 2, 2, shocks=COIN),
            r"transition: takes \(t, flow\). With shocks",
        ),
        (lambda: mf.Game.from_functions(lambda t, f: f, lambda t, f, z: f, [1], 2, 2, shocks=COIN), "reward: takes"),
        (lambda: mf.Game(BAR.reward, fixed([[[1]]]), [1], None, 1, discount=0.9, shocks=COIN), "need a horizon"),
        (lambda: mf.Game(BAR.reward, fixed([[[1]]]), [1], 2, 1, shocks=([1], [[1]])), "expected mf.Shocks"),
        (lambda: mf.games.moving_bar(3, chain=torch.eye(3)[None]), r"shocks.transition: expected shape"),
        (
            lambda: mf.Game(BAR.reward, BAR.transition, BAR.initial, 3, 3, shocks=mf.Shocks([1], [[[1]]])),
            "a horizon of 3",
        ),
        (
            lambda: mf.Game(BAR.reward, BAR.transition, BAR.initial, 3, 3, shocks=mf.Shocks([1, 0, 0], torch.eye(3))),
            "a shock .* below 3",
        ),
        (lambda: mf.solve(mf.games.moving_bar(50)), "above the limit.*MasterLearner"),
        (lambda: mf.exploitability(BAR, torch.ones(3, 6, 3) / 3), r"\[..., N, S, A\] = \[7, 6, 3\].*each history"),
        (lambda: mf.exploitability(BAR, lambda t, mass: mass), r"policy: takes \(t, mass\). With shocks"),
        (lambda: mf.exploitability(BAR, lambda t, mass, z: torch.ones(3)), "at t=0, state 0 under shock 0 are no dist"),
        (lambda: mf.exploitability(BAR, lambda t, mass, z: mass), r"policy: expected shape \[..., S, A\]"),
        (lambda: mf.exploitability(mf.games.bus_engines(), lambda t, mass: mass), "only in a game with a horizon"),
        (lambda: mf.induced_flow(BAR, uniform(BAR), history=[1, 0, 0]), r"history: \[1\] cannot happen"),
        (lambda: mf.solve(BAR, mf.FBS(0.1)), "FBS: does not take a game with shocks"),
        (lambda: mf.solve(BAR, mf.MFOMO()), "MFOMO: does not take a game with shocks"),
        (lambda: mf.nash_conv(mf.Population(BAR, 3), uniform(BAR)), "nash_conv: does not take a game with shocks"),
        (lambda: mf.read_counts("log.csv", BAR), "read_counts: does not take a game with shocks"),
        (lambda: mf.interop.to_mfglib(BAR, uniform(BAR)), "to_mfglib: does not take a game with shocks"),
        (lambda: mf.EquilibriumLayer(BAR)({"shocks.initial": [0.5, 0.5]}), "its tree would be another"),
    ],
)
def test_faults_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_tree_whose_kernels_would_not_fit_is_refused():
    moves = Fn(lambda m, t, flow, shock: (shock[..., None, None, None] + torch.zeros(300, 1, 300)).softmax(-1))
    game = mf.Game(Fn(lambda m, t, flow, shock: -flow), moves, torch.ones(300) / 300, 13, 1, shocks=COIN)
    with pytest.raises(ValueError, match=r"transition: needs 8,190 x 300 x 1 x 300 numbers.*MasterLearner"):
        mf.solve(game)
