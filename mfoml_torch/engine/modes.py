"""PyTorch's modes (autocast, compiling, inference, `torch.func`), and how results are kept free of them."""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NoReturn, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch._C import _functorch
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_CPU = torch.device("cpu")
# The thread that is evaluating each module, or None if a fork has left that thread behind.
_holders: dict[nn.Module, int | None] = {}
_released = threading.Condition()


class NoGradient(RuntimeError):
    """The gradient that was asked for does not exist, or cannot be computed reliably."""


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function as it is written: free of autocast and of a default device, and skipped by `torch.compile`."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # The compiler takes a second to import, and nothing is being compiled until it has been.
        call = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        with ExitStack() as stack:
            for device in ("cpu", "cuda", "mps"):
                if torch.is_autocast_enabled(device):
                    stack.enter_context(torch.autocast(device, enabled=False))
            stack.enter_context(defaulting_to(_CPU))
            return call(*args, **kwargs)

    return wrapped


def defaulting_to(device: torch.device) -> AbstractContextManager[Any]:
    """Put `device` in the place of a default device that the user has set. Without one, it costs nothing."""
    has_modes = torch._C._len_torch_function_stack() > 0
    return device if has_modes and torch.empty(0).device != device else nullcontext()


def constant(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function eagerly and on plain values, so that its result is a constant to any kind of derivative."""

    @eager
    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not is_transforming() and forward_ad._current_level < 0:
            with torch.no_grad():
                return function(*args, **kwargs)
        results: list[Result] = []
        on_values(lambda: results.append(function(*args, **kwargs)))
        return results[0]

    return wrapped


def on_values(function: Callable[..., Sequence[Tensor] | None], *tensors: Tensor) -> tuple[Tensor, ...]:
    """Call a function on the plain values of `tensors`, without derivatives, and under `vmap` once for each entry.

    The function may then branch on the values, or hand them to NumPy.
    """
    try:
        return _OnValues.apply(function, *(tensor.detach() for tensor in tensors))
    except (RuntimeError, ValueError) as error:
        if "escaped from inside a function being vmapped" not in str(error):
            raise
        raise ValueError(
            "vmap: a module of the game holds a batched tensor. Build the game outside vmap, register the tensor as a "
            "buffer, and pass the batched one to an EquilibriumLayer, as in layer({'reward.price': price})."
        ) from error


class _OnValues(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Sequence[Tensor] | None], *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(function(*tensors) or ())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], function: Any, *tensors: Tensor) -> tuple[Any, Any]:
        entries = [
            [x] * info.batch_size if axis is None else x.unbind(axis) for x, axis in zip(tensors, axes[1:], strict=True)
        ]
        results = [_OnValues.apply(function, *entry) for entry in zip(*entries, strict=True)]
        stacked = tuple(map(torch.stack, zip(*results, strict=True)))
        return stacked, (0,) * len(stacked)


def on_batch(function: Callable[..., Sequence[Tensor]], *tensors: Tensor) -> tuple[Tensor, ...]:
    """Do as `on_values` does, but call the function just once: `vmap` adds its entries to the tensors' first axis.

    That axis has one length B, or 1 in a tensor that all entries share. In the results it has the length B.
    """
    return _OnBatch.apply(function, *(tensor.detach() for tensor in tensors))


class _OnBatch(_OnValues):
    @staticmethod
    def forward(function: Callable[..., Sequence[Tensor] | None], *tensors: Tensor) -> tuple[Tensor, ...]:
        return on_values(function, *tensors)

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], function: Any, *tensors: Tensor) -> tuple[Any, Any]:
        moved = [x[None] if axis is None else x.movedim(axis, 0) for x, axis in zip(tensors, axes[1:], strict=True)]
        sizes = info.batch_size, max(x.shape[1] for x in moved)
        merged = (x[0] if x.shape[:2] == (1, 1) else x.expand(*sizes, *x.shape[2:]).flatten(0, 1) for x in moved)
        results = _OnBatch.apply(function, *merged)
        return tuple(x.unflatten(0, sizes) for x in results), (0,) * len(results)


def without_derivative(result: Tensor, sources: Sequence[Tensor], error: Exception) -> Tensor:
    """Return a `result` that raises `error` when differentiated in `sources`, where a detached one would give 0."""
    return _Refusal.apply(error, result, *sources) if any(map(is_tracked, sources)) else result


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(error: Exception, result: Tensor, *sources: Tensor) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.error = inputs[0]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        raise type(ctx.error)(*ctx.error.args)

    jvp = backward


def is_transforming() -> bool:
    """Tell whether a transform of `torch.func` is active."""
    return torch._C._are_functorch_transforms_active()


def is_transformed(tensor: Tensor) -> bool:
    """Tell whether a transform of `torch.func` has wrapped a tensor."""
    return _functorch.is_functorch_wrapped_tensor(tensor)


def is_tracked(tensor: Tensor) -> bool:
    """Tell whether a tensor may carry a derivative, in reverse or in forward mode."""
    while _functorch.is_batchedtensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    if tensor.requires_grad or is_transformed(tensor):
        return True
    return forward_ad._current_level >= 0 and forward_ad.unpack_dual(tensor).tangent is not None


def is_plain(tensor: Tensor) -> bool:
    """Tell whether a tensor is its values and nothing more."""
    return not (is_transformed(tensor) or is_tracked(tensor))


def suits_numpy(like: Tensor, *others: Tensor | None) -> bool:
    """Tell whether NumPy can take the place of floating-point tensors of one dtype, with nothing lost."""
    if is_transforming() or torch._C._get_tracing_state():
        return False
    dtype, dual = like.dtype, forward_ad._current_level >= 0
    for x in (like, *others):
        if x is not None and (
            x.requires_grad or x.dtype != dtype or not x.is_cpu or is_transformed(x) or (dual and is_tracked(x))
        ):
            return False
    return dtype in (torch.float32, torch.float64)


def in_forward_mode_twice() -> bool:
    """Tell whether a forward derivative is being taken of another. Torch drops that of a custom Function's `jvp`."""
    return sum(level.key() == _functorch.TransformType.Jvp for level in _functorch.get_interpreter_stack() or ()) > 1


def all_entries(tensor: Tensor) -> Tensor:
    """Return a tensor's values, with those of the whole batch under `vmap`, on axes in no promised order."""
    while is_transformed(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.detach()


def as_list(tensor: Tensor) -> list[Any]:
    """Return `all_entries` as a flat list, which torch 2.6 cannot make under a transform."""
    with torch._C._DisableFuncTorch():
        return all_entries(tensor).flatten().tolist()


def same_entries(one: Tensor, two: Tensor) -> bool:
    """Tell whether two tensors have the same values, also under a transform."""
    return torch.equal(all_entries(one), all_entries(two))


@contextmanager
def differentiating() -> Iterator[None]:
    """Switch autograd on for a while, also in inference mode."""
    thawing = _Thawing() if torch.is_inference_mode_enabled() else nullcontext()
    with torch.inference_mode(False), torch.enable_grad(), thawing:
        yield


class _Thawing(TorchFunctionMode):
    """Puts one ordinary copy in the place of each tensor of inference mode, which autograd refuses to keep."""

    def __init__(self) -> None:
        super().__init__()
        self.copies: dict[Tensor, Tensor] = {}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, self._thawed, (args, kwargs or {}))
        return function(*args, **kwargs)

    def _thawed(self, tensor: Tensor) -> Tensor:
        if tensor.is_inference() and tensor not in self.copies:
            self.copies[tensor] = tensor.clone()
        return self.copies.get(tensor, tensor)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Have a module to oneself for a while, with dropout and the like off. Then each submodule gets its mode back.

    Modes and stand-ins are set in place, where a lambda or a hook sees them too. So other threads wait their turn.
    """
    parts, thread = list(module.modules()), threading.get_ident()
    with _released:
        if any(_holders.get(part, thread) is None for part in parts):
            raise RuntimeError(
                "This process was forked while another thread was using the game, and may have left it with a layer's "
                "stand-ins. Fork while the game is idle, or build it anew here."
            )
        _released.wait_for(lambda: all(_holders.get(part, thread) == thread for part in parts))
        taken = [part for part in parts if part not in _holders]
        _holders.update(dict.fromkeys(taken, thread))
    training = [part for part in parts if part.training]
    try:
        for part in training:
            _set_training(part, False)
        yield
    finally:
        for part in training:
            _set_training(part, True)
        with _released:
            for key in taken:
                del _holders[key]
            _released.notify_all()


@contextmanager
def setting(variable: ContextVar[Result], value: Result) -> Iterator[None]:
    """Give a context variable a value for a while."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _forget_other_threads() -> None:
    global _released
    _released, thread = threading.Condition(), threading.get_ident()
    _holders.update({part: None for part, holder in _holders.items() if holder != thread})


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


def _set_training(module: nn.Module, value: bool) -> None:
    """Do as `setattr` does, which takes as long as a small game's whole step. A scripted module needs it."""
    (object.__setattr__ if "training" in vars(module) else setattr)(module, "training", value)


def derived_seed(seed: int, *purpose: int) -> int:
    """Return a seed of its own for each `purpose`, so that a checkpoint needs no random state."""
    return int(np.random.SeedSequence([seed, *purpose]).generate_state(1, np.uint64)[0])


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the CPU's global generator, which layers draw from, and put its state back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
