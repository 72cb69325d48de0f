"""Keeping the derivatives of a user's module true: none is dropped in silence, and a stray NaN spoils no others."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from mfoml_torch.engine import checks
from mfoml_torch.engine.modes import NoGradient, all_entries, is_tracked, suits_numpy, without_derivative

# The argument at whose 0 each of these is singular.
_SINGULAR = {"div": 1, "truediv": 1, "rtruediv": 0, "rdiv": 0, "reciprocal": 0, "log": 0}


def guarded(name: str, module: Callable[[Tensor], Any], shares: Tensor) -> Any:
    """Return the result of the module of this `name` at a flow or at masses.

    It is a tensor, or a transition's pair of successors and probabilities.
    """
    if checks.is_pair(returned := module(shares)) and name == "transition":
        return returned[0], _guarded(name, lambda x: module(x)[1], returned[1], shares)
    return _guarded(name, module, returned, shares)


def _guarded(name: str, module: Callable[[Tensor], Any], returned: Any, shares: Tensor) -> Tensor:
    result = checks.as_floats(name, returned)

    def call(at: Tensor) -> Tensor:
        return checks.as_floats(name, module(at))

    if suits_numpy(result, shares):
        return result
    if is_tracked(result):
        return result if checks.all_finite(result) else _with_finite_slopes(call, shares, result.detach().clone())
    return _refusing_if_it_reads(name, call, shares, result.clone()) if is_tracked(shares) else result


def _refusing_if_it_reads(name: str, call: Callable[[Tensor], Tensor], shares: Tensor, result: Tensor) -> Tensor:
    """Autograd sees no tie between `shares` and `result`. That is right only if a nudge changes nothing."""
    pattern = torch.arange(shares.numel(), device=shares.device).view(shares.shape).to(shares.dtype).cos()
    nudged = shares.detach() * (1 + torch.finfo(shares.dtype).eps ** 0.5 * pattern)
    one, two = result.nan_to_num(), call(nudged).nan_to_num()
    if not all_entries(one != two).any():
        return result
    error = NoGradient(f"{name}: reads the flow where autograd cannot follow, as in NumPy or OpenSpiel.")
    return without_derivative(result, [shares], error)


def _with_finite_slopes(call: Callable[[Tensor], Tensor], shares: Tensor, result: Tensor) -> Tensor:
    """Compute `result` again with 1 for each number that is not finite, if that leaves its finite entries as they are.

    An entry that is not needed, such as a forbidden action's, has a cotangent of 0, but 0 times NaN is NaN.
    """
    with _OnFiniteNumbers():
        again = call(shares)
    if all_entries((again != result) & result.isfinite()).any():
        return call(shares)
    return torch.where(result.isfinite(), again, result)


class _OnFiniteNumbers(TorchFunctionMode):
    """Gives each operation 1 in place of any number that is not finite, or that it would divide by though it is 0."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        in_place = name.startswith(("__i", "__set")) or (name.endswith("_") and not name.endswith("__"))
        if not in_place:
            args = tree_map_only(Tensor, _finite, args)
            if (index := _SINGULAR.get(name.strip("_"))) is not None and isinstance(x := args[index], Tensor):
                args = (*args[:index], x.masked_fill(x == 0, 1), *args[index + 1 :])
        return function(*args, **(kwargs or {}))


def _finite(tensor: Tensor) -> Tensor:
    return tensor.masked_fill(~tensor.isfinite(), 1) if tensor.is_floating_point() else tensor
