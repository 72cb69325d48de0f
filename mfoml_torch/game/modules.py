"""A game's modules as functions of a step, a flow and any shock, whose results are checked."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mfoml_torch.engine import checks, compiled
from mfoml_torch.engine.kernels import Kernel, kernel_of
from mfoml_torch.engine.modes import all_entries, on_values, suits_numpy
from mfoml_torch.engine.tables import BLOCK, blocks, compact
from mfoml_torch.game.calling import Looped, in_dtype
from mfoml_torch.game.derivatives import guarded
from mfoml_torch.game.members import Members

# A reward gets a large flow in pieces, so that its temporaries stay small. Each piece has it read its own matrices
# anew, and so they are larger than elsewhere.
_REWARD_BLOCK = 8 * BLOCK


class Modules:
    """Flows are `[..., S, A]` here, or `[..., P, S, A]`. Results are in the flow's dtype, and are the caller's own.

    Attributes:
        allowed: The action mask, with an axis for the steps, which has the length 1 in a stationary game.
    """

    def __init__(self, game: Members) -> None:
        self._modules = {name: getattr(game, name) for name in ("reward", "transition", "terminal_reward")}
        self._successors, self._layout, self._several = game.successors, game.layout, game.initial.ndim > 1
        mask = game.initial.new_ones((), dtype=torch.bool) if game.action_mask is None else game.action_mask
        self.allowed = mask.expand(game.horizon or 1, *game.initial.shape, game.n_actions)
        self._looped = {name for name, module in self._modules.items() if isinstance(module, Looped)}
        self._calls: dict[tuple[str, torch.dtype], Callable[..., Any]] = {}
        self._shared: dict[str, bool] = {}

    def reward(self, t: Tensor, flow: Tensor, *shock: Tensor) -> Tensor:
        """Return the rewards in the shape of `flow`, finite or not: the caller knows where that matters."""
        if t.ndim != 1 or flow.numel() <= _REWARD_BLOCK or not suits_numpy(flow):
            return self._owned("reward", self._reward(t, flow, *shock), flow).expand(flow.shape)
        table = flow.new_empty(len(flow), *[1] * (flow.ndim - 1))
        for steps in blocks(len(flow), flow[0].numel(), _REWARD_BLOCK):
            rewards = self._reward(*(x[steps] for x in (t, flow, *shock)))
            if (shape := torch.broadcast_shapes(table.shape[1:], rewards.shape[1 - flow.ndim :])) != table.shape[1:]:
                filled, table = table, compiled.empty((len(flow), *shape), flow)  # as narrow as the rewards allow
                table[: steps.start] = filled[: steps.start]
            table[steps] = rewards
        return table.expand(flow.shape)

    def _reward(self, t: Tensor, flow: Tensor, *shock: Tensor) -> Tensor:
        given = self._call("reward", t, flow, *shock)
        rewards = self._with_populations("reward", given, 2, t, flow, *shock)
        if rewards.ndim < 2 or not checks.broadcasts(rewards.shape, flow.shape):
            wanted = f"{self._letters('A')} = {list(flow.shape)} or [..., S, 1]"
            raise ValueError(f"reward: expected shape {wanted}, got {list(given.shape)}.")
        return compact(rewards, 0)

    def terminal_reward(self, t: Tensor, flow: Tensor, *shock: Tensor) -> Tensor:
        """Return it for the masses of a flow, in that flow's shape, finite or not."""
        given = self._call("terminal_reward", t, mass := flow.sum(-1), *shock)
        rewards = self._with_populations("terminal_reward", given, 1, t, mass, *shock)
        if rewards.shape[-1:] != mass.shape[-1:] or not checks.broadcasts(rewards.shape, mass.shape):
            wanted = f"{self._letters()} = {list(mass.shape)}"
            raise ValueError(f"terminal_reward: expected shape {wanted}, got {list(given.shape)}.")
        return self._owned("terminal_reward", rewards, mass).unsqueeze(-1).expand(flow.shape)

    def kernel(self, t: Tensor, flow: Tensor, *shock: Tensor) -> Kernel:
        """Return the transition's kernel, without the leading axes that it ignores."""
        given, listed = self._call("transition", t, flow, *shock), self._successors
        if returns_them := isinstance(given, tuple):
            listed, given = self._paired(*given)
        probabilities = self._with_populations("transition", given, 3, t, flow, *shock)
        expected, letter = (
            (*flow.shape, flow.shape[-2] if listed is None else listed.shape[-1]),
            "SK"[listed is not None],
        )
        # A dense [S, S] is refused, since it could mean a row for each state as well as one for each action.
        enough_axes = probabilities.ndim >= (3 if listed is None else 1)
        if not (
            enough_axes and probabilities.shape[-1] == expected[-1] and checks.broadcasts(probabilities.shape, expected)
        ):
            advice = " A pair has whole numbers first, and floats second." * (given.shape[:1] == (2,))
            wanted = f"{self._letters('A', letter)} = {list(expected)}"
            raise ValueError(f"transition: expected shape {wanted}, got {list(given.shape)}.{advice}")
        probabilities = self._owned("transition", compact(probabilities, 3), flow)
        if not checks.are_distributions(probabilities):
            probabilities = self._repaired(probabilities, letter, t, *shock)
        if probabilities.shape[-3:] != expected[-3:]:
            probabilities = probabilities.expand(*probabilities.shape[:-3], *expected[-3:])
        if returns_them and listed is not None:
            listed = compact(self._with_populations("transition", listed, 3, t, flow, *shock), 3).to(flow.device)
            listed, probabilities = torch.broadcast_tensors(listed, probabilities)
        return kernel_of(probabilities, listed)

    def _call(self, name: str, t: Tensor, flow: Tensor, *shock: Tensor) -> Any:
        if (call := self._calls.get((name, flow.dtype))) is None:
            call = self._calls[name, flow.dtype] = in_dtype(self._modules[name], flow.dtype)
        steps = () if name == "terminal_reward" else (t,)
        return guarded(name, lambda x: call(*steps, x, *shock), flow)

    def _with_populations(self, name: str, result: Tensor, n_axes: int, t: Tensor, *rest: Tensor) -> Tensor:
        """Give a result the axis P before its last `n_axes`, if it has the batch's axes and leaves P out."""
        if not (self._several and n_axes < result.ndim <= t.ndim + n_axes):
            return result
        if name not in self._shared:  # it may lack P or the batch's first axis, and a call without a batch tells which
            alone = self._call(name, *(x[(0,) * t.ndim] for x in (t, *rest)))
            self._shared[name] = max(x.ndim for x in (alone if isinstance(alone, tuple) else [alone])) <= n_axes
        return result.unsqueeze(-1 - n_axes) if self._shared[name] else result

    def _letters(self, *last: str) -> str:
        return f"[{', '.join(['...', *['P'] * self._several, 'S', *last])}]"

    def _owned(self, name: str, result: Tensor, like: Tensor) -> Tensor:
        """Return a copy, since a module may fill the same tensor anew on each call. A loop has made one already."""
        return result.to(like, copy=name not in self._looped, memory_format=torch.contiguous_format)

    def _paired(self, successors: Any, probabilities: Tensor) -> tuple[Tensor, ...]:
        """Return the two parts of a transition's pair in one shape."""
        if self._successors is not None:
            raise ValueError("transition: has a buffer `successors`, and returns successors too. Drop one of them.")
        successors = checks.as_returned_successors(successors, self.allowed.shape[-2])
        try:
            return torch.broadcast_tensors(successors, probabilities)
        except RuntimeError:
            shapes = f"{list(successors.shape)} and {list(probabilities.shape)}"
            raise ValueError(
                f"transition: its successors and their probabilities do not broadcast: {shapes}."
            ) from None

    def _repaired(self, kernel: Tensor, letter: str, t: Tensor, *shock: Tensor) -> Tensor:
        """Remove rounding and fill the rows of forbidden actions. Refuse any other fault."""
        plain = kernel.detach()
        valid = ((plain.sum(-1) - 1).abs() <= checks.ROUNDING) & (plain.amin(-1) >= -checks.ROUNDING / 10)
        if all_entries(valid).all():
            return checks.normalised(kernel)
        if all_entries(faults := self.allowed[t] & ~valid).any():
            on_values(partial(self._check_rows, letter), kernel, faults, t, *shock)
        filler = kernel.new_zeros(kernel.shape[-1]).index_fill(0, t.new_zeros(1), 1)
        return checks.normalised(torch.where(valid.unsqueeze(-1), kernel, filler))

    def _check_rows(self, letter: str, kernel: Tensor, faults: Tensor, t: Tensor, shock: Tensor | None = None) -> None:
        if not faults.any():
            return
        index = checks.first_true(faults)
        step, row = index[: t.ndim], kernel.expand(*faults.shape, -1)[index]
        where = self._layout.place(int(t[step]), *index[t.ndim :], shock=None if shock is None else int(shock[step]))
        if not row.isfinite().all():
            raise checks.NotFiniteError(f"transition: probabilities{where} are not finite.")
        if row.min() < -checks.ROUNDING / 10:
            raise ValueError(f"transition: a probability{where} is negative, {row.min().item():.6g}.")
        advice = f"They belong on the last axis: [..., S, A, {letter}]."
        others = (kernel.sum(axis) for axis in range(-min(kernel.ndim, 3), -1))
        on_another_axis = any(((sums - 1).abs() <= checks.ROUNDING).all() for sums in others)
        if not on_another_axis and kernel.sum(-1).max() <= 1 + checks.ROUNDING:
            advice = "If agents leave, give them a state of their own, or send them to where newcomers begin."
        raise ValueError(f"transition: probabilities{where} sum to {row.sum().item():.6g}, not 1. {advice}")
