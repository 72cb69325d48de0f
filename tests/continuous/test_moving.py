"""Transitions that return their successors, beside the same games with a chance for each next state."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import mfoml_torch as mf
from tests import random_games
from tests.formulas import F64, Fn

N = 7
NODES, MOVES = torch.linspace(0, 1, N, dtype=F64), torch.tensor([-0.13, 0.02, 0.17], dtype=F64)


class Drift(nn.Module):
    """A move, and a push away from the crowd's mean place. `listed` spreads it over two nodes, and else a hat does."""

    def __init__(self, listed, push=0.3):
        super().__init__()
        self.listed, self.push = listed, nn.Parameter(torch.tensor(push, dtype=F64), False)

    def forward(self, t, flow):
        mean = (flow.sum(-1) @ NODES)[..., None, None]
        late = t.view(*t.shape, *[1] * (flow.ndim - t.ndim))
        x = (N - 1) * (0.1 + 0.8 * NODES[:, None] + MOVES + self.push * (0.5 - mean) + 0.01 * late).clamp(0, 1)
        if not self.listed:
            return (1 - (x.unsqueeze(-1) - torch.arange(N)).abs()).relu()
        below = x.detach().floor().clamp(max=N - 2)
        return torch.stack([below, below + 1], -1).long(), torch.stack([1 - (x - below), x - below], -1)


def twins(horizon=4, populations=None, **options):
    reward = Fn(lambda m, t, f: m.pull * NODES[:, None] - 2 * f.sum(-1, keepdim=True) - MOVES**2 - f, pull=0.8)
    initial = torch.rand(*[populations] * bool(populations), N, generator=torch.Generator().manual_seed(0)).double()
    options |= {"discount": 0.8} if horizon is None else {}
    return [mf.Game(reward.requires_grad_(False), Drift(x), initial.softmax(-1), horizon, 3, **options) for x in (1, 0)]


KINDS = {
    "finite": {},
    "terminal": {"terminal_reward": Fn(lambda m, mass: NODES - mass)},
    "stationary": {"horizon": None},
    "populations": {"populations": 2},
    "masked": {"action_mask": (NODES[:, None] + MOVES).abs() < 1},
}
every_kind = pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)


@given(st.sampled_from(list(KINDS.values())), st.integers(0, 100), st.sampled_from([(), (2,)]))
def test_flows_and_scores(options, seed, batch):
    games = twins(**options)
    policy = random_games.policy_for(games[0], seed, batch)
    for function in (mf.induced_flow, mf.exploitability, mf.social_welfare):
        torch.testing.assert_close(*(function(game, policy) for game in games), rtol=1e-9, atol=1e-11)
    flow = mf.induced_flow(games[1], policy)
    torch.testing.assert_close(*(mf.q_values(game, flow, temperature=0.2) for game in games))


@every_kind
def test_the_default_solver(options):
    listed, dense = twins(**options)
    assert mf.exploitability(dense, mf.solve(listed).policy) < 1e-8


@pytest.mark.parametrize(
    "solver",
    [mf.Newton(), mf.PathFollowing(), mf.FBS(0.2), mf.MFOMO(), mf.FictitiousPlay(), mf.AcceleratedMirrorDescent()],
    ids=lambda solver: type(solver).__name__,
)
def test_each_method_takes_the_same_steps(solver):
    flows = (mf.solve(game, solver, tol=0, max_steps=3, strict=False).flow for game in twins())
    torch.testing.assert_close(*flows, rtol=0, atol=1e-5)


@pytest.mark.parametrize("temperature", [0, 0.1])
@every_kind
def test_the_gradient_in_what_moves_the_successors(options, temperature):
    layer, push = mf.EquilibriumLayer(twins(**options)[0], temperature=temperature), torch.tensor(0.3, dtype=F64)

    def loss(push):
        return (layer({"transition.push": push}).flow.sum(-1) @ NODES**2).sum()

    expected = (loss(push + 1e-5) - loss(push - 1e-5)) / 2e-5
    torch.testing.assert_close(torch.func.grad(loss)(push), expected, rtol=1e-5, atol=1e-7)


