"""Newton's step where its system is factorised: in the flow, with Mehrotra's predictor and corrector."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.linear.derivatives import differentiate
from mfoml_torch.engine.linear.response import Response
from mfoml_torch.engine.linear.system import NewtonSystem
from mfoml_torch.engine.matrices import NO_MASS, as_array, row_sums
from mfoml_torch.engine.problem import Point, Problem
from mfoml_torch.solvers.goal import PER_STATE, policy_for

_TO_BOUNDARY = 0.995
# A floor under the slacks at which the linear system keeps some digits: about the root of the rounding error.
_SAFE_FLOOR = 3e-8
# Once a state may lose no more than this share of the rewards, it is clear which actions are in use.
_CLEAR = 1e-4
# A game with this share of the error of all may be down to rounding, and a rise there calls for no shorter step.
_NEGLIGIBLE = 1e-4


class _Direction(NamedTuple):
    flow: np.ndarray
    values: np.ndarray
    slacks: np.ndarray


class FlowIterate:
    """An interior point, with its residuals. Unreachable pairs have no mass and take no part.

    Each of the B games of the timeline has its own `gap`, `infeasibility` and `errors`, and its own length of a step.
    """

    def __init__(
        self, problem: Problem, point: Point, values: np.ndarray, slacks: np.ndarray, first_masses: np.ndarray
    ) -> None:
        self.problem, self.point, self.values, self.slacks = problem, point, values, slacks
        self.first_masses, flow = first_masses, point.flow
        self.live, self.masses, self.products = flow > 0, row_sums(flow), flow * slacks
        self.inverse_flow = self.live / (flow + ~self.live)
        q, arrivals = problem.at_once(point, values)
        self.q_residual = (q - values[..., None] + slacks) * self.live
        self.mass_residual = arrivals - self.masses
        self.gap, unbalanced = self.total(self.products), self.total(abs(self.mass_residual))
        self.infeasibility = self.total(flow * abs(self.q_residual)) + problem.structure.spread * unbalanced
        self.errors = self.gap + self.infeasibility
        self.error = sum(self.errors.tolist())

    def total(self, table: np.ndarray) -> np.ndarray:
        """Return each game's sum `[B]` of a table."""
        return self.problem.timeline.per_game(table, np.add.reduce)

    def reach(self, direction: _Direction) -> np.ndarray:
        """Return `[B]`, how far along `direction` the flow and the slacks stay positive."""
        rates = np.minimum(direction.flow * self.inverse_flow, direction.slacks / self.slacks)
        return -1 / np.minimum(self.problem.timeline.per_game(rates, np.minimum.reduce), -1e-30)

    def after(self, direction: _Direction, lengths: np.ndarray) -> _Direction:
        """Return the flow, the values and the slacks after steps of these `lengths` `[B]`."""
        (flow, values, slacks), length = direction, self.problem.timeline.per_node(lengths)
        return _Direction(
            self.point.flow + length * flow, self.values + length[..., 0] * values, self.slacks + length * slacks
        )

    def advanced(self, direction: _Direction) -> "FlowIterate":
        """Step as far as the bounds allow, or less where the game is too far from linear."""
        lengths = np.minimum(_TO_BOUNDARY * self.reach(direction), 1)
        allowed = np.maximum(1.5 * self.errors, _NEGLIGIBLE * self.error)
        for _ in range(8):
            flow, values, slacks = self.after(direction, lengths)
            point = self.problem.at(self.problem.rescaled(flow), self.live)
            there = FlowIterate(self.problem, point, values, slacks, self.first_masses)
            if (fine := there.errors <= allowed).all():
                break
            lengths = np.where(fine, lengths, lengths / 2)
        return there


def next_point(here: FlowIterate, damping: float) -> FlowIterate | None:
    """Return the next point, or None if no step can be computed.

    A floor under the slacks keeps the derivatives' own error from moving mass between actions that have the same
    effect. The system loses digits as the square of the weights, so near the end a higher floor may do better.
    """
    problem, best = here.problem, None
    met = problem.share_met(here.point)
    floors, safe = [met * problem.least_curvature], met * _SAFE_FLOOR * problem.structure.scale
    if floors[0] < safe and here.error < 1e3 * safe * problem.structure.duration:
        floors.append(safe)
    for floor in floors:
        with suppress(np.linalg.LinAlgError, FloatingPointError), np.errstate(all="raise", under="ignore"):
            there = here.advanced(_direction(here, floor + damping * here.error / len(here.slacks)))
            best = there if best is None or there.error < best.error else best
            if best.error < here.error / 2:
                break
    return best


