"""All that follows from one policy in one game, computed once for as long as the game cannot change."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

from torch import Tensor

from mfoml_torch.core.flows import follow, freeze
from mfoml_torch.core.game import CheckedModules, Game, starting_from
from mfoml_torch.core.mdp import MDP

Result = TypeVar("Result")


class Evaluation:
    """A checked policy `[T, S, A]` with its flow and, on demand, one agent's problem there."""

    def __init__(self, modules: CheckedModules, policy: Tensor) -> None:
        self.modules, self.policy = modules, policy
        self.flow, self.kernels = follow(modules, policy)

    @cached_property
    def mdp(self) -> MDP:
        """One agent's problem at the policy's flow."""
        return freeze(self.modules, self.flow, self.kernels)

    @cached_property
    def exploitability(self) -> float:
        """That of the policy."""
        return self.mdp.gap(self.flow).item()


def held_still(game: Game) -> Game:
    """Return a view of `game` that remembers results. The caller promises that the game will not change."""
    if game.memory is not None:
        return game
    view = starting_from(game, game.initial)
    view.memory = {}
    return view


def remembered(game: Game, compute: Callable[[Game], Result]) -> Result:
    """Return `compute(game)`, which runs only once for a game that is held still."""
    memory: dict[Any, Any] = {} if game.memory is None else game.memory
    if compute not in memory:
        memory[compute] = compute(game)
    return memory[compute]


def evaluate(game: Game, policy: Tensor) -> Evaluation:
    """Evaluate a checked policy. In a game that is held still, the driver and the solver share the last result."""
    memory = {} if game.memory is None else game.memory
    last, version = memory.get(Evaluation, (None, None))
    if last is None or last.policy is not policy or version != _version(policy):
        last = Evaluation(remembered(game, CheckedModules), policy)
        memory[Evaluation] = last, _version(policy)
    return last


def _version(tensor: Tensor) -> int:
    """Return a count of the changes made in place, which tensors of inference mode do not keep."""
    return 0 if tensor.is_inference() else tensor._version
