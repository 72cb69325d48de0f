"""A game's equilibrium as a differentiable layer."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.equations import values_of
from mfoml_torch.engine.evaluation import at_once, freeze
from mfoml_torch.engine.modes import (
    all_entries,
    as_list,
    eager,
    evaluating,
    is_plain,
    is_tracked,
    on_batch,
    on_values,
    without_derivative,
)
from mfoml_torch.engine.structure import ignores_flow
from mfoml_torch.game.game import Game, check_game
from mfoml_torch.game.layout import Layout
from mfoml_torch.game.members import check_members
from mfoml_torch.game.policies import as_policy
from mfoml_torch.game.results import Checker, final_results
from mfoml_torch.layers.alone import responding_alone
from mfoml_torch.layers.implicit import with_derivatives
from mfoml_torch.layers.points import Points
from mfoml_torch.layers.solving import Solving
from mfoml_torch.layers.variants import Variants, naming, picked, tensors_of
from mfoml_torch.solvers.solution import Record, Solution


class EquilibriumLayer(nn.Module):
    """Solves a game, and returns a `Solution` whose `flow`, `policy`, `values` and `q_values` carry derivatives.

    They reach all that the game's modules, initial distribution and discount depend on, in reverse and forward mode and
    under `torch.func`. They come from the equilibrium's conditions, so the solver's steps do not add to their cost.
    Each call starts from the last. Under `vmap` the games form a batch, and the figures are those of the worst.

    `vmap` refuses a tensor that a module merely closes over. The other transforms differentiate one, but `grad` and
    `jacrev` cannot check it for a kink. `vectorize=True` is not supported. Where the equilibrium leaves a split between
    actions open, forward mode gives the derivative of one such split, and the true ones of masses and values. At τ = 0,
    the policy in a state without mass is a constant.

    A batch is solved in turn if its games are large or stationary, or if their discounts, shares or shocks differ. A
    logit equilibrium is followed down from a high temperature, with damped soft best responses where a kink
    ends that path.

    Games that are solved together may end at other equilibria than each would alone. They share the game's own
    parameters. The work is done in float64.

    Args:
        game: The game. Its parameters are the layer's.
        temperature: τ. Above 0, the result is the logit equilibrium, π = softmax(Q/τ) with soft values.
        tol: At τ = 0 the most exploitability, and above 0 the most |π − softmax(Q/τ)|. By default it is tight.
        max_seconds: The time that a call may spend on solving, for all games of a batch. By default there is no limit.
        progress: Whether a call that takes over two seconds shows its progress on standard error.

    Raises:
        NotConverged: From a call whose solve fell short.
        ValueError: If the equilibrium meets a limit of the model, such as the edge of a grid.
        NoGradient: If the derivative does not exist there, or for a second derivative.
    """

    def __init__(
        self,
        game: Game,
        *,
        temperature: float = 0.0,
        tol: float | None = None,
        max_seconds: float | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__()
        check_game(game)
        self.game, self.temperature, self.tol, self.max_seconds = game, temperature, tol, max_seconds
        self.progress = checks.flag("progress", progress)
        self._last_policy: Tensor | None = None
        self._reads_flow = False  # as far as is known

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "temperature" or (name in ("tol", "max_seconds") and value is not None):
            value = checks.real_number(name, value, at_least=0)
        super().__setattr__(name, value)

    @eager
    def forward(
        self,
        parameters: Mapping[str, TensorLike] | None = None,
        *,
        batched: bool = False,
        initial_policy: TensorLike | None = None,
    ) -> Solution:
        """Return the equilibrium, with tables in the shape `game.shape`.

        Args:
            parameters: Maps names of the game's tensors to stand-ins for this call.
            batched: Whether every stand-in has a leading axis B. So then has every table. `exploitability`, `converged`
                and `steps` are tensors `[B]`, and `history` is a list of B histories. Each game meets the tolerance by
                itself, and an error names the index of the game at fault.
            initial_policy: Where to start, in place of the last call's result: `game.shape`, or one for each game of a
                batch, `[B, *game.shape]`.
        """
        with final_results(self.game) as checker, evaluating(self.game):
            check_members(self.game)
            batch, count = self._stand_ins({} if parameters is None else parameters, checks.flag("batched", batched))
            call, starts = _Call(self, batch, count), self._starts(initial_policy, count)
            found = call.alone() if self.temperature and not self._reads_flow else None
            if found is None:
                self._reads_flow = True
                found = call.solved(starts)
            if checker.needed:
                call.check(checker, found)
        return found

    def extra_repr(self) -> str:
        return f"temperature={self.temperature:g}"

    def _stand_ins(self, parameters: Mapping[str, TensorLike], batched: bool) -> tuple[dict[str, Tensor], int | None]:
        """Return the stand-ins, each with a first axis of length B or 1, and B if they are `batched`."""
        if not isinstance(parameters, Mapping):
            raise TypeError(f"parameters: expected a dict from names to tensors, got {type(parameters).__name__}.")
        if batched and not parameters:
            raise ValueError("parameters: batched=True needs at least one stand-in, with a leading axis B.")
        own, sizes = tensors_of(self.game), {}
        # Copies, so that a backward pass survives a later change in place.
        stand_ins = {name: tensor.clone()[None] for name, tensor in own.items() if not is_plain(tensor)}
        for name, value in parameters.items():
            if name not in own:
                raise ValueError(f"parameters: the game has no tensor {name!r}. It has {', '.join(own)}.")
            tensor, shape = checks.as_floats(name, value), own[name].shape
            fits = checks.broadcasts(tensor.shape, shape)
            if batched:  # one that fits as it is may have lost its axis B, and must not be taken for a batch
                fits = checks.broadcasts(tensor.shape[1:], shape) and not (fits and tensor.shape[:1] != (1,))
            if not fits or not tensor.numel():
                expected = f"[{', '.join(map(str, ['B', *shape]))}] with B above 0" if batched else list(shape)
                raise ValueError(f"{name}: expected shape {expected}, got {list(tensor.shape)}.")
            stand_ins[name] = (tensor if batched else tensor[None]).to(own[name].device, copy=True)
            if name in ("shocks.initial", "shocks.transition") and all_entries((tensor > 0) != (own[name] > 0)).any():
                raise ValueError(f"{name}: must be 0 just where the game's own is, or its tree would be another.")
            sizes[name] = len(stand_ins[name])
        if len(set(sizes.values())) > 1:
            listed = ", ".join(f"{size} for {name}" for name, size in sizes.items())
            raise ValueError(
                f"parameters: the leading axes B differ: {listed}. Expand a stand-in that all games share."
            )
        return stand_ins, max(sizes.values()) if batched else None

    def _starts(self, value: TensorLike | None, count: int | None) -> list[Tensor]:
        """Return a user's first policies as one flat table `[B or 1, T, S, A]` in a list, which is empty for None."""
        if value is None:
            return []
        policy, shape = checks.as_floats("initial_policy", value), list(self.game.shape)
        if list(policy.shape) not in (shape, [count, *shape]):
            each = "" if count is None else f", or {[count, *shape]} with one for each game"
            raise ValueError(f"initial_policy: expected shape {shape}{each}, got {list(policy.shape)}.")
        policy = checks.normalised(as_policy("initial_policy", self.game, policy.detach()).double())
        return [policy if policy.ndim == 4 else policy[None]]


