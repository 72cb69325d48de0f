import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import mfoml_torch as mf
from tests import random_games, reference


class Module(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, t, flow):
        return self.function(t, flow)


KERNEL = torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64).expand(3, 2, 3)


def build(reward=lambda t, f: -f, transition=lambda t, f: KERNEL, initial=(0.2, 0.3, 0.5), horizon=4, **options):
    return mf.Game(Module(reward), Module(transition), initial, horizon, 2, **options)


def at_step(t, step, value, otherwise, n_axes):
    return torch.where((t == step).view(*t.shape, *[1] * n_axes), value, otherwise)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reward": lambda t, f: f.mT}, r"reward: expected shape \[..., S, A\]"),
        ({"reward": lambda t, f: f.sum(-1)}, r"reward: expected shape \[..., S, A\]"),
        ({"reward": lambda t, f: f / f.sum()}, "reward: a flow gets another result in a batch than alone"),
        ({"reward": lambda t, f: f if t == 0 else -f}, "(?s)reward: failed near t=0.*from_functions"),
        ({"reward": lambda t, f: at_step(t, 3, torch.nan, f, 2)}, "reward: the value at t=3, state 0, action 0 is nan"),
        ({"transition": lambda t, f: KERNEL.permute(0, 2, 1)}, r"transition: expected shape \[..., S, A, S\]"),
        ({"transition": lambda t, f: KERNEL.permute(2, 1, 0)}, r"sum to 0.6, not 1. They belong on the last axis"),
        (
            {"transition": lambda t, f: at_step(t, 2, 0.9 * KERNEL, KERNEL, 3)},
            "transition: probabilities at t=2, state 0, action 0 sum to 0.9, not 1",
        ),
        ({"transition": lambda t, f: KERNEL + torch.tensor([-1, 1, 0])}, "transition: a probability at t=0.* negative"),
        ({"transition": lambda t, f: KERNEL * torch.nan}, "transition: probabilities at t=0.* not finite"),
        ({"initial": [0.5, 0.3, 0.3]}, "initial: probabilities sum to 1.1, not 1"),
        ({"initial": [[[1.0, 0, 0]]]}, r"initial: expected shape \[S\]"),
        ({"action_mask": [[True, True], [False, False], [True, True]]}, "no action is allowed at t=0, state 1"),
        ({"action_mask": [True, True, True]}, r"action_mask: shape \[3\] does not broadcast"),
        ({"state_names": ["a", "b"]}, "state_names: expected a list of 3 names"),
        ({"state_shape": [2, 2]}, "state_shape: .* holds 4 states, not 3"),
        ({"horizon": 0}, "horizon: must be at least 1"),
    ],
)
def test_a_bad_game_is_refused_with_the_argument_and_the_place(arguments, message):
    with pytest.raises(ValueError, match=message):
        build(**arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: build(horizon=2.5), "horizon: expected a whole number"),
        (lambda: build(initial="abc"), "initial: expected a tensor"),
        (lambda: build(reward=lambda t, f: None), "reward: expected a tensor"),
        (lambda: build(action_mask=[0.5, 1.0]), "action_mask: expected bools"),
        (lambda: mf.Game(print, print, [1], 1, 1), "reward: expected an nn.Module.*from_functions"),
        (lambda: mf.exploitability(mf.games.sis, [1]), "game: expected a Game"),
    ],
)
def test_a_wrong_type_is_named(make, message):
    with pytest.raises(TypeError, match=message):
        make()


def test_a_successor_out_of_range_is_refused():
    transition = random_games.Transition(torch.zeros(3, 2, 1), successors=torch.full((3, 2, 1), 3))
    with pytest.raises(ValueError, match=r"transition\.successors: 3 at state 0, action 0, entry 0 is outside 0\.\.2"):
        mf.Game(Module(lambda t, f: f), transition, [1, 0, 0], 2, 2)


def test_a_fault_that_shows_only_at_some_flows_is_caught_there():
    game = build(transition=lambda t, f: KERNEL * (f[..., :1, :1, None] < 0.9), initial=[1, 0, 0])
    with pytest.raises(ValueError, match="transition: probabilities at t=0, state 0, action 0 sum to 0, not 1"):
        mf.induced_flow(game, torch.tensor([1.0, 0]).expand(4, 3, 2))


