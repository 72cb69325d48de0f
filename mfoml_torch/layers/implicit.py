"""Attaching implicit gradients to an equilibrium, and refusing those that do not exist."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.core import checks
from mfoml_torch.core.evaluation import evaluate, remembered
from mfoml_torch.core.game import CheckedModules, Game
from mfoml_torch.core.kernels import reachable_pairs
from mfoml_torch.layers.adjoint import Adjoint
from mfoml_torch.layers.logit import soft_q
from mfoml_torch.layers.recursions import Jacobian, NoGradient, pulled_back, recursions
from mfoml_torch.layers.support import EMPTY, actions_in_use
from mfoml_torch.solvers.linear.conditions import Conditions, as_array

# The relative difference between two derivations of a gradient that counts as a kink.
_AGREEMENT = 1e-5


def with_gradients(
    game: Game, still: Game, policy: Tensor, temperature: float, tensors: Mapping[str, Tensor]
) -> tuple[Tensor, Tensor]:
    """Return an equilibrium `policy` `[T, S, A]` and its flow as functions of all that `game` depends on.

    `still` is the game held still, and `tensors` are those that an error may name.
    """
    with torch.no_grad():
        here = evaluate(still, policy)
        q = soft_q(here.mdp, still, temperature) if temperature else here.mdp.optimal_q
        values = temperature * (q / temperature).logsumexp(-1) if temperature else q.amax(-1)
    outputs = recursions(CheckedModules(game), here.flow, values)
    if not any(output.requires_grad for output in outputs):
        return policy, here.flow
    with torch.no_grad():
        backward = _Backward(still, policy, q, values, temperature, outputs, tensors)
    return _Equilibrium.apply(backward, policy, here.flow, *outputs)


class _Equilibrium(torch.autograd.Function):
    """Hands the cotangents α and β to Q and the arrivals, from where autograd carries them to the parameters."""

    @staticmethod
    def forward(ctx: Any, backward: "_Backward", policy: Tensor, flow: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        ctx.solve = backward
        return policy.clone(), flow.clone()

    @staticmethod
    def backward(ctx: Any, of_policy: Tensor, of_flow: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NoGradient(
                "EquilibriumLayer has no second derivatives, so create_graph must be False. Take finite differences "
                "of the gradient, or unroll FBS."
            )
        return None, None, None, *ctx.solve(of_policy, of_flow)


class _Backward:
    """All that the backward pass needs, none of which depends on the solver's steps."""

    def __init__(
        self,
        game: Game,
        policy: Tensor,
        q: Tensor,
        values: Tensor,
        temperature: float,
        outputs: tuple[Tensor, Tensor],
        tensors: Mapping[str, Tensor],
    ) -> None:
        conditions, here = remembered(game, Conditions), evaluate(game, policy)
        conditions.check_size("EquilibriumLayer")
        self.conditions, self.outputs, self.sources = conditions, outputs, _sources(outputs, tensors)
        self.policy, self.flow, self.temperature = as_array(policy), as_array(here.flow), temperature
        self.failure: NoGradient | None = None
        try:
            jacobian = Jacobian(here.modules, here.flow, values, conditions.probe.noise)
        except NoGradient as error:  # it matters only if a gradient is asked for
            self.failure = error
            return
        masses, state_values = self.flow.sum(-1), as_array(values)
        if temperature:
            self.adjoints = [Adjoint(conditions, jacobian, self.flow, state_values, self.policy, masses, temperature)]
            return
        self.adjoints = []
        for used in actions_in_use(conditions, self.flow, state_values, as_array(q), here.exploitability):
            live = as_array(reachable_pairs(game.initial, here.kernels, game.successors, conditions.as_tensor(used)))
            shares, moving = used / used.sum(-1, keepdims=True), np.maximum(masses, EMPTY) * live.any(-1)
            self.adjoints.append(Adjoint(conditions, jacobian, self.flow * live, state_values, shares, moving, 0))

    def __call__(self, of_policy: Tensor, of_flow: Tensor) -> tuple[Tensor, Tensor]:
        if self.failure is not None:
            raise self.failure
        # A logarithm of the whole table leaves NaN at the zeros, even if the loss reads none of them.
        of_policy, of_flow = (
            x.masked_fill(x.isnan() & self.conditions.as_tensor(table == 0), 0)
            for x, table in ((of_policy, self.policy), (of_flow, self.flow))
        )
        if not (checks.all_finite(of_policy) and checks.all_finite(of_flow)):
            raise NoGradient("The loss's gradient in the flow or the policy is not finite. Does it take a log of 0?")
        cotangents = self._cotangents(as_array(of_policy), as_array(of_flow))
        everywhere = self.outputs[1].requires_grad
        solution, *others = (adjoint.solve(*cotangents, everywhere) for adjoint in self.adjoints)
        noise = np.random.default_rng(0).standard_normal(solution.shape)
        if not self.temperature:  # where the system is singular, another start ends at another solution
            others.append(self.adjoints[0].solve(*cotangents, everywhere, start=solution * (1 + noise)))
        # The sizes that α and β would have if nothing cancelled, even where they are 0.
        units = np.append(self.flow / self.conditions.probe.scale, np.ones_like(self.flow[..., :1]), -1)
        self._check(solution, others, noise * (abs(solution) + 1e-3 * abs(cotangents[0]).max() * units))
        return self._split(solution)

    def _cotangents(self, of_policy: np.ndarray, of_flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn the policy's cotangent into one of the flow, or into one of Q where that loses fewer digits."""
        centred, masses = of_policy - (self.policy * of_policy).sum(-1, keepdims=True), self.flow.sum(-1, keepdims=True)
        live = (self.adjoints[0].masses > 0) & (masses > self.temperature / self.conditions.probe.scale)
        of_q = ~live * self.policy * centred / self.temperature if self.temperature else np.zeros_like(centred)
        return of_flow + np.divide(centred, masses, out=np.zeros_like(centred), where=live), of_q

    def _check(self, solution: np.ndarray, others: list[np.ndarray], typical: np.ndarray) -> None:
        """Refuse a gradient that is not finite, or that differs between the solutions."""
        names, tensors = list(self.sources), tuple(self.sources.values())
        gradients = pulled_back(self.outputs, tensors, self._split(solution))
        for name, gradient in zip(names, gradients, strict=True):
            if not checks.all_finite(gradient):
                raise NoGradient(f"{name}: its gradient is not finite. Keep the modules finite where a flow is 0.")
        for other in others:
            if np.linalg.norm(other - solution) <= _AGREEMENT / 100 * np.linalg.norm(typical):
                continue
            changes, sizes = (pulled_back(self.outputs, tensors, self._split(x)) for x in (other - solution, typical))
            for name, gradient, change, size in zip(names, gradients, changes, sizes, strict=True):
                if change.norm() > _AGREEMENT * (gradient.norm() + size.norm()):
                    raise NoGradient(
                        f"{name}: the equilibrium has a kink in it here, since it breaks a tie between actions or "
                        "brings one into use. Use a temperature above 0, or move it a little."
                    )

    def _split(self, x: np.ndarray) -> tuple[Tensor, Tensor]:
        return self.conditions.as_tensor(x[..., :-1]), self.conditions.as_tensor(x[..., -1])


def _sources(outputs: tuple[Tensor, ...], tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return what `outputs` were computed from: those of `tensors`, and any leaf that the modules closed over."""
    named = {name: tensor for name, tensor in tensors.items() if tensor.requires_grad}
    seen, nodes = {None, *(tensor.grad_fn for tensor in named.values())}, [output.grad_fn for output in outputs]
    while nodes:
        if (node := nodes.pop()) not in seen and node is not None:
            seen.add(node)
            nodes += [parent for parent, _ in node.next_functions]
            leaf = getattr(node, "variable", None)
            if leaf is not None and not any(leaf is tensor for tensor in named.values()):
                named[f"tensor {len(named)} of shape {list(leaf.shape)}"] = leaf
    return named
