"""The exact derivative of a game's equations, by autograd, and the check that autograd can follow its modules."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from mfoml_torch.engine.deadline import check_deadline
from mfoml_torch.engine.evaluation import at_once
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.modes import NoGradient, differentiating

# A slope below this share of the others is rounding, with room for long sums.
_NOTHING_NEW = 1e-11


class Jacobian:
    """J, the derivative of Q and the arriving masses in the flow `[N, S, A]` and the values `[N, S]`, at one point.

    With `read_only`, it is the part that comes from the modules' reading the flow, and not from the flow's moving on.
    """

    def __init__(self, game: FlatGame, flow: Tensor, values: Tensor, read_only: bool = False) -> None:
        self.game, self.moved = game, flow.detach() if read_only else None
        try:
            with differentiating():
                self.inputs = flow.detach().requires_grad_(), values.detach().requires_grad_()
                self.outputs = at_once(game, *self.inputs, self.moved)
        except RuntimeError as error:
            raise NoGradient(f"Autograd cannot follow the game's modules: {error}") from error

    def times(self, flow_change: Tensor, value_change: Tensor) -> tuple[Tensor, ...]:
        """Map changes of the flow and the values to those of Q `[N, S, A]` and the arrivals `[N, S]`."""
        return pulled_back(*self._pullback, (flow_change, value_change))

    def transposed(self, of_q: Tensor, of_arrivals: Tensor) -> tuple[Tensor, ...]:
        """Map cotangents of Q `[N, S, A]` and of the arrivals `[N, S]` to those of the flow and the values."""
        return pulled_back(self.outputs, self.inputs, (of_q, of_arrivals))

    def aggregates(self, size: float, limit: int) -> tuple[Tensor, Tensor]:
        """Return the k ≤ `limit` sums U through which each step reads its flow, and changes W of the flow with UᵀW = I.

        Both are `[N, S, A, k]`. Each product of Jᵀ with a random cotangent is one mixture of the sums, for all steps
        at once, and they are drawn until one brings nothing new (Halko, Martinsson and Tropp, 2011). Both sides are
        weighed by the root of the flow, under which even −log(mass) has slopes of the rewards' `size`.
        """
        flow, values = (x.detach() for x in self.inputs)
        generator, root, found = torch.Generator().manual_seed(0), flow.sqrt(), flow.new_zeros(0, *flow.shape)
        while len(found) < limit:
            check_deadline()
            of_q, of_arrivals = (torch.randn(x.shape, generator=generator).to(x) for x in (flow, values))
            sample = self.transposed(root * of_q / size, of_arrivals)[0]
            sample = (root * sample).nan_to_num_(0, 0, 0)
            rounding = _NOTHING_NEW * (1 + sample.norm(dim=(1, 2), keepdim=True))
            for _ in range(2):  # once leaves rounding along what was found
                sample -= torch.einsum("kt,ktsa->tsa", torch.einsum("ktsa,tsa->kt", found, sample), found)
            length = sample.norm(dim=(1, 2), keepdim=True)
            if len(found) and not (length > rounding).any():
                break
            found = torch.cat([found, torch.where(length > rounding, sample / length, 0)[None]])
        return torch.where(flow > 0, found / root, 0).movedim(0, -1), (found * root).movedim(0, -1)

    @cached_property
    def _pullback(self) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        """Return Jᵀu as a function of u, whose own transpose is J."""
        with differentiating():
            weights = tuple(torch.zeros_like(output).requires_grad_() for output in self.outputs)
            return pulled_back(self.outputs, self.inputs, weights), weights

    @torch.no_grad()
    def check(self, noise: float) -> None:
        """Raise `NoGradient` if a central difference disagrees. `noise` is the modules' relative rounding."""
        game, (flow, values) = self.game, (x.detach() for x in self.inputs)
        # A central difference errs by step² from curvature and by noise/step from rounding, which this step balances.
        generator, step = torch.Generator().manual_seed(0), noise ** (1 / 3)
        change, of_q = (flow * torch.randn(flow.shape, generator=generator).to(flow) for _ in range(2))
        change = (game.rescaled(flow + step * change) - flow) / step
        above, below = (at_once(game, flow + sign * step * change, values, self.moved) for sign in (1, -1))
        size = (flow * above[0].abs()).sum() / len(flow)
        weights = of_q, size * torch.randn(values.shape, generator=generator).to(flow)
        terms = torch.cat([(w * (a - b)).flatten() for w, a, b in zip(weights, above, below, strict=True)]) / (2 * step)
        exact = (self.transposed(*weights)[0] * change).sum()
        if not (terms.sum() - exact).abs() <= max(1e-4, 30 * step) * terms.norm() + 100 * step**2 * size * len(flow):
            raise NoGradient(
                "Autograd disagrees with finite differences on how the game's modules follow the flow. They have a "
                "kink or a jump here, or they detach the flow, round it or pass it through NumPy."
            )

    def check_times(self, flow_change: Tensor) -> None:
        """Raise `NoGradient` unless `times` agrees with `transposed`. It needs modules that differentiate twice."""
        flow, values = (x.detach() for x in self.inputs)
        q, arrivals = self.times(flow_change, torch.zeros_like(values))
        q = torch.where(flow > 0, q, 0)
        one = (flow * q**2).sum() + arrivals.square().sum()
        two = (self.transposed(flow * q, arrivals)[0] * flow_change)[flow > 0].sum()
        if not (one > 0 and torch.isclose(one, two, rtol=1e-6, atol=0)):
            raise NoGradient("Autograd cannot follow the game's modules twice.")


def pulled_back(outputs: Sequence[Tensor], inputs: Sequence[Tensor], weights: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Return the gradient of Σ weights·outputs in each of `inputs`, and keep the graph."""
    pairs = [(output, weight) for output, weight in zip(outputs, weights, strict=True) if output.requires_grad]
    if not pairs or not inputs:
        return tuple(map(torch.zeros_like, inputs))
    linear_in_weights = any(weight.requires_grad for _, weight in pairs)
    with differentiating():  # as one sum, since a `grad` that is given weights first spends a second on imports
        total = torch.stack([(output * weight).sum() for output, weight in pairs]).sum()
    return torch.autograd.grad(total, inputs, retain_graph=True, create_graph=linear_in_weights, materialize_grads=True)
