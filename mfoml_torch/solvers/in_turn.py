"""A solver made of others, which it tries in turn, each until it stalls."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from statistics import median
from typing import NamedTuple

from torch import Tensor

from mfoml_torch.engine.checks import NotFiniteError
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.problem import Problem
from mfoml_torch.solvers.base import Method, State
from mfoml_torch.solvers.goal import Goal


class Attempt(NamedTuple):
    """A method, which is given up when it stalls, or when `patience` steps fail to cut its error to a `share`.

    The error of so many steps is their median, since some methods swing. The method starts from the policy `start`, or
    for None from the best one so far.
    """

    method: Method
    start: Tensor | None
    patience: int
    share: float = 0.8


class _Run(NamedTuple):
    """An attempt under way, with its method's `state`, the error `before` its latest steps, and their `errors`."""

    attempt: Attempt
    state: State
    before: float
    errors: tuple[float, ...] = ()

    def after(self, state: State, error: float) -> "_Run | None":
        """Return the run one step on, or None if it is given up."""
        errors = (*self.errors, error)
        if state.stalled:
            return None
        if len(errors) < self.attempt.patience:
            return self._replace(state=state, errors=errors)
        return _Run(self.attempt, state, median(errors)) if median(errors) < self.attempt.share * self.before else None


@dataclass(frozen=True)
class InTurnState(State):
    """Holds the `first` policy, the `best` with its error, how many attempts have been `read`, and the latest.

    For a message, it also has the methods that were `tried`, and the last non-finite value that one ran into.
    """

    first: Tensor
    best: Tensor
    lowest: float
    read: int = 0
    run: _Run | None = None
    tried: tuple[str, ...] = ()
    trouble: str = ""


@dataclass(frozen=True, repr=False)
class InTurn(Method[InTurnState]):
    """Works through the attempts that a `rule` yields for a problem, the goal and the first policy."""

    goal: Goal
    rule: Callable[[Problem, Goal, Tensor], Iterator[Attempt]]

    def __repr__(self) -> str:
        return "The default solver"

    def _init(self, problem: Problem, start: Evaluation) -> InTurnState:
        return InTurnState(start.policy, start.flow, start.policy, start.policy, self.goal.error(start))

    def _step(self, problem: Problem, state: InTurnState) -> InTurnState:
        rest = islice(self.rule(problem, self.goal, state.first), state.read, None)
        while True:
            attempt = None if state.run else next(rest, None)
            try:
                if state.run:
                    return self._stepped(problem, state, state.run)
                if attempt is None:
                    return replace(state, stalled=True)
                tried = tuple(dict.fromkeys([*state.tried, type(attempt.method).__name__]))
                state = replace(state, read=state.read + 1, tried=tried)
                state = replace(state, run=self._begun(problem, state, attempt))
            except NotFiniteError as trouble:  # such as -log(mass) after a best response; the next may keep clear
                state = replace(state, run=None, trouble=str(trouble))

    def _begun(self, problem: Problem, state: InTurnState, attempt: Attempt) -> _Run | None:
        inner = attempt.method._init(problem, problem.evaluate(state.best if attempt.start is None else attempt.start))
        return None if inner.stalled else _Run(attempt, inner, self.goal.error(problem.evaluate(inner.policy)))

    def _stepped(self, problem: Problem, state: InTurnState, run: _Run) -> InTurnState:
        inner = run.attempt.method._step(problem, run.state)
        error = self.goal.error(problem.evaluate(inner.policy))
        if error < state.lowest:
            state = replace(state, best=inner.policy, lowest=error)
        return replace(state, policy=inner.policy, flow=inner.flow, run=run.after(inner, error))
