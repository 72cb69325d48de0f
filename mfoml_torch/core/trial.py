"""Calling a new game's modules on batches and on single flows, so that a fault shows at once and not in a solver."""

from collections.abc import Callable

import torch
from torch import Tensor

from mfoml_torch.core import checks
from mfoml_torch.core.modes import constant, evaluating
from mfoml_torch.core.modules import CheckedModules, Parts
from mfoml_torch.core.pairs import returns_successors


@constant
def try_modules(game: Parts) -> None:
    """Raise unless each module of a flat game, with a step for each shock, keeps its contract."""
    horizon, n_states, n_actions = game.shape
    modules, n_shocks = CheckedModules(game), game.layout.n_shocks or 1
    too_large = modules.successors is None and 8 * n_states**2 * n_actions > checks.MAX_BYTES
    if too_large and modules.timeline.n_moves and not returns_successors(game.transition, game.initial, n_actions):
        checks.check_dense(n_states, n_actions)

    def moves(t: Tensor, flow: Tensor) -> Tensor:
        chances = (kernel := modules.moves(t, flow)).probabilities
        if chances.ndim == 4 and len(chances) > 1:  # solvers hold such a kernel for every step
            way_out = "Use fewer states or steps." if kernel.listed else checks.SPARSE_ADVICE
            checks.check_size("transition", (modules.timeline.n_moves // n_shocks, *chances.shape[1:]), way_out)
        return kernel.signature()

    with evaluating(game.reward):
        _try(game, "reward", modules.finite_reward, horizon)
    with evaluating(game.transition):
        _try(game, "transition", moves, modules.timeline.n_moves)
    if game.terminal_reward is not None:
        with evaluating(game.terminal_reward):
            _try(game, "terminal_reward", lambda t, flow: modules.finite_terminal_reward(t, flow.sum(-1)), n_shocks)


def _try(game: Parts, name: str, call: Callable[[Tensor, Tensor], Tensor], n_steps: int) -> None:
    _, n_states, n_actions = game.shape
    # A batch as long as no other axis, so that no wrong order of axes can pass for the right one.
    own = (n_states,) if (shares := game.layout.shares) is None else (len(shares), n_states // len(shares))
    size, sizes = next(n for n in range(2, 6) if n not in (*own, n_actions)), ", ".join(map(str, own))
    generator = torch.Generator().manual_seed(0)
    weights = 1 + torch.rand(size, n_states, n_actions, generator=generator).to(game.initial)
    for first in range(0, n_steps, size):
        t = torch.arange(first, first + size, device=weights.device).clamp(max=n_steps - 1)
        flow = game.layout.normalised(weights * game.allowed[t])
        try:
            together = call(t, flow)
            if first > 0:
                continue
            alone, nested = call(t[-1], flow[-1]), call(t.unsqueeze(0), flow.unsqueeze(0))
        except (RuntimeError, IndexError, TypeError) as error:
            if isinstance(error, TypeError) and (name != "terminal_reward" or str(error).startswith(name)):
                raise
            takes = f"t [...] and a flow [..., {sizes}, {n_actions}]"
            where, takes = ("", f"masses [..., {sizes}]") if name == "terminal_reward" else (f" near t={first}", takes)
            if n_shocks := game.layout.n_shocks:
                where, takes = where and f" near t={first // n_shocks}", f"{takes} and a shock [...] below {n_shocks}"
            raise ValueError(
                f"{name}: failed{where}: {error}\nIt must take {takes} with any leading axes, or with none. "
                "Game.from_functions takes functions of one step."
            ) from error
        for batched in (together, nested):
            last = batched.expand(1, size, *alone.shape)[0, -1]
            if ((last - alone).abs() > _rounding(alone)).any():
                raise ValueError(
                    f"{name}: a flow gets another result in a batch than alone. Index and sum from the end, "
                    "as in flow[..., 0, :] and flow.sum(-1), and draw no random numbers."
                )


def _rounding(result: Tensor) -> Tensor:
    """Return how far each entry may be off by rounding. A large constant or a small unit must not hide a fault."""
    deviations = (result - result.median()).abs()
    typical = deviations[deviations > 0].median().nan_to_num()
    dtype = torch.float32 if torch.equal(result.float().to(result), result) else result.dtype
    return checks.ROUNDING * (deviations + typical) + 64 * torch.finfo(dtype).eps * (1 + result.abs())
