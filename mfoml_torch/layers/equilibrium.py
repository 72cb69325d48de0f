"""A game's equilibrium as a differentiable layer."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor, nn

from mfoml_torch.core import checks
from mfoml_torch.core.calling import floating_tensors
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.equations import values_of
from mfoml_torch.core.evaluation import at_once, freeze
from mfoml_torch.core.game import Game, check_game, varied
from mfoml_torch.core.modes import (
    all_entries,
    differentiating,
    eager,
    evaluating,
    is_plain,
    is_tracked,
    on_values,
    without_derivative,
)
from mfoml_torch.core.modules import CheckedModules
from mfoml_torch.core.policies import uniform_policy
from mfoml_torch.core.standard import standard_form
from mfoml_torch.core.structure import ignores_flow
from mfoml_torch.layers.alone import responding_alone
from mfoml_torch.layers.implicit import with_derivatives
from mfoml_torch.layers.linearisation import Linearisation
from mfoml_torch.solvers.driver import drive
from mfoml_torch.solvers.goal import Goal
from mfoml_torch.solvers.in_turn import InTurn
from mfoml_torch.solvers.problem import Problem
from mfoml_torch.solvers.rules import finishing_rule
from mfoml_torch.solvers.solution import Record, Solution, laid_out

Result = TypeVar("Result")
# Twice the room that the default tolerance leaves above rounding, so that only a goal well in reach is pursued.
_ROUNDINGS = 32
_FINISHING_STEPS = 30


class EquilibriumLayer(nn.Module):
    """Solves a game, and returns a `Solution` whose `flow`, `policy`, `values` and `q_values` carry derivatives.

    They reach all that the game's modules and its initial distribution depend on, in reverse and forward mode and under
    `torch.func`. They come from the equilibrium's own conditions, so their cost does not depend on the solver's steps.
    Each call starts from the last. Under `vmap` the games are solved in turn, and the figures are those of the worst.

    Args:
        game: The game. Its parameters are the layer's.
        temperature: τ. Above 0, the result is the logit equilibrium, π = softmax(Q/τ) with soft values.
        tol: At τ = 0 the most exploitability, and above 0 the most |π − softmax(Q/τ)|. By default it is tight.

    Raises:
        NotConverged: From a call whose solve fell short.
        NoGradient: If the derivative does not exist there, or for a second derivative.
    """

    _reads_flow = False  # as far as is known

    def __init__(self, game: Game, *, temperature: float = 0.0, tol: float | None = None) -> None:
        super().__init__()
        check_game(game)
        self.game, self.temperature = game, checks.real_number("temperature", temperature, at_least=0)
        self.tol = None if tol is None else checks.real_number("tol", tol, at_least=0)
        self._last_policy: Tensor | None = None

    @eager
    def forward(self, parameters: Mapping[str, TensorLike] | None = None) -> Solution:
        """Return the equilibrium. `parameters` maps names of the game's tensors to stand-ins for this call."""
        with evaluating(self.game):
            tensors, goal = self._stand_ins({} if parameters is None else parameters), Goal(self.temperature, True)
            call = _Call(self.game, goal, list(tensors))
            layout = replace(self.game.layout, shares=tensors.get("shares", self.game.shares))
            found = call.alone(list(tensors.values())) if self.temperature and not self._reads_flow else None
            if found is None:
                self._reads_flow = True
                index, *tables = on_values(lambda *values: call.solved(values, self._solve), *tensors.values())
                tables = call.with_derivatives(list(tensors.values()), index, *tables)
                found = max((solution for _, solution in call.results), key=lambda x: x.exploitability), tables
        worst, tables = found
        policy, flow, values, q = (table[: self.game.horizon or 1].to(self.game.initial.dtype) for table in tables)
        return laid_out(replace(worst, policy=policy, flow=flow, values=values, q_values=q), layout)

    def extra_repr(self) -> str:
        return f"temperature={self.temperature:g}"

    def _stand_ins(self, parameters: Mapping[str, TensorLike]) -> dict[str, Tensor]:
        if not isinstance(parameters, Mapping):
            raise TypeError(f"parameters: expected a dict from names to tensors, got {type(parameters).__name__}.")
        own = floating_tensors(self.game)
        # Copies, so that a backward pass survives a later change in place.
        stand_ins = {name: tensor.clone() for name, tensor in own.items() if not is_plain(tensor)}
        for name, value in parameters.items():
            if name not in own:
                raise ValueError(f"parameters: the game has no tensor {name!r}. It has {', '.join(own)}.")
            tensor = checks.as_floats(name, value)
            if not checks.broadcasts(tensor.shape, own[name].shape):
                raise ValueError(f"{name}: expected shape {list(own[name].shape)}, got {list(tensor.shape)}.")
            stand_ins[name] = tensor.to(own[name].device, copy=True)
        return stand_ins

    def _solve(self, problem: Problem) -> Solution:
        goal, last = Goal(self.temperature, every_step=self.tol is None), self._last_policy
        first = (
            last.to(problem.initial)
            if last is not None and last.shape == problem.shape
            else uniform_policy(problem.flat)
        )
        solution = drive(problem, goal, None, first, self.tol)
        # It goes on toward rounding, since derivatives need the digits, and at τ = 0 the exact actions in use.
        goal = replace(goal, every_step=True)
        tol = min(_ROUNDINGS * goal.rounding(problem), math.inf if self.tol is None else self.tol)
        more = drive(problem, goal, InTurn(goal, finishing_rule), solution.policy, tol, _FINISHING_STEPS, strict=False)
        later = [record._replace(seconds=record.seconds + solution.history[-1].seconds) for record in more.history[1:]]
        self._last_policy = more.policy.clone()
        return replace(more, converged=True, steps=solution.steps + more.steps, history=solution.history + later)


