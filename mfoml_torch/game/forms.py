"""What kind of function of the flow a module is, read from the operations that it performs.

No number of calls can show that a function has no narrow peak and no jump between them. Its operations can.
"""

import math
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from mfoml_torch.engine import checks
from mfoml_torch.engine.modes import differentiating
from mfoml_torch.game.calling import in_dtype
from mfoml_torch.game.game import Game
from mfoml_torch.game.layout import Layout


class Form(IntEnum):
    """Each form includes those before it.

    `SHARES` are entries of the flow and their sums. An `ELEMENTARY` function is a sum of powers, logarithms,
    exponentials, products and ratios of affine ones. One with `THRESHOLDS` jumps only where it compares shares.
    """

    CONSTANT, SHARES, AFFINE, ELEMENTARY, CONTINUOUS, THRESHOLDS, ANY = range(7)


# The nodes of autograd's graph, by their names less "Backward".
_SUMS = frozenset(
    """Sum Cumsum Clone ToCopy Alias View UnsafeView Reshape ReshapeAlias Expand Repeat Squeeze Unsqueeze Permute
    Transpose T Flip Roll Select Slice Index IndexSelect Gather Take Unbind Split SplitWithSizes Cat Stack AsStrided
    Diagonal Unfold""".split()  # noqa: SIM905
)
_LINEAR = _SUMS | frozenset(
    """Add Sub Rsub Neg Mean Where MaskedFill IndexAdd ScatterAdd IndexPut Copy CopySlices DiagEmbed Tril Triu
    ConstantPadNd ReplicationPad1D ReflectionPad1D AvgPool2D FftR2C FftC2R FftC2C""".split()  # noqa: SIM905
)
_PRODUCTS = frozenset({"Mul", "Div", "Mm", "Bmm", "Mv", "Dot", "Addmm", "Convolution"})
_CURVES = frozenset({"Pow", "Sqrt", "Rsqrt", "Reciprocal", "Log", "Log1P", "Log2", "Log10", "Exp", "Expm1"})
_JUMPS = frozenset({"Floor", "Ceil", "Round", "Trunc", "Frac", "Sign", "Sgn", "Remainder", "Fmod", "Threshold"})
# A floor as low as this only keeps a logarithm finite.
_FLOOR = 1e-6
# Functions that take no more than a shape, a dtype or a device from their other arguments, or from their first.
_READ_FIRST = frozenset({"to", "type_as", "expand_as", "view_as", "reshape_as"})
_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})
_DESCRIBE = frozenset({"size", "dim", "numel", "stride", "is_floating_point", "is_complex", "is_contiguous", "__len__"})


def form_of(game: Game, name: str, flow: Tensor) -> Form:
    """Return the form of a game's "reward", "transition" or "terminal_reward", traced at a flat flow `[N, S, A]`."""
    module, horizon, tree = getattr(game, name), game.horizon or 1, game.tree
    t = torch.arange(horizon, device=flow.device) if tree is None else tree.step
    moving = t < horizon - (game.horizon is not None and game.terminal_reward is None)
    (nodes,) = {"reward": t >= 0, "transition": moving, "terminal_reward": t == horizon - 1}[name].nonzero().T
    if module is None or not len(nodes):
        return Form.CONSTANT
    with differentiating():
        leaf = flow.detach()[nodes].requires_grad_()
        own = Layout(shares=game.shares).public_flow(leaf)
        arguments = [own.sum(-1)] if name == "terminal_reward" else [t[nodes], own]
        arguments += [] if tree is None else [tree.shock[nodes]]
        call, trace = in_dtype(module, flow.dtype), _Trace(leaf)
        try:
            with trace:
                returned = call(*arguments)
        except _Escaped:
            return Form.ANY
        result = checks.as_floats(name, returned[1] if name == "transition" and checks.is_pair(returned) else returned)
    return max(trace.form(result), Form.THRESHOLDS if trace.compares else Form.CONSTANT)


