"""Playing one of an environment's agents, where others may have to use the same environment."""

import copy
import pickle
from abc import ABC, abstractmethod
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.continuous.environment import ContinuousPopulation
from mfoml_torch.engine.modes import constant
from mfoml_torch.interop.pettingzoo_pool import Pool
from mfoml_torch.simulation.simulator import Population

# The agent whose episode each environment is in, by the environment's id.
_occupants: WeakValueDictionary[int, "InTurn"] = WeakValueDictionary()


class InTurn(ABC):
    """Plays one episode at a time, as an agent who is drawn for it.

    Agents who must share an environment take turns: one who finds it taken plays its own episode again from the seed.
    """

    _states: Tensor
    history: list[int]

    def _enter(self, checked: type, source: Any) -> None:
        """Wrap a copy of an environment in the class that checks it, which may reset it."""
        _occupants.pop(id(own := _own(source)), None)
        self._env = checked(own)

    @abstractmethod
    def _begin(self) -> None:
        """Reset the environment with `_generator`."""

    @abstractmethod
    def _step(self, action: Any) -> float:
        """Let `_agent` play an action and all others their policy, and return its reward."""

    def twin(self) -> Self:
        twin = copy.copy(self)
        twin._enter(type(self._env), self._env.env)
        return twin

    def close(self) -> None:
        if isinstance(env := self._env.env, Pool):  # the copy has made environments of its own
            env.close()

    @constant
    def reset(self, rng: np.random.Generator) -> None:
        self._seed, self._agent = int(rng.integers(2**32)), int(rng.integers(self._env.n_agents))
        self._played: list[tuple[Any, float]] = []
        self._occupy()

    @constant
    def _play(self, action: Any) -> float:
        if _occupants.get(id(self._env.env)) is not self:
            self._replay()
        self._played.append((action, reward := self._step(action)))
        return reward

    def _occupy(self) -> None:
        _occupants[id(self._env.env)], self._generator = self, torch.Generator().manual_seed(self._seed)
        self._begin()

    def _replay(self) -> None:
        states, history = self._states, self.history
        self._occupy()
        same = all(self._step(action) == reward for action, reward in self._played)
        if not (same and history == self.history and torch.equal(states, self._states)):
            raise RuntimeError(
                "source: another view has used it during this episode, which cannot be played again, since not all of "
                "its randomness comes from the generator that reset gets. Build an environment for each view."
            )


def _own(env: Any) -> Any:
    """Return a copy with episodes of its own, or the environment itself if it has no safe copy."""
    if isinstance(env, Population | ContinuousPopulation | Pool):
        return copy.copy(env)
    try:  # unlike `deepcopy`, pickle refuses a closure, which would stay bound to the original
        return pickle.loads(pickle.dumps(env))
    except Exception:  # each library has its own error for what it cannot pickle
        return env
