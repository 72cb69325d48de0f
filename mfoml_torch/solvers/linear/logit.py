"""The conditions of a logit equilibrium, π ∝ prior·exp(Q/τ) with soft values, in the unknowns Q and μ."""

import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mfoml_torch.core.mdp import MDP
from mfoml_torch.solvers.linear.conditions import Conditions, Derivatives, Point, as_array
from mfoml_torch.solvers.linear.system import NewtonSystem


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
    """A guess of Q and the state masses at one temperature. `log_prior` `[T, S, A]` is -inf at forbidden actions."""

    def __init__(
        self, conditions: Conditions, log_prior: np.ndarray, q: np.ndarray, masses: np.ndarray, temperature: float
    ) -> None:
        self.conditions, self.log_prior = conditions, log_prior
        self.q, self.masses, self.temperature = q, masses, temperature
        best = np.where(conditions.allowed, q, -np.inf).max(-1, keepdims=True)
        weights = np.exp(log_prior + np.minimum(q - best, 0) / temperature)
        totals = weights.sum(-1, keepdims=True)
        self.policy, self.values = weights / totals, (best + temperature * np.log(totals))[..., 0]
        self.flow = masses[..., None] * self.policy

    @classmethod
    def responding_to(
        cls, conditions: Conditions, log_prior: np.ndarray, mdp: MDP, masses: np.ndarray, temperature: float
    ) -> Self:
        """Return the guess whose Q is the soft one of a frozen flow."""
        q = mdp.soft_q(temperature, conditions.as_tensor(log_prior))
        return cls(conditions, log_prior, as_array(q), masses, temperature)

    @cached_property
    def point(self) -> Point:
        """The game at this guess's flow."""
        return self.conditions.at(self.flow, self.conditions.allowed & (self.masses > 0)[..., None])

    @cached_property
    def derivatives(self) -> Derivatives:
        """The game's derivatives there."""
        return self.conditions.derivatives(self.point, self.values)

    @cached_property
    def system(self) -> NewtonSystem:
        """Newton's system there."""
        resistance = self.conditions.least_resistance(self.masses)
        return NewtonSystem.build(self.derivatives, self.flow / self.temperature, self.policy, resistance)

    @cached_property
    def correction(self) -> LogitChange:
        """Newton's step at this temperature."""
        q_residual = (self.point.q_values(self.values) - self.q) * self.conditions.allowed
        return self._solved(q_residual, self.point.arrivals(self.conditions.initial) - self.masses, q_residual, 0)

    @cached_property
    def tangent(self) -> LogitChange:
        """The change of a solution for each unit of log τ. To the agents, that is as if Q fell by Q − V."""
        return self._solved(self._below_value, np.zeros_like(self.masses), 0, 1)

    @cached_property
    def coordinates(self) -> np.ndarray:
        """The flat vector (π, μ, log τ), in which distances are measured."""
        return np.concatenate([self.policy.ravel(), self.masses.ravel(), [math.log(self.temperature)]])

    def measure(self, change: LogitChange) -> np.ndarray:
        """Return a change of `coordinates`, to first order."""
        felt = (change.q + change.log_temperature * self._below_value) / self.temperature
        policy_change = self.policy * (felt - (self.policy * felt).sum(-1, keepdims=True))
        return np.concatenate([policy_change.ravel(), change.masses.ravel(), [change.log_temperature]])

    def moved(self, change: LogitChange, temperature: float) -> Self:
        """Return the guess after a change. A mass that shrinks does so by a factor, and stays positive."""
        fall = np.maximum(np.minimum(change.masses, 0), -50 * self.masses)
        ratio = np.divide(fall, self.masses, out=np.zeros_like(fall), where=self.masses > 0)
        masses = self.masses * np.exp(ratio) + np.maximum(change.masses, 0)
        masses /= masses.sum(-1, keepdims=True)
        return type(self)(self.conditions, self.log_prior, self.q + change.q, masses, temperature)

    @cached_property
    def _below_value(self) -> np.ndarray:
        return (self.values[..., None] - self.q) * self.conditions.allowed

    def _solved(
        self, felt: np.ndarray, mass_residual: np.ndarray, q_residual: np.ndarray | float, log_temperature: float
    ) -> LogitChange:
        flow_change, value_change = self.system.solve(felt, mass_residual)
        q_change = self.derivatives.q_change(flow_change, value_change) + q_residual
        return LogitChange(q_change, flow_change.sum(-1) * self.point.reached(self.conditions.initial), log_temperature)
