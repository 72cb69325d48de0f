"""What a solver must see to where a policy's flow is its long run.

A best response often parts agents into crowds that never meet. Many sizes of those crowds are then at rest, and which
of them is the long run from `initial` hangs on the rarest actions and on states that end up empty.
"""

import warnings
from contextlib import suppress

import torch
from torch import Tensor

from mfoml_torch.core.checks import NOISE, NotFiniteError
from mfoml_torch.core.equations import flow_of, response_to, values_of
from mfoml_torch.core.evaluation import Evaluation, freeze
from mfoml_torch.core.policies import followed_by, proportional
from mfoml_torch.core.timelines.markov import MarkovChain
from mfoml_torch.solvers.problem import Problem


def steady_policy(problem: Problem, flow: Tensor, slack: float) -> Tensor:
    """Return a policy whose long run is near a `flow` `[1, S, A]` at rest. It loses at most `slack` in any state.

    Two flows are at rest exactly: the crowds under their best actions alone, and the long run of agents who also err
    now and then. So is their sum. The second links the crowds, and is too thin to change their sizes.
    """
    mdp, masses = freeze(problem.modules, flow), flow.sum(-1)
    gaps = values_of(mdp.optimal_q).unsqueeze(-1) - mdp.optimal_q
    common = flow > slack / problem.probe.scale * masses.unsqueeze(-1)
    best = proportional(flow * common, gaps <= slack)
    erring = proportional(best + (best == 0) * slack / gaps.clamp(min=slack) / gaps.shape[-1], problem.allowed)
    crowds = MarkovChain.of(mdp.kernels[0], best[0]).long_run(masses[0])
    links = MarkovChain.of(mdp.kernels[0], erring[0]).long_run(problem.initial)
    thinning = torch.finfo(flow.dtype).eps * (crowds / links)[crowds > 0].min().clamp(max=1)
    return followed_by(flow_of(crowds, best) + thinning * flow_of(links, erring), best, problem.allowed)


def right_on_the_way(problem: Problem, here: Evaluation, tol: float) -> Evaluation | str:
    """Take a policy whose long run is within `tol`, and return one whose way there is too, or else why not."""
    if (score := here.score().item()) <= tol:
        return here
    with suppress(NotFiniteError):
        empty = here.flow.sum(-1, keepdim=True) <= NOISE
        mended = problem.evaluate(torch.where(empty, response_to(here.mdp.optimal_q), here.policy))
        if mended.score() <= tol:
            return mended
    return f"It loses {score:.3g} on the way from initial, and a best response there leads to another long run."


def keeping_flow(problem: Problem, here: Evaluation, filled: Tensor) -> Tensor:
    """Return a policy `filled` in where `here` has no mass, less what would lead agents to another long run."""
    with suppress(NotFiniteError):
        if torch.allclose(problem.evaluate(filled).flow, here.flow, rtol=0, atol=1e4 * torch.finfo(filled.dtype).eps):
            return filled
    passed = problem.timeline.reachable(here.modules.initial, here.kernels, here.policy > 0)
    return torch.where(passed.any(-1, keepdim=True), here.policy, filled)


def warn_of_creeping(problem: Problem, policy: Tensor, flow: Tensor) -> None:
    """Warn if the long run of a policy is reached only by actions that are next to never taken."""
    if not ((policy > 0) & (policy < NOISE)).any():
        return
    with suppress(NotFiniteError):
        sooner = problem.evaluate(proportional(policy * (policy >= NOISE), problem.allowed)).flow
        if (apart := (sooner - flow).sum(-1).abs().sum().item() / 2) > 0.01:
            warnings.warn(
                f"solve: {apart:.0%} of the agents get from initial to this flow only by actions whose probability is "
                f"below {NOISE:g}. The flow is at rest, but agents who play the policy from initial will not come near "
                "it. Use a finite horizon for the way there, or start from the solution's masses.",
                stacklevel=5,
            )