def policy_of(problem: Problem, here: FlowIterate) -> Tensor:
    """Return the policy of an interior point. In a stationary game, it is one whose long run is the point's flow."""
    flow, slack = problem.as_tensor(here.point.flow), PER_STATE * here.error
    weights = np.where(here.masses[..., None] > 0, here.point.flow, problem.mask)
    policy = problem.as_own(weights / row_sums(weights)[..., None])
    if problem.structure.coupled or slack > _CLEAR * problem.structure.scale:
        return policy
    astray = (problem.evaluate(policy).flow - flow).abs().sum().item() * problem.structure.scale
    return policy if astray <= 10 * here.error else policy_for(problem, flow.to(policy), slack)


def _direction(here: FlowIterate, floor: float) -> _Direction:
    problem, slacks, per_node = here.problem, here.slacks, here.problem.timeline.per_node
    weights = here.point.flow / (slacks + floor)
    totals = row_sums(weights)
    inverse_totals = np.divide(1, totals, out=np.zeros(totals.shape), where=totals > 0)
    shares = weights * inverse_totals[..., None]
    response = Response(weights, shares, shares, -inverse_totals)
    system = NewtonSystem.build(differentiate(problem, here.point, here.values), response)

    def changing_products_by(change: np.ndarray) -> _Direction:
        step = system.solve(change * here.inverse_flow + here.q_residual, here.mass_residual)
        return _Direction(step.flow * here.live, step.values, (change - slacks * step.flow) * here.inverse_flow)

    def products(direction: _Direction, lengths: np.ndarray) -> np.ndarray:
        there = here.after(direction, lengths)
        return there.flow * there.slacks

    predictor = changing_products_by(-here.products)
    lengths, second_order = np.minimum(here.reach(predictor), 1), predictor.flow * predictor.slacks
    centring = np.minimum(1 - lengths + lengths**2 * here.total(second_order) / here.gap, 1) ** 3
    gap = np.maximum(centring * here.gap, np.minimum(here.gap, here.infeasibility / 10))
    # Each state gets a share of the gap in proportion to the mass that it has shown it can hold. One that cannot be
    # filled would block the step if it got more, and one that is being emptied would if it got less.
    target = here.live * (here.masses + here.first_masses)[..., None]
    target *= per_node(gap / here.total(target))
    change = target - here.products - per_node(lengths) * second_order
    direction = changing_products_by(change)

    # Gondzio's correctors lengthen a short step with the same factors, which pays where those are costly.
    for _ in range(2 if problem.plan.large else 0):
        if not (short := (lengths := here.reach(direction)) <= 0.9).any():
            break
        reached = products(direction, np.minimum(1.5 * lengths + 0.1, 1))
        change = change + np.maximum(np.clip(reached, target / 10, 10 * target) - reached, -10 * target)
        longer = short & (here.reach(corrected := changing_products_by(change)) >= 1.01 * lengths)
        if not longer.any():
            break
        taken = per_node(longer)
        direction = _Direction(*map(np.where, (taken, taken[..., 0], taken), corrected, direction))
    return direction


def started(problem: Problem, policy: Tensor) -> FlowIterate:
    """Return a point near a policy `[T, S, A]`."""
    here, values, slacks = centred(problem, policy)
    flow = as_array(here.flow)
    live = flow > NO_MASS
    point = problem.at(flow * live, live)
    return FlowIterate(problem, point, values, np.where(live, slacks, 1), flow.sum(-1))


def centred(problem: Problem, policy: Tensor) -> tuple[Evaluation, np.ndarray, np.ndarray]:
    """Return the game in float64 at a policy inside the bounds, with values `[T, S]` and slacks `[T, S, A]` that fit.

    It is near `policy`: the nearer, the closer that is to an equilibrium.
    """
    here, uniform = problem.evaluate_double(policy), problem.game.uniform(torch.float64)
    if not torch.equal(here.policy, uniform):
        mixing = min(max(here.node_gaps.mean().item() / problem.structure.scale, 1e-12), 0.5)
        here = Evaluation(problem.game, torch.lerp(here.policy, uniform, mixing))
    q = as_array(here.mdp.optimal_q)
    best, margin = q.max(-1), max(here.node_gaps.mean().item(), 1e-14 * problem.structure.size)
    slacks = np.where(problem.mask, best[..., None] - q + margin, 1)
    timeline = problem.timeline
    times = as_array(timeline.times(here.flow))
    remaining = np.bincount(times, as_array(timeline.weights(here.flow))).cumsum()[::-1]
    return here, best + margin * remaining[times, None], slacks
