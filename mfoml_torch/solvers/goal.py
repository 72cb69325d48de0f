"""What a solve aims at."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.equations import response_to, values_of
from mfoml_torch.engine.evaluation import Evaluation, freeze
from mfoml_torch.engine.problem import SLACK, Problem

# The default tolerance, as a share of a typical difference in return or, at a temperature, as a probability.
_TIGHT = 1e-10
# Past this share of a typical difference in return, or this probability, an answer is wrong and not just rounded.
_USEFUL = 1e-3
# A state's own gap may be this many times the tolerance, since solvers weigh states by their masses.
PER_STATE = 1e4
# Mending states may bring mass to others, which are mended in turn.
_MENDINGS = 4


@dataclass(frozen=True)
class Goal:
    """An equilibrium, or at a `temperature` τ above 0 the logit one, π = softmax(Q/τ) with soft values.

    A discount hides late steps from the exploitability. With `every_step`, each step's own gap counts too, and
    each state's.
    """

    temperature: float = 0.0
    every_step: bool = False

    def q_values(self, here: Evaluation) -> Tensor:
        """Return the Q `[T, S, A]` that a policy should answer."""
        return here.mdp.soft_q(self.temperature) if self.temperature else here.mdp.optimal_q

    def error(self, here: Evaluation) -> float:
        """Return how far a policy is from the goal, where it has mass."""
        if self.temperature:
            difference = here.policy - response_to(self.q_values(here), self.temperature)
            return (difference * here.flow.any(-1, keepdim=True)).abs().max().item()
        error = max(here.exploitability, here.node_gaps.max().item()) if self.every_step else here.exploitability
        return error + here.timeline.unseen_error(lambda: _state_gaps(here))

    def rounding(self, problem: Problem) -> float:
        """Return the error that one rounding of the values makes."""
        # Modules that round more coarsely than float32 change the game, and do not excuse an error.
        noise = max(min(problem.structure.noise, 1e-6), torch.finfo(problem.game.inflow.dtype).eps)
        values = problem.structure.duration * problem.structure.size
        if self.temperature:
            return noise * (1 + values / self.temperature)
        return noise * values * problem.timeline.conditioning

    def default_tolerance(self, problem: Problem) -> float:
        """Return a tight tolerance, with room above rounding for the sums of a pass."""
        if self.temperature:
            return min(max(_TIGHT, 256 * self.rounding(problem)), _USEFUL)
        tight = _TIGHT * problem.timeline.strictness
        return min(
            max(tight * problem.structure.duration * problem.structure.spread, 16 * self.rounding(problem)),
            _useful(problem),
        )

    def met_by_each(self, problem: Problem, here: Evaluation) -> Tensor:
        """Return bools `[B]`: which games of the timeline surely meet their own default tolerance, in every state."""
        flow, largest = here.flow, partial(problem.timeline.per_game, reduce=torch.amax)
        tol = flow.new_tensor([self.default_tolerance(part) for part in problem.parts])
        if self.temperature:
            difference = here.policy - response_to(self.q_values(here), self.temperature)
            return largest(difference.abs() * flow.any(-1, keepdim=True)) <= tol
        met = len(tol) * problem.timeline.per_game(flow * here.mdp.present_rewards().abs(), torch.sum)
        tol = tol.minimum(SLACK * _TIGHT * met)
        most = (PER_STATE * tol).minimum(flow.new_tensor([_useful(part) for part in problem.parts]))
        return (here.exploitabilities.maximum(largest(here.node_gaps)) <= tol) & (largest(_state_gaps(here)) <= most)

    def confirmations(self, by_default: bool) -> Sequence[Callable[[Problem, Evaluation, float], Evaluation | str]]:
        """Return the further tests of a policy whose error is within the tolerance, which may be set `by_default`."""
        if self.temperature:
            return []
        return [self._confirmed] * by_default + [self._confirmed_on_the_way] * (not self.every_step)

    def _confirmed(self, problem: Problem, here: Evaluation, tol: float) -> Evaluation | str:
        """Take a policy whose error is within the default `tol`, and return it as a true equilibrium, or else why not.

        That error weighs states by their masses, and `tol` comes from the rewards of a random policy. So a best
        response is put wherever a state's own gap is large, and the result must meet a tolerance of its own rewards.
        """
        relative = max(_TIGHT, 16 * self.rounding(problem) / (problem.structure.duration * problem.structure.size))
        for _ in range(_MENDINGS):
            # The slope is costly to find, and matters only where the rewards that are met are next to 0.
            error, own = self.error(here), SLACK * relative * _size_met(here)
            own = min(tol, own if own >= tol else own + SLACK * relative * _slope_met(here))
            values = values_of(q := here.mdp.optimal_q).unsqueeze(-1)
            gaps = _state_gaps(here)
            most = min(PER_STATE * own, _useful(problem))
            wrong = gaps > 16 * torch.finfo(q.dtype).eps * values.abs() + most
            if not (self.every_step and wrong.any()):
                return here if error <= own else f"The rewards that it meets call for a gap of {own:.1g} at most."
            t, state, _ = checks.first_true(gaps == gaps[wrong].max())
            fault = f"It loses {gaps[t, state].item():.3g}{problem.game.place(t, state)}."
            try:
                before, here = here, problem.evaluate(torch.where(wrong, response_to(q), here.policy))
                if self.error(here) > tol:  # that may have changed a small flux between recurrent classes
                    here = problem.evaluate(policy_for(problem, before.flow, most / 2))
            except checks.NotFiniteError:
                break
            if self.error(here) > tol:
                break
        return f"{fault} Few or no agents are there, but a best response there upsets the rest."

    def _confirmed_on_the_way(self, problem: Problem, here: Evaluation, tol: float) -> Evaluation | str:
        """Take a policy whose error is within `tol`, and return one whose whole score is too, or else why not."""
        if (score := here.score().item()) <= tol:
            return here
        with suppress(checks.NotFiniteError):
            empty = here.flow.sum(-1, keepdim=True) <= checks.NOISE
            mended = problem.evaluate(torch.where(empty, response_to(here.mdp.optimal_q), here.policy))
            if mended.score() <= tol:
                return mended
        return f"It loses {score:.3g} on the way from initial, and a best response there leads to another long run."


def policy_for(problem: Problem, flow: Tensor, slack: float) -> Tensor:
    """Return a policy whose flow is near one `[N, S, A]` that obeys the kernels. It may lose `slack` in a state."""
    mdp = freeze(problem.game, flow)
    gaps, rare = values_of(mdp.optimal_q).unsqueeze(-1) - mdp.optimal_q, slack / problem.structure.scale
    return problem.timeline.policy_for(problem.game.inflow.to(flow), flow, gaps, mdp.kernels, slack, rare)


def _state_gaps(here: Evaluation) -> Tensor:
    """Return `[T, S, 1]`, what the policy loses in each state against its best action."""
    q = here.mdp.optimal_q
    return (here.policy * (values_of(q).unsqueeze(-1) - q).nan_to_num(posinf=0)).sum(-1, keepdim=True)


def _useful(problem: Problem) -> float:
    """Return the largest error of a useful answer. Any will do if the rewards differ by their rounding alone."""
    sizes = problem.structure
    alike = sizes.spread <= 2 * torch.finfo(problem.game.inflow.dtype).eps * sizes.size
    return math.inf if alike else _USEFUL * sizes.duration * sizes.spread


def _size_met(here: Evaluation) -> float:
    """Return the size of the return that a policy's agents meet."""
    return (here.flow * here.mdp.present_rewards().abs()).sum().item()


def _slope_met(here: Evaluation) -> float:
    """Return that of its slope in their own masses, along a random relative change."""
    flow, step = here.flow, torch.finfo(here.flow.dtype).eps ** (1 / 3)
    noise = torch.randn(flow.shape, generator=torch.Generator().manual_seed(0)).to(flow)
    nudged = freeze(here.game, here.game.rescaled(flow * (1 + step * noise)), here.kernels)
    return (flow * (nudged.present_rewards() - here.mdp.present_rewards()).abs()).sum().item() / step
