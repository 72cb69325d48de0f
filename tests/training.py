"""Running a learner quietly, and watching what it plays."""

import lightning
import torch
from torch import nn


def fit(learner, iterations, *callbacks, ckpt_path=None, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        max_epochs=iterations, callbacks=list(callbacks), enable_model_summary=False, **(quiet | options)
    )
    trainer.fit(learner, ckpt_path=ckpt_path)
    return trainer


class Recording:
    """An environment with the required members and no others, which keeps every step that was played."""

    def __init__(self, env):
        self._env, self.batches = env, []
        self.n_agents, self.horizon, self.n_actions, self.initial = (
            env.n_agents,
            env.horizon,
            env.n_actions,
            env.initial,
        )

    def reset(self, n_episodes, generator):
        self._states = self._env.reset(n_episodes, generator)
        self.batches.append([])
        return self._states

    def step(self, actions):
        rewards, states = self._env.step(actions)
        self.batches[-1].append((self._states, actions, rewards, states))
        self._states = states
        return rewards, states


class Crowding(nn.Module):
    """A user's float32 reward with nothing but `forward`. Dropout and batch norm make it awkward."""

    def __init__(self, n_states, n_actions):
        super().__init__()
        self.appeal, self.slope = nn.Parameter(torch.zeros(n_states, n_actions)), nn.Parameter(torch.zeros(()))
        self.unused, self.norm, self.dropout = nn.Parameter(torch.zeros(1)), nn.BatchNorm1d(1), nn.Dropout(0.5)

    def forward(self, t, flow):
        masses = flow.sum(-1, keepdim=True)
        wobble = 1e-3 * self.dropout(self.norm(masses.reshape(-1, 1))).view_as(masses)
        return self.appeal - self.slope * masses + wobble


def differences(one, two):
    """The names of the tensors in which two state dicts differ."""
    return [name for name in {**one, **two} if not torch.equal(one[name], two[name])]
