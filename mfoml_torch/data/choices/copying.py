"""A copy of a game whose modules read the copy's tensors, by whatever way they reach them.

`copy.deepcopy` leaves a lambda, a hook or a global name bound to the original, which a fit would then not change.
"""

import copy
from contextlib import suppress
from itertools import chain
from typing import Any, Self

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from mfoml_torch.engine.modes import evaluating
from mfoml_torch.engine.structure import Structure
from mfoml_torch.game.game import Game, lowered


def independent_copy(game: Game) -> Game:
    """Return a game that stays right when its tensors are changed, and leaves those of `game` alone."""
    with evaluating(game), _WithoutGraphs():
        twin = copy.deepcopy(game, _uncopyable(game))
    places = []
    for module, own in zip(game.modules(), twin.modules(), strict=True):
        own.training = module.training
        tensors = chain(module.named_parameters(recurse=False), module.named_buffers(recurse=False))
        places += [(tensor, own, name) for name, tensor in tensors]
    with evaluating(twin), _Redirecting(places) as mode, suppress(ValueError):  # the fit names a game's faults
        _ = Structure(lowered(twin)[0]).at.mdp
    for module in twin.children() if mode.used else ():
        module.register_forward_pre_hook((hooks := _Hooks(places)).enter, prepend=True)
        module.register_forward_hook(hooks.leave, always_call=True)
    return twin


def _uncopyable(game: Game) -> dict[int, Any]:
    """Return a memo by which the copy shares what cannot be copied, such as a lock or an open file."""
    memo: dict[int, Any] = {}
    for value in (x for module in game.modules() for name, x in vars(module).items() if not name.endswith("_modules")):
        try:
            if not isinstance(value, Tensor):
                copy.deepcopy(value, {id(x): x for x in chain(game.modules(), game.parameters(), game.buffers())})
        except TypeError:
            memo[id(value)] = value
    return memo


class _WithoutGraphs(TorchFunctionMode):
    """Copies a result that a module has kept without its graph, where torch would refuse."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return function(*args, **(kwargs or {}))


class _Redirecting(TorchFunctionMode):
    """Gives each operation, in place of an original tensor, what a module of the copy now holds by its name."""

    def __init__(self, places: list[tuple[Tensor, nn.Module, str]]) -> None:
        super().__init__()
        self.own, self.used = {id(original): getattr(module, name) for original, module, name in places}, False

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, self._redirected, (args, kwargs or {}))
        return function(*args, **kwargs)

    def _redirected(self, tensor: Tensor) -> Tensor:
        self.used |= id(tensor) in self.own
        return self.own.get(id(tensor), tensor)


class _Hooks:
    """Redirects during each call of a module."""

    def __init__(self, places: list[tuple[Tensor, nn.Module, str]]) -> None:
        self.places = places
        self.modes: list[_Redirecting] = []

    def enter(self, *_: Any) -> None:
        self.modes.append(_Redirecting(self.places).__enter__())

    def leave(self, *_: Any) -> None:
        self.modes.pop().__exit__(None, None, None)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = twin = type(self)([])  # a further copy's lambdas still read the same originals
        twin.places = [(original, copy.deepcopy(module, memo), name) for original, module, name in self.places]
        return twin