class _Call:
    """One call of a layer, for a `batch` of stand-ins. `count` is B, or None if the result is to have no such axis."""

    def __init__(self, layer: EquilibriumLayer, batch: dict[str, Tensor], count: int | None) -> None:
        self.layer, self.count, self.began = layer, count, time.perf_counter()
        self.variants, self.batch = Variants(layer.game, list(batch)), list(batch.values())
        self.dtype = layer.game.initial.dtype
        self.points: Points | None = None

    def alone(self) -> Solution | None:
        """Return the solution if the games ignore the flow."""
        variants, temperature = self.variants, self.layer.temperature

        def ignoring(*plain: Tensor) -> list[Tensor]:
            def ignores(one: Tensor, other: Tensor, *own: Tensor) -> bool:
                return variants.standing_in(own, lambda: ignores_flow(variants.lowered()[0], one, other))

            count = max(map(len, plain))
            return [torch.tensor(all(ignores(*picked(plain, index)) for index in range(count))).expand(count)]

        def run(tensors: Sequence[Tensor]) -> list[Tensor]:
            def ignores(*flows: Tensor) -> bool:
                return bool(all_entries(on_batch(ignoring, *(x[None] for x in (*flows, *tensors)))[0]).all())

            game, layout = variants.lowered()
            if (found := responding_alone(game, temperature, ignores)) is None:
                raise _ReadsFlow
            mdp, q, policy, flow = found
            with torch.no_grad():
                scored = mdp.timeline.scored(game.inflow, policy, flow, mdp.kernels)
                gap = replace(mdp, rewards=mdp.rewards.detach()).gap(scored).detach()
            return [gap, *self._laid_out(layout, policy, flow, values_of(q, temperature), q)]

        try:
            gaps, *tables = self._for_each(run)
        except _ReadsFlow:
            return None
        seconds = time.perf_counter() - self.began
        figures = [
            Solution(gaps, gaps, x, True, 0, [Record(x, seconds)], values=gaps, q_values=gaps) for x in as_list(gaps)
        ]
        return self._solution(figures, gaps, torch.zeros_like(gaps, dtype=torch.long), tables)

    def solved(self, starts: list[Tensor]) -> Solution:
        """Return the solution, from a list that may hold first policies."""
        index, gaps, steps, *tables = on_batch(self._solve, *self.batch, *starts)
        gaps, steps = (x if self.count else x[0] for x in (gaps, steps))
        return self._solution(self.figures, gaps, steps, self._for_each(self._with_derivatives, index, *tables))

    def check(self, checker: Checker, found: Solution) -> None:
        """Ask each game of its result, while it stands in."""
        layout, temperature = self.layer.game.layout, self.layer.temperature

        def check_one(policy: Tensor, flow: Tensor) -> None:
            checker.check(layout.flat(policy), layout.flat_flow(flow), temperature=temperature)

        def check_each(*plain: Tensor) -> list[Tensor]:
            count = max(map(len, plain))
            for index in range(count):
                policy, flow, *own = picked(plain, index)
                with naming(index if self.count or count > 1 else None):
                    self.variants.standing_in(own, partial(check_one, policy, flow))
            return []

        on_batch(check_each, *(x if self.count else x[None] for x in (found.policy, found.flow)), *self.batch)

    def _solve(self, *plain: Tensor) -> list[Tensor]:
        """Return the games' indices, exploitabilities and steps, and their flat tables."""
        layer, game, count = self.layer, self.layer.game, max(map(len, plain), default=1)
        batch, shape = plain[: len(self.batch)], game.layout.flat(game.allowed).shape
        starts = plain[-1].expand(count, *shape) if len(plain) > len(batch) else layer._last_policy
        starts = starts.reshape(-1, *shape) if starts is not None and starts.shape[-3:] == shape else None
        settings = layer.temperature, layer.tol, layer.max_seconds, layer.progress
        self.solving = Solving(self.variants, batch, starts, count, shape.numel(), self.count is not None, *settings)
        self.solving.run()
        self.figures = found = [self.solving.solutions[index] for index in range(count)]
        tables = [torch.stack(x) for x in zip(*((x.policy, x.flow, x.values, x.q_values) for x in found), strict=True)]
        layer._last_policy = tables[0][:, : shape[0]].clone()
        gaps = tables[0].new_tensor([x.exploitability for x in found])
        return [torch.arange(count), gaps, torch.tensor([x.steps for x in found], device=gaps.device), *tables]

    def _with_derivatives(self, tensors: Sequence[Tensor], index: Tensor, *tables: Tensor) -> list[Tensor]:
        """Return one game's tables as functions of all that it depends on."""
        (policy, flow, values, q), (game, layout), temperature = tables, self.variants.lowered(), self.layer.temperature
        equations = at_once(game, flow, values)
        if any(map(is_tracked, equations)):
            if self.points is None:
                tracked = list(map(is_tracked, tensors))
                on_values(lambda: setattr(self, "points", Points(self.solving, tracked)))
            assert self.points is not None
            policy, flow = with_derivatives(self.points, index, (policy, flow), equations, tensors)
            if self.points.failure:
                values, q = (without_derivative(x, equations, self.points.failure) for x in (values, q))
            else:
                values = values_of(q := freeze(game, flow).soft_q(temperature), temperature)
        return self._laid_out(layout, policy, flow, values, q)

    def _for_each(self, function: Callable[..., list[Tensor]], *tables: Tensor) -> list[Tensor]:
        """Call `function(stand_ins, *tables)` for each game while it stands in."""
        if self.count is not None:
            return self.variants.for_each(function, range(self.count), self.batch, *tables)
        own = picked(self.batch, 0)
        return self.variants.standing_in(own, partial(function, own, *picked(tables, 0)))

    def _laid_out(self, layout: Layout, *tables: Tensor) -> list[Tensor]:
        """Return a flat policy, flow, values and Q with the axes and the dtype of the game."""
        policy, flow, values, q = (table.to(self.dtype) for table in tables)
        return [layout.public(policy), layout.public_flow(flow), layout.public(values, 0), layout.public(q)]

    def _solution(self, figures: list[Solution], gaps: Tensor, steps: Tensor, tables: list[Tensor]) -> Solution:
        """Give the tables each game's figures, or without an axis B those of the worst."""
        members: dict[str, Any] = dict(zip(("policy", "flow", "values", "q_values"), tables, strict=True))
        if self.count is not None:
            members |= {"exploitability": gaps, "converged": steps >= 0, "steps": steps}
            members["history"] = [x.history for x in figures]
        return replace(max(figures, key=lambda x: x.exploitability), **members)


class _ReadsFlow(Exception):
    """A game has turned out to need a solver."""
