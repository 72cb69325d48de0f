"""A solver made of others, which it tries in turn, each until it stalls."""

import math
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


class Hurry(NamedTuple):
    """A shorter `patience`, with its `share`, which holds while the error is between `low` and `high`."""

    low: float
    high: float
    patience: int
    share: float


class Attempt(NamedTuple):
    """A method, which is given up when it stalls, or when `patience` steps fail to cut its error to a `share`.

    The error of so many steps is their median, since some methods swing. The method starts from the policy `start`, or
    for None from the best one so far.

    Attributes:
        stride: Above 1, it works on rough flows. The best of so many steps is then scored on its exact flow, and only
            that one becomes the solver's policy.
        hurry: Where it has less time than its patience.
        within: It is passed over unless the least error so far is within this.
    """

    method: Method
    start: Tensor | None
    patience: int
    share: float = 0.8
    stride: int = 1
    hurry: Hurry | None = None
    within: float = math.inf


class _Stride(NamedTuple):
    """Steps on rough flows: the `last` evaluation, the policy that looked `best`, its error, and their number."""

    last: Evaluation
    best: Tensor
    lowest: float = math.inf
    steps: int = 0


class _Run(NamedTuple):
    """An attempt under way, with its method's `state`, the error `before` its latest steps, and their `errors`."""

    attempt: Attempt
    state: State
    before: float
    errors: tuple[float, ...] = ()
    stride: _Stride | None = None

    def after(self, state: State, error: float) -> "_Run | None":
        """Return the run one step on, or None if it is given up."""
        errors, hurry = (*self.errors, error), self.attempt.hurry
        if state.stalled:
            return None
        if hurry and len(errors) >= hurry.patience and hurry.low <= median(errors[-hurry.patience :]) <= hurry.high:
            level, share = median(errors[-hurry.patience :]), hurry.share
        elif len(errors) >= self.attempt.patience:
            level, share = median(errors), self.attempt.share
        else:
            return self._replace(state=state, errors=errors)
        return _Run(self.attempt, state, level) if level < share * self.before else None


@dataclass(frozen=True)
class InTurnState(State):
    """Holds the `first` policy, the `best` with its error, the `steps`, the attempts `read`, and the latest.

    The methods that have `failed` to improve on that best policy are not started from it again. For a message, it
    also has the methods that were `tried`, and the last non-finite value that one ran into.
    """

    first: Tensor
    best: Tensor
    lowest: float
    steps: int = 0
    read: int = 0
    run: _Run | None = None
    failed: tuple[Method, ...] = ()
    tried: tuple[str, ...] = ()
    trouble: str = ""


@dataclass(frozen=True, repr=False)
class InTurn(Method[InTurnState]):
    """Works through the attempts that a `rule` yields for a problem, the goal and the first policy.

    A stride ends early where its error seems to be within `tol`, and at `max_steps`.
    """

    goal: Goal
    rule: Callable[[Problem, Goal, Tensor], Iterator[Attempt]]
    tol: float = 0.0
    max_steps: int | None = None

    def __repr__(self) -> str:
        return "The default solver"

    def _init(self, problem: Problem, start: Evaluation) -> InTurnState:
        return InTurnState(start.policy, start.flow, start.policy, start.policy, self.goal.error(start))

    def _step(self, problem: Problem, state: InTurnState) -> InTurnState:
        rest = islice(self.rule(problem, self.goal, state.first), state.read, None)
        state = replace(state, steps=state.steps + 1)
        while True:
            attempt = None if state.run else next(rest, None)
            try:
                if state.run:
                    return self._stepped(problem, state, state.run)
                if attempt is None:
                    return replace(state, stalled=True)
                state, from_best = replace(state, read=state.read + 1), attempt.start is None
                if state.lowest <= attempt.within and not (from_best and attempt.method in state.failed):
                    tried = tuple(dict.fromkeys([*state.tried, type(attempt.method).__name__]))
                    state = replace(state, tried=tried, failed=state.failed + (attempt.method,) * from_best)
                    state = replace(state, run=self._begun(problem, state, attempt))
            except NotFiniteError as trouble:  # such as -log(mass) after a best response; the next may keep clear
                state = replace(state, run=None, trouble=str(trouble))

    def _begun(self, problem: Problem, state: InTurnState, attempt: Attempt) -> _Run | None:
        inner = attempt.method._init(problem, problem.evaluate(state.best if attempt.start is None else attempt.start))
        return None if inner.stalled else _Run(attempt, inner, self.goal.error(problem.evaluate(inner.policy)))

    def _stepped(self, problem: Problem, state: InTurnState, run: _Run) -> InTurnState:
        if run.attempt.stride > 1:
            return self._stepped_roughly(problem, state, run)
        inner = run.attempt.method._step(problem, run.state)
        error = self.goal.error(problem.evaluate(inner.policy))
        return _showing(state, inner.policy, inner.flow, error, run.after(inner, error))

    def _stepped_roughly(self, problem: Problem, state: InTurnState, run: _Run) -> InTurnState:
        """Take a step on rough flows. The solver keeps its policy until the stride ends, and then takes the best."""
        last, best, lowest, steps = run.stride or _Stride(problem.evaluate(run.state.policy), run.state.policy)
        with problem.roughly(last):
            inner = run.attempt.method._step(problem, run.state)
            last = problem.evaluate(inner.policy, guess=inner.flow)
        if (error := self.goal.error(last)) <= lowest:
            best, lowest = inner.policy, error
        after = run.after(inner, error)
        if after and error > self.tol and steps + 1 < run.attempt.stride and state.steps != self.max_steps:
            return replace(state, run=after._replace(stride=_Stride(last, best, lowest, steps + 1)))
        exact = problem.evaluate(best)
        after = after and after._replace(stride=_Stride(exact if best is inner.policy else last, inner.policy))
        return _showing(state, best, exact.flow, self.goal.error(exact), after)


def _showing(state: InTurnState, policy: Tensor, flow: Tensor, error: float, run: _Run | None) -> InTurnState:
    """Return the state with a new policy, whose exact `error` is known."""
    if error < state.lowest:
        return replace(state, policy=policy, flow=flow, run=run, best=policy, lowest=error, failed=())
    return replace(state, policy=policy, flow=flow, run=run)
