"""What a solver is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from torch import Tensor

from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.evaluation import evaluate
from mfoml_torch.core.game import Game
from mfoml_torch.core.policies import first_policy


@dataclass(frozen=True)
class State:
    """A solver's iterate: a policy and a flow, both `[T, S, A]`.

    A solver that sees no way to improve sets `stalled`, and `solve` then stops. A solver adds its own fields by
    subclassing. A field with `compare=False` is a cache: a checkpoint leaves it out, and a step rebuilds it.
    """

    policy: Tensor
    flow: Tensor
    stalled: bool = field(default=False, kw_only=True)


StateT = TypeVar("StateT", bound=State)


class Solver(ABC, Generic[StateT]):
    """A small object of settings. All that changes during a solve is in its state."""

    @abstractmethod
    def init(self, game: Game, policy: TensorLike | None = None) -> StateT:
        """Return the state at `policy` `[T, S, A]`, by default the uniform one."""

    @abstractmethod
    def step(self, game: Game, state: StateT) -> StateT:
        """Return the next state. The game is read afresh, since a learner changes it between steps."""


def starting_point(game: Game, policy: TensorLike | None) -> tuple[Tensor, Tensor]:
    """Return the checked policy that a solver starts from, and its flow, both `[T, S, A]`."""
    policy = first_policy("policy", game, policy)
    return policy, evaluate(game, policy).flow


def check_solver(solver: object) -> None:
    """Refuse anything that is no instance with `init` and `step`."""
    if isinstance(solver, type) or not all(callable(getattr(solver, name, None)) for name in ("init", "step")):
        raise TypeError(f"solver: expected an object with init and step, such as FBS(0.1), got {solver!r}.")
