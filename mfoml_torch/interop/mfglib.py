"""MFGLib's environments."""

from typing import Any

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import is_plain
from mfoml_torch.game.game import Game, check_game, check_no_shocks
from mfoml_torch.game.policies import first_policy


def from_mfglib(environment: Any) -> Game:
    """Return an MFGLib `Environment` as a float64 game, with flat states and actions and a horizon of its `T + 1`.

    The game calls the environment's own functions, one step at a time, so it is as precise as they are. MFGLib works
    in torch's default dtype.

    MFGLib's `linear_quadratic` jumps with the flow, so it may have no equilibrium.
    """
    if not isinstance(environment, checks.import_extra("mfglib.env", "mfglib").Environment):
        raise TypeError(f"environment: expected an mfglib.env.Environment, got {environment!r}.")
    return Game.from_functions(
        _Flattened(environment, "reward"),
        _Flattened(environment, "prob"),
        environment.mu0.flatten().double(),
        environment.T + 1,
        environment.n_actions,
        state_shape=environment.S,
        action_shape=environment.A,
    )


def to_mfglib(game: Game, policy: TensorLike) -> Tensor:
    """Return a `policy` `[T, S, A]` of `game` with MFGLib's axes, `[T, *S, *A]`, in torch's default dtype."""
    check_game(game)
    check_no_shocks("to_mfglib", game, "MFGLib has none. Take one history: policy[game.tree.path(history)].")
    if game.horizon is None or game.shares is not None:
        raise ValueError("game: MFGLib has no stationary games, and no games with several populations.")
    shape = game.shape[0], *game.state_labels.shape, *game.action_labels.shape
    return first_policy("policy", game, policy).reshape(shape).to(torch.get_default_dtype())


class _Flattened:
    """One of an environment's two functions, on flat axes and with the next state last."""

    def __init__(self, environment: Any, name: str) -> None:
        self.environment, self.name = environment, name
        self._last: tuple[Tensor, Tensor] | None = None

    def __call__(self, t: int, flow: Tensor) -> Tensor:
        pair_axes = (*self.environment.S, *self.environment.A)
        given = getattr(self.environment, self.name)(t, flow.reshape(pair_axes))
        if self.name == "reward":
            return self._shaped(given, pair_axes).reshape(flow.shape)
        # Many environments return one stored kernel, which is converted once. Some refill it, so values are compared.
        if is_plain(given) and self._last is not None and torch.equal(given, self._last[0]):
            return self._last[1]
        kernel = self._shaped(given, (*self.environment.S, *pair_axes)).reshape(len(flow), *flow.shape)
        kernel = _without_rounding(kernel.movedim(0, -1).double().contiguous())
        self._last = (given.clone(), kernel) if is_plain(given) else None
        return kernel

    def _shaped(self, given: Tensor, shape: tuple[int, ...]) -> Tensor:
        if not checks.broadcasts(given.shape, shape):
            raise ValueError(f"environment.{self.name}: expected shape {list(shape)}, got {list(given.shape)}.")
        return given.expand(shape)


def _without_rounding(kernel: Tensor) -> Tensor:
    """Rescale rows that sum to nearly 1. The game names any others."""
    sums = kernel.sum(-1, keepdim=True)
    return kernel / torch.where((sums - 1).abs() <= checks.ROUNDING, sums, 1)
