"""A seeded family of random games, for judging a solver on games that it was not made for."""

import random
from typing import NamedTuple

import torch
from torch import Tensor, nn

import mfoml_torch as mf

MONOTONE_REWARDS = ("linear", "logarithmic", "polynomial", "price", "skew")
OTHER_REWARDS = ("herding", "arbitrary")
FREE_TRANSITIONS = ("dense", "sparse", "deterministic", "time-varying")
COUPLED_TRANSITIONS = ("softmax", "contagion")


class Draws:
    """Random tensors from one seed."""

    def __init__(self, seed: int) -> None:
        self.generator = torch.Generator().manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64)


class Reward(nn.Module):
    """A random table, less an interaction of one `kind` that reads either the pairs or the state masses."""

    def __init__(self, kind: str, shape: tuple[int, int, int], scale: float, pick: random.Random, draws: Draws) -> None:
        super().__init__()
        self.kind, self.scale, self.by_pair = kind, scale, pick.random() < 0.5
        self.strength, self.power, self.floor = (
            10 ** pick.uniform(-1, 1.3),
            pick.choice([2, 3, 4]),
            pick.choice([1e-20, 1e-6]),
        )
        n = shape[1] * shape[2] if self.by_pair else shape[1]
        root, square = draws.normal(n, pick.choice([1, 2, n])), draws.normal(n, n)
        positive = root @ root.T / root.shape[1]
        matrices = {
            "skew": square - square.T + pick.choice([0, 0.1]) * positive,
            "herding": -positive,
            "arbitrary": square,
        }
        self.register_buffer("matrix", matrices.get(kind, positive))
        self.register_buffer("weights", 0.2 + draws.uniform(n))
        self.register_buffer(
            "table", draws.normal(*shape) if pick.random() < 0.7 else draws.normal(shape[1], 1).expand(shape)
        )

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        x = flow.flatten(-2) if self.by_pair else flow.sum(-1)
        if self.kind == "logarithmic":
            cost = self.weights * (x + self.floor).log() / 4
        elif self.kind == "polynomial":
            cost = self.weights * (2 * x) ** self.power
        elif self.kind == "price":
            cost = -self.weights / (0.1 + (x * self.weights).sum(-1, keepdim=True))
        else:
            cost = x @ self.matrix.T
        return self.scale * (self.table[t] - self.strength * cost.unflatten(-1, (flow.shape[-2], -1)))


class Transition(nn.Module):
    """Random moves of one `kind`. With `closed`, nothing leads to the last state."""

    def __init__(self, kind: str, shape: tuple[int, int, int], closed: bool, pick: random.Random, draws: Draws) -> None:
        super().__init__()
        horizon, n_states, n_actions = shape
        self.kind, open_states = kind, n_states - closed
        width = {"sparse": 2, "deterministic": 1}.get(
            kind, pick.choice([2, n_states]) if kind == "contagion" else n_states
        )
        logits = pick.choice([1, 3, 8]) * draws.normal(horizon, n_states, n_actions, width)
        if width != n_states or kind in ("sparse", "deterministic"):
            self.register_buffer("successors", (draws.uniform(n_states, n_actions, width) * open_states).long())
        else:
            logits[..., open_states:] = -torch.inf
        self.register_buffer("logits", logits)
        self.register_buffer("weight", pick.choice([0.5, 2, 5]) * draws.normal(n_states * n_actions, logits[0].numel()))
        self.register_buffer("risk", draws.uniform(n_states, 1))

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        if self.kind == "softmax":
            return (self.logits[0] + (flow.flatten(-2) @ self.weight).unflatten(-1, self.logits.shape[1:])).softmax(-1)
        if self.kind == "contagion":
            exposure = (flow * self.risk).sum((-2, -1))[..., None, None, None]
            return torch.lerp(self.logits[0].softmax(-1), self.logits[-1].softmax(-1), exposure)
        return self.logits[t if self.kind == "time-varying" else 0].softmax(-1)


class Member(NamedTuple):
    """A game, with the scale of its rewards and what it is made of."""

    game: mf.Game
    scale: float
    monotone: bool
    description: str


def member(seed: int) -> Member:
    """Return the family's game for a seed. Even seeds give monotone games, and odd seeds the others."""
    pick, draws, monotone = random.Random(seed), Draws(seed), seed % 2 == 0
    shape = pick.choice([1, 2, 3, 4, 5, 6, 8, 12, 20]), pick.choice([1, 2, 3, 4, 5, 6, 8, 12]), pick.randint(2, 5)
    reward_kind = pick.choice(MONOTONE_REWARDS if monotone or pick.random() < 0.4 else OTHER_REWARDS)
    coupled = not monotone and (reward_kind in MONOTONE_REWARDS or pick.random() < 0.4)
    transition_kind = pick.choice(COUPLED_TRANSITIONS if coupled else FREE_TRANSITIONS)
    scale, closed = 10 ** pick.uniform(-2, 2), shape[1] > 1 and pick.random() < 0.3
    initial, scores = draws.uniform(shape[1]), draws.uniform(*shape)
    initial[pick.choice([1, shape[1] - closed]) :] = 0
    mask = (scores > 0.3) | (scores == scores.amax(-1, keepdim=True)) if pick.random() < 0.3 else None
    reward = Reward(reward_kind, shape, scale, pick, draws)
    transition = Transition(transition_kind, shape, closed, pick, draws)
    game = mf.Game(reward, transition, initial / initial.sum(), shape[0], shape[2], action_mask=mask)
    return Member(game, scale, monotone, f"{reward_kind} rewards, {transition_kind} transitions, {shape}")
