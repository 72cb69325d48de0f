"""Solving the games of one call of the layer: side by side where that pays, and else in turn."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from mfoml_torch.engine.checks import NotFiniteError
from mfoml_torch.engine.deadline import check_deadline, clock
from mfoml_torch.engine.distributions import proportional
from mfoml_torch.engine.equations import response_to, values_of
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.problem import Problem
from mfoml_torch.engine.tables import BLOCK
from mfoml_torch.engine.threads import one_blas_thread
from mfoml_torch.engine.transforms.batch import by_level, by_variant
from mfoml_torch.layers.variants import Variants, naming, picked
from mfoml_torch.solvers.driver import QUIET_SECONDS, drive
from mfoml_torch.solvers.goal import Goal
from mfoml_torch.solvers.in_turn import Attempt, InTurn
from mfoml_torch.solvers.methods.conditional_gradient import ConditionalGradient
from mfoml_torch.solvers.methods.logit import LogitNewton
from mfoml_torch.solvers.methods.newton import Newton, NewtonState
from mfoml_torch.solvers.methods.path_following import PathDownTo
from mfoml_torch.solvers.methods.projected_ascent import ProjectedAscent
from mfoml_torch.solvers.rules import finishing_rule
from mfoml_torch.solvers.solution import Record, Solution

# Twice the room that the default tolerance leaves above rounding, so that only a goal well in reach is pursued.
_ROUNDINGS = 32
_FINISHING_STEPS = 30
# Fewer games do not repay `vmap`. With more, the tables outgrow the cache.
_FEWEST, _MOST = 4, 64
# Solving side by side saves the overhead of a step, which takes about as long as this many flops.
_OVERHEAD = 1e8
# Games share the floors and the barrier of Newton's method, so their rewards may differ by this factor at most.
_ALIKE = 16
# A game whose error is down to this share of a typical difference in return needs only a few more steps.
_NEAR = 1e-6
_STAGES = 2


class Group(NamedTuple):
    """The indices of the `games` that a `problem` holds, and its equilibrium `policy`."""

    games: list[int]
    problem: Problem
    policy: Tensor


@dataclass
class Solving:
    """Solves the variants with a `batch` of plain stand-ins, from flat policies `starts` `[B, T, S, A]` if any.

    With another number of starts, each game starts from the last equilibrium, as in a loop. `run` fills `groups`, and
    `solutions` by index, which are flat. A table of the game has `n_entries`.
    """

    variants: Variants
    batch: Sequence[Tensor]
    starts: Tensor | None
    count: int
    n_entries: int
    batched: bool
    temperature: float
    tol: float | None
    max_seconds: float | None
    progress: bool

    def __post_init__(self) -> None:
        self.groups: list[Group] = []
        self.solutions: dict[int, Solution] = {}
        self.bar: Any = None
        self.first = dict(enumerate(self.starts)) if self.starts is not None and len(self.starts) == self.count else {}
        self.last, self.began = None if self.starts is None else self.starts[-1], clock()

    @property
    def seconds_left(self) -> float:
        """Those of the whole batch."""
        return math.inf if self.max_seconds is None else max(self.began + self.max_seconds - clock(), 0)

    def label(self, index: int) -> int | None:
        """Return the index by which an error names a game, or None if there is no batch."""
        return index if self.batched or self.count > 1 else None

    @one_blas_thread()
    def run(self) -> None:
        """Solve all games."""
        if self.count == 1:
            self._alone(0)
            return
        games = list(range(self.count))
        size = max(min(_MOST, BLOCK // (2 * self.n_entries)), 1) if self.variants.fit_together(self.batch) else 1
        if self.temperature and self.last is None and min(size, self.count) >= _FEWEST:
            self._alone(0, scouting=True)  # from a neighbour's equilibrium, the others need no path
        size = math.ceil(len(games) / math.ceil(len(games) / size))
        try:
            for first in range(0, len(games), size):
                for index in sorted(self._together(games[first : first + size])):
                    self._alone(index)
        finally:
            if self.bar is not None:
                self.bar.close()

    def _alone(self, index: int, scouting: bool = False) -> None:
        def run() -> None:
            game, layout = self.variants.lowered()
            problem = Problem(game)
            first = self._start(problem, [index])
            if scouting:
                options: dict[str, Any] = {
                    "max_seconds": self.seconds_left,
                    "progress": self.progress,
                    "layout": layout,
                }
                self.last = drive(problem, Goal(self.temperature), None, first, _NEAR**0.5, **options).policy
            else:
                self._keep([index], problem, self._solve(problem, first, self.tol, layout=layout))

        with naming(self.label(index)):
            self.variants.standing_in(picked(self.batch, index), run)

    def _together(self, games: list[int], stage: int = 0) -> list[int]:
        """Solve games side by side, from a `stage` of `_joint_rule` on, and return those that are left."""
        if len(games) < _FEWEST or stage == _STAGES or not self.seconds_left:
            return games
        problem = Problem(self.variants.side_by_side(picked(self.batch, games), games))
        try:
            if not problem.plan.affordable or problem.plan.work > len(games) * _OVERHEAD:
                return games
            sizes = torch.tensor(
                [[part.structure.scale, part.structure.size] for part in problem.parts], dtype=torch.float64
            )
            ratios = (sizes / sizes[sizes[:, 0].argmin()]).nan_to_num(1)
            if not (alike := ((ratios <= _ALIKE) & (ratios >= 1 / _ALIKE)).all(1)).all():
                return self._together(_among(games, alike), stage) + self._together(_among(games, ~alike), stage)
            return self._jointly(games, problem, stage)
        except NotFiniteError:  # as at a best response with -log(mass); alone, a game keeps clear of it or is named
            return [index for index in games if index not in self.solutions]

    def _jointly(self, games: list[int], problem: Problem, stage: int) -> list[int]:
        goal, first = Goal(self.temperature, True), self._start(problem, games)
        met_so_far = _Best(problem.evaluate(first), goal)
        rule = InTurn(goal, partial(_joint_rule, stage))
        solution = self._solve(
            problem, first, None, rule, callback=lambda _, state: met_so_far.add(problem.evaluate(state.policy))
        )
        here, gaps = problem.evaluate(solution.policy), met_so_far.gaps
        met, gaps[-1] = goal.met_by_each(problem, here), here.exploitabilities
        if self.tol is not None:
            met &= (goal.error(here) if self.temperature else gaps[-1]) <= self.tol
        if met.all():
            self._keep(games, problem, solution, torch.stack(gaps, 1))
            return []
        # Those that came near go on without the others, which get the next stage.
        sizes = [1 if self.temperature else x.structure.duration * x.structure.scale for x in problem.parts]
        near, policies = met_so_far.errors <= _NEAR * first.new_tensor(sizes), met_so_far.policies
        if near.all():
            near, policies, stage = met, by_variant(solution.policy, len(games)), _STAGES - 1
        self.first |= zip(_among(games, near), policies[near], strict=True)
        return self._together(_among(games, near)) + self._together(_among(games, ~near), stage + 1)

    def _start(self, problem: Problem, games: list[int]) -> Tensor:
        """Return the games' own first policies, or else the last equilibrium that was found."""
        starts = by_variant(problem.game.uniform(), len(games)).clone()
        for start, index in zip(starts, games, strict=True):
            if (policy := self.first.get(index, self.last)) is not None:
                start[: len(policy)] = policy[: len(start)]
        return proportional(by_level(starts), problem.allowed)  # the mask may have changed since the last call

    def _solve(
        self, problem: Problem, first: Tensor, tol: float | None, solver: InTurn | None = None, **options: Any
    ) -> Solution:
        goal, options = Goal(self.temperature, every_step=tol is None), options | {"progress": self.progress}
        solution = drive(problem, goal, solver, first, tol, max_seconds=self.seconds_left, strict=not solver, **options)
        if not solution.converged:
            return solution
        # It goes on toward rounding, since derivatives need the digits, and at τ = 0 the exact actions in use.
        goal, left = replace(goal, every_step=True), self.seconds_left
        tol = min(_ROUNDINGS * goal.rounding(problem), math.inf if self.tol is None else self.tol)
        finishing = InTurn(goal, finishing_rule)
        more = drive(problem, goal, finishing, solution.policy, tol, _FINISHING_STEPS, left, strict=False, **options)
        later = [record._replace(seconds=record.seconds + solution.history[-1].seconds) for record in more.history[1:]]
        return replace(more, converged=True, steps=solution.steps + more.steps, history=solution.history + later)

    def _keep(self, games: list[int], problem: Problem, solution: Solution, gaps: Tensor | None = None) -> None:
        """Keep each game's part of a solution. `gaps` `[B, steps + 1]` are the exploitabilities of several."""
        here = problem.evaluate(solution.policy)
        q = Goal(self.temperature).q_values(here)
        tables = (by_variant(x, len(games)) for x in (here.policy, here.flow, values_of(q, self.temperature), q))
        self.groups.append(Group(games, problem, solution.policy))
        for place, (index, policy, flow, values, q) in enumerate(zip(games, *tables, strict=True)):
            own = replace(solution, converged=True, policy=policy, flow=flow, values=values, q_values=q)
            if gaps is not None:
                history = [Record(gap, x.seconds) for gap, x in zip(gaps[place].tolist(), own.history, strict=True)]
                own = replace(own, exploitability=history[-1].exploitability, history=history)
            self.solutions[index], self.last = own, policy
        if self.progress and len(self.solutions) < self.count and clock() > self.began + QUIET_SECONDS:
            self.bar = self.bar or tqdm(desc="Solving", total=self.count, unit="game", leave=False)
            self.bar.update(len(self.solutions) - self.bar.n)


