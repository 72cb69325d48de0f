"""A kind of game that the package lacks, added from outside: agents arrive at every step, and some leave."""

import torch

from mfoml_torch.engine.evaluation import at_once
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.kernels import kernel_of
from mfoml_torch.engine.problem import Problem
from mfoml_torch.engine.timelines import Tree
from mfoml_torch.layers.linearisation import Linearisation
from mfoml_torch.solvers.driver import drive
from mfoml_torch.solvers.goal import Goal

T, DISCOUNT, DOUBLE = 5, 0.9, torch.float64
APPEAL, GO_THERE = torch.tensor([[1.0], [0.4], [0.0]], dtype=DOUBLE), torch.eye(3, dtype=DOUBLE).expand(3, 3, 3)
MOVING = 0.2 * (1 - torch.eye(3, dtype=DOUBLE))


def reward(flow):
    return APPEAL - flow.sum(-1, keepdim=True) - MOVING * (1 + flow)


def staying(flow, patience):
    """Crowded places lose more of their agents. So the rows `[..., S, A, S]` sum to less than 1."""
    return (patience / (1 + 0.1 * flow.sum(-1)))[..., None, None] * GO_THERE


def arrivals(rate):
    return rate * torch.tensor([0.1, 0.2, 0.7], dtype=DOUBLE) * torch.linspace(1, 2, T, dtype=DOUBLE)[:, None]


def open_game(rate, patience):
    return FlatGame(
        Tree.line(T, DISCOUNT),
        inflow=arrivals(rate),
        allowed=torch.ones(T, 3, 3, dtype=torch.bool),
        reward=lambda nodes, flow: reward(flow),
        kernel=lambda nodes, flow: kernel_of(staying(flow, patience), None),
        rescaled=lambda flow: flow,  # any mass will do
    )


def solved(game, temperature):
    return drive(Problem(game), Goal(temperature, every_step=True), None, game.uniform(), None, progress=False)


def recursion(policy, rate, patience, temperature=0.0):
    """Return a policy's flow, and the Q of a best response to it."""
    flows, qs, masses, values = [], [], 0, torch.zeros(3, dtype=DOUBLE)
    for t in range(T):
        flows.append((masses + arrivals(rate)[t])[:, None] * policy[t])
        masses = torch.einsum("sa,san->n", flows[t], staying(flows[t], patience))
    for flow in reversed(flows):
        qs.insert(0, q := reward(flow) + DISCOUNT * staying(flow, patience) @ values)
        values = temperature * (q / temperature).logsumexp(-1) if temperature else q.amax(-1)
    return torch.stack(flows), torch.stack(qs)


def test_the_default_rule_finds_the_equilibrium():
    solution = solved(open_game(1.0, 0.8), 0.0)
    flow, q = recursion(solution.policy, 1.0, 0.8)
    torch.testing.assert_close(solution.flow, flow)
    assert (flow * (q.amax(-1, keepdim=True) - q)).sum() < 1e-8
    assert ((solution.policy > 0.01) & (solution.policy < 0.99)).any()
    assert flow[-1].sum() > 3


def test_its_gradients_are_those_of_the_unrolled_recursion():
    leaves = [torch.tensor(x, dtype=DOUBLE, requires_grad=True) for x in (1.0, 0.8)]
    policy = torch.full((T, 3, 3), 1 / 3, dtype=DOUBLE)
    for _ in range(250):
        flow, q = recursion(policy, *leaves, temperature=1.0)
        policy = torch.lerp(policy, q.softmax(-1), 0.15)
    weights, game, plain = (
        torch.arange(T * 9, dtype=DOUBLE).cos().view(T, 3, 3),
        open_game(*leaves),
        open_game(1.0, 0.8),
    )
    found = solved(plain, 1.0)
    point = Linearisation(Problem(plain), Goal(1.0), found.policy, game, {})
    cotangents = point.pulled_back(0 * weights, weights, set(), everywhere=True)
    ours = torch.autograd.grad(at_once(game, found.flow, found.values), leaves, cotangents)
    torch.testing.assert_close(ours, torch.autograd.grad(flow, leaves, weights))