def test_a_batch_of_games():
    pushes = {"transition.push": torch.linspace(0, 0.4, 4, dtype=F64)}
    flows = (mf.EquilibriumLayer(game, temperature=0.1)(pushes, batched=True).flow for game in twins())
    torch.testing.assert_close(*flows)


def test_simulated_agents_follow_the_flow():
    game = twins()[0]
    env, policy = mf.Population(game, 20_000), random_games.policy_for(game)
    generator = torch.Generator().manual_seed(0)
    states = env.reset(3, generator)
    for t in range(3):
        states = env.step(mf.act(policy, t, states, generator))[1]
    shares = torch.stack([episode.bincount(minlength=N) for episode in states]) / 20_000
    assert (shares - mf.induced_flow(game, policy)[3].sum(-1)).abs().max() < 0.02  # over five standard errors


@pytest.mark.parametrize("n_agents", [2, 30])
def test_nash_conv(n_agents):
    policy = random_games.policy_for(twins(2)[0])
    one, two = (mf.nash_conv(mf.Population(game, n_agents), policy, episodes=64) for game in twins(2))
    assert (one.method, one.exact) == (two.method, two.exact)
    assert one.lower <= two.upper + 1e-12
    assert two.lower <= one.upper + 1e-12


def test_a_fit_finds_what_moves_the_successors():
    game = twins()[0]
    counts = 1000 * mf.solve(game, temperature=0.1).flow
    game.transition.push.fill_(0.25).requires_grad_()
    fit = mf.fit_game(game, counts, temperature=0.1)
    assert fit.estimates["transition.push"].item() == pytest.approx(0.3, abs=1e-4)


def test_plain_functions_may_return_the_pair_as_arrays():
    def transition(t, flow):
        return (np.arange(3)[:, None, None] + t + np.arange(2)[:, None]) % 3, np.ones(1)

    game = mf.Game.from_functions(lambda t, flow: -flow, transition, [1, 0, 0], 4, 2)
    flow = mf.induced_flow(game, torch.tensor([1.0, 0]).expand(4, 3, 2))
    assert flow.sum(-1).argmax(-1).tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize("populations", [(), (2,)])
def test_memory_follows_the_successors(populations):
    """A chance for each next state would take 320 GB."""
    n = 200_000

    @Fn
    def moves(m, t, f):
        return (torch.arange(n)[:, None, None] + t.view(*t.shape, *[1] * (f.ndim - t.ndim), 1)) % n, f.new_ones(1)

    game = mf.Game(Fn(lambda m, t, f: -f), moves, torch.eye(1, n, dtype=F64)[0].expand(*populations, n), 4, 1)
    assert mf.induced_flow(game, torch.ones(game.shape))[3, ..., 3, 0].min() == 1


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (
            (torch.tensor([[[0]], [[2]]]), torch.ones(1)),
            r"successors: 2 at state 1, action 0, entry 0 is outside 0\.\.1",
        ),
        ((torch.tensor([-1]), torch.ones(1)), "outside"),
        ((torch.tensor([0, 1]), torch.ones(3) / 3), "do not broadcast"),
        ((torch.tensor([0, 1]), torch.ones(1)), "sum to 2"),
        ((torch.zeros(3, 1, 1).long(), torch.ones(1)), "expected shape"),
        ((torch.zeros(2, 1, 1), torch.ones(2, 1, 1)), "whole numbers first"),
    ],
)
def test_a_wrong_pair_is_refused(returned, message):
    with pytest.raises(ValueError, match=message):
        mf.Game(Fn(lambda m, t, f: -f), Fn(lambda m, t, f: returned), [0.5, 0.5], 3, 1)
