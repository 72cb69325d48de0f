"""Refusing a derivative in a probability of 0, whose histories a tree leaves out. Autograd would give it as 0."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine.modes import NoGradient, all_entries, on_values, setting

_guarding = ContextVar("guarding", default=True)


def keeping_zeros(rows: Tensor, pruned: np.ndarray, name: Callable[[int, int], str]) -> Tensor:
    """Return `rows` `[R, Z]`, which raise `NoGradient` if a derivative would move one of their `pruned` entries.

    An entry that is 0 whatever the parameters are, such as a constant or a masked one, is no obstacle.
    """
    return _KeepingZeros.apply(rows, pruned, name) if _guarding.get() else rows


def unguarded() -> AbstractContextManager[None]:
    """Build trees that refuse nothing, from copies of a chain that no longer show which entries a user has masked."""
    return setting(_guarding, False)


class _KeepingZeros(torch.autograd.Function):
    @staticmethod
    def forward(rows: Tensor, *_: Any) -> Tensor:
        return rows.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.rows, ctx.pruned, ctx.name_of = inputs

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], rows: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return _KeepingZeros.apply(rows.movedim(axes[0] or 0, 0), *rest), 0

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        sources = _sources(ctx.rows)

        def moves(entries: np.ndarray) -> bool:
            # Random weights keep the slopes of two entries from cancelling.
            weights = torch.from_numpy(entries * np.random.default_rng(0).uniform(1, 2, ctx.rows.shape)).to(ctx.rows)
            slopes = torch.autograd.grad(ctx.rows, sources, weights, retain_graph=True, materialize_grads=True)
            return any(all_entries(slope).any() for slope in slopes)

        if moves(ctx.pruned):
            row = next(x for x in np.flatnonzero(ctx.pruned.any(1)) if moves(_only(ctx.pruned, x)))
            shock = next(x for x in np.flatnonzero(ctx.pruned[row]) if moves(_only(ctx.pruned, row, x)))
            raise _refusal(ctx.name_of(int(row), int(shock)))
        return gradient, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        on_values(partial(_check_tangent, ctx.pruned, ctx.name_of), tangent)
        return tangent.clone()


def _check_tangent(pruned: np.ndarray, name: Callable[[int, int], str], tangent: Tensor) -> None:
    if len(moved := np.argwhere(pruned & (tangent.numpy(force=True) != 0))):
        raise _refusal(name(*moved[0, -2:].tolist()))


def _only(entries: np.ndarray, *index: Any) -> np.ndarray:
    kept = np.zeros_like(entries)
    kept[index] = entries[index]
    return kept


def _sources(tensor: Tensor) -> list[Tensor]:
    """Return the leaves of a tensor's graph."""
    nodes: list[Any] = [tensor.grad_fn]
    seen = set(nodes)
    for node in nodes:
        earlier = {x for x, _ in node.next_functions if x is not None} - seen
        seen |= earlier
        nodes += earlier
    return [node.variable for node in nodes if hasattr(node, "variable")]


def _refusal(entry: str) -> NoGradient:
    return NoGradient(
        f"{entry}: this shock has probability 0, so the tree lacks the histories that its derivative needs. Give it a "
        "small probability, such as 1e-9. If it is to stay 0, compute the chain so that it does, as in "
        "chain * (chain > 0)."
    )