@dataclass(frozen=True)
class _NewtonUntilNear(Newton):
    """Its steps far from the end count as one, since the games need not be scored there."""

    def _step(self, problem: Problem, state: NewtonState) -> NewtonState:
        near = _NEAR * problem.structure.duration * problem.structure.scale
        while not (state := super()._step(problem, state)).stalled and state.error > near:
            check_deadline()
        return state


class _Best:
    """Each game's least `errors` `[B]` so far with their `policies` `[B, T, S, A]`, and its `gaps` after each step."""

    def __init__(self, start: Evaluation, goal: Goal) -> None:
        self.goal, self.gaps, self.errors = goal, list[Tensor](), start.policy.new_tensor(math.inf)
        self.policies = by_variant(start.policy, len(start.timeline.games))
        self.add(start)

    def add(self, here: Evaluation) -> None:
        """Take in a step."""
        self.gaps.append(errors := here.exploitabilities)
        if temperature := self.goal.temperature:
            difference = here.policy - response_to(self.goal.q_values(here), temperature)
            errors = here.timeline.per_game(difference.abs() * here.flow.any(-1, keepdim=True), torch.amax)
        better = (errors < self.errors).view(-1, 1, 1, 1)
        self.policies = torch.where(better, by_variant(here.policy, len(errors)), self.policies)
        self.errors = errors.minimum(self.errors)


def _joint_rule(stage: int, problem: Problem, goal: Goal, first: Tensor) -> Iterator[Attempt]:
    """Yield what settles most games quickly. Those that no stage does get the whole default rule, each by itself."""
    if goal.temperature:
        if stage:
            yield Attempt(PathDownTo(goal.temperature), problem.game.uniform(), patience=30)
        yield Attempt(LogitNewton(goal.temperature), None, patience=4, share=0.5)
    elif stage:
        yield from (Attempt(ProjectedAscent(), first, patience=25, share=0.9), Attempt(Newton(), None, patience=15))
    else:
        yield Attempt(ConditionalGradient(), first, patience=1, share=0.5)
        yield Attempt(_NewtonUntilNear(), first, patience=8)


def _among(games: list[int], flags: Tensor) -> list[int]:
    return [index for index, flag in zip(games, flags.tolist(), strict=True) if flag]