def test_forbidden_actions_may_hold_anything():
    junk = torch.tensor([1.0, torch.nan])
    game = build(lambda t, f: -f * junk, lambda t, f: KERNEL * junk[:, None], action_mask=[True, False])
    assert mf.exploitability(game, torch.tensor([1.0, 0]).expand(4, 3, 2)) == 0


def test_plain_functions_may_branch_and_return_arrays_or_lists():
    def reward(t, flow):
        return np.zeros((3, 1)) if t == 0 else -np.array([[0], [1], [2]]) * flow.numpy().sum(1, keepdims=True)

    game = mf.Game.from_functions(reward, lambda t, flow: [[[0, 1, 0], [0, 0, 1]]] * 3, np.array([1, 0, 0]), 2, 2)
    assert mf.exploitability(game, np.full((5, 2, 3, 2), 0.5)).tolist() == [0.25] * 5


def test_rounding_of_float32_is_removed():
    thirds = torch.full((3, 2, 3), 1 / 3, dtype=torch.float32)
    game = build(transition=lambda t, f: thirds, initial=thirds[0, 0].tolist(), horizon=50)
    masses = mf.induced_flow(game, torch.tensor([0.1, 0.9]).expand(50, 3, 2)).sum((1, 2))
    assert (masses - 1).abs().max() < 1e-14


class Network(nn.Module):
    def __init__(self, casts):
        super().__init__()
        self.layer, self.casts = nn.Linear(2, 2), casts

    def forward(self, t, flow):
        return self.layer(flow.float() if self.casts else flow)


@pytest.mark.parametrize("casts", [False, True])
def test_a_float32_network_works_in_a_float64_game_and_stays_as_it_is(casts):
    network = Network(casts)
    game = mf.Game(network, Module(lambda t, f: KERNEL), [1, 0, 0], 3, 2)
    policy = random_games.policy_for(game)
    value = mf.exploitability(game, policy)
    value.backward()
    twin = copy.deepcopy(game).double()
    twin.reward.casts = False
    assert value.item() == pytest.approx(reference.exploitability(twin, policy), abs=1e-6 if casts else 1e-13)
    assert game.reward is network
    assert (value.dtype, network.layer.weight.grad.dtype) == (torch.float64, torch.float32)


def test_results_follow_the_games_dtype():
    game = mf.games.sis(horizon=5).to(torch.float32)
    value = mf.exploitability(game, np.full(game.shape, 0.5))
    assert value.dtype == torch.float32
    assert value.item() == pytest.approx(0.8714890578, abs=1e-5)


def test_a_game_can_be_pickled():
    game = pickle.loads(pickle.dumps(mf.games.sis(horizon=5)))
    assert mf.exploitability(game, np.full(game.shape, 0.5)).item() == pytest.approx(0.8714890578)


@pytest.mark.parametrize("make", [mf.Game, mf.Game.from_functions])
@pytest.mark.parametrize("successors", [(2,), (2, 2), (1, 2, 2), (3, 1, 2)])
@pytest.mark.parametrize("probabilities", [(2,), (2, 2), (3, 1, 2)])
def test_successors_and_their_probabilities_broadcast(make, successors, probabilities):
    generator, reward = torch.Generator().manual_seed(1), random_games.make(0).reward
    targets, logits = torch.randint(3, successors, generator=generator), torch.rand(probabilities, generator=generator)
    short, full = (
        random_games.Transition(logits.double().expand(one), successors=targets.expand(two))
        for one, two in ((probabilities, successors), ((3, 2, 2), (3, 2, 2)))
    )
    game, twin = make(reward, short, [0.2, 0.3, 0.5], 3, 2), mf.Game(reward, full, [0.2, 0.3, 0.5], 3, 2)
    for solver in (None, mf.FBS(0.2)):
        assert reference.exploitability(twin, mf.solve(game, solver, tol=1e-6).policy) < 1e-6
    played = []
    for env in (mf.Population(game, 20), mf.Population(twin, 20)):
        played.append(env.step(env.reset(2, torch.Generator().manual_seed(0)) % 2)[1])
    assert torch.equal(*played)
