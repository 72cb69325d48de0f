"""Checks of users' input. Each returns the value in the form that the library works with."""

import importlib
import math
import numbers
import operator
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine import compiled
from mfoml_torch.engine.modes import all_entries, is_plain, is_transformed, on_values
from mfoml_torch.engine.tables import compact, row_sums

TensorLike: TypeAlias = Tensor | np.ndarray | Sequence[Any]

# How far probabilities may sum from 1 and still count as rounded, not wrong.
ROUNDING = 1e-4
# Entries of a flow up to this size are a solver's noise, not mass.
NOISE = 1e-10
# The largest single piece of memory that the library sets out to fill.
MAX_BYTES = 4 * 2**30
# A solver holds some forty tensors with an entry for each step, state and action.
MAX_UNKNOWNS, MAX_HORIZON = 50_000_000, 100_000
SPARSE_ADVICE = "Give the transition a buffer `successors` [S, A, K] or let it return them, or use fewer states."


class NotFiniteError(ValueError):
    """A reward or a transition is NaN or infinite where it matters."""


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`."""
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise TypeError(f"{name}: expected a whole number, got {value!r}.")
    if number < minimum:
        raise ValueError(f"{name}: must be at least {minimum}, got {number}.")
    return number


def as_seed(name: str, value: Any) -> int:
    """Return a seed for torch, whose generator reads only the lowest 32 bits. A larger one is mixed into those."""
    seed = whole_number(name, value, 0)
    return seed if seed < 2**32 else int(np.random.SeedSequence(seed).generate_state(1)[0])


def real_number(
    name: str, value: Any, *, above: float = -math.inf, at_least: float = -math.inf, at_most: float = math.inf
) -> float:
    """Return `value` as a finite float within the given bounds."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, float | numbers.Real):
        raise TypeError(f"{name}: expected a number, got {value!r}.")
    number = float(value)
    for holds, demand, bound in (
        (math.isfinite(number), "finite", 0),
        (number > above, "above {:g}", above),
        (number >= at_least, "at least {:g}", at_least),
        (number <= at_most, "at most {:g}", at_most),
    ):
        if not holds:
            raise ValueError(f"{name}: must be {demand.format(bound)}, got {number:g}.")
    return number


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}: expected True or False, got {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}: expected one of {', '.join(map(repr, choices))}, got {value!r}.")
    return value


def as_tensor(name: str, value: Any) -> Tensor:
    """Return a tensor as it is, and a copy of an array or of nested lists. Python floats become float64."""
    if isinstance(value, Tensor):
        return value
    try:
        if _holds_tensors(value):  # stacked, so that their gradients are kept
            return torch.stack([as_tensor(name, row) for row in value])
        return torch.from_numpy(np.array(value, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name}: expected a tensor, an array or evenly nested lists of numbers, got {type(value).__name__}."
        ) from error


def _holds_tensors(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(isinstance(row, Tensor) or _holds_tensors(row) for row in value)


def as_floats(name: str, value: Any) -> Tensor:
    """Return `value` as a floating-point tensor. Whole numbers become float64."""
    tensor = as_tensor(name, value)
    if tensor.is_complex():
        raise TypeError(f"{name}: expected real numbers, got {tensor.dtype}.")
    return tensor if tensor.is_floating_point() else tensor.double()


def as_indices(name: str, value: Any, count: int, axes: Sequence[str]) -> Tensor:
    """Return `value` as a long tensor with entries in 0..count-1. `axes` names its axes for the message."""
    tensor = as_tensor(name, value)
    if tensor.is_floating_point() or tensor.is_complex() or tensor.dtype == torch.bool:
        raise TypeError(f"{name}: expected whole numbers, got {tensor.dtype}.")
    tensor = tensor.long()
    low, high = compact(tensor, 0).aminmax() if tensor.numel() else (0, -1)
    if low < 0 or high >= count:
        index = first_true((tensor < 0) | (tensor >= count))
        raise ValueError(f"{name}: {tensor[index].item()}{place(index, axes)} is outside 0..{count - 1}.")
    return tensor


def as_mask(value: Any, shape: Sequence[int], axes: Sequence[str] = ("t", "state", "action")) -> Tensor | None:
    """Return an action mask as a bool tensor that broadcasts to `shape`, which has these `axes`."""
    if value is None:
        return None
    mask = as_tensor("action_mask", value)
    if mask.is_floating_point() or ((mask != 0) & (mask != 1)).any():
        raise TypeError(f"action_mask: expected bools, True where an action is allowed, got {mask.dtype}.")
    if not broadcasts(mask.shape, shape):
        letters = ", ".join(name[0].upper() for name in axes)
        raise ValueError(f"action_mask: shape {list(mask.shape)} does not broadcast to [{letters}] = {list(shape)}.")
    stuck = ~mask.bool().expand(shape).any(-1)
    if stuck.any():
        raise ValueError(f"action_mask: no action is allowed{place(first_true(stuck), axes[:-1])}.")
    return mask.bool()


def as_initial(value: Any) -> Tensor:
    """Return an initial distribution `[S]`, or one `[P, S]` for each population, checked but not rescaled."""
    initial = as_floats("initial", value)
    advice = " Flatten a state with several axes."
    if initial.ndim not in (1, 2) or not initial.numel():
        raise ValueError(f"initial: expected shape [S] or [P, S], got {list(initial.shape)}.{advice}")
    several = initial.ndim - 1
    check_distributions(
        "initial", initial, ("population",) * several, "state", f" A row is a population.{advice}" * several
    )
    return initial


def as_successors(name: str, value: Any, n_states: int, n_actions: int) -> Tensor | None:
    """Return the successors `[S, A, K]` of a sparse transition, from any that broadcast over states or actions."""
    if value is None:
        return None
    shape = as_tensor(name, value).shape
    if not shape or not shape[-1] or not broadcasts(shape[:-1], (n_states, n_actions)):
        raise ValueError(f"{name}: expected shape [S, A, K] = [{n_states}, {n_actions}, K], got {list(shape)}.")
    return as_indices(name, value, n_states, ("state", "action", "entry")).expand(n_states, n_actions, -1)


def is_pair(returned: Any) -> bool:
    """Tell whether a transition has returned its successors with their probabilities, and not two rows of a table."""
    if not (isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[0], Tensor | np.ndarray)):
        return False
    first, second = (as_tensor("transition", x) for x in returned)
    return not first.is_floating_point() and second.is_floating_point()


def as_returned_successors(value: Any, n_states: int) -> Tensor:
    """Return the successors `[..., S, A, K]` that a transition has returned, as a long tensor of the caller's own."""
    if (successors := as_tensor("transition", value)).dtype == torch.bool or not successors.numel():
        raise TypeError("transition: expected its successors as whole numbers [..., S, A, K].")
    low, high = all_entries(successors).aminmax()
    if low < 0 or high >= n_states:
        on_values(
            lambda x: [as_indices("transition's successors", x, n_states, ("state", "action", "entry"))], successors
        )
    return compact(successors, 0).to(torch.long, copy=True).expand(successors.shape)


def check_size(name: str, shape: Sequence[int], way_out: str) -> None:
    """Refuse to make a float64 tensor of `shape` if it is above the limit."""
    if (size := 8 * math.prod(shape)) > MAX_BYTES:
        raise ValueError(
            f"{name}: needs {' x '.join(f'{n:,}' for n in shape)} numbers, {size / 2**30:,.1f} GiB, "
            f"above the limit of {MAX_BYTES // 2**30} GiB. {way_out}"
        )


def check_game_size(horizon: int, n_states: int, n_actions: int) -> None:
    """Refuse a game that no solver could hold."""
    if horizon > MAX_HORIZON:
        raise ValueError(f"horizon: is {horizon:,}, above the limit of {MAX_HORIZON:,}. Use longer steps.")
    if (size := horizon * n_states * n_actions) > MAX_UNKNOWNS:
        raise ValueError(
            f"game: has T x S x A = {horizon:,} x {n_states:,} x {n_actions:,} = {size:,} unknowns, above the limit of "
            f"{MAX_UNKNOWNS:,}. Use fewer steps, states or actions."
        )


def check_finite(name: str, tensor: Tensor, axes: Sequence[str]) -> None:
    """Refuse NaN and infinity. `axes` names the trailing axes for the message."""
    if is_transformed(tensor):
        on_values(lambda values: check_finite(name, values, axes), tensor)
    elif not all_finite(tensor):
        index = first_true(~tensor.isfinite())
        raise NotFiniteError(f"{name}: the value{place(index, axes)} is {tensor[index].item()}.")


def check_distributions(
    name: str, probabilities: Tensor, axes: Sequence[str], last_axis: str, advice: str = ""
) -> None:
    """Refuse rows that are no distributions. `axes` names the axes just before the last."""
    if is_transformed(probabilities):
        on_values(lambda values: check_distributions(name, values, axes, last_axis, advice), probabilities)
        return
    probabilities = probabilities.detach()
    check_finite(name, probabilities, (*axes, last_axis))
    if not probabilities.numel():
        return
    if probabilities.min() < -ROUNDING / 10:
        index = first_true(probabilities < -ROUNDING / 10)
        raise ValueError(
            f"{name}: the probability{place(index, (*axes, last_axis))} is negative, {probabilities[index].item():.6g}."
        )
    sums = probabilities.sum(-1)
    wrong = (sums - 1).abs() > ROUNDING
    if wrong.any():
        index = first_true(wrong)
        raise ValueError(f"{name}: probabilities{place(index, axes)} sum to {sums[index].item():.6g}, not 1.{advice}")


def are_distributions(probabilities: Tensor) -> bool:
    """Tell quickly whether rows are distributions to the last digits, and so can be used as they are.

    Rows that carry a derivative never are: they must be rescaled, or it would disagree with finite differences.
    """
    suits_loops = compiled.suits(probabilities)
    if not (suits_loops or is_plain(probabilities)) or not probabilities.numel():
        return False
    slack = 32 * torch.finfo(probabilities.dtype).eps
    if suits_loops:
        rows = probabilities if probabilities.is_contiguous() else compact(probabilities, 1).contiguous()
        return compiled.rows.are_distributions(rows.numpy().reshape(-1, rows.shape[-1]), slack)
    low, high = row_sums(probabilities).aminmax()
    return low.item() >= 1 - slack and high.item() <= 1 + slack and probabilities.min().item() >= 0


def normalised(probabilities: Tensor) -> Tensor:
    """Remove the rounding from distributions that lie on the last axis."""
    # Negatives are cut off in value only, so that the gradient stays that of a probability.
    probabilities = probabilities - probabilities.detach().clamp(max=0)
    return probabilities / probabilities.sum(-1, keepdim=True)


def all_finite(tensor: Tensor) -> bool:
    """Tell whether every entry is finite, by one sum where that settles it."""
    tensor = all_entries(tensor)
    return math.isfinite(tensor.sum().item()) or bool(tensor.isfinite().all())


def broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Tell whether a tensor of `shape` expands to `target`."""
    if shape == target:
        return True
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def first_true(flags: Tensor) -> tuple[int, ...]:
    """Return the index of the first true entry."""
    flat = int(flags.flatten().byte().argmax())
    return tuple(int(i) for i in np.unravel_index(flat, tuple(flags.shape)))


def place(index: Sequence[int], axes: Sequence[str]) -> str:
    """Describe an index, as in " at t=2, state 1". `axes` names its trailing entries."""
    batch, named = index[: max(len(index) - len(axes), 0)], axes[max(len(axes) - len(index), 0) :]
    parts = [f"batch entry {list(batch)}"] if batch else []
    parts += [f"t={i}" if axis == "t" else f"{axis} {i}" for axis, i in zip(named, index[len(batch) :], strict=True)]
    return f" at {', '.join(parts)}" if parts else ""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f'{module.partition(".")[0]} is not installed. In a clone of mfoml_torch, run: pip install ".[{extra}]"'
        ) from error
