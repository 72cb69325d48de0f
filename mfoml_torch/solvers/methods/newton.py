"""Interior-point Newton on the equilibrium's optimality problem."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.matrices import as_array
from mfoml_torch.engine.problem import Problem
from mfoml_torch.solvers.base import Method, State
from mfoml_torch.solvers.methods.interior.in_flow import FlowIterate, next_point, policy_of, started
from mfoml_torch.solvers.methods.interior.in_policy import PolicyIterate

# It has stalled when this many steps have not cut its error by 30%.
_PATIENCE = 8
# Beside a temperature, this share of it is an error from which full steps converge.
_NEAR = 1e-3


@dataclass(frozen=True)
class NewtonState(State):
    """Holds the interior point in float64, once there is one, and how its error has fallen."""

    interior_flow: Tensor | None = None
    values: Tensor | None = None
    slacks: Tensor | None = None
    error: float = math.inf
    milestone: float = math.inf
    waited: int = 0
    first_masses: Tensor | None = field(default=None, kw_only=True)
    failures: int = field(default=0, kw_only=True)
    iterate: FlowIterate | PolicyIterate | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Newton(Method[NewtonState]):
    """A primal-dual interior-point method, with Mehrotra's predictor and corrector.

    It looks for a flow d and values V whose slacks z = V − Q satisfy d ≥ 0, z ≥ 0 and d∘z = 0. On monotone games it
    takes some 5 to 40 steps, at any scale. On others it may stall. In a large crowd with fixed sparse moves, GMRES
    solves each step's linear system, where a factorisation would cost far more.

    Args:
        damping: Holds each step back, in proportion to the error that is left. About 1 costs a monotone game a few
            more steps, and solves many games that are not monotone.
    """

    damping: float = 0.0

    def __post_init__(self) -> None:
        checks.real_number("damping", self.damping, at_least=0)

    def _init(self, problem: Problem, start: Evaluation) -> NewtonState:
        return NewtonState(start.policy, start.flow)

    @torch.no_grad()
    def _step(self, problem: Problem, state: NewtonState) -> NewtonState:
        problem.plan.check_size("Newton")
        if problem.plan.iterating and state.interior_flow is None:
            stepped = _by_gmres(problem, state, self.damping)
            if problem.plan.iterating:  # or else it has stalled, and a factorisation takes over
                return stepped
        here = _resumed(problem, state)
        if here is None:
            state, here = NewtonState(state.policy, state.flow), started(problem, state.policy)
        if (there := next_point(here, self.damping)) is None:
            return replace(state, stalled=True)
        milestone, waited = _progress(state, there.error)
        flow, values, slacks = map(problem.as_tensor, (there.point.flow, there.values, there.slacks))
        policy, stalled = policy_of(problem, there), waited >= _PATIENCE
        return NewtonState(
            policy,
            problem.as_own(flow),
            flow,
            values,
            slacks,
            there.error,
            milestone,
            waited,
            there,
            stalled=stalled,
            first_masses=problem.as_tensor(there.first_masses),
        )


@dataclass(frozen=True)
class IterativeNewton(Newton):
    """Keeps to GMRES, whatever a factorisation would cost. At a `temperature`, it ends near the logit equilibrium."""

    temperature: float = 0.0

    @torch.no_grad()
    def _step(self, problem: Problem, state: NewtonState) -> NewtonState:
        return _by_gmres(problem, state, self.damping, self.temperature)


def _by_gmres(problem: Problem, state: NewtonState, damping: float, temperature: float = 0.0) -> NewtonState:
    if (here := _resumed_policy(problem, state, temperature)) is None:
        state, here = NewtonState(state.policy, state.flow), PolicyIterate.near(problem, state.policy, temperature)
    with suppress(np.linalg.LinAlgError, FloatingPointError), np.errstate(all="raise", under="ignore"):
        there = here.advanced(damping)
        milestone, waited = _progress(state, there.error)
        policy, flow = map(problem.as_own, (there.here.policy, there.here.flow))
        point = problem.as_tensor(there.values), problem.as_tensor(there.slacks)
        state = NewtonState(policy, flow, None, *point, there.error, milestone, waited, there, failures=there.failures)
        if waited + there.failures < _PATIENCE:
            return replace(state, stalled=there.error < _NEAR * temperature)
    problem.plan.stop_iterating()
    return replace(state, stalled=True)


def _resumed_policy(problem: Problem, state: NewtonState, temperature: float) -> PolicyIterate | None:
    """Return the state's interior point for GMRES, unless it has none that fits the game as it is now."""
    if state.stalled or state.values is None or state.slacks is None:
        return None
    if isinstance(state.iterate, PolicyIterate) and state.iterate.problem is problem:
        return state.iterate
    values, slacks = as_array(state.values), as_array(state.slacks)
    here = PolicyIterate(problem, problem.evaluate_double(state.policy), values, slacks, temperature, state.failures)
    return here if here.error <= 2 * state.error else None


def _progress(state: NewtonState, error: float) -> tuple[float, int]:
    """Return the last error that was well below the one before, and the steps since."""
    return (error, 0) if error < 0.7 * state.milestone else (state.milestone, state.waited + 1)


def _resumed(problem: Problem, state: NewtonState) -> FlowIterate | None:
    """Return the state's interior point, unless it has none that fits the game as it is now."""
    if state.stalled or state.interior_flow is None or state.values is None or state.slacks is None:
        return None
    if isinstance(state.iterate, FlowIterate) and state.iterate.problem is problem:
        return state.iterate
    flow = as_array(state.interior_flow)
    first_masses = flow.sum(-1) if state.first_masses is None else as_array(state.first_masses)
    values, slacks = as_array(state.values), as_array(state.slacks)
    here = FlowIterate(problem, problem.at(flow, flow > 0), values, slacks, first_masses)
    lost = here.mass_residual[here.masses == 0].sum()
    return here if here.error <= 2 * state.error and lost < 1e-14 else None
