"""Attaching the derivatives of equilibria to autograd, in both modes and under the transforms of `torch.func`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mfoml_torch.engine.modes import NoGradient, is_tracked, is_transformed, on_batch, without_derivative
from mfoml_torch.layers.linearisation import Linearisation

_FIRST_ONLY = (
    "EquilibriumLayer has no second derivatives, so create_graph must be False. Take finite differences of the "
    "gradient, or unroll FBS."
)

# Takes a method of `Linearisation`, the indices `[N]` of equilibria, and two tables `[N, ...]` for it to map.
Points = Callable[..., Sequence[Tensor]]


def with_derivatives(
    points: Points,
    index: Tensor,
    solved: tuple[Tensor, Tensor],
    equations: tuple[Tensor, Tensor],
    tensors: Sequence[Tensor],
) -> tuple[Tensor, Tensor]:
    """Return an equilibrium's policy and flow, `solved`, as functions of all that its `equations` depend on.

    Those are Q and the arrivals with the equilibrium held fixed, so autograd itself carries derivatives between them
    and the parameters. `index` picks the equilibrium among the `points`: under `vmap`, it is batched like the rest.
    `tensors` are the stand-ins that the points were given.
    """
    context = _Context(points, any(map(is_transformed, equations)), is_tracked(equations[1]))
    return _Implicit.apply(context, index, *solved, *equations, *tensors)


@dataclass
class _Context:
    """What is no tensor: whether a transform is at work, whether the arrivals have parameters, and which are wanted."""

    points: Points
    transformed: bool
    moves: bool
    wanted: set[int] = field(default_factory=set)


class _Implicit(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(context: _Context, index: Tensor, policy: Tensor, flow: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        return policy.clone(), flow.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.context, index, _, _, q, arrivals, *tensors = inputs
        ctx.context.wanted |= {i for i, wanted in enumerate(ctx.needs_input_grad[6:]) if wanted}
        ctx.n_tensors = len(tensors)
        ctx.save_for_backward(index, q, arrivals)
        ctx.save_for_forward(index, q, arrivals)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        context = ctx.context
        # The transforms always build a graph, so there only its use is refused.
        if torch.is_grad_enabled() and not context.transformed:
            raise NoGradient(_FIRST_ONLY)
        pulled = _mapped(ctx, lambda point, *x: point.pulled_back(*x, context.wanted, context.moves), cotangents)
        return None, None, None, None, *pulled, *[None] * ctx.n_tensors

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, ...]:
        return _mapped(ctx, Linearisation.pushed_forward, tangents[4:6])


def _mapped(ctx: Any, linear_map: Any, vectors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    index, *equations = ctx.saved_tensors
    results = on_batch(partial(ctx.context.points, linear_map), *(x[None] for x in (index, *vectors)))
    return tuple(without_derivative(x[0], [*vectors, *equations], NoGradient(_FIRST_ONLY)) for x in results)
