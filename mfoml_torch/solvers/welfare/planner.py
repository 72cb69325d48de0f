"""The most that a planner can earn the population, and how many times worse its equilibria are."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from mfoml_torch.engine.checks import TensorLike, normalised
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.jacobian import Jacobian
from mfoml_torch.engine.modes import constant, differentiating
from mfoml_torch.engine.problem import Problem
from mfoml_torch.game.game import Game, check_finite_horizon
from mfoml_torch.game.layout import Layout
from mfoml_torch.game.master import PolicyLike
from mfoml_torch.game.policies import first_policy
from mfoml_torch.game.results import check_policy, provisional
from mfoml_torch.solvers.base import problem_of
from mfoml_torch.solvers.driver import drive
from mfoml_torch.solvers.goal import Goal
from mfoml_torch.solvers.solve import solve
from mfoml_torch.solvers.welfare.curvature import Curvature
from mfoml_torch.solvers.welfare.returns import social_welfare
from mfoml_torch.solvers.welfare.search import Point, Search

# As shares of a typical return: the first-order gain at which an ascent ends, and the gap that an optimum may leave.
_TOLERANCE, _GAP = 1e-7, 1e-5
_STATIONARY = "Give it a horizon. social_welfare still scores a policy's long run."
_AT_LEAST = (
    "The ratio of social_optimum(game).welfare and social_welfare(game, solve(game).policy), the larger in size over "
    "the smaller, is a lower bound on the price of anarchy."
)


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best `policy` that a planner has found and its `flow`, both `[T, S, A]`, with their `welfare`.

    Attributes:
        upper: No policy has a higher welfare than this. It is infinite where no bound is known.
        converged: Whether `welfare` comes so close to `upper` that it is the global optimum. If not, it is only a lower
            bound on that.
    """

    policy: Tensor = field(repr=False)
    flow: Tensor = field(repr=False)
    welfare: float
    upper: float
    converged: bool


@constant
def social_optimum(game: Game, *, initial_policy: TensorLike | None = None) -> Optimum:
    """Search for the policy with the highest welfare. The optimum lies between the result's `welfare` and its `upper`.

    The two meet where transitions ignore the flow, and the welfare is concave in it, as under congestion, or convex in
    a small game. Otherwise `converged` is False, and the result is the best local optimum from many starts, of which
    `initial_policy` `[T, S, A]` is one.
    """
    with problem_of(game) as (problem, layout):
        check_finite_horizon("social_optimum", game, _STATIONARY)
        return _optimum(game, layout, Curvature(game, problem), initial_policy)


@constant
def price_of_anarchy(game: Game, policy: PolicyLike | None = None) -> float:
    """Return how many times worse the worst equilibrium is than the planner's optimum, which is at least 1.

    It is the ratio of the costs if both welfares are negative, and of the gains if both are positive. The game must be
    monotone, so that its equilibria are all as good, unless `policy` `[T, S, A]` names the one to compare. A game whose
    `social_optimum` does not converge is refused.
    """
    with problem_of(game) as (problem, layout):
        check_finite_horizon("price_of_anarchy", game, _STATIONARY)
        if (curvature := Curvature(game, problem)).obstacle is not None:
            raise ValueError(
                f"game: {curvature.obstacle}, so it is not known to be monotone or to have a concave welfare. An "
                f"optimum may be a local one, and an equilibrium need not be the worst of several. {_AT_LEAST}"
            )
        if policy is None and not curvature.monotone:
            raise ValueError(
                "game: is not strictly monotone, so it may have several equilibria, and the one that solve finds need "
                f"not be the worst. Search with solve(game, initial_policy=...), and pass the worst as policy. "
                f"{_AT_LEAST}"
            )
        policy = solve(game).policy if policy is None else game.layout.public(first_policy("policy", game, policy))
        selfish, optimum = social_welfare(game, policy).item(), _optimum(game, layout, curvature, policy)
    if not optimum.converged:
        why = "the search fell short" if curvature.concave else "its welfare is not concave in the flow"
        raise ValueError(
            f"game: its optimum is only known to lie between {optimum.welfare:.6g} and {optimum.upper:.6g}, since "
            f"{why}, and the best that was found may be a local one. {_AT_LEAST}"
        )
    planned = max(optimum.welfare, selfish)
    if selfish * planned <= 0 and selfish != planned:
        raise ValueError(
            f"game: its welfare is {selfish:.6g} at the equilibrium and {planned:.6g} at the optimum, and a ratio "
            "needs one sign. Take the difference, or shift the rewards."
        )
    return 1.0 if selfish == planned else max(selfish / planned, planned / selfish)


def _optimum(game: Game, layout: Layout, curvature: Curvature, initial_policy: TensorLike | None) -> Optimum:
    flat, structure = curvature.game, curvature.structure
    Jacobian(flat, structure.at.flow, structure.at.flow.sum(-1)).check(structure.noise)
    tol = structure.duration * structure.size * max(_TOLERANCE, structure.noise**0.5)
    search, starts = Search(structure, tol, curvature.looped), []
    if initial_policy is not None:
        starts.append(normalised(flat.padded(first_policy("initial_policy", game, initial_policy)).double()))
    with provisional():
        best, upper = _searched(search, curvature, starts)
    policy, here = layout.public(best.policy.to(game.initial)), Evaluation(flat, best.policy)
    check_policy(game, policy)
    welfare = here.welfare().item()  # the search's own figure has a trace of every action
    converged = upper - welfare <= _GAP / _TOLERANCE * search.tol
    return Optimum(policy, layout.public_flow(here.flow.to(game.initial)), welfare, max(upper, welfare), converged)


def _searched(search: Search, curvature: Curvature, starts: list[Tensor]) -> tuple[Point, float]:
    """Return the best point that was found, and an upper bound on the welfare."""
    if not curvature.concave and curvature.convex and (vertex := search.best_vertex()) is not None:
        return vertex, vertex.welfare  # the flows form a polytope, whose vertices are those of deterministic policies
    # Agents who are paid their effect on everyone's rewards play a local optimum, unless they also move each other.
    taxed = replace(search.game, inflow=search.game.inflow.double(), reward=partial(_marginal, search.game))
    first = drive(
        Problem(taxed), Goal(every_step=True), None, search.uniform, None, 500, strict=False, progress=False
    ).policy
    if not curvature.concave:
        return search.from_many([first, *starts]), math.inf
    # A concave welfare lies below its tangent, and the most that the tangent gains is what such an agent can.
    points = [search.at(first), search.ascended(max(map(search.at, [first, *starts]), key=lambda x: x.welfare).policy)]
    return points[1], min(x.welfare + Evaluation(taxed, x.policy).exploitability for x in points)


def _marginal(game: FlatGame, nodes: Tensor, flow: Tensor) -> Tensor:
    """Return the derivative of a node's total reward in the flow."""
    with differentiating():
        leaf = flow.detach().double().clamp(min=1e-100).requires_grad_()
        return torch.autograd.grad((leaf * game.finite_reward(nodes, leaf)).sum(), leaf)[0].to(flow)
