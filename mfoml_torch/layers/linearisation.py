"""The derivative of one equilibrium, in both directions, and refusing one that does not exist."""

import sys
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import NOISE
from mfoml_torch.engine.equations import values_of
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.jacobian import Jacobian, pulled_back
from mfoml_torch.engine.linear.choice import linearised
from mfoml_torch.engine.matrices import as_array, ratio
from mfoml_torch.engine.modes import NoGradient
from mfoml_torch.engine.problem import Problem
from mfoml_torch.engine.threads import one_blas_thread
from mfoml_torch.layers.adjoint import Adjoint, Tangent
from mfoml_torch.layers.support import actions_in_use
from mfoml_torch.solvers.goal import Goal

# The relative difference between two derivations of a gradient that counts as a kink.
_AGREEMENT = 1e-5
_KINK = "since it breaks a tie between actions or brings one into use. Use a temperature above 0, or move it a little."


class Linearisation:
    """All that derivatives need at an equilibrium `policy`, none of which depends on the solver's steps.

    It is all taken at once, since the game may have changed by the time of a backward pass. `game` is the problem's
    own, but with the derivatives in the `tensors` that an error may name.
    """

    @one_blas_thread()
    def __init__(
        self, problem: Problem, goal: Goal, policy: Tensor, game: FlatGame, tensors: Mapping[str, Tensor]
    ) -> None:
        timeline, here = problem.timeline, problem.evaluate(policy)
        if not goal.temperature:  # the system is then nearly singular
            problem.plan.stop_iterating()
        problem.plan.check_size("EquilibriumLayer", "Use fewer steps or states. For no gradients, use solve.")
        self.problem, self.temperature, self.names = problem, goal.temperature, list(tensors)
        self.policy, self.flow, q = as_array(here.policy), as_array(here.flow), goal.q_values(here)
        values, masses = values_of(q, goal.temperature), self.flow.sum(-1, keepdims=True)
        self.failure: NoGradient | None = None
        try:
            timeline.check_decided(here.inflow, here.flow, problem.game.moves.along(here.flow))
            self.jacobian = Jacobian(game, here.flow, values)
            self.jacobian.check(problem.structure.noise)
        except NoGradient as error:  # it matters only if a derivative is asked for
            self.failure = error
            return
        self.sources = _sources(self.jacobian, tensors)
        supports = [(self.flow, self.policy, masses)]
        if not goal.temperature:
            supports, gap = [], timeline.per_game(here.node_gaps, torch.sum).max().item()
            # A state with less mass than rounding only links recurrent classes, and belongs to none.
            sources = (timeline.times(here.flow) == 0)[:, None] | (here.inflow > 0)
            first = sources & (here.flow.sum(-1) > sys.float_info.epsilon)
            for used in actions_in_use(problem, self.flow, as_array(values), as_array(q), gap):
                live = as_array(timeline.reachable(first, here.kernels, problem.as_tensor(used)))
                moving = np.maximum(masses, NOISE) * live.any(-1, keepdims=True)
                supports.append((self.flow * live, used / used.sum(-1, keepdims=True), moving))
        self.tangents, self.adjoints = [], []
        for flow, shares, moving in supports:
            derivatives = linearised(problem, problem.at(flow, flow > 0), as_array(values))
            self.tangents.append(Tangent(problem, self.jacobian, derivatives, shares, moving, goal.temperature))
            self.adjoints.append(Adjoint(problem, self.jacobian, derivatives, shares, moving, goal.temperature))
        # Here the flow tells the policy's change with more digits than Q does.
        self.heavy = (supports[0][2] > 0) & (masses > goal.temperature / problem.structure.scale)

    @one_blas_thread()
    def pushed_forward(self, q_change: Tensor, arrivals_change: Tensor) -> tuple[Tensor, Tensor]:
        """Return the changes of the policy and the flow, from those that the parameters make in Q and the arrivals."""
        if self.failure is not None:
            raise self.failure
        a, b = np.where(self.problem.mask, as_array(q_change), 0), as_array(arrivals_change)
        solution, *others = (tangent.solve(a, b, everywhere=self.temperature > 0) for tangent in self.tangents)
        norm = self.tangents[0].norm
        for other in others:
            # How ties are split may differ. The masses and the values may not.
            one, two = (
                np.stack([x[..., :-1].sum(-1) * self.problem.structure.scale, x[..., -1] * self.flow.sum(-1)], 1)
                for x in (solution, other)
            )
            if (norm(one - two) > _AGREEMENT * (norm(one) + norm(self.flow * a))).any():
                raise NoGradient(f"The equilibrium has a kink here, {_KINK}")
        flow_change = solution[..., :-1]
        policy_change = self._per_mass(flow_change - self.policy * flow_change.sum(-1, keepdims=True))
        if self.temperature:
            policy_change += self._by_softmax(self.tangents[0].product(solution)[0] + a)
        return self.problem.as_tensor(policy_change), self.problem.as_tensor(flow_change.copy())

    @one_blas_thread()
    def pulled_back(
        self, of_policy: Tensor, of_flow: Tensor, wanted: set[int], everywhere: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the cotangents of Q and the arrivals. `wanted` numbers the tensors whose gradient is asked for.

        That of the arrivals is 0 at empty states, unless it is needed `everywhere`.
        """
        if self.failure is not None:
            raise self.failure
        # A logarithm of the whole table leaves NaN at the zeros, even if the loss reads none of them.
        of_policy, of_flow = (
            x.masked_fill(x.isnan() & self.problem.as_tensor(table == 0), 0)
            for x, table in ((of_policy, self.policy), (of_flow, self.flow))
        )
        if not (checks.all_finite(of_policy) and checks.all_finite(of_flow)):
            raise NoGradient("The loss's gradient in the flow or the policy is not finite. Does it take a log of 0?")
        # The policy's cotangent becomes one of the flow, or one of Q where that loses fewer digits.
        centred = as_array(of_policy) - (self.policy * as_array(of_policy)).sum(-1, keepdims=True)
        a, direct = as_array(of_flow) + self._per_mass(centred), np.zeros((*centred.shape[:2], centred.shape[2] + 1))
        direct[..., :-1] = self._by_softmax(centred) if self.temperature else 0
        through_q, b = self.adjoints[0].product(direct)
        right, size = (a + through_q, b, everywhere), self.problem.structure.scale * self.adjoints[0].norm(direct)
        solution, *others = (adjoint.solve(*right, size=size) + direct for adjoint in self.adjoints)
        noise = np.random.default_rng(0).standard_normal(solution.shape)
        if not self.temperature:  # where the system is singular, another start ends at another solution
            others.append(self.adjoints[0].solve(*right, start=solution * (1 + noise)))
        # The sizes that the solution would have if nothing cancelled, even where it is 0.
        units = np.append(self.flow / self.problem.structure.scale, np.ones_like(self.flow[..., :1]), -1)
        largest = self.problem.timeline.per_node(self.problem.timeline.per_game(abs(a), np.max))
        unwanted = {name for number, name in enumerate(self.names) if number not in wanted}
        sources = {name: tensor for name, tensor in self.sources.items() if name not in unwanted}
        self._check(sources, solution, others, noise * (abs(solution) + 1e-3 * largest * units))
        return self._split(solution)

    def _per_mass(self, table: np.ndarray) -> np.ndarray:
        return np.divide(table, self.flow.sum(-1, keepdims=True), out=np.zeros_like(table), where=self.heavy)

    def _by_softmax(self, table: np.ndarray) -> np.ndarray:
        """Apply the derivative of softmax(Q/τ), which is symmetric, in the states that are not heavy."""
        table = np.where(self.heavy | (self.policy == 0), 0, table)
        return self.policy * (table - (self.policy * table).sum(-1, keepdims=True)) / self.temperature

    def _check(
        self, sources: dict[str, Tensor], solution: np.ndarray, others: list[np.ndarray], typical: np.ndarray
    ) -> None:
        """Refuse a gradient that is not finite, or that differs between the solutions."""
        names, tensors, outputs = list(sources), tuple(sources.values()), self.jacobian.outputs
        gradients = pulled_back(outputs, tensors, self._split(solution))
        for name, gradient in zip(names, gradients, strict=True):
            if not checks.all_finite(gradient):
                raise NoGradient(f"{name}: its gradient is not finite. Keep the modules finite where a flow is 0.")
        # No game may hide another's kink, by its size or by a kink that cancels it. So each gets a weight of about 1.
        norm, timeline = self.adjoints[0].norm, self.problem.timeline
        count = len(timeline.games)
        weights = ratio(timeline.per_node(2 + np.cos(np.arange(count))), norm(typical))
        for other in others:
            if (norm(other - solution) <= _AGREEMENT / 100 * norm(typical)).all():
                continue
            pulled = (
                pulled_back(outputs, tensors, self._split(weights * x)) for x in (solution, other - solution, typical)
            )
            for name, gradient, change, size in zip(names, *pulled, strict=True):
                if change.norm() > _AGREEMENT / count * (gradient.norm() + size.norm()):
                    raise NoGradient(f"{name}: the equilibrium has a kink in it here, {_KINK}")

    def _split(self, x: np.ndarray) -> tuple[Tensor, Tensor]:
        return self.problem.as_tensor(x[..., :-1]), self.problem.as_tensor(x[..., -1])


def _sources(jacobian: Jacobian, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return what the equations were computed from: those of `tensors`, and any leaf that the modules closed over."""
    named = {name: tensor for name, tensor in tensors.items() if tensor.requires_grad}
    seen, nodes = set(), [output.grad_fn for output in jacobian.outputs]
    while nodes:
        if (node := nodes.pop()) not in seen and node is not None:
            seen.add(node)
            nodes += [parent for parent, _ in node.next_functions]
            leaf = getattr(node, "variable", None)
            if leaf is not None and not any(leaf is tensor for tensor in (*named.values(), *jacobian.inputs)):
                named[f"tensor {len(named)} of shape {list(leaf.shape)}"] = leaf
    return named
