"""Newton's step where GMRES solves its system: taken roughly, in the policy, and rolled forward through the game.

A rough step in the flow would take small masses below 0, and so the whole step would have to be short. Here the
unknowns are the policy π, the values V and the slacks z, with

    Q − τ log π + z = V,        π z = ε,

and the masses are always those of the policy. The step goes forward node by node, and each node answers the masses that
really arrive, as in differential dynamic programming.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from torch import Tensor

from mfoml_torch.engine import compiled
from mfoml_torch.engine.equations import values_of
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.linear.coupling import Coupling
from mfoml_torch.engine.linear.iterative import IterativeSystem, importance
from mfoml_torch.engine.linear.response import Response
from mfoml_torch.engine.matrices import as_array
from mfoml_torch.engine.mdp import MDP
from mfoml_torch.engine.problem import Problem

# A step aims at this share of the last ε, and no pair's π z falls below the second share of its aim.
_SHRINK, _CENTRAL = 0.3, 0.2
# A node's states make up for what the bounds take from its planned flow in so many rounds at most, and end once that
# moves their values by less than this share of the aim.
_ROUNDS, _SETTLED = 8, 0.1
# A step that multiplies the error by the first of these has failed, and one that does so by the second is taken back.
_WORSE, _FAR_WORSE = 2, 30


@dataclass
class PolicyIterate:
    """An interior point: the game at a float64 policy, the `values` `[N, S]` and the `slacks` `[N, S, A]`.

    Each of its `failures` doubles the damping, and slows the fall of ε.
    A step that fails adds one, or two if GMRES has stalled or it is
    taken back. Any other takes one away.
    """

    problem: Problem
    here: Evaluation
    values: np.ndarray
    slacks: np.ndarray
    temperature: float = 0.0
    failures: int = 0

    @classmethod
    def near(cls, problem: Problem, policy: Tensor, temperature: float = 0.0) -> Self:
        """Return a point near a policy: the nearer, the closer that is to an equilibrium."""
        here, n_actions = problem.evaluate_double(policy), problem.shape[2]
        mdp = _with_entropy(here, temperature)
        gap = max(mdp.node_gaps(here.flow).mean().item(), 1e-14 * problem.structure.size)
        losses = values_of(mdp.optimal_q).unsqueeze(-1) - mdp.optimal_q
        raised = here.policy.maximum(_SHRINK / n_actions * gap / (losses + n_actions * gap))
        here, timeline = problem.evaluate(raised / raised.sum(-1, keepdim=True)), problem.timeline
        q, times = as_array(_with_entropy(here, temperature).optimal_q), as_array(timeline.times(here.flow))
        best, remaining = q.max(-1), np.bincount(times, as_array(timeline.weights(here.flow))).cumsum()[::-1]
        slacks = np.where(problem.mask, best[..., None] - q + gap, 1)
        return cls(problem, here, best + gap * remaining[times, None], slacks, temperature)

    @cached_property
    def policy(self) -> np.ndarray:
        """π `[N, S, A]`."""
        return as_array(self.here.policy)

    @cached_property
    def masses(self) -> np.ndarray:
        """μ `[N, S]`."""
        return np.einsum("nsa->ns", as_array(self.here.flow))

    @cached_property
    def advantages(self) -> np.ndarray:
        """Q − τ log π − V `[N, S, A]`."""
        problem, here = self.problem, self.here
        values, kernels = problem.as_tensor(self.values), problem.game.moves.along(here.flow)
        rewards = _with_entropy(here, self.temperature).rewards
        q = as_array(problem.timeline.at_once(here.inflow, here.flow, values, rewards, kernels)[0])
        return np.where(problem.mask, q - self.values[..., None], 0)

    @cached_property
    def gap(self) -> float:
        """The mean of π·z."""
        return self._mean(self.slacks)

    @cached_property
    def infeasibility(self) -> float:
        """The mean error of the first equation."""
        return self._mean(abs(self.advantages + self.slacks))

    @property
    def error(self) -> float:
        """The sum of the two."""
        return self.gap + self.infeasibility

    def _mean(self, table: np.ndarray) -> float:
        return float(
            np.vdot(importance(self.problem.timeline, self.masses), np.einsum("nsa,nsa->ns", self.policy, table))
        )

    def advanced(self, damping: float = 0.0) -> "PolicyIterate":
        """Return the next point. `damping` holds the step back further."""
        aim = max(_SHRINK ** (1 / (1 + self.failures / 2)) * self.gap, min(self.gap, _SHRINK * self.infeasibility))
        step = _Step(self, aim, (2**self.failures + damping) * self.gap)
        policy, values, slacks = step.rolled()
        here = self.problem.evaluate(self.problem.as_tensor(policy))
        there = replace(self, here=here, values=values, slacks=slacks, failures=max(self.failures - 1, 0))
        roots = slice(step.system.links.n_roots)  # no other equation reads their values, so they are set to fit
        offsets = np.einsum("nsa,nsa->ns", policy[roots], there.advantages[roots] + slacks[roots])
        there.advantages[roots] -= offsets[..., None]
        there.values[roots] += offsets
        if not there.error < _FAR_WORSE * self.error:
            return replace(self, failures=self.failures + 2)
        if not (step.solved and there.error < _WORSE * self.error):
            there.failures = self.failures + 1 + (not step.solved)
        return there


class _Step:
    """Newton's step from a point toward a mean π·z of `aim`: δπ = `speeds`·(δQ + `pull` − δV).

    The speeds are π / (z + τ + `floor`). GMRES is asked for no more precision than that aim.
    """

    def __init__(self, point: PolicyIterate, aim: float, floor: float) -> None:
        problem, policy, masses = point.problem, point.policy, point.masses
        self.point, self.aim, self.barrier = point, aim, aim / policy.shape[-1]
        self.speeds = policy / (point.slacks + (point.temperature + floor))
        shares = self.speeds / np.einsum("nsa->ns", self.speeds)[..., None]
        coupling, self.own = Coupling.at(problem, as_array(point.here.flow)).without_shifts(shares)
        weights = masses[..., None] * self.speeds
        spread = policy if self.own is None else policy + weights * self.own
        self.system = IterativeSystem.build(problem, coupling, Response(weights, shares, spread, 0 * masses), masses)
        pull = point.advantages + np.divide(self.barrier, policy, out=np.zeros_like(policy), where=problem.mask)
        addition, self.solved = self.system.addition(pull, 0 * masses, aim)
        self.pull = pull + addition

    def rolled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the next policy, values and slacks."""
        point, system = self.point, self.system
        offsets, later = system.backward(self.pull, none := np.zeros_like(point.masses))
        policy, slacks, sent = np.empty_like(self.pull), np.empty_like(self.pull), np.empty_like(none)
        for node, (parent, inflow) in enumerate(zip(system.links.parents, as_array(point.here.inflow), strict=True)):
            masses = inflow + sent[parent] if parent >= 0 else inflow
            sent[node] = self._answer(node, masses, later[node], policy[node], slacks[node])
        return policy, point.values + system.values(offsets, later, none), slacks

    def _answer(
        self, node: int, masses: np.ndarray, later: np.ndarray, policy: np.ndarray, slacks: np.ndarray
    ) -> np.ndarray:
        """Return what a node sends on of its new `masses` `[S]`. Complete its `later` δV, and write its new point."""
        point, response, factors, loops = self.point, self.system.response, self.system.factors, compiled.responses
        discount, change = point.problem.timeline.plain_discount, masses - point.masses[node]
        pull = self.pull[node] if self.own is None else self.pull[node] + self.own[node] * change[:, None]
        old = pull, self.speeds[node], response.shares[node], point.policy[node], point.slacks[node]
        settings, walk = (point.temperature, self.barrier, _CENTRAL * self.barrier), self.system.walk(node)

        def sent() -> np.ndarray:
            loops.centred(discount * later, *old, *settings, *walk, policy, slacks)
            return loops.carried(masses, policy, *walk)

        if node >= len(factors):
            return sent()
        later += factors[node].values(loops.carried(change, response.spread[node], *walk))
        shifts = (
            discount * later,
            pull,
            response.weights[node],
            response.shares[node],
            *walk,
            policy,
            np.empty_like(later),
        )
        planned = loops.carried(masses, point.policy[node], *walk) + loops.shifted(*shifts)
        arriving, made_up = sent(), np.zeros_like(masses)
        for _ in range(_ROUNDS):
            more = factors[node].values(arriving - planned, -made_up)
            made_up += more
            later += more
            if np.vdot(arriving := sent(), abs(more)) < _SETTLED * self.aim:
                break
        return arriving


def _with_entropy(here: Evaluation, temperature: float) -> MDP:
    """Return one agent's problem in which each action also pays −τ log π."""
    if not temperature:
        return here.mdp
    return replace(here.mdp, rewards=here.mdp.rewards - temperature * here.policy.clamp(min=1e-300).log())
