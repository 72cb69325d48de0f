"""Calling a new game's modules on batches and on single flows, so that a fault shows at once and not in a solver."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensorMode

from mfoml_torch.engine import checks
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.modes import constant, evaluating
from mfoml_torch.game.calling import Looped, check_takes, in_dtype
from mfoml_torch.game.grid import Dynamics
from mfoml_torch.game.histories import Histories
from mfoml_torch.game.lowering import lower
from mfoml_torch.game.members import Members
from mfoml_torch.game.shocks import Shocks

ARGUMENTS = {"reward": ("t", "flow"), "transition": ("t", "flow"), "terminal_reward": ("mass",)}


def try_modules(game: Members) -> None:
    """Raise unless each module keeps its contract. Its results count only under the shocks that can come."""
    shocks, n_steps = game.shocks, game.horizon or 1
    if shocks is not None:
        shocks.probabilities(n_steps)
        for name, arguments in ARGUMENTS.items():
            if (module := getattr(game, name)) is not None:
                check_takes(name, module, *arguments, "shock")
    _check_size(game, 1 if game.horizon is None else n_steps - (game.terminal_reward is None))
    if shocks is None:
        return _try_all(game, None)
    try:
        _try_all(game, torch.arange(shocks.n_shocks, device=game.initial.device).expand(n_steps, -1))
    except ValueError as error:
        if error.__cause__ is not None:  # a call must not fail, whatever the shock
            raise
        _try_all(game, _possible(shocks, n_steps).to(game.initial.device))


def _check_size(game: Members, n_moves: int) -> None:
    """Refuse kernels that would not fit, before any is made."""
    transition, initial, n_actions = game.transition, game.initial, game.n_actions
    if isinstance(transition, Dynamics):
        transition.check_game(initial, n_moves, n_actions, game.shocks is not None)
    shape = initial.numel(), n_actions, initial.shape[-1]
    too_large = game.successors is None and 8 * torch.Size(shape).numel() > checks.MAX_BYTES
    if too_large and n_moves and not (isinstance(transition, Dynamics) or _returns_successors(game, shape)):
        checks.check_size("a dense transition", shape, checks.SPARSE_ADVICE)


def _returns_successors(game: Members, dense: tuple[int, ...]) -> bool:
    """A `dense` result would not fit in memory, so a copy is first called on tensors with a shape and no entries."""

    def call(module: nn.Module) -> Any:
        flow = game.initial.new_full((*game.initial.shape, game.n_actions), 1 / (game.n_states * game.n_actions))
        zero, n_shocks = game.initial.new_zeros((), dtype=torch.long), game.shocks is not None
        if isinstance(module, Looped):
            return module.function(0, flow, *[0] * n_shocks)
        return in_dtype(module, flow.dtype)(zero, flow, *[zero] * n_shocks)

    with suppress(Exception):  # as where it reads an entry
        twin = copy.deepcopy(game.transition)
        with FakeTensorMode(allow_non_fake_inputs=True):
            if not isinstance(call(twin), tuple):
                return False
    try:
        with torch.no_grad(), evaluating(game.transition):
            return checks.is_pair(call(game.transition))
    except Exception as error:
        way_out = f"{checks.SPARSE_ADVICE} A call to see whether it returns them failed: {error!r}"
        checks.check_size("a dense transition", dense, way_out)
        raise


@constant
def _possible(shocks: Shocks, horizon: int) -> Tensor:
    """Return `[T, Z]`: each shock that can hold at a step, and the first that can in the place of any other."""
    first, later = shocks.probabilities(horizon)
    rows = [first > 0]
    for probabilities in later:
        rows.append((probabilities[rows[-1]] > 0).any(0))
    possible, every = torch.stack(rows), torch.arange(len(first), device=first.device)
    return torch.where(possible, every, possible.byte().argmax(-1, keepdim=True))


@constant
def _try_all(game: Members, shocks: Tensor | None) -> None:
    """Try each module at each step, under each of its `shocks` `[T, Z]`."""
    flat = lower(game, None if shocks is None else Histories.apart(shocks, game.initial))[0]
    width, n_early = 1 if shocks is None else shocks.shape[1], len(flat.inflow) - flat.n_terminal

    def moves(nodes: Tensor, flow: Tensor) -> Tensor:
        probabilities = (kernel := flat.kernel(nodes, flow)).probabilities
        if probabilities.ndim == 4 and len(probabilities) > 1:  # solvers hold such a kernel for every step
            way_out = "Use fewer states or steps." if kernel.listed else checks.SPARSE_ADVICE
            checks.check_size("transition", (flat.timeline.n_moves // width, *probabilities.shape[1:]), way_out)
        return kernel.signature()

    for name, call, nodes in (
        ("reward", flat.finite_reward, range(n_early)),
        ("transition", moves, range(flat.timeline.n_moves)),
        ("terminal_reward", flat.finite_reward, range(n_early, len(flat.inflow))),
    ):
        if nodes:
            with evaluating(getattr(game, name)):
                _try(game, flat, name, call, nodes)


def _try(game: Members, flat: FlatGame, name: str, call: Callable[[Tensor, Tensor], Tensor], nodes: range) -> None:
    # A batch as long as no other axis, so that no wrong order of axes can pass for the right one.
    size = next(n for n in range(2, 6) if n not in (*game.initial.shape, game.n_actions))
    weights = 1 + torch.rand(size, *flat.shape[1:], generator=torch.Generator().manual_seed(0)).to(flat.inflow)
    for first in nodes[::size]:
        t = torch.arange(first, first + size, device=weights.device).clamp(max=nodes[-1])
        flow = flat.rescaled(weights * flat.allowed[t])
        try:
            together = call(t, flow)
            if first > nodes[0]:
                continue
            alone, nested = call(t[-1], flow[-1]), call(t.unsqueeze(0), flow.unsqueeze(0))
        except (RuntimeError, IndexError, TypeError) as error:
            if isinstance(error, TypeError) and (name != "terminal_reward" or str(error).startswith(name)):
                raise
            raise _failure(game, name, first, error) from error
        for batched in (together, nested):
            if ((batched.expand(1, size, *alone.shape)[0, -1] - alone).abs() > _rounding(alone)).any():
                raise ValueError(
                    f"{name}: a flow gets another result in a batch than alone. Index and sum from the end, "
                    "as in flow[..., 0, :] and flow.sum(-1), and draw no random numbers."
                )


def _failure(game: Members, name: str, node: int, error: Exception) -> ValueError:
    sizes, n_shocks = ", ".join(map(str, game.initial.shape)), game.layout.n_shocks
    where, takes = f" near t={node // (n_shocks or 1)}", f"t [...] and a flow [..., {sizes}, {game.n_actions}]"
    if name == "terminal_reward":
        where, takes = "", f"masses [..., {sizes}]"
    takes += f" and a shock [...] below {n_shocks}" * bool(n_shocks)
    return ValueError(
        f"{name}: failed{where}: {error}\nIt must take {takes} with any leading axes, or with none. "
        "Game.from_functions takes functions of one step."
    )


def _rounding(result: Tensor) -> Tensor:
    """Return how far each entry may be off by rounding. A large constant or a small unit must not hide a fault."""
    deviations = (result - result.median()).abs()
    typical = deviations[deviations > 0].median().nan_to_num()
    dtype = torch.float32 if torch.equal(result.float().to(result), result) else result.dtype
    return checks.ROUNDING * (deviations + typical) + 64 * torch.finfo(dtype).eps * (1 + result.abs())
