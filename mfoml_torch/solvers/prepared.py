"""A game that is prepared for solving."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any

from torch import Tensor

from mfoml_torch.core.evaluation import Evaluation
from mfoml_torch.core.game import Game, check_game, flat, varied
from mfoml_torch.core.modes import evaluating, same_entries
from mfoml_torch.core.modules import CheckedModules
from mfoml_torch.core.probe import Probe
from mfoml_torch.core.standard import standard_policy
from mfoml_torch.core.structure import Structure
from mfoml_torch.solvers.linear.conditions import Conditions


class PreparedGame(Game):
    """A game that will not change for as long as this view of it is used, and so keeps what has been found out.

    It is a `Game`, because solvers that users write are handed one too.
    """

    source: tuple[Game]  # in a tuple, or it would count as a submodule
    given: tuple[Game]  # the user's, which need not be flat
    _last: tuple[Evaluation, Tensor] | None = None

    @cached_property
    def checked(self) -> CheckedModules:
        """Its modules."""
        return CheckedModules(self.source[0])

    @cached_property
    def probe(self) -> Probe:
        """Its standard form, with the sizes of its rewards."""
        return Probe(self.source[0], self.checked)

    @cached_property
    def structure(self) -> Structure:
        """What it reads of the flow."""
        return Structure(self.probe)

    @cached_property
    def conditions(self) -> Conditions:
        """Its equations as Newton's method sees them."""
        return Conditions(self.structure)

    def evaluate(self, policy: Tensor) -> Evaluation:
        """Evaluate a checked policy `[T, S, A]`. The driver and the solver ask in turn, so the last answer is kept."""
        if self._last is None or self._last[0].policy is not policy or not same_entries(policy, self._last[1]):
            self._last = Evaluation(self.checked, policy), policy.clone()  # the copy shows a change made in place
        return self._last[0]

    def evaluate_standard(self, policy: Tensor) -> Evaluation:
        """Evaluate a checked policy `[T, S, A]` in the standard form."""
        if self.probe.modules is self.checked:
            return self.evaluate(policy)
        return Evaluation(self.probe.modules, standard_policy(self.probe.game, policy))

    def from_standard(self, table: Tensor) -> Tensor:
        """Return a policy or a flow of the standard form as this game's `[T, S, A]`."""
        return table[: self.shape[0]].to(self.initial)

    @property
    def outer(self) -> Game:
        """The game with the axes that its user knows."""
        return self if self.given[0] is self.source[0] else self.given[0]

    def __reduce_ex__(self, protocol: Any) -> Any:  # a copy may be changed, so it is an ordinary game
        return object.__new__, (type(self.source[0]),), self.source[0].__getstate__()


def prepared(game: Game) -> PreparedGame:
    """Return a prepared, flat view of `game`, or the game itself if it is one. The caller promises not to change it."""
    if isinstance(game, PreparedGame):
        return game
    inner = flat(game)
    view: Any = varied(inner, source=(inner,), given=(game,))
    view.__class__ = _prepared_type(view.__class__)
    return view


@contextmanager
def using(game: Game) -> Iterator[PreparedGame]:
    """Give a user's game, prepared and in evaluation mode, to one thread at a time. A prepared one is so already."""
    check_game(game)
    with nullcontext() if isinstance(game, PreparedGame) else evaluating(game):
        yield prepared(game)


@functools.cache
def _prepared_type(kind: Any) -> type:
    """Keep a user's subclass of `Game`, on which their own solver may rely."""
    return PreparedGame if kind is Game else type(kind.__name__, (PreparedGame, kind), {})
