"""The default solver: a rule for which method to try next."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfoml_torch.core.checks import NotFiniteError, TensorLike
from mfoml_torch.core.evaluation import evaluate, remembered
from mfoml_torch.core.game import Game
from mfoml_torch.core.policies import proportional
from mfoml_torch.solvers.accelerated_mirror_descent import AcceleratedMirrorDescent
from mfoml_torch.solvers.base import Solver, State, starting_point
from mfoml_torch.solvers.fictitious_play import FictitiousPlay
from mfoml_torch.solvers.linear.conditions import Conditions
from mfoml_torch.solvers.newton import Newton
from mfoml_torch.solvers.path_following import PathFollowing
from mfoml_torch.solvers.projected_ascent import ProjectedAscent

_RESTARTS = 3


class Attempt(NamedTuple):
    """A method, which is given up when it stalls or goes `patience` steps without halving its exploitability.

    It starts from the policy `start`, or for None from the best one of the attempt before, and takes at most `steps`.
    """

    solver: Solver
    start: Tensor | None
    patience: int
    steps: int = sys.maxsize


def attempts(game: Game, first: Tensor) -> Iterator[Attempt]:
    """Yield what to try, in order, starting from the policy `first`."""
    # Where agents barely compete, a few best responses are an exact equilibrium.
    yield Attempt(FictitiousPlay(damping=1), first, patience=1)
    # News travels one step of the game per step of a first-order method, so their patience grows with the horizon.
    slow = 50 + 4 * game.horizon
    conditions = remembered(game, Conditions)
    if not conditions.affordable:
        yield Attempt(AcceleratedMirrorDescent(), first, patience=10 * slow)
        yield Attempt(ProjectedAscent(), None, patience=slow)
        return
    if conditions.flops > 1e9:  # these steps cost about two of Newton's, and save several
        yield Attempt(AcceleratedMirrorDescent(), first, patience=50, steps=50)
        yield Attempt(Newton(), None, patience=30)
    generator, start = torch.Generator().manual_seed(0), first
    for _ in range(1 + _RESTARTS):
        yield Attempt(Newton(), start, patience=30)  # the end, for a monotone game
        yield Attempt(ProjectedAscent(), start, patience=slow)
        yield Attempt(Newton(), None, patience=10)
        yield Attempt(Newton(damping=1), start, patience=30)
        yield Attempt(PathFollowing(), start, patience=2 * slow)
        yield Attempt(Newton(), None, patience=10)
        start = proportional(torch.rand(game.shape, generator=generator).to(first) ** 4 + 1e-3, game.allowed)
    yield Attempt(AcceleratedMirrorDescent(), first, patience=3 * slow)


@dataclass(frozen=True)
class DefaultState(State):
    """Holds the rest of the search, and the last non-finite value that a method ran into."""

    search: Iterator[State | NotFiniteError]
    trouble: str = ""


@dataclass(frozen=True, repr=False)
class Default(Solver[DefaultState]):
    """Works through `attempts`. Its state is used up by a step, and serves one game that does not change."""

    def __repr__(self) -> str:
        return "The default solver"

    def init(self, game: Game, policy: TensorLike | None = None) -> DefaultState:
        policy, flow = starting_point(game, policy)
        return DefaultState(policy, flow, _search(game, policy))

    def step(self, game: Game, state: DefaultState) -> DefaultState:
        for found in state.search:
            if isinstance(found, State):
                return replace(state, policy=found.policy, flow=found.flow)
            state = replace(state, trouble=str(found))
        return replace(state, stalled=True)


def _search(game: Game, first: Tensor) -> Iterator[State | NotFiniteError]:
    best = first
    for solver, start, patience, steps in attempts(game, first):
        best = best if start is None else start
        try:
            state = solver.init(game, best)
            lowest = milestone = evaluate(game, state.policy).exploitability
            waited = 0
            for _ in range(steps):
                state = solver.step(game, state)
                score = evaluate(game, state.policy).exploitability
                yield state
                best, lowest = (state.policy, score) if score < lowest else (best, lowest)
                milestone, waited = (score, 0) if score < milestone / 2 else (milestone, waited + 1)
                if waited == patience or state.stalled:
                    break
        except NotFiniteError as error:  # such as -log(mass) after a best response; the next method may keep clear
            yield error
