"""Where a population settles when its kernel follows its own flow.

Such a population may have several stationary flows, or none, so it is followed step by step until it is clearly bound
for one. The rest of the way is a fixed point: the masses that are the long run of their own kernel.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from mfoml_torch.engine.checks import NotFiniteError
from mfoml_torch.engine.deadline import check_deadline
from mfoml_torch.engine.modes import all_entries, is_tracked, on_values
from mfoml_torch.engine.timelines.markov import MarkovChain
from mfoml_torch.engine.timelines.resolvent import arrivals

ChainAt = Callable[[Tensor], MarkovChain]

MOST_STEPS = 2**13
# Probabilities within this of the stationary ones are taken to go the rest of the way, if they are closing in.
_NEAR = 1e-3
# So are probabilities that have drifted toward them, without swinging, for this many steps.
_SLOW = 2**8
_MIXINGS, _MEMORY = 60, 8


class NotSettled(NotFiniteError):
    """The flow of a policy in a stationary game has no long run."""


def stationary_masses(chain_of: Callable[[Tensor, Tensor], MarkovChain], initial: Tensor, policy: Tensor) -> Tensor:
    """Return the long-run masses `[S]` from `initial` `[S]`, where `chain_of(policy, masses)` is a step's chain."""
    steps, masses = on_values(lambda start, plain: _followed(partial(chain_of, plain), start), initial, policy)
    chain_at = partial(chain_of, policy)
    if not (is_tracked(chain_at(masses).weights) or is_tracked(initial)):
        return masses
    # The steps taken decide how much mass each closed class gets, so derivatives follow them too.
    for _ in range(int(all_entries(steps).max())):
        initial = _stepped(chain_at(initial), initial)
    jacobian = torch.func.jacrev(lambda guess: chain_at(guess).long_run(initial.detach()))(masses).detach()
    system = torch.eye(len(masses)).to(masses) - jacobian.nan_to_num()
    for _ in range(2):  # each of Newton's steps from the solution makes one more derivative right
        residual = chain_at(masses).long_run(initial) - masses
        masses = masses + torch.linalg.solve(system, residual - residual.detach())
    return masses


def _stepped(chain: MarkovChain, masses: Tensor) -> Tensor:
    return arrivals(masses[:, None] * chain.weights, chain.targets)


def _followed(chain_at: ChainAt, masses: Tensor) -> tuple[Tensor, Tensor]:
    """Return how many steps were followed, and the stationary masses. Each stretch is as long as all before."""
    exact = 1000 * torch.finfo(masses.dtype).eps
    chain, steps, end, distance = chain_at(masses), 0, None, torch.inf
    while steps < MOST_STEPS:
        check_deadline()
        before, low, high, travelled = masses, chain.weights, chain.weights, torch.zeros_like(chain.weights)
        for _ in range(stretch := max(steps, 4)):
            last, masses = chain.weights, _stepped(chain, masses)
            chain = chain_at(masses)
            low, high = torch.minimum(low, chain.weights), torch.maximum(high, chain.weights)
            travelled += (chain.weights - last).abs()
        steps += stretch
        slow = steps >= _SLOW and bool(travelled.max() <= 1.5 * (high - low).max())
        if not (slow or (chain.weights - last).abs().max() <= _NEAR):
            continue
        last_end, last_distance = end, distance
        if (end := _fixed_point(chain_at, masses, masses if end is None else end, exact)) is None:
            continue
        limit = chain_at(end).weights
        distance = float(torch.maximum(high - limit, limit - low).max())
        if last_end is None:
            continue
        # A trace that grows, as a new infection does, is too small to show in the tests below. So whatever grows must
        # be bound for its limit in proportion to its own size. That takes probabilities which feel the trace.
        astray = (end < (1 - _NEAR) * masses) | ((end - last_end).abs() > _NEAR * masses)
        growing = distance > 0 and bool(((masses > (1 + exact) * before) & astray).any())
        closing = distance <= min(0.7 * last_distance, _NEAR) + exact or (slow and distance < last_distance)
        if closing and not growing and (end - last_end).abs().max() <= 10 * exact:
            return torch.tensor(steps), end
        if growing or distance > last_distance:
            end = None
    raise NotSettled(
        f"The flow of a policy does not settle: after {steps:,} steps, its probabilities of moving still vary by "
        f"{float((high - low).max()):.2g}. It has no long run, as where a crowd flees itself. Use a finite horizon."
    )


def _fixed_point(chain_at: ChainAt, start: Tensor, guess: Tensor, exact: float) -> Tensor | None:
    """Return masses that are their own chain's long run from `start`, by Anderson's mixing (1965), or else None."""
    images, residuals = [], []
    for _ in range(_MIXINGS):
        images.append(chain_at(guess).long_run(start))
        residuals.append(images[-1] - guess)
        if residuals[-1].abs().max() <= exact / 10:
            return images[-1]
        changes, moves = (torch.stack(table[-_MEMORY:], -1).diff(dim=-1) for table in (residuals, images))
        guess = images[-1] - moves @ (torch.linalg.pinv(changes, rtol=1e-10) @ residuals[-1])
        guess = torch.maximum(guess, images[-1] / 10)
        guess = guess / guess.sum()
    return None
