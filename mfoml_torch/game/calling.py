"""Calling a user's module or function, whatever its dtype and whether or not it is batched."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.modes import as_list, defaulting_to, same_entries
from mfoml_torch.engine.tables import copied

Returned = TypeVar("Returned")

_in_a_module = ContextVar("in_a_module", default=False)


def is_in_a_module() -> bool:
    """Tell whether the library is calling a user's module, whose result it will check."""
    return _in_a_module.get()


def floating_tensors(module: nn.Module) -> dict[str, Tensor]:
    """Return the floating-point parameters and buffers of a module, by name."""
    named = chain(module.named_parameters(), module.named_buffers())
    return {name: tensor for name, tensor in named if tensor.is_floating_point()}


def standing_in(module: nn.Module, tensors: Mapping[str, Tensor], function: Callable[[], Returned]) -> Returned:
    """Run a function while a module holds `tensors` in place of its own of those names."""
    if not tensors:
        return function()
    named = {f"held.{name}": tensor for name, tensor in tensors.items()}
    return torch.func.functional_call(_Holding(module), named, (function,))


class _Holding(nn.Module):
    def __init__(self, held: nn.Module) -> None:
        super().__init__()
        self.held = held

    def forward(self, function: Callable[[], Returned]) -> Returned:
        return function()


def in_dtype(module: nn.Module, dtype: torch.dtype) -> Callable[..., Any]:
    """Return `module` as a function whose argument of floats, a flow or masses, has `dtype`. It stays as it is.

    A float32 network runs on float64 copies of its weights, so that its rounding does not limit a solver. The module
    gets copies of its arguments too, and may write into them.
    """
    tensors = floating_tensors(module)
    if any(map(nn.parameter.is_lazy, tensors.values())):  # there is nothing to copy before its first call
        tensors = {}
    copies = {name: tensor.to(dtype) for name, tensor in tensors.items() if tensor.dtype != dtype}

    def call(*arguments: Tensor) -> Any:
        token = _in_a_module.set(True)
        try:
            return in_either_dtype(*arguments)
        finally:
            _in_a_module.reset(token)

    def in_either_dtype(*arguments: Tensor) -> Any:
        try:
            own = tuple(map(copied, arguments))
            with defaulting_to(own[-1].device):
                return torch.func.functional_call(module, copies, own) if copies else module(*own)
        except RuntimeError as error:
            if not any(word in str(error) for word in ("dtype", "scalar type", "Double", "double")):
                raise
        # The module casts by itself, or holds tensors that it has not registered: meet it in its own dtype.
        other = torch.float32 if dtype == torch.float64 else torch.float64
        return module(*(x.to(other, copy=True) if x.is_floating_point() else x.clone() for x in arguments))

    return call


class Looped(nn.Module):
    """Gives a function of one int `t` and one `[S, A]` flow the batched contract, by calling it in a loop.

    Its result has `n_axes`. Several populations add one of `extra_axes`.
    """

    def __init__(self, name: str, function: Callable[..., Any], n_axes: int, extra_axes: int = 0) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"{name}: expected a function, got {type(function).__name__}.")
        self.name, self.function, self.n_axes, self.extra_axes = name, function, n_axes, extra_axes
        self.depends_on = getattr(function, "depends_on", "flow")
        if getattr(function, "successors", None) is not None:
            self.register_buffer("successors", torch.as_tensor(function.successors))  # type: ignore[attr-defined]

    def forward(self, t: Tensor, flow: Tensor, *shock: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        times, *shocks = (as_list(x) for x in (t, *shock))
        steps, listed = zip(times, flow.reshape(-1, *flow.shape[t.ndim :]), *shocks, strict=True), []

        def called(step: int, *rest: Any) -> tuple[str, Any]:
            if checks.is_pair(returned := self.function(step, *rest)) and self.name == "transition":
                both = torch.broadcast_tensors(*(checks.as_tensor(self.name, x) for x in returned))
                successors, returned = (x[(None,) * (self.n_axes - x.ndim)] for x in both)
                listed.append(successors[(None,) * (self.n_axes + self.extra_axes - successors.ndim)].clone())
            return f" at t={step}", returned

        results = self._stacked((called(*step) for step in steps), t.shape, flow)
        if not listed:
            return results
        return torch.stack(torch.broadcast_tensors(*listed)).unflatten(0, (*t.shape, 1)).squeeze(t.ndim), results

    def _stacked(self, calls: Iterable[tuple[str, Any]], batch: torch.Size, like: Tensor) -> Tensor:
        """Stack what each call returned. Each is copied before the next call, which may fill the same tensor anew."""
        results: list[Tensor] = []
        shapes, last = {}, None
        for where, returned in calls:
            result = self._as_tensor(where, returned)
            unchanged = returned is last and same_entries(result, results[-1])
            results.append(results[-1] if unchanged else result.clone())
            shapes[where], last = list(result.shape), returned
        if all(result is results[0] for result in results):  # a fixed kernel is held once
            return results[0].expand(*batch, *results[0].shape)
        try:
            stacked = torch.stack(torch.broadcast_tensors(*(result.to(like) for result in results)))
        except RuntimeError as error:
            listed = ", ".join(f"{shape}{where}" for where, shape in shapes.items())
            raise ValueError(f"{self.name}: the shape changes with t: {listed}.") from error
        return stacked.reshape(*batch, *stacked.shape[1:])

    def _as_tensor(self, where: str, returned: Any) -> Tensor:
        result = checks.as_floats(f"{self.name}{where}", returned)
        if hasattr(self, "successors") and 0 < result.ndim < self.n_axes:
            result = result[(None,) * (self.n_axes - result.ndim)]
        if result.ndim not in (self.n_axes, self.n_axes + self.extra_axes):
            expected = ("[S]", "[S, A]", "[S, A, S]")[self.n_axes - 1].replace("[", "[" + "P, " * self.extra_axes)
            raise ValueError(f"{self.name}: expected shape {expected}{where}, got {list(result.shape)}.")
        return result[(None,) * (self.n_axes + self.extra_axes - result.ndim)]


class LoopedOverMasses(Looped):
    """Likewise for a terminal reward, which is a function of one distribution `[S]`."""

    def forward(self, mass: Tensor, *shock: Tensor) -> Tensor:
        own = -1 - self.extra_axes
        arguments = zip(mass.reshape(-1, *mass.shape[own:]), *(as_list(x) for x in shock), strict=True)
        calls = (("", self.function(*one)) for one in arguments)
        return self._stacked(calls, mass.shape[:own], mass)


def check_takes(name: str, function: Any, *arguments: str) -> None:
    """Refuse a module or a function that cannot be called with these `arguments`, of which one may be the shock."""
    try:
        signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except (TypeError, ValueError):  # a call will tell
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        why = "With shocks" if "shock" in arguments else "Without shocks"
        raise TypeError(
            f"{name}: takes ({', '.join(signature.parameters)}). {why}, it is called as {name}({', '.join(arguments)})."
        ) from None
