"""What a solver is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from torch import Tensor

from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.modes import eager, setting
from mfoml_torch.engine.problem import Problem
from mfoml_torch.game.game import Game, in_use, replaced
from mfoml_torch.game.layout import Layout
from mfoml_torch.game.policies import first_policy

_lent: ContextVar[tuple[tuple[Game, Problem, Layout], ...]] = ContextVar("lent", default=())


@dataclass(frozen=True)
class State:
    """A solver's iterate: a policy and a flow, both in the game's shape, such as `[T, S, A]`.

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


class Method(Solver[StateT]):
    """One of the library's solvers. `_init` and `_step` are `init` and `step` on a problem, with flat tables."""

    @eager
    def init(self, game: Game, policy: TensorLike | None = None) -> StateT:
        with problem_of(game) as (problem, layout):
            self._check(game)
            start = problem.evaluate(problem.adopted(first_policy("policy", game, policy)))
            return public_state(layout, self._init(problem, start))

    @eager
    def step(self, game: Game, state: StateT) -> StateT:
        with problem_of(game) as (problem, layout):
            if (shape := state.policy.shape) != game.shape:
                raise ValueError(f"state: its policy has shape {list(shape)}, and the game {list(game.shape)}.")
            policy, flow = (
                problem.adopted(layout.flat(state.policy)),
                problem.game.completed(layout.flat_flow(state.flow)),
            )
            return public_state(layout, self._step(problem, replace(state, policy=policy, flow=flow)))

    def _check(self, game: Game) -> None:
        """Refuse a kind of game that the method does not take."""

    @abstractmethod
    def _init(self, problem: Problem, start: Evaluation) -> StateT:
        """Return the state at a policy."""

    @abstractmethod
    def _step(self, problem: Problem, state: StateT) -> StateT:
        """Return the next state."""


@contextmanager
def problem_of(game: Game) -> Iterator[tuple[Problem, Layout]]:
    """Give the problem of a game and its layout, in evaluation mode, to one thread at a time."""
    if known := next((x[1:] for x in _lent.get() if x[0] is game), None):
        yield known
        return
    with in_use(game) as (flat, layout):
        yield Problem(flat), layout


@contextmanager
def lending(game: Game, problem: Problem, layout: Layout) -> Iterator[Game]:
    """Give a copy of a game that leads back to its problem, so that a user's solver calls ours at no cost."""
    with setting(_lent, (*_lent.get(), (lent := replaced(game), problem, layout))):
        yield lent


def public_state(layout: Layout, state: StateT) -> StateT:
    """Return a flat state with copies of its policy and its flow, in a game's own axes."""
    return replace(state, policy=layout.public(state.policy).clone(), flow=layout.public_flow(state.flow).clone())


def check_solver(solver: object) -> None:
    """Refuse anything that is no instance with `init` and `step`."""
    if isinstance(solver, type) or not all(callable(getattr(solver, name, None)) for name in ("init", "step")):
        raise TypeError(f"solver: expected an object with init and step, such as FBS(0.1), got {solver!r}.")
