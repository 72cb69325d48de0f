"""The conditions of a logit equilibrium, π ∝ prior·exp(Q/τ) with soft values, in the unknowns Q and μ."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mfoml_torch.engine.linear.choice import System, linearised, system_of
from mfoml_torch.engine.linear.coupling import Coupling
from mfoml_torch.engine.linear.derivatives import Derivatives
from mfoml_torch.engine.linear.response import Response
from mfoml_torch.engine.matrices import as_array
from mfoml_torch.engine.mdp import MDP
from mfoml_torch.engine.problem import Point, Problem


class LogitChange(NamedTuple):
    """A change of Q `[T, S, A]`, of the state masses `[T, S]` and of log τ."""

    q: np.ndarray
    masses: np.ndarray
    log_temperature: float

    def times(self, factor: float) -> "LogitChange":
        """Return a multiple."""
        return LogitChange(factor * self.q, factor * self.masses, factor * self.log_temperature)

    def plus(self, other: "LogitChange") -> "LogitChange":
        """Return a sum."""
        return LogitChange(self.q + other.q, self.masses + other.masses, self.log_temperature + other.log_temperature)


class LogitPoint:
    """A guess of Q and the state masses at one temperature. `log_prior` `[T, S, A]` is -inf at forbidden actions.

    Q is held as `level` `[T, S]` plus `advantages`. Those of the actions in use are of the size of the temperature,
    and would lose their digits in the sum.
    """

    def __init__(
        self,
        problem: Problem,
        log_prior: np.ndarray,
        level: np.ndarray,
        advantages: np.ndarray,
        masses: np.ndarray,
        temperature: float,
    ) -> None:
        self.problem, self.log_prior, self.masses, self.temperature = problem, log_prior, masses, temperature
        best = np.where(problem.mask, advantages, -np.inf).max(-1)
        self.level, self.advantages = level + best, (advantages - best[..., None]) * problem.mask
        weights = np.exp(log_prior + self.advantages / temperature)
        totals = weights.sum(-1, keepdims=True)
        self.policy, self.values = weights / totals, self.level + temperature * np.log(totals[..., 0])
        self.flow = masses[..., None] * self.policy
        self._below_value = temperature * np.log(totals) - self.advantages

    @classmethod
    def responding_to(
        cls, problem: Problem, log_prior: np.ndarray, mdp: MDP, masses: np.ndarray, temperature: float
    ) -> Self:
        """Return the guess whose Q is the soft one of a frozen flow."""
        prior = temperature * problem.as_tensor(np.where(problem.mask, log_prior, 0))
        q = as_array(replace(mdp, rewards=mdp.rewards + prior).soft_q(temperature) - prior)
        return cls(problem, log_prior, np.zeros_like(masses), np.where(problem.mask, q, 0), masses, temperature)

    @cached_property
    def point(self) -> Point:
        """The game at this guess's flow."""
        return self.problem.at(self.flow, self.problem.mask & (self.masses > 0)[..., None])

    @cached_property
    def derivatives(self) -> Derivatives | Coupling:
        """The game's derivatives there."""
        return linearised(self.problem, self.point, self.values)

    @cached_property
    def system(self) -> System:
        """Newton's system there."""
        least = self.problem.regularisation(self.masses)
        response = Response(self.flow / self.temperature, self.policy, self.policy, -least)
        return system_of(self.problem, self.derivatives, response, self.masses)

    @cached_property
    def equations(self) -> tuple[np.ndarray, np.ndarray]:
        """The Q `[T, S, A]` and the arriving masses `[T, S]` that follow from this guess."""
        return self.problem.at_once(self.point, self.values)

    @cached_property
    def correction(self) -> LogitChange:
        """Newton's step at this temperature."""
        q, arrivals = self.equations
        q_residual = (q - self.level[..., None] - self.advantages) * self.problem.mask
        return self._solved(q_residual, arrivals - self.masses, 0)

    @cached_property
    def reached(self) -> np.ndarray:
        """The states `[T, S]` that have mass or receive some."""
        return (self.equations[1] > 0) | self.flow.any(-1)

    @cached_property
    def tangent(self) -> LogitChange:
        """The change of a solution for each unit of log τ. To the agents, that is as if Q fell by Q − V."""
        return self._solved(self._below_value, np.zeros_like(self.masses), 1)

    @cached_property
    def coordinates(self) -> np.ndarray:
        """The flat vector (π, μ, log τ), in which distances are measured."""
        return self._vector(self.policy, self.masses, math.log(self.temperature))

    def measure(self, change: LogitChange) -> np.ndarray:
        """Return a change of `coordinates`, to first order."""
        felt = (change.q + change.log_temperature * self._below_value) / self.temperature
        policy_change = self.policy * (felt - (self.policy * felt).sum(-1, keepdims=True))
        return self._vector(policy_change, change.masses, change.log_temperature)

    def _vector(self, policy: np.ndarray, masses: np.ndarray, log_temperature: float) -> np.ndarray:
        """Several games count by their mean square, so that their path is no longer than that of one."""
        tables = np.concatenate([policy.ravel(), masses.ravel()]) / math.sqrt(len(self.problem.timeline.games))
        return np.append(tables, log_temperature)

    def moved(self, change: LogitChange, temperature: float) -> Self:
        """Return the guess after a change. A mass that shrinks does so by a factor, and stays positive."""
        fall = np.maximum(np.minimum(change.masses, 0), -50 * self.masses)
        ratio = np.divide(fall, self.masses, out=np.zeros_like(fall), where=self.masses > 0)
        masses = self.masses * np.exp(ratio) + np.maximum(change.masses, 0)
        masses = self.problem.rescaled(masses[..., None])[..., 0]
        return type(self)(self.problem, self.log_prior, self.level, self.advantages + change.q, masses, temperature)

    def _solved(self, felt: np.ndarray, mass_residual: np.ndarray, log_temperature: float) -> LogitChange:
        flow_change, felt, *_ = self.system.solve(felt, mass_residual)
        mass_change = flow_change.sum(-1) * self.reached
        felt = felt + self.derivatives.crowded(flow_change)
        # Where agents respond strongly, their response tells the change of Q more exactly than that sum does.
        strong = self.flow * self.problem.structure.size > self.temperature
        shifted = (flow_change - self.policy * mass_change[..., None]) / np.where(strong, self.flow, 1)
        mean = (self.policy * felt).sum(-1, keepdims=True)
        felt = np.where(strong, mean + self.temperature * shifted, felt)
        return LogitChange(felt - log_temperature * self._below_value, mass_change, log_temperature)
