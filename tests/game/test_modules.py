"""Modules that are awkward: they have modes, write into their input, hide their derivatives or break a guess."""

import math
import threading

import pytest
import torch
from torch import nn

import mfoml_torch as mf
from tests.formulas import F64, Fn, crowding, fixed, go_there, one_state

HALVES = torch.full((3, 2, 2), 0.5, dtype=F64)
SCORES = {
    "exploitability": mf.exploitability,
    "social_welfare": mf.social_welfare,
    "q_values": lambda game, policy: mf.q_values(game, policy / 2),
    "a solver's step": lambda game, policy: (x := mf.MirrorDescent(1)).step(game, x.init(game, policy)).policy,
}


@pytest.mark.parametrize("score", SCORES.values(), ids=SCORES)
def test_scoring_uses_evaluation_mode_and_leaves_a_module_as_it_was(score):
    reward = Fn(lambda m, t, f: m.layers(f.reshape(-1, 4)).view(f.shape))
    reward.layers = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Dropout(0.5)).double()
    game = mf.Game(reward, go_there(), [0.5, 0.5], 3, 2)
    while_training = score(game, HALVES)
    assert (reward.layers[2].training, reward.layers[1].num_batches_tracked.item()) == (True, 0)
    assert torch.equal(while_training, score(game.eval(), HALVES))


def test_threads_do_not_see_each_others_stand_ins():
    def reward(m, t, f):
        if threading.current_thread() is other and not inside.is_set():
            inside.set()
            scored.wait(0.3)  # in vain, since the main thread must wait for this one
        return m.a * torch.tensor([[1.0], [0.0]]) - 2 * f.sum(-1, keepdim=True)

    def work():
        results.append(mf.EquilibriumLayer(game)({"reward.a": 1.0}).flow[1, 0].sum().item())

    inside, scored, results, other = threading.Event(), threading.Event(), [], threading.Thread(target=work)
    game = mf.Game(Fn(reward, a=0.0), go_there(), [0.5, 0.5], 3, 2)
    other.start()
    inside.wait(30)
    gap = mf.exploitability(game, HALVES).item()
    scored.set()
    other.join()
    assert (gap, results) == (0, [pytest.approx(0.75)])
    assert isinstance(game.reward.a, nn.Parameter)


def test_a_module_may_write_into_its_arguments():
    def moves(m, t, f):
        f[..., 1, :], t[...] = 0, 0
        return torch.eye(2, dtype=F64) + 0 * f[..., None]

    game = mf.Game(crowding(), Fn(moves), [0.5, 0.5], 3, 2)
    assert torch.equal(mf.induced_flow(game, HALVES), HALVES / 2)


@pytest.mark.parametrize("closes", [lambda t, f: t == 2, lambda t, f: f[..., 1, 1] > 0.95], ids=["t", "the flow"])
def test_a_transition_that_is_unbatched_only_at_times_is_not_taken_for_fixed(closes):
    usual, closed = torch.eye(2, dtype=F64).expand(2, 2, 2), torch.eye(2, dtype=F64)[0].expand(2, 2, 2)
    moves = Fn(
        lambda m, t, f: torch.where(x[..., None, None, None], closed, usual) if (x := closes(t, f)).any() else usual
    )
    game, policy = mf.Game(crowding(), moves, [1.0, 0], 5, 2), torch.tensor([0.0, 1]).expand(5, 2, 2)
    in_first = [1, 0, 0, 1, 0] if closes(torch.tensor(2), HALVES[0]) else [1, 0, 1, 0, 1]
    assert mf.induced_flow(game, policy)[:, 0].sum(-1).tolist() == in_first


def test_a_wrong_declaration_that_a_relu_hides_is_tried_at_the_policys_flow():
    first = torch.tensor([[1.0], [0.0]])
    reward, moves = Fn(lambda m, t, f: first + 50 * torch.relu(f[..., :1, :1] - 0.9) * (1 - first)), go_there()
    reward.depends_on, moves.depends_on = "own state", "nothing"
    env = mf.Population(mf.Game(reward, moves, [1.0, 0.0], 2, 2), 20)
    with pytest.raises(ValueError, match=r"reward\.depends_on: is 'own state'"):
        mf.nash_conv(env, torch.tensor([1.0, 0.0]).expand(2, 2, 2))


def test_a_slope_that_autograd_cannot_see_is_refused_and_a_step_function_is_not():
    def gradient(reward):
        policy = torch.tensor([[[0.7, 0.3]]], dtype=F64, requires_grad=True)
        game = mf.Game.from_functions(reward, lambda t, f: [[[1.0]] * 2], [1.0], 1, 2)
        return torch.autograd.grad(mf.social_welfare(game, policy), policy)[0].diff().item()

    with pytest.raises(mf.NoGradient, match="reward: reads the flow where autograd cannot follow"):
        gradient(lambda t, f: -f.numpy(force=True))
    assert gradient(lambda t, f: (f.numpy(force=True) > 0.5) * 2.0) == pytest.approx(-2)


@pytest.mark.parametrize("blank", [math.nan, 0.0])
def test_a_closed_road_without_a_capacity_spoils_no_gradient(blank):
    """With free times a and b, the first road's share is (2b - a) / (a + b), whatever scales both."""
    capacity = torch.tensor([1, 1, blank], dtype=F64)
    reward = Fn(lambda m, t, f: -m.scale * m.minutes * (1 + f / capacity), minutes=[1, 1, 1], scale=1)
    mf.EquilibriumLayer(one_state(reward, 3, action_mask=[True, True, False]))().flow[0, 0, 0].backward()
    assert [*reward.minutes.grad.tolist(), reward.scale.grad.item()] == pytest.approx([-0.75, 0.75, 0, 0], abs=1e-6)


def test_a_forward_derivative_of_a_forward_one_is_refused_in_a_stationary_game():
    kernel = [[[0.9, 0.1], [0.3, 0.7]], [[0.5, 0.5], [0.2, 0.8]]]
    game = mf.Game(crowding(), fixed(kernel), [0.5, 0.5], None, 2, discount=0.9)

    def mass(x):
        return mf.induced_flow(game, torch.stack([x, 1 - x, 0 * x + 0.4, 0 * x + 0.6]).view(2, 2))[0].sum()

    x, h = torch.tensor(0.3, dtype=F64), 1e-3
    with pytest.raises(mf.NoGradient, match="jacrev"):
        torch.func.jacfwd(torch.func.jacfwd(mass))(x)
    expected = (mass(x + h) - 2 * mass(x) + mass(x - h)).item() / h**2
    assert torch.func.jacfwd(torch.func.jacrev(mass))(x).item() == pytest.approx(expected, rel=1e-4)


def test_too_many_populations_are_refused_before_anything_is_allocated():
    million = torch.full((10**6,), 1e-6, dtype=F64)
    with pytest.raises(ValueError, match="limit"):
        mf.Game(crowding(), go_there(), million, 1, 2, shares=million)


def test_names_and_shapes_are_read_back_as_they_were_given():
    game = one_state(fixed([[0.0, 1.0]]), 2, action_names=["stay", "go"], action_shape=(2, 1))
    assert (game.state_names, game.action_names) == (None, ("stay", "go"))
    assert (game.state_shape, game.action_shape) == ((1,), (2, 1))
