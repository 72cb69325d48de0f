"""A game with stand-ins for its tensors: one variant at a time, or many side by side as one flat game."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.modes import NoGradient, evaluating
from mfoml_torch.engine.transforms import batched
from mfoml_torch.game.calling import floating_tensors, standing_in
from mfoml_torch.game.game import Game, lowered, replaced
from mfoml_torch.solvers.solution import NotConverged

Result = TypeVar("Result")

# Games in which one of these differs have other timelines or masses.
_SHAPING = {"discount", "shares", "shocks.initial", "shocks.transition"}


def tensors_of(game: Game) -> dict[str, Tensor]:
    """Return all that may have a stand-in, by name. A discount may, even if it is a number."""
    named = floating_tensors(game)
    return (
        named
        if "discount" in named
        else named | {"discount": torch.as_tensor(game.discount, device=game.initial.device)}
    )


class Variants:
    """A game, and the `names` of the tensors that have stand-ins. It hands the layer's other parts flat games alone.

    A batch of stand-ins has a first axis B, which has the length 1 in one that all variants share.
    """

    def __init__(self, game: Game, names: Sequence[str]) -> None:
        self._game, self.names, self._shapes = game, names, {name: x.shape for name, x in tensors_of(game).items()}
        self._vectorises = True  # as far as is known

    def in_use(self) -> Any:
        """Return the context in which a thread has the game to itself."""
        return evaluating(self._game)

    def standing_in(self, tensors: Sequence[Tensor], function: Callable[[], Result]) -> Result:
        """Run a function while the game holds one variant's `tensors` in place of its own."""
        named = {name: x.expand(self._shapes[name]) for name, x in zip(self.names, tensors, strict=True)}
        own = vars(self._game)
        if "discount" not in named or "discount" not in own:
            return standing_in(self._game, named, function)
        number, own["discount"] = own["discount"], named.pop("discount")
        try:
            return standing_in(self._game, named, function)
        finally:
            own["discount"] = number

    def lowered(self) -> tuple[FlatGame, Any]:
        """Return the variant that stands in, flat and in float64, and its layout."""
        return lowered(replaced(self._game, initial=self._game.initial.double()))

    def fit_together(self, batch: Sequence[Tensor]) -> bool:
        """Tell whether the variants of a batch can be put `side_by_side`."""
        differing = {name for name, x in zip(self.names, batch, strict=True) if len(x) > 1}
        return self._game.horizon is not None and not differing & _SHAPING

    def side_by_side(self, batch: Sequence[Tensor], indices: Sequence[int]) -> FlatGame:
        """Return the variants of a batch as one game. An error names one by its entry of `indices`."""
        # All must be float64, since the flat game would otherwise keep copies of the first variant's.
        own = floating_tensors(self._game)
        named = {name: x[None] for name, x in own.items() if x.dtype != torch.float64 and name not in self.names}
        named |= zip(self.names, batch, strict=True)
        whole, batch = Variants(self._game, list(named)), [x.double() for x in named.values()]
        first = whole.standing_in(picked(batch, 0), whole.lowered)[0]

        def for_each(function: Callable[[Tensor], Sequence[Tensor]], tables: Tensor) -> list[Tensor]:
            return whole.for_each(lambda _, table: function(table), indices, batch, tables)

        inflows = first.inflow.expand(len(indices), -1, -1)
        if len(named.get("initial", ())) > 1:
            (inflows,) = for_each(lambda _: [whole.lowered()[0].inflow], inflows)
        return batched(first, inflows, for_each)

    def for_each(
        self,
        function: Callable[..., Sequence[Tensor]],
        indices: Sequence[int],
        batch: Sequence[Tensor],
        *tables: Tensor,
    ) -> list[Tensor]:
        """Stack `function(stand_ins, *tables)` for each variant while it stands in: by `vmap`, or else in a loop."""

        def one(*own: Tensor) -> Sequence[Tensor]:
            tensors = own[len(tables) :]
            return self.standing_in(tensors, partial(function, tensors, *own[: len(tables)]))

        if self._vectorises and len(indices) > 1:
            try:
                return list(vectorised(one, *tables, *batch))
            except (RuntimeError, ValueError, TypeError):  # the loop meets a true fault again, and names its game
                self._vectorises = False
        results = []
        for place, index in enumerate(indices):
            with naming(index):
                results.append(one(*picked([*tables, *batch], place)))
        return [torch.stack(torch.broadcast_tensors(*x)) for x in zip(*results, strict=True)]


def picked(batch: Sequence[Tensor], index: int | list[int]) -> list[Tensor]:
    """Return one variant's tensors, or the batch of those in a list."""
    return [x[index] if len(x) > 1 else x[0] if isinstance(index, int) else x for x in batch]


def vectorised(function: Callable[..., Any], *batch: Tensor) -> Any:
    """Map a function over a batch by `vmap`. What all entries share is computed once."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")  # the user has not asked for vmap
        return torch.vmap(function, tuple(0 if len(x) > 1 else None for x in batch))(*(x.squeeze(0) for x in batch))


def named(error: Exception, index: int | None) -> Exception:
    """Put a game's `index` in a batch, if it has one, before an error's message."""
    if index is not None and " of the batch: " not in str(error):
        error.args = (f"game {index} of the batch: {error}",)
    return error


@contextmanager
def naming(index: int | None) -> Iterator[None]:
    """Let the library's errors be `named`."""
    try:
        yield
    except (NotConverged, NoGradient, ValueError) as error:
        named(error, index)
        raise
