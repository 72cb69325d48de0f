"""A tiny learner of each kind, around float32 weights of a user's own, of which one is never used."""

import torch
from torch import nn

import mfoml_torch as mf
from tests.training import Crowding, fit

# The optimiser's steps in an epoch of `train`.
STEPS = {mf.MFOML: 2, mf.MasterLearner: 2, mf.InverseGame: 1}
KINDS = list(STEPS)
GAME = mf.games.congestion(2, 4)


class Policy(nn.Module):
    def __init__(self):
        super().__init__()
        self.unused, self.norm = nn.Parameter(torch.zeros(1)), nn.BatchNorm1d(4)
        self.weight = nn.Parameter(torch.zeros(4, 12))

    def forward(self, t, mass, shock):
        return (self.norm(mass.reshape(-1, 4)) @ self.weight).view(*mass.shape, 3).softmax(-1)


def arguments(kind):
    if kind is mf.MFOML:
        options = {"episodes": 3, "fit_steps": STEPS[kind], "observe": "all"}
        return {"env": mf.Population(GAME, 10), "solver": mf.MirrorDescent(0.1), "reward": Crowding(4, 3), **options}
    if kind is mf.MasterLearner:
        return {"game": mf.games.moving_bar(2, 4), "policy": Policy()}
    reward = Crowding(4, 3)
    reward.norm.requires_grad_(False).weight.fill_(0.1)
    game = mf.Game(reward, GAME.transition, GAME.initial, 2, 3)
    return {"game": game, "counts": torch.arange(24).view(game.shape)}


def make(kind, subclass=None):
    return (subclass or kind)(**arguments(kind))


def loaded(kind, path):
    return kind.load_from_checkpoint(path, **arguments(kind))


def train(learner, epochs=1, *callbacks, **options):
    limit = {"limit_train_batches": STEPS[mf.MasterLearner]} if isinstance(learner, mf.MasterLearner) else {}
    return fit(learner, epochs, *callbacks, **limit, **options)
