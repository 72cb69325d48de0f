import math
import re

import pytest
import torch

import mfoml_torch as mf
from tests.games.small import LISTED, PLAIN, small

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


@pytest.mark.parametrize("name", LISTED)
def test_every_game_takes_an_initial_distribution_and_can_be_trained(name):
    initial = torch.zeros_like(small(name).initial).index_fill(-1, torch.tensor(-1), 1).tolist()
    game = small(name, initial=initial)
    assert game.initial.tolist() == initial
    assert game.initial.dtype == torch.float64
    assert any(parameter.requires_grad for parameter in game.parameters()) == (name == "bus_engines")
    game.requires_grad_()
    mf.exploitability(game, game.allowed / game.allowed.sum(-1, keepdim=True)).backward()
    assert all(parameter.grad.isfinite().all() for parameter in game.parameters())


@pytest.mark.parametrize("name", mf.games.__all__)
def test_every_docstring_names_constants_that_exist(name):
    named = re.findall(r"`((?:reward|transition|terminal_reward)\.\w+)`", getattr(mf.games, name).__doc__)
    assert set(named) <= dict(small(name).named_parameters()).keys()


@pytest.mark.parametrize("name", PLAIN)
def test_every_module_reads_no_more_than_it_declares(name):
    game, generator = small(name), torch.Generator().manual_seed(0)
    flow, other = torch.rand(2, *game.shape[1:], generator=generator, dtype=torch.float64)
    other[1] = flow[1].flip(0)  # the same mass in state 1, and nothing else alike
    for module in (game.reward, game.transition):
        first, second = (module(torch.tensor(1), x) for x in (flow, other))
        declared = getattr(module, "depends_on", "flow")
        if declared == "nothing":
            assert torch.equal(first, second)
        elif declared != "flow":
            assert declared == "own state"
            assert torch.allclose(first[1], second[1])


def test_predator_prey_scores_as_openspiels_does():
    game = mf.games.predator_prey()  # OpenSpiel 2.0.2 adds up the three populations' gains
    assert 3 * mf.exploitability(game, torch.ones(game.shape).double() / 5) == pytest.approx(36.968383925226, abs=1e-9)


def test_each_population_hunts_the_one_before_it():
    game, flow = mf.games.predator_prey(n=1, populations=4), torch.zeros(4, 1, 5).double()
    game.reward.aversion.zero_()
    flow[1, 0, 0] = 0.5
    assert game.reward(torch.tensor(0), flow).flatten().tolist() == [-0.5, 0, 0.5, 0]


def test_aiyagaris_household_consumes_its_income_less_its_saving_and_keeps_what_it_saves():
    game, flow = mf.games.aiyagari(n=3, top=2.0), torch.zeros(6, 3).double()
    flow[2, 0] = 1  # capital is 1, so the wage is 0.67 and the interest 0.33 - 0.05
    consumed = game.reward(torch.tensor(0), flow).exp()
    assert consumed[5].tolist() == pytest.approx([0.67 + 1.28 * 2 - saved for saved in range(3)])
    assert consumed[2, 1] == pytest.approx(0.067 + 1.28 - 1)
    masses = mf.induced_flow(game, torch.tensor([0.0, 1, 0]).expand(6, 3)).sum(-1)
    assert masses.tolist() == pytest.approx([0, 0, 0.5, 0.5, 0, 0])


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
        (lambda: mf.games.predator_prey(populations=2), "populations: must be at least 3"),
        (lambda: mf.games.predator_prey(initial=[1.0]), r"initial: expected shape \[P, S\] = \[3, 25\]"),
        (lambda: mf.games.aiyagari(discount=1), "needs a discount below 1"),
        (lambda: mf.games.congestion(horizon=0), "horizon: must be at least 1"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
