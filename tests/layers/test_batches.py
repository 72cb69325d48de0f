import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mfoml_torch as mf
from tests import formulas, random_games

TABLES = ("policy", "flow", "values", "q_values")
CROWDING = torch.tensor([2.0, 3.0, 4.0, 5.0, 6.0, 8.0], dtype=torch.float64)


def normal(shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def two_places(formula=lambda m, f: m.appeal - m.crowding * f.sum(-1, keepdim=True), horizon=2, **options):
    """At t = 1 the first place holds x = 1/2 + appeal / (2 crowding), where both places pay the same."""
    reward = formulas.Fn(lambda m, t, f: formula(m, f), appeal=[[1.0], [0.0]], crowding=2.0)
    return mf.Game(reward, formulas.go_there(), [0.5, 0.5], horizon, 2, **options)


def shares(layer, crowding, **options):
    return layer({"reward.crowding": crowding}, batched=True, **options).flow[:, 1, 0].sum(-1)


def assert_like_the_loop(game, names, temperature, count=5):
    """Compare all tables, and their derivatives in both modes, for varied tensors and for the game's own."""
    own = game.requires_grad_().state_dict()
    logs = [0.2 * normal((count, *own[name].shape), seed) for seed, name in enumerate(names)]

    def tables(batched, *logs):
        values = {name: own[name] * x.exp() for name, x in zip(names, logs, strict=True)}
        values |= {name: x / x.sum(-1, keepdim=True) for name, x in values.items() if name in ("initial", "shares")}
        layer = mf.EquilibriumLayer(game, temperature=temperature)
        if batched:
            found = layer(values, batched=True)
            return [getattr(found, table).nan_to_num(neginf=0) for table in TABLES]
        found = [layer({name: x[index] for name, x in values.items()}) for index in range(count)]
        return [torch.stack([getattr(x, table) for x in found]).nan_to_num(neginf=0) for table in TABLES]

    def derivatives(batched):
        leaves = [x.clone().requires_grad_() for x in logs]
        found = tables(batched, *leaves)
        loss = sum((table * normal(table.shape, seed)).sum() for seed, table in enumerate(found))
        return found, torch.autograd.grad(loss, [*leaves, *game.parameters()], materialize_grads=True)

    expected, gradients = derivatives(False)
    torch.testing.assert_close(derivatives(True), (expected, gradients), rtol=1e-5, atol=1e-6)
    _, tangents = torch.func.jvp(lambda *x: tables(True, *x), tuple(logs), tuple(logs))
    slope = sum((x * normal(x.shape, seed)).sum() for seed, x in enumerate(tangents))
    assert slope.item() == pytest.approx(
        sum((x * y).sum() for x, y in zip(logs, gradients, strict=False)).item(), 1e-5, 1e-6
    )


@settings(max_examples=5)
@given(random_games.games(), st.sampled_from([0, 0.3]), st.sampled_from(["initial", "transition.logits"]))
def test_a_batch_of_random_games_has_the_tables_and_derivatives_of_a_loop(game, temperature, name):
    assert_like_the_loop(
        game, ["reward.base", name, *["terminal_reward.base"] * bool(game.terminal_reward)], temperature
    )


def populations():
    def reward(m, t, f):
        return m.appeal - 3 * f - f.sum((-3, -1), keepdim=True)

    return mf.Game(
        formulas.Fn(reward, appeal=normal((2, 2, 2)).tolist()), formulas.go_there(), [[0.5, 0.5], [0.2, 0.8]], 2, 2
    )


KINDS = {
    "populations": (populations, ["reward.appeal", "initial"]),
    "their shares": (populations, ["shares"]),
    "stationary": (lambda: two_places(horizon=None, discount=0.8), ["reward.crowding"]),
    "moves that read the flow": (lambda: random_games.make(0, 2, 2, coupled=True), ["initial", "transition.weight"]),
    "a band": (lambda: mf.games.crowd_motion(3, 5, 6, 0.7), ["reward.aversion", "transition.p_still"]),
    "no crowding": (lambda: two_places(lambda m, f: m.appeal * m.crowding), ["reward.appeal"]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_game_has_the_tables_and_derivatives_of_a_loop(kind):
    make, names = KINDS[kind]
    assert_like_the_loop(make(), names, 0.3)


def branching(m, f):
    return m.appeal - (m.crowding if m.crowding > 0 else 0) * f.sum(-1, keepdim=True)


@pytest.mark.parametrize(
    "game", [two_places(), two_places().float(), two_places(branching)], ids=["64", "32", "no vmap"]
)
def test_tables_figures_and_gradients_have_the_axis_of_the_batch(game):
    crowding = CROWDING.clone().requires_grad_()
    found = mf.EquilibriumLayer(game)({"reward.crowding": crowding}, batched=True)
    (first := found.flow[:, 1, 0].sum(-1)).sum().backward()
    torch.testing.assert_close(first, (1 / 2 + 1 / (2 * CROWDING)).to(game.initial))
    torch.testing.assert_close(crowding.grad, -1 / (2 * CROWDING**2))
    assert found.values.shape == (6, 2, 2)
    assert found.converged.tolist() == [True] * 6
    assert [len(x) - 1 for x in found.history] == found.steps.tolist()
    assert [x[-1].exploitability for x in found.history] == found.exploitability.tolist()


def test_a_batch_and_vmap_call_the_reward_far_less_often_than_a_loop():
    def calls(use):
        game, made = mf.games.congestion(3, 3), []
        game.reward.register_forward_hook(lambda *_: made.append(1))
        use(mf.EquilibriumLayer(game), torch.linspace(3, 6, 16).requires_grad_())
        return len(made)

    def flow(layer):
        return lambda x: layer({"reward.crowding": x}).flow.square().sum()

    looped = calls(lambda layer, crowding: [flow(layer)(x) for x in crowding])
    assert calls(lambda layer, crowding: shares(layer, crowding).sum().backward()) < looped / 3
    assert calls(lambda layer, crowding: torch.vmap(torch.func.grad(flow(layer)))(crowding)) < looped / 3


def test_a_game_that_newton_s_method_does_not_solve_leaves_the_others_together():
    game = mf.games.sis(10)
    rates = game.transition.recovery_rate * torch.linspace(0.5, 1.5, 12)
    found = mf.EquilibriumLayer(game)({"transition.recovery_rate": rates}, batched=True)
    assert len({x[-1].seconds for x in found.history}) <= 4  # a group shares its clock
    for rate, policy in zip(rates, found.policy, strict=True):
        game.transition.recovery_rate.copy_(rate)
        assert mf.exploitability(game, policy) < 1e-9


def test_transforms_nest_around_a_batch():
    layer, grid = mf.EquilibriumLayer(two_places()), torch.stack([CROWDING, 2 * CROWDING])
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        found = torch.vmap(jacobian(lambda x: shares(layer, x)))(grid)
        torch.testing.assert_close(found, torch.diag_embed(-1 / (2 * grid**2)))

    def share(appeal, crowding):
        return layer({"reward.appeal": appeal * torch.eye(2, 1), "reward.crowding": crowding}).flow[1, 0].sum()

    appeals = torch.tensor([0.5, 1.5], dtype=torch.float64)
    found = torch.vmap(torch.vmap(torch.func.grad(share, 1), (None, 0)), (0, None))(appeals, CROWDING)
    torch.testing.assert_close(found, -appeals[:, None] / (2 * CROWDING**2))


def test_games_of_any_scale_are_each_solved_and_differentiated_to_their_own_digits():
    scales = torch.tensor([1e-9, 1.0, 1e9], dtype=torch.float64).repeat(6)
    crowding, weights = CROWDING.repeat_interleave(3).requires_grad_(), 10 ** torch.arange(18.0).double()
    stand_ins = {"reward.crowding": scales * crowding, "reward.appeal": scales[:, None, None] * torch.eye(2, 1)}
    first = mf.EquilibriumLayer(two_places())(stand_ins, batched=True).flow[:, 1, 0].sum(-1)
    (weights * first).sum().backward()
    torch.testing.assert_close(first, 1 / 2 + 1 / (2 * crowding), rtol=1e-10, atol=0)
    torch.testing.assert_close(crowding.grad, -weights / (2 * crowding**2), rtol=1e-7, atol=0)


def test_warm_starts_carry_over_between_batches_of_any_size():
    layer = mf.EquilibriumLayer(two_places())
    for crowding in (CROWDING, CROWDING[:1], CROWDING[1:5], CROWDING.flip(0)):
        torch.testing.assert_close(shares(layer, crowding), 1 / 2 + 1 / (2 * crowding))
    assert not layer({"reward.crowding": CROWDING.flip(0)}, batched=True).steps.any()
    assert layer({"reward.crowding": 4.0}).flow[1, 0].sum().item() == pytest.approx(5 / 8)


def test_initial_policy_chooses_among_equilibria():
    """Agents who like a crowd all gather in either place."""
    layer, gather = mf.EquilibriumLayer(two_places()), torch.eye(2)[:, None, None].expand(2, 2, 2, 2)
    assert shares(layer, -CROWDING, initial_policy=gather.repeat(3, 1, 1, 1)).tolist() == [1, 0] * 3
    assert shares(layer, -CROWDING, initial_policy=gather[1]).tolist() == [0] * 6
    assert layer({"reward.crowding": -2.0}, initial_policy=gather[0]).flow[1, 0].sum() == 1


def test_a_game_that_fails_is_named_by_its_index():
    layer, third = mf.EquilibriumLayer(two_places()), torch.arange(6) == 3
    with pytest.raises(ValueError, match=r"game 3 of the batch: reward: the value at t=0.* is nan"):
        shares(layer, CROWDING.masked_fill(third, np.nan))
    with pytest.raises(ValueError, match=r"game 3 of the batch: initial: probabilities sum to 1.2"):
        layer({"initial": 0.5 + 0.1 * third[:, None].expand(6, 2)}, batched=True)
    # At crowding 1 the second place is on the verge of use.
    first = shares(layer, CROWDING.masked_fill(third, 1).requires_grad_())
    with pytest.raises(mf.NoGradient, match=r"game 3 of the batch: reward.*has a kink"):
        first.sum().backward()
    # A crowd that is no majority pays nothing, so past a crowding of 1 there is no equilibrium.
    jump = two_places(lambda m, f: m.appeal - m.crowding * (f.sum(-1, keepdim=True) >= 0.7))
    with pytest.raises(mf.NotConverged, match=r"game 3 of the batch: "):
        shares(mf.EquilibriumLayer(jump, progress=False), 0.5 + third)


def test_max_seconds_ends_a_call():
    with pytest.raises(mf.NotConverged, match=r"game 0 of the batch: .*max_seconds"):
        shares(mf.EquilibriumLayer(two_places(), max_seconds=0), CROWDING)


@pytest.mark.parametrize(
    ("stand_ins", "policy", "message"),
    [
        ({}, None, "at least one stand-in"),
        ({"reward.crowding": 2.0}, None, r"reward.crowding: expected shape \[B\]"),
        ({"reward.crowding": torch.ones(0)}, None, "B above 0"),
        ({"reward.appeal": torch.ones(2, 1)}, None, r"expected shape \[B, 2, 1\]"),
        ({"reward.crowding": CROWDING, "initial": torch.ones(1, 2) / 2}, None, "6 for reward.crowding, 1 for initial"),
        ({"reward.crowding": CROWDING}, torch.ones(5, 2, 2, 2) / 2, r"initial_policy: .*\[6, 2, 2, 2\]"),
        ({"reward.crowding": CROWDING}, torch.ones(2, 2, 2), "initial_policy: probabilities.* sum to 2"),
    ],
)
def test_bad_input_is_refused(stand_ins, policy, message):
    with pytest.raises(ValueError, match=message):
        mf.EquilibriumLayer(two_places())(stand_ins, batched=True, initial_policy=policy)
