"""Calling a user's reward or transition, whatever its dtype and whether or not it is batched."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from mfoml_torch.core.checks import as_floats


def floating_tensors(module: nn.Module) -> dict[str, Tensor]:
    """Return the floating-point parameters and buffers of a module, by name."""
    named = chain(module.named_parameters(), module.named_buffers())
    return {name: tensor for name, tensor in named if tensor.is_floating_point()}


def in_dtype(module: nn.Module, dtype: torch.dtype) -> Callable[[Tensor, Tensor], Any]:
    """Return `module` as a function of `t` and a flow of `dtype`, leaving the module as it is.

    A float32 network runs on float64 copies of its weights, so that its rounding does not limit a solver.
    """
    tensors = floating_tensors(module)
    if any(map(nn.parameter.is_lazy, tensors.values())):  # there is nothing to copy before its first call
        tensors = {}
    copies = {name: tensor.to(dtype) for name, tensor in tensors.items() if tensor.dtype != dtype}

    def call(t: Tensor, flow: Tensor) -> Any:
        try:
            return torch.func.functional_call(module, copies, (t, flow)) if copies else module(t, flow)
        except RuntimeError as error:
            if not any(word in str(error) for word in ("dtype", "scalar type", "Double", "double")):
                raise
        # The module casts by itself, or holds tensors that it has not registered: meet it in its own dtype.
        return module(t, flow.to(torch.float32 if dtype == torch.float64 else torch.float64))

    return call


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Switch dropout and the like off for a while, then give each submodule its own mode back."""
    training = [part for part in module.modules() if part.training]
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the CPU's global generator, which layers draw from, and put its state back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


class Looped(nn.Module):
    """Gives a function of one int `t` and one `[S, A]` flow the batched contract, by calling it in a loop."""

    def __init__(self, name: str, function: Callable[[int, Tensor], Any], n_axes: int) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"{name}: expected a function of (t, flow), got {type(function).__name__}.")
        self.name, self.function, self.n_axes = name, function, n_axes
        self.depends_on = getattr(function, "depends_on", "flow")
        if getattr(function, "successors", None) is not None:
            self.register_buffer("successors", torch.as_tensor(function.successors))  # type: ignore[attr-defined]

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        steps, flows = t.flatten().tolist(), flow.reshape(-1, *flow.shape[-2:])
        returned = [self.function(step, one) for step, one in zip(steps, flows, strict=True)]
        if all(result is returned[0] for result in returned):
            shared = self._as_tensor(steps[0], returned[0])
            return shared.expand(*t.shape, *shared.shape)
        results = [self._as_tensor(step, result) for step, result in zip(steps, returned, strict=True)]
        try:
            stacked = torch.stack(torch.broadcast_tensors(*(result.to(flow) for result in results)))
        except RuntimeError as error:
            shapes = {step: list(result.shape) for step, result in zip(steps, results, strict=True)}
            raise ValueError(f"{self.name}: the shape changes with t: {shapes}.") from error
        return stacked.reshape(*t.shape, *stacked.shape[1:])

    def _as_tensor(self, step: int, returned: Any) -> Tensor:
        result = as_floats(f"{self.name} at t={step}", returned)
        if result.ndim != self.n_axes:
            expected = "[S, A]" if self.n_axes == 2 else "[S, A, S]"
            raise ValueError(f"{self.name}: expected shape {expected} at t={step}, got {list(result.shape)}.")
        return result
