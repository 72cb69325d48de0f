"""The two recursions of an equilibrium as a function that autograd can follow, and the check that it does."""

import torch
from torch import Tensor

from mfoml_torch.core.flows import freeze, transitions_along
from mfoml_torch.core.game import CheckedModules
from mfoml_torch.core.kernels import expect, push_forward


class NoGradient(RuntimeError):
    """The gradient that was asked for does not exist, or cannot be computed reliably."""


def recursions(modules: CheckedModules, flow: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return Q `[T, S, A]` and the arriving masses `[T, S]`, from a flow `[T, S, A]` and values `[T, S]`."""
    kernels = transitions_along(modules, flow)
    rewards = freeze(modules, flow, kernels.unbind()).rewards
    ahead = expect(values[1:], kernels, modules.successors)
    arrivals = push_forward(flow[:-1], kernels, modules.successors)
    return rewards + torch.cat([ahead, torch.zeros_like(flow[:1])]), torch.cat([modules.initial[None], arrivals])


class Jacobian:
    """The exact derivative of `recursions` in the flow and the values, at one point.

    Raises `NoGradient` if autograd disagrees with a central difference. `noise` is the modules' relative rounding.
    """

    def __init__(self, modules: CheckedModules, flow: Tensor, values: Tensor, noise: float) -> None:
        self.inputs = flow.detach().requires_grad_(), values.detach().requires_grad_()
        try:
            with torch.enable_grad():
                self.outputs = recursions(modules, *self.inputs)
        except RuntimeError as error:
            raise NoGradient(f"Autograd cannot follow the game's modules: {error}") from error
        self._check(modules, flow.detach(), values.detach(), noise)

    def transposed(self, of_q: Tensor, of_arrivals: Tensor) -> tuple[Tensor, ...]:
        """Map cotangents of Q `[T, S, A]` and of the arrivals `[T, S]` to those of the flow and the values."""
        return pulled_back(self.outputs, self.inputs, (of_q, of_arrivals))

    @torch.no_grad()
    def _check(self, modules: CheckedModules, flow: Tensor, values: Tensor, noise: float) -> None:
        generator, step = torch.Generator().manual_seed(0), noise ** (1 / 3)
        change, of_q = (flow * torch.randn(flow.shape, generator=generator).to(flow) for _ in range(2))
        change = change - flow * change.sum((1, 2), keepdim=True)
        above, below = (recursions(modules, flow + sign * step * change, values) for sign in (1, -1))
        size = (flow * above[0].abs()).sum() / len(flow)
        weights = of_q, size * torch.randn(values.shape, generator=generator).to(flow)
        terms = torch.cat([(w * (a - b)).flatten() for w, a, b in zip(weights, above, below, strict=True)]) / (2 * step)
        exact = (self.transposed(*weights)[0] * change).sum()
        if not (terms.sum() - exact).abs() <= max(1e-4, 30 * step) * terms.norm() + 100 * step**2 * size * len(flow):
            raise NoGradient(
                "Autograd disagrees with finite differences on how the game's modules follow the flow. They have a "
                "kink or a jump here, or they detach the flow, round it or pass it through NumPy."
            )


def pulled_back(
    outputs: tuple[Tensor, ...], inputs: tuple[Tensor, ...], weights: tuple[Tensor, ...]
) -> tuple[Tensor, ...]:
    """Return the gradient of Σ weights·outputs in each of `inputs`, and keep the graph."""
    pairs = [(output, weight) for output, weight in zip(outputs, weights, strict=True) if output.requires_grad]
    if not pairs:
        return tuple(map(torch.zeros_like, inputs))
    outputs, weights = zip(*pairs, strict=True)
    return torch.autograd.grad(outputs, inputs, weights, retain_graph=True, materialize_grads=True)
