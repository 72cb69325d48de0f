"""A game with stand-ins for its tensors: one variant at a time, or many side by side as one game."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from mfoml_torch.core.calling import floating_tensors, standing_in
from mfoml_torch.core.game import Game, n_steps, varied
from mfoml_torch.core.modes import NoGradient
from mfoml_torch.core.modules import CheckedModules, initial_distribution
from mfoml_torch.core.standard import standard_form
from mfoml_torch.core.tree import line, side_by_side
from mfoml_torch.solvers.problem import Problem
from mfoml_torch.solvers.solution import NotConverged

Result = TypeVar("Result")


class Variants:
    """A game, and the `names` of the tensors that have stand-ins.

    A batch of stand-ins has a first axis B, which has the length 1 in one that all variants share.
    """

    def __init__(self, game: Game, names: Sequence[str]) -> None:
        self.game, self.names, self.shapes = game, names, {name: x.shape for name, x in floating_tensors(game).items()}
        self.n_steps = n_steps(game)

    def standing_in(self, tensors: Sequence[Tensor], function: Callable[[], Result]) -> Result:
        """Run a function while the game holds one variant's `tensors` in place of its own."""
        shaped = {name: x.expand(self.shapes[name]) for name, x in zip(self.names, tensors, strict=True)}
        return standing_in(self.game, shaped, function)

    def problem(self) -> Problem:
        """Return the problem of the variant that stands in."""
        return Problem(varied(self.game, initial=self.game.initial.detach().double()))

    def checked(self) -> CheckedModules:
        """Return the modules of its standard form."""
        return CheckedModules(standard_form(varied(self.game, initial=self.game.initial.double())))

    def side_by_side(self, batch: Sequence[Tensor], count: int) -> Game:
        """Return the standard forms of `count` finite games with equal shares as one, whose timeline branches."""
        # All stand in, in float64, since the standard form would otherwise keep copies of the first game's.
        named = {name: x[None] for name, x in floating_tensors(self.game).items() if name not in self.names}
        named |= zip(self.names, batch, strict=True)
        whole, batch = Variants(self.game, list(named)), [x.double() for x in named.values()]
        modules = whole.standing_in(picked(batch, 0), whole.checked)
        if whole.standing_in(picked(batch, 0), lambda: modules.returns_successors):
            raise ValueError("Games whose successors move are solved in turn.")

        def for_each(function: Callable[[Tensor], Tensor], tables: Tensor) -> Tensor:
            return vectorised(lambda x, *own: whole.standing_in(own, partial(function, x)), tables, *batch)

        game, roots = modules.game, initial_distribution(modules.game).expand(count, -1)
        tree = game.layout.tree or line(game.shape[0], roots)
        assert isinstance(game, Game)
        return varied(
            game,
            reward=_SideBySide(modules.reward, for_each, count, 2),
            transition=_SideBySide(partial(modules.transition, trusted=True), for_each, count, 3, modules.successors),
            horizon=count * game.shape[0],
            _flattened=replace(game.layout, flattened=True, tree=side_by_side(tree, count)),
            action_mask=None if game.action_mask is None else game.allowed.repeat_interleave(count, 0),
            _roots=for_each(lambda _: initial_distribution(whole.checked().game), roots)
            if len(named["initial"]) > 1
            else roots,
        )


class _SideBySide(nn.Module):
    """Calls each game's `module` for its own steps. A step's result has `n_axes`."""

    def __init__(
        self,
        module: Callable[[Tensor, Tensor], Tensor],
        for_each: Callable[..., Tensor],
        count: int,
        n_axes: int,
        successors: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.module, self.for_each, self.count, self.n_axes, self.successors = (
            module,
            for_each,
            count,
            n_axes,
            successors,
        )

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        count, axis = self.count, -1 - self.n_axes
        games = torch.arange(count, device=t.device)
        times = torch.atleast_1d(t)[..., ::count] // count
        whole = torch.equal(t, (count * times[..., None] + games).flatten(-2))
        if whole:
            flows = flow.unflatten(-3, (-1, count)).movedim(-3, 0)
        else:  # the steps are no whole levels, so every game is asked about each
            times, flows = t // count, flow.expand(count, *flow.shape)
        results = self.for_each(partial(self.module, times), flows)
        if results.ndim == -axis and results.stride(0) == 0:  # one kernel for all steps of all games
            return results[0]
        results = results.movedim(0, axis).expand(*times.shape, *[-1] * -axis)
        return (
            results.flatten(axis - 1, axis)
            if whole
            else results[games == t[..., None] % count].view(*t.shape, *results.shape[axis + 1 :])
        )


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
