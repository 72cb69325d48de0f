"""Policies whose long run is a given stationary flow.

A best response often splits the states into recurrent classes. Many sizes of those classes are then stationary, and
which of them is the long run from the initial masses hangs on the rarest actions and on states that end up empty.
"""

from contextlib import suppress

import torch
from torch import Tensor

from mfoml_torch.engine.checks import NOISE, NotFiniteError
from mfoml_torch.engine.distributions import followed_by, proportional
from mfoml_torch.engine.equations import flow_of
from mfoml_torch.engine.kernels import Kernel
from mfoml_torch.engine.timelines.base import FlowOf
from mfoml_torch.engine.timelines.markov import MarkovChain


def steady_policy(initial: Tensor, flow: Tensor, gaps: Tensor, kernel: Kernel, slack: float, rare: float) -> Tensor:
    """Return a policy whose long run from `initial` `[S]` is near a stationary `flow` `[1, S, A]`.

    Two flows are exactly stationary: the classes under their best actions alone, and the long run of agents who also
    err now and then. So is their sum. The second links the classes, and is too thin to change their sizes.
    """
    masses, allowed = flow.sum(-1), gaps.isfinite()
    best = proportional(flow * (flow > rare * masses.unsqueeze(-1)), gaps <= slack)
    erring = proportional(best + (best == 0) * slack / gaps.clamp(min=slack) / gaps.shape[-1], allowed)
    classes = MarkovChain.of(kernel, best[0]).long_run(masses[0])
    links = MarkovChain.of(kernel, erring[0]).long_run(initial)
    thinning = torch.finfo(flow.dtype).eps * (classes / links)[classes > 0].min().clamp(max=1)
    return followed_by(flow_of(classes, best) + thinning * flow_of(links, erring), best, allowed)


def keeps(flow: Tensor, policy: Tensor, long_run: FlowOf) -> bool:
    """Tell whether the `long_run` of a policy is this `flow`."""
    with suppress(NotFiniteError):
        return torch.allclose(long_run(policy), flow, rtol=0, atol=1e4 * torch.finfo(policy.dtype).eps)
    return False


def slowly_reached(policy: Tensor, flow: Tensor, long_run: FlowOf) -> float:
    """Return the share of agents who end up elsewhere if a policy drops the actions that are next to never taken."""
    if ((policy > 0) & (policy < NOISE)).any():
        with suppress(NotFiniteError):
            return (long_run(proportional(policy, policy >= NOISE)) - flow).sum(-1).abs().sum().item() / 2
    return 0.0
