"""What one agent sees and may do where states and actions are listed."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from mfoml_torch.engine import checks
from mfoml_torch.engine.tables import compact
from mfoml_torch.game.layout import Spaces


class TabularAgent(ABC):
    """An agent in a game or an environment with these `spaces`. A subclass says how it starts and moves.

    Attributes:
        sizes: How many values each entry of an observation has.
        t: The steps that have been played.
        state: The present one, among the P·S of all populations.
        history: The shocks so far, with the present one.
    """

    def __init__(self, spaces: Spaces, n_actions: int, horizon: int, discount: float) -> None:
        layout, shape = spaces.layout, spaces.initial.shape
        self.horizon, self.discount, self.stationary, self.n_actions = horizon, discount, layout.stationary, n_actions
        self._n_states, self._several = shape[-1], len(shape) > 1
        # The flow depends on all shocks so far, so a best response does too.
        shocks = [layout.n_shocks] * horizon if layout.n_shocks else []
        self.sizes = [1 if self.stationary else horizon + 1, *reversed(shape), *shocks]
        self._masks: np.ndarray | None = None
        if spaces.action_mask is not None:
            by_step = compact(spaces.action_mask.expand(1 if self.stationary else horizon, *shape, n_actions), 0)
            self._masks = by_step.expand(-1, *shape, n_actions).flatten(1, -2).numpy(force=True).astype(np.int8)
        self.t, self.state = 0, 0
        self.history: list[int] = []

    @abstractmethod
    def reset(self, rng: np.random.Generator) -> None:
        """Set `t`, `state` and `history` for a new episode."""

    @abstractmethod
    def _play(self, action: int) -> float:
        """Move those three on by an allowed action, and return its reward."""

    def step(self, action: Any) -> float:
        """Play an action, or the first allowed one in place of a forbidden one, so that nobody gains by those."""
        index, mask = checks.whole_number("action", action, 0), self._mask()
        if index >= self.n_actions:
            raise ValueError(f"action: {index} is outside 0..{self.n_actions - 1}.")
        return self._play(index if mask[index] else int(mask.argmax()))

    def observed(self) -> tuple[np.ndarray, dict[str, Any]]:
        population, state = divmod(self.state, self._n_states)
        known = [0 if self.stationary else self.t, state, *[population] * self._several, *reversed(self.history)]
        observation = np.zeros(len(self.sizes), np.int64)
        observation[: len(known)] = known
        return observation, {"action_mask": self._mask()}

    def twin(self) -> Self:
        return copy.copy(self)

    def close(self) -> None:  # noqa: B027
        """Most have nothing to release."""

    def _mask(self) -> np.ndarray:
        """Return `[A]`, in the dtype that Gymnasium samples with. After the end it is that of the last step."""
        if self._masks is None:
            return np.ones(self.n_actions, np.int8)
        return self._masks[min(self.t, len(self._masks) - 1), self.state].copy()