class _Escaped(BaseException):
    """It ends a traced call, whatever errors the module catches."""


class _Trace(TorchFunctionMode):
    """Raises `_Escaped` if anything that depends on the `leaf` leaves the graph, unless that `compares` shares."""

    def __init__(self, leaf: Tensor) -> None:
        super().__init__()
        self.leaf, self.compares = leaf, False
        self._forms: dict[Any, Form] = {None: Form.CONSTANT}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        if name in _DESCRIBE or name.endswith("_like"):
            return function(*args, **(kwargs or {}))
        read = args[:1] if name in _READ_FIRST else (args[name.startswith("new_") :], kwargs)
        depends = max((self.form(x) for x in tree_leaves(read) if isinstance(x, Tensor)), default=Form.CONSTANT)
        if depends == Form.SHARES and name.strip("_") in _COMPARISONS:
            self.compares, depends = True, Form.CONSTANT
        if depends and name in ("numpy", "__array__", "__float__", "tensor", "new_tensor"):  # these would warn or fail
            raise _Escaped
        in_place = name in ("__imul__", "__itruediv__", "__ipow__") or (name.endswith("_") and not name.endswith("__"))
        if depends and in_place and args[0]._is_view():  # the graph hides which operation wrote into a slice
            scales = name.strip("_") in ("mul", "imul", "div", "itruediv") and isinstance(args[1], int | float)
            if not (scales or name.strip("_") in ("add", "sub", "copy")):
                raise _Escaped
        result = function(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves(args[0] if name == "__setitem__" else result) if isinstance(x, Tensor)]
        if depends and (tensors or name != "__get__") and not any(x.requires_grad for x in tensors):
            raise _Escaped
        return result

    def form(self, tensor: Tensor) -> Form:
        """Return the form of what autograd has followed."""
        pending: list[Any] = [tensor.grad_fn]
        while pending:
            if (node := pending.pop()) in self._forms:
                continue
            inputs = [x for x, _ in node.next_functions]
            if unknown := [x for x in inputs if x not in self._forms]:
                pending += [node, *unknown]
            elif getattr(node, "variable", None) is self.leaf:
                self._forms[node] = Form.SHARES
            else:
                if _name(node) in _CURVES:  # a floor at 0 keeps a power real
                    inputs = [x.next_functions[0][0] if x and _floor(x) == 0 else x for x in inputs]
                self._forms[node] = _composed(node, [self._forms[x] for x in inputs])
        return self._forms[tensor.grad_fn]


def _composed(node: Any, inputs: list[Form]) -> Form:
    """Return the form of an operation's result."""
    if not (worst := max(inputs, default=Form.CONSTANT)):
        return worst
    name = _name(node)
    if name in _JUMPS or isinstance(node, BackwardCFunction) or getattr(node, "_saved_rounding_mode", None):
        return Form.ANY
    if name in _SUMS or (name == "Add" and all(inputs) and node._saved_alpha == 1):
        return worst
    worst = max(worst, Form.AFFINE)
    if name in _LINEAR or 0 < _floor(node) <= _FLOOR:
        return worst
    if name in _PRODUCTS and sum(map(bool, inputs[name == "Addmm" :])) <= 1 and not (name == "Div" and any(inputs[1:])):
        return worst
    return Form.ELEMENTARY if name in _PRODUCTS | _CURVES and worst == Form.AFFINE else max(worst, Form.CONTINUOUS)


def _name(node: Any) -> str:
    return node.name().removeprefix("torch::autograd::").partition("Backward")[0]


def _floor(node: Any) -> float:
    """Return the number at which an operation clamps from below, or NaN if it does anything else."""
    clamps = _name(node) in ("Clamp", "ClampMin") and getattr(node, "_saved_max", None) is None
    return node._saved_min if clamps and isinstance(node._saved_min, int | float) else math.nan
