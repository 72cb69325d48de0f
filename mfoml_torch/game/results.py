"""Asking a game whether it can hold a result, before a user gets that result.

A model has limits that its equations do not show, such as the edge of a grid or the horizon of a trip. So any module of
a game may define `check_result(result)`, which gets a `Result` and raises a `ValueError` if a limit has shaped it. The
grids that the transition uses are asked too, wherever it keeps them.

Whatever solves, scores or fits does its work within `final_results`, and then asks. A search may well pass the limits
on its way, so the calls that it makes are `provisional`, and ask nothing. One that is built on public functions is:

    with provisional():
        policy = search(game)
    check_policy(game, policy)
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from mfoml_torch.engine.equations import values_of
from mfoml_torch.engine.evaluation import Evaluation, freeze
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.mdp import MDP
from mfoml_torch.engine.modes import constant, is_transformed, on_values, setting
from mfoml_torch.game.calling import floating_tensors, standing_in
from mfoml_torch.game.edges import check_edges
from mfoml_torch.game.game import Game, check_game, in_use
from mfoml_torch.game.grid import Edges, watching
from mfoml_torch.game.layout import Layout
from mfoml_torch.game.master import PolicyLike
from mfoml_torch.game.policies import as_policy

_provisional = ContextVar("provisional", default=False)


class Result:
    """One result as a module's `check_result` gets it: in the game's own shapes, and without derivatives.

    Attributes:
        policy: `[T, S, A]`, what the agents play.
        flow: `[T, S, A]`, theirs.
        values: `[T, S]`, those of a best response to that flow, which are soft at a temperature.
        q_values: `[T, S, A]`, likewise.
    """

    def __init__(
        self, game: FlatGame, layout: Layout, policy: Tensor, flow: Tensor, temperature: float, mdp: MDP | None
    ) -> None:
        self.policy, self.flow = layout.public(policy).clone(), layout.public_flow(flow).clone()
        self._layout, self._temperature = layout, temperature
        self._mdp: Callable[[], MDP] = lambda: mdp or freeze(game, flow)

    @cached_property
    def q_values(self) -> Tensor:
        mdp = self._mdp()
        return self._layout.public(mdp.soft_q(self._temperature) if self._temperature else mdp.optimal_q).clone()

    @cached_property
    def values(self) -> Tensor:
        return values_of(self.q_values, self._temperature)


class Checker:
    """Asks a `game` of results, if it has anyone to ask. `edges` tells whether a point has lain outside a grid."""

    def __init__(self, game: Game, edges: Edges, silent: bool) -> None:
        self.game, self.edges, self.silent = game, edges, silent

    @cached_property
    def hooks(self) -> list[Callable[[Result], None]]:
        return [hook for module in self.game.modules() if callable(hook := getattr(module, "check_result", None))]

    @property
    def needed(self) -> bool:
        """Whether `check` does anything."""
        return not self.silent and (self.edges.passed or bool(self.hooks))

    def check(
        self, policy: Tensor, flow: Tensor, mdp: MDP | None = None, *, temperature: float = 0.0, valued: bool = True
    ) -> None:
        """Ask of each flat policy `[..., T, S, A]` and its flow, whose `mdp` the caller may have already.

        A result that is not `valued` is the flow alone, so what agents could gain outside a grid does not matter.
        """
        if not self.needed:
            return
        batched = {name: x for name, x in floating_tensors(self.game).items() if is_transformed(x)}
        tracked = batched or flow.ndim > 3 or is_transformed(flow) or flow.requires_grad
        known = None if tracked or mdp is None else replace(mdp)  # the caller's must not cache what has no derivative

        def each(policy: Tensor, flow: Tensor) -> None:
            with in_use(self.game) as (flat, layout):
                tables = (
                    x.reshape(-1, *flat.shape)
                    for x in torch.broadcast_tensors(flat.padded(policy), flat.completed(flow))
                )
                for one, its_flow in zip(*tables, strict=True):
                    if self.edges.passed:
                        check_edges(flat, self.game.state_shape, its_flow, temperature if valued else None)
                    result = Result(flat, layout, one, its_flow, temperature, known)
                    for hook in self.hooks:
                        hook(result)

        def on_plain(policy: Tensor, flow: Tensor, *own: Tensor) -> None:
            standing_in(self.game, dict(zip(batched, own, strict=True)), lambda: each(policy, flow))

        on_values(on_plain, policy, flow, *batched.values())


@contextmanager
def provisional() -> Iterator[None]:
    """Ask nothing for a while, since the results are only steps on a way."""
    with setting(_provisional, True):
        yield


@contextmanager
def final_results(game: Game) -> Iterator[Checker]:
    """Give the checker of results that are worked out within. The calls that are made for them are provisional."""
    check_game(game)
    checker = Checker(game, Edges(), _provisional.get())
    with provisional(), watching(checker.edges):
        yield checker


@constant
def check_policy(game: Game, policy: PolicyLike, temperature: float = 0.0) -> None:
    """Ask of a policy `[..., *game.shape]`, or of one that depends on the population."""
    with final_results(game) as checker, in_use(game) as (flat, _):
        if not checker.silent:
            here = Evaluation(flat, as_policy("policy", game, policy))
            checker.check(here.policy, here.flow, temperature=temperature)
