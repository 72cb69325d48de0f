"""A game of two steps, with its equilibrium worked out by hand.

A trader holds x, and buys a, of which `noise` is lost or gained. Buying costs a²/2, and a times the mean purchase m. At
the end it pays (x − 1)²/2. Only the first step's purchase is delivered, so the second is best at a = −m = 0. The first
is best at a = (1 − x − m)/2, and with a mean x of 0 that gives m = 1/3. All is in units of `size`.
"""

import torch

import mfoml_torch as mf


def reward(t, state, action, crowd, size=1.0):
    return -(action * (action / 2 + crowd.actions.mean(-2, keepdim=True))).sum(-1) / size


def transition(t, state, action, crowd, noise, size=1.0):
    return state + (t == 0)[..., None, None] * (action + 0.1 * size * noise)


def game(size=1.0, high=2.0, **changes):
    arguments = {
        "reward": lambda *x: reward(*x, size),
        "transition": lambda *x: transition(*x, size),
        "initial": lambda shape, generator: 0.5 * size * torch.randn(*shape, 1, generator=generator),
        "horizon": 2,
        "action_low": [-2 * size],
        "action_high": [high * size],
        "terminal_reward": lambda state, crowd: -(state[..., 0] - size).square() / (2 * size),
    }
    return mf.ContinuousGame(**arguments | changes)


STATES = 0.5 * torch.distributions.Normal(0, 1).icdf(torch.linspace(0.0005, 0.9995, 1000))[:, None]


def idle(t, state, noise):
    return 0 * noise


def exploitability(policy, size=1.0, high=2.0):
    """A step's loss is its curvature times the squares of the distances to the best action, with and without bounds."""
    generator = torch.Generator().manual_seed(0)
    first = mf.act(policy, 0, size * STATES, generator) / size
    later = size * (STATES + first + 0.1 * torch.randn(STATES.shape, generator=generator))
    second, best = mf.act(policy, 1, later, generator) / size, (1 - STATES - first.mean()) / 2
    lost = (first - best).square() - (best.clamp(max=high) - best).square() + (second + second.mean()).square() / 2
    return lost.mean().item()


IDLE = (1 + 0.25) / 4  # the mean of ((1 − x)/2)²


class Simulator:
    """The game as a user's own environment, of NumPy's floats."""

    horizon, action_low, action_high = 2, (-2,), (2,)

    def __init__(self, n_agents=5):
        self.n_agents = n_agents

    def reset(self, n_episodes, generator):
        self.t, self.held = 0, 0.5 * torch.randn(n_episodes, self.n_agents, 1, generator=generator).double().numpy()
        return self.held

    def step(self, actions):
        bought, self.t = actions.numpy(), self.t + 1
        self.held = self.held + (self.t == 1) * bought
        costs = bought * (bought / 2 + bought.mean(1, keepdims=True)) + (self.t == 2) * (self.held - 1) ** 2 / 2
        return -costs[..., 0], self.held