class _Call(nn.Module):
    """One call of the layer: one game, or under `vmap` several. Tables have the shape of the game's standard form."""

    def __init__(self, game: Game, goal: Goal, names: list[str]) -> None:
        super().__init__()
        self.game, self.goal, self.names = game, goal, names
        self.results: list[tuple[Problem, Solution]] = []
        self.points: dict[int, Linearisation] = {}

    def forward(self, function: Callable[[], Result]) -> Result:
        return function()

    def standing_in(self, tensors: Sequence[Tensor], function: Callable[[], Result]) -> Result:
        """Run a function while the game holds `tensors` in place of its own."""
        own = floating_tensors(self.game)
        shaped = {f"game.{name}": x.expand(own[name].shape) for name, x in zip(self.names, tensors, strict=True)}
        return torch.func.functional_call(self, shaped, (function,))

    def alone(self, tensors: list[Tensor]) -> tuple[Solution, list[Tensor]] | None:
        """Return the figures, and the tables with their derivatives, if the games ignore the flow."""

        def ignoring(one: Tensor, other: Tensor, *plain: Tensor) -> list[Tensor]:
            return [torch.tensor(self.standing_in(plain, lambda: ignores_flow(self._checked(), one, other)))]

        def ignores(one: Tensor, other: Tensor) -> bool:
            return bool(all_entries(on_values(ignoring, one, other, *tensors)[0]).all())

        began, temperature = time.perf_counter(), self.goal.temperature
        found = self.standing_in(tensors, lambda: responding_alone(self._checked(), temperature, ignores))
        if found is None:
            return None
        mdp, q, policy, flow = found
        with torch.no_grad():
            gap = all_entries(replace(mdp, rewards=mdp.rewards.detach()).gap(flow)).max().item()
        figures = Solution(policy, flow, gap, True, 0, [Record(gap, time.perf_counter() - began)])
        return figures, [policy, flow, values_of(q, temperature), q]

    def solved(self, tensors: Sequence[Tensor], solve: Callable[[Problem], Solution]) -> tuple[Tensor, ...]:
        """Solve one game, and return its index among the results, its policy, its flow, its values and its Q."""

        def run() -> tuple[Tensor, ...]:
            problem = Problem(varied(self.game, initial=self.game.initial.detach().double()))
            self.results.append((problem, solve(problem)))
            here = problem.evaluate_standard(self.results[-1][1].policy)
            q = self.goal.q_values(here)
            return torch.tensor(len(self.results) - 1), here.policy, here.flow, values_of(q, self.goal.temperature), q

        return self.standing_in(tensors, run)

    def with_derivatives(self, tensors: list[Tensor], index: Tensor, *tables: Tensor) -> list[Tensor]:
        """Return the tables of `solved` as functions of all that the game depends on."""

        def run() -> list[Tensor]:
            (policy, flow, values, q), modules = tables, self._checked()
            equations = at_once(modules, flow, values)
            if not any(map(is_tracked, equations)):
                return list(tables)
            tracked = list(map(is_tracked, tensors))
            on_values(lambda i, *plain: self._linearise(int(i), plain, tracked), index, *tensors)
            policy, flow = with_derivatives(self.points, index, (policy, flow), equations, tensors)
            if failure := next(filter(None, (point.failure for point in self.points.values())), None):
                return [policy, flow, *(without_derivative(x, equations, failure) for x in (values, q))]
            q = freeze(modules, flow).soft_q(self.goal.temperature)
            return [policy, flow, values_of(q, self.goal.temperature), q]

        return self.standing_in(tensors, run)

    def _linearise(self, index: int, tensors: Sequence[Tensor], tracked: list[bool]) -> None:
        problem, solution = self.results[index]

        def run() -> Linearisation:
            modules, named = self._checked(), dict(zip(self.names, own, strict=True))
            with torch.no_grad():
                return Linearisation(problem, self.goal, solution.policy, modules, named)

        with differentiating():
            # Leaves of its own, so that checking their gradients does not run the hooks of the user's graph.
            own = [x.clone().requires_grad_(wanted) for x, wanted in zip(tensors, tracked, strict=True)]
            self.points[index] = self.standing_in(own, run)

    def _checked(self) -> CheckedModules:
        return CheckedModules(standard_form(varied(self.game, initial=self.game.initial.double())))
