import math

import pytest
import torch

import mfoml_torch as mf

# Computed with MFGLib 0.3.0 in float64, and the last two with a separate program.
VALUES = [
    ("left_right", {}, (2, 3, 2), 0.2500000000, 1.1200000000),
    ("rock_paper_scissors", {}, (2, 4, 3), 0.3333333333, 2.1428571429),
    ("sis", {"horizon": 5}, (5, 2, 2), 0.8714890578, 0.7220570155),
    ("sis", {}, (51, 2, 2), 5.4668739132, 5.1655039500),
    ("beach_bar", {}, (3, 4, 3), 1.2212622553, 1.1780585539),
    ("building_evacuation", {}, (4, 500, 6), 0.3212650937, 0.8945538934),
    ("crowd_motion", {}, (4, 400, 5), 1.4674829516, 1.4705318201),
    ("equilibrium_price", {}, (5, 4, 9), 22.2151856932, 22.3027312256),
    ("treasure_hunting", {}, (6, 3, 3), 1.8518518519, 1.7863962382),
    ("random_linear", {}, (4, 5, 5), 34.5602633388, 34.6758140535),
    ("congestion", {}, (6, 6, 3), 3.1677889553, 3.2556927563),
    ("linear_quadratic", {}, (4, 11, 5), 0.7168423290, 0.7159232845),
]


@pytest.mark.parametrize(("name", "arguments", "shape", "uniform", "patterned"), VALUES)
def test_exploitability_matches_the_published_values(name, arguments, shape, uniform, patterned):
    game = getattr(mf.games, name)(**arguments)
    t, s, a = torch.meshgrid(*map(torch.arange, shape), indexing="ij")
    weights = torch.stack([torch.ones(shape), 1 + (t + 2 * s + 3 * a) % 5]).double()
    values = mf.exploitability(game, weights / weights.sum(-1, keepdim=True))
    assert values.tolist() == pytest.approx([uniform, patterned], abs=1e-9, rel=0)


@pytest.mark.parametrize(
    ("name", "shares"), [("left_right", [2 / 3, 1 / 3]), ("rock_paper_scissors", [26 / 77, 20 / 77, 31 / 77])]
)
def test_equilibria_derived_by_hand(name, shares):
    game = getattr(mf.games, name)()
    assert mf.exploitability(game, torch.tensor(shares, dtype=torch.float64).expand(game.shape)) < 1e-14
    assert mf.solve(game, tol=1e-8).policy[0, 0].tolist() == pytest.approx(shares, abs=1e-6)


@pytest.mark.parametrize(("bar", "distances"), [(3, [3, 2, 1, 0, 1, 2]), (5, [1, 2, 3, 2, 1, 0])])
def test_the_beach_is_a_ring(bar, distances):
    reward = mf.games.beach_bar(n=6, bar=bar).reward(torch.tensor(0), torch.full((6, 3), 1 / 18).double())
    assert (math.log(6) - reward[:, 1]).tolist() == pytest.approx(distances, abs=1e-6)


def test_the_crowds_target_alternates_every_two_steps():
    game = mf.games.crowd_motion(horizon=6, length=5, width=7)
    rewards = game.reward(torch.arange(6), torch.ones(game.shape))
    assert [divmod(int(s), 7) for s in rewards[..., 0].argmax(1)] == [(2, 3)] * 2 + [(1, 4)] * 2 + [(2, 3)] * 2


@pytest.mark.parametrize("name", mf.games.__all__)
def test_every_game_takes_an_initial_distribution_and_can_be_trained(name):
    make = getattr(mf.games, name)
    initial = [0] * (make().n_states - 1) + [1]
    game = make(initial=initial)
    assert game.initial.tolist() == initial
    assert game.initial.dtype == torch.float64
    assert not any(parameter.requires_grad for parameter in game.parameters())
    game.requires_grad_()
    mf.exploitability(game, torch.full(game.shape, 1 / game.n_actions)).backward()
    assert all(parameter.grad.isfinite().all() for parameter in game.parameters())


def test_games_keep_their_axes_and_names():
    assert mf.games.building_evacuation(floors=2, length=3, width=4).state_labels[23] == "(1, 2, 3)"
    assert list(mf.games.sis().state_labels) == ["susceptible", "infected"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.games.beach_bar(n=3, bar=3), "bar: must be one of the spots 0..2"),
        (lambda: mf.games.beach_bar(p_still=1.5), "p_still: must be at most 1"),
        (lambda: mf.games.crowd_motion(targets=[[0, 0]]), r"targets: expected shape \[T, 2\]"),
        (lambda: mf.games.sis(initial=[1.0]), "initial: expected 2 probabilities"),
        (lambda: mf.games.congestion(horizon=0), "horizon: must be at least 1"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
