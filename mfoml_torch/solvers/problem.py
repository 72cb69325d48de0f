"""A game as algorithms get it."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property

from torch import Tensor

from mfoml_torch.core.evaluation import Evaluation
from mfoml_torch.core.game import Game, check_as_it_stands, check_game, flat, varied
from mfoml_torch.core.modes import evaluating, same_entries
from mfoml_torch.core.modules import CheckedModules
from mfoml_torch.core.probe import Probe
from mfoml_torch.core.standard import standard_policy
from mfoml_torch.core.structure import Structure
from mfoml_torch.solvers.linear.conditions import Conditions

_under_way: ContextVar[tuple["Problem", ...]] = ContextVar("problems", default=())


class Problem:
    """A game with flat axes `[T, S, A]`. It must not change while this is in use, so what has been found out is kept.

    Attributes:
        game: A view of the user's game, with its own axes and class. That is what a user's solver gets.
        flat: The same with the flat axes.
        modules: Its modules.
        exposed: Whether a user's code may get at a policy, and change it in place.
    """

    def __init__(self, game: Game) -> None:
        check_as_it_stands(game)
        self.game = varied(game)
        self.flat = flat(self.game)
        self.modules, self.layout, self.shape = CheckedModules(self.flat), self.flat.layout, self.flat.shape
        self.timeline, self.initial, self.allowed = self.modules.timeline, self.flat.initial, self.flat.allowed
        self.exposed = True
        self._last: tuple[Evaluation, Tensor] | None = None

    @cached_property
    def probe(self) -> Probe:
        """Its standard form, with the sizes of its rewards."""
        return Probe(self.flat, self.modules)

    @cached_property
    def structure(self) -> Structure:
        """What it reads of the flow."""
        return Structure(self.probe)

    @cached_property
    def conditions(self) -> Conditions:
        """Its equations as Newton's method sees them."""
        return Conditions(self.structure)

    @cached_property
    def parts(self) -> list["Problem"]:
        """The problem for each game that its timeline holds, with the sizes of that game's own rewards."""
        parts = [copy.copy(self) for _ in range(self.timeline.n_games)]
        for index, part in enumerate(parts):
            part.probe, part.structure = self.probe.of_game(index), self.structure
        return parts

    def evaluate(self, policy: Tensor, with_q: bool = False) -> Evaluation:
        """Evaluate a checked policy `[T, S, A]`. The driver and the solver ask in turn, so the last answer is kept.

        A method that will want the policy's own Q says so, since that costs less before the driver has scored it.
        """
        if self._last is None or not self.knows(policy):
            self._last = Evaluation(self.modules, policy), self.kept(policy)
        if with_q:
            _ = self._last[0].q
        return self._last[0]

    def knows(self, policy: Tensor) -> bool:
        """Tell whether this is the last policy that was evaluated, and is unchanged."""
        if self._last is None or self._last[0].policy is not policy:
            return False
        return self._last[1] is policy or same_entries(policy, self._last[1])

    @contextmanager
    def exposing(self, exposed: bool) -> Iterator[None]:
        """Set `exposed` for a while. A solve may be a step of a user's solver, which then gets its policy."""
        before, self.exposed = self.exposed, exposed
        try:
            yield
        finally:
            self.exposed = before
            if self._last is not None and self._last[1] is self._last[0].policy:
                self._last = self._last[0], self.kept(self._last[1])

    def kept(self, policy: Tensor) -> Tensor:
        """Return a policy that stays as it is now."""
        return policy.clone() if self.exposed else policy

    def evaluate_standard(self, policy: Tensor) -> Evaluation:
        """Evaluate a checked policy `[T, S, A]` in the standard form."""
        if self.probe.modules is self.modules:
            return self.evaluate(policy)
        return Evaluation(self.probe.modules, standard_policy(self.probe.game, policy))

    def from_standard(self, table: Tensor) -> Tensor:
        """Return a policy or a flow of the standard form as this problem's `[T, S, A]`."""
        return table[: self.shape[0]].to(self.initial)


@contextmanager
def problem_of(game: Game) -> Iterator[Problem]:
    """Give the problem of a game, in evaluation mode, to one thread at a time.

    While it lasts, its own `game` leads back to it. So a user's solver that calls the library's loses no time.
    """
    if known := next((x for x in _under_way.get() if game is x.game), None):
        yield known
        return
    check_game(game)
    with evaluating(game):
        token = _under_way.set((*_under_way.get(), problem := Problem(game)))
        try:
            yield problem
        finally:
            _under_way.reset(token)
