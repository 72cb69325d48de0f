"""What a policy earns the population, the most that a planner can earn it, and the ratio of the two."""

import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mfoml_torch.core import checks
from mfoml_torch.core.calling import evaluating
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.flows import follow, freeze
from mfoml_torch.core.game import CheckedModules, Game, check_game, starting_from
from mfoml_torch.core.policies import as_policy, first_policy, nearest_distribution, proportional, uniform_policy
from mfoml_torch.layers.recursions import Jacobian, pulled_back
from mfoml_torch.solvers.driver import solve
from mfoml_torch.solvers.probing import Probe

_RANDOM_STARTS, _TRIAL_STEPS, _FINAL_STEPS = 6, 60, 3000
# The first-order gain that may be left, as a share of a typical return.
_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Optimum:
    """A planner's `policy` and its `flow`, both `[T, S, A]`, with their `welfare`."""

    policy: Tensor = field(repr=False)
    flow: Tensor = field(repr=False)
    welfare: float


def social_welfare(game: Game, policy: TensorLike) -> Tensor:
    """Return `[...]`, the mean return of a population that follows `policy` `[..., T, S, A]`. It is differentiable."""
    modules = CheckedModules(game)
    flow, kernels = follow(modules, as_policy("policy", game, policy))
    return (flow * freeze(modules, flow, kernels).rewards).sum((-3, -2, -1))


@torch.inference_mode(False)  # it needs autograd, also inside a validation step
def social_optimum(game: Game, *, initial_policy: TensorLike | None = None) -> Optimum:
    """Return the policy with the highest welfare.

    It is the global optimum where transitions ignore the flow and welfare is concave in it, as under congestion.
    Otherwise it is the best local one from several starts, of which `initial_policy` `[T, S, A]` is one.
    """
    check_game(game)
    like, game = game.initial, starting_from(game, game.initial.detach().double())
    with torch.no_grad(), evaluating(game):
        probe, generator = Probe(game), torch.Generator().manual_seed(0)
        Jacobian(probe.modules, probe.flow, probe.flow.sum(-1), probe.noise)  # raises unless autograd can be trusted
        # Agents who are paid their effect on everyone's rewards play the optimum, unless they also move each other.
        taxed = Game(
            _Marginal(probe.modules),
            game.transition,
            game.initial,
            game.horizon,
            game.n_actions,
            action_mask=game.action_mask,
        )
        starts = [solve(taxed, max_steps=500, strict=False, progress=False).policy, uniform_policy(game)]
        if initial_policy is not None:
            starts.append(checks.normalised(first_policy("initial_policy", game, initial_policy)))
        for _ in range(_RANDOM_STARTS):
            starts.append(proportional(torch.rand(game.shape, generator=generator).to(game.initial) ** 8, game.allowed))
        tol = game.horizon * probe.size * max(_TOLERANCE, probe.noise**0.5)
        best = max((_ascended(probe, start, tol, _TRIAL_STEPS) for start in starts), key=lambda point: point.welfare)
        best = _ascended(probe, best.policy, tol, _FINAL_STEPS)
    if best.gain > 1000 * tol:
        warnings.warn(f"social_optimum: stopped where up to about {best.gain:.2g} more may be gained.", stacklevel=2)
    return Optimum(best.policy.to(like), best.flow.to(like), best.welfare)


def price_of_anarchy(game: Game, policy: TensorLike | None = None) -> float:
    """Return how many times worse an equilibrium is than the planner's optimum, which is at least 1.

    It is the ratio of the costs if both welfares are negative, and of the gains if both are positive. The equilibrium
    is `policy` `[T, S, A]`, by default the one that `solve` finds, which need not be the worst of several.
    """
    policy = solve(game).policy if policy is None else first_policy("policy", game, policy)
    with torch.no_grad(), evaluating(game):
        selfish = social_welfare(game, policy).item()
    planned = max(social_optimum(game, initial_policy=policy).welfare, selfish)
    if selfish * planned <= 0 and selfish != planned:
        raise ValueError(
            f"game: its welfare is {selfish:.6g} at the equilibrium and {planned:.6g} at the optimum, and a ratio "
            "needs one sign. Take the difference, or shift the rewards."
        )
    return 1.0 if selfish == planned else max(selfish / planned, planned / selfish)


class _Marginal(nn.Module):
    """The derivative of a step's total reward in the flow."""

    def __init__(self, modules: CheckedModules) -> None:
        super().__init__()
        self.checked = modules

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        with torch.enable_grad():
            flow = flow.detach().clamp(min=1e-100).requires_grad_()
            return torch.autograd.grad((flow * self.checked.finite_reward(t, flow)).sum(), flow)[0]


class _Point(NamedTuple):
    """A policy with its flow, its welfare, the planner's Q, and the gain that Q promises to first order."""

    policy: Tensor
    flow: Tensor
    welfare: float
    q: Tensor
    gain: float


def _point(modules: CheckedModules, policy: Tensor) -> _Point:
    with torch.enable_grad():
        # A trace of every action gives each reachable state a mass, by which the gradient can be divided.
        mixed = torch.lerp(policy, uniform_policy(modules.game), 1e-14).requires_grad_()
        flow, kernels = follow(modules, mixed)
        welfare = (flow * freeze(modules, flow, kernels).rewards).sum()
    masses = flow.sum(-1, keepdim=True)
    gradient = pulled_back((welfare,), (mixed,), (torch.ones_like(welfare),))[0]
    q = torch.where(masses > 0, gradient / masses, 0).masked_fill(~modules.game.allowed, -torch.inf)
    q = q - q.amax(-1, keepdim=True)
    gain = -(masses * policy * q.nan_to_num(neginf=0)).sum().item()
    return _Point(policy, follow(modules, policy)[0], welfare.item(), q, gain)


def _ascended(probe: Probe, policy: Tensor, tol: float, steps: int) -> _Point:
    """Climb by projected steps along the planner's Q, which grow while they pay and shrink when they do not."""
    here, step_size = _point(probe.modules, policy), 1 / probe.size
    for _ in range(steps):
        if here.gain <= tol or step_size * probe.size < 1e-12:
            break
        there = _point(probe.modules, nearest_distribution(here.policy + step_size * here.q))
        here, step_size = (there, 1.5 * step_size) if there.welfare > here.welfare else (here, step_size / 3)
    return here
