"""Searching for the policy with the highest welfare, in a flat game."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mfoml_torch.engine.distributions import nearest_distribution, proportional
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.jacobian import pulled_back
from mfoml_torch.engine.modes import differentiating
from mfoml_torch.engine.structure import Structure

_RANDOM_STARTS, _TRIAL_STEPS, _FINAL_STEPS, _ROUNDS = 6, 60, 3000, 12
# A batch of policies has about this many entries, or makes this many calls of a plain function, within limits.
_ENTRIES, _CALLS, _MOST = 2**20, 2**10, 2048
# All deterministic policies are tried if they fill no more than so many batches.
_BATCHES = 32


class Point(NamedTuple):
    """A policy with its welfare, the planner's Q, and the gain that Q promises to first order."""

    policy: Tensor
    welfare: float
    q: Tensor
    gain: float


class Search:
    """Ascends the welfare until the gain to first order is below `tol`. Modules that are `looped` get small batches."""

    def __init__(self, structure: Structure, tol: float, looped: bool) -> None:
        self.structure, self.game, self.tol, self.allowed = structure, structure.game, tol, structure.game.allowed
        self.uniform, self.generator = self.game.uniform(torch.float64), torch.Generator().manual_seed(0)
        entries = self.allowed.numel() * (1 if self.game.moves.fixed() else 1 + self.game.moves.width)
        self.batch = max(min(_ENTRIES // entries, _CALLS // len(self.allowed) if looped else _MOST, _MOST), 1)

    def ascended(self, policy: Tensor, steps: int = _FINAL_STEPS) -> Point:
        """Take projected steps along the planner's Q, which grow while they pay and shrink when they do not."""
        here, step_size = self.at(policy), 1 / self.structure.size
        for _ in range(steps):
            if here.gain <= self.tol or step_size * self.structure.size < 1e-12:
                break
            there = self.at(nearest_distribution(here.policy + step_size * here.q))
            here, step_size = (there, 1.5 * step_size) if there.welfare > here.welfare else (here, step_size / 3)
        return here

    def from_many(self, starts: list[Tensor]) -> Point:
        """Ascend from `starts` and from random policies, and then from the best of many jumps, while those pay."""
        starts = [
            *starts,
            self.uniform,
            *proportional(self._random(_RANDOM_STARTS, *self.allowed.shape) ** 8, self.allowed),
        ]
        starts += self._best(self._jumps(self.uniform), 2)
        best = max((self.ascended(start, _TRIAL_STEPS) for start in starts), key=lambda point: point.welfare)
        for _ in range(_ROUNDS):
            there = self.ascended(self._best(self._jumps(best.policy), 1)[0], _TRIAL_STEPS)
            if not there.welfare > best.welfare + self.tol:
                break
            best = there
        return self.ascended(best.policy)

    def best_vertex(self) -> Point | None:
        """Return the best of all deterministic policies, or None if they are too many."""
        options = self.structure.live.sum(-1).clamp(min=1).flatten()
        if options.double().log().sum() > math.log(_BATCHES * self.batch):
            return None
        strides, order = (
            options.cumprod(0) // options,
            self.allowed.byte().argsort(dim=-1, descending=True, stable=True),
        )
        found = []
        for numbers in torch.arange(int(options.prod()), device=options.device).split(self.batch):
            digits = (numbers[:, None] // strides % options).view(-1, *order.shape[:-1], 1)
            actions = order[None].take_along_dim(digits, -1)[..., 0]
            found += self._best(one_hot(actions, order.shape[-1]).to(self.uniform), 1)
        return max(map(self.at, found), key=lambda point: point.welfare)

    def at(self, policy: Tensor) -> Point:
        """Return the point of a policy."""
        with differentiating():
            here = Evaluation(self.game, mixed := self._with_traces(policy).requires_grad_())
            welfare = here.welfare()
        masses = self.game.timeline.weights(policy).view(-1, 1, 1) * here.flow.detach().sum(-1, keepdim=True)
        gradient = pulled_back((welfare,), (mixed,), (torch.ones_like(welfare),))[0]
        q = torch.where(masses > 0, gradient / masses, 0).masked_fill(~self.allowed, -torch.inf)
        q = q - q.amax(-1, keepdim=True)
        return Point(policy, welfare.item(), q, -(masses * policy * q.nan_to_num(neginf=0)).sum().item())

    def _with_traces(self, policy: Tensor) -> Tensor:
        """A trace of every action gives each reachable state a mass, by which the gradient can be divided."""
        return torch.lerp(policy, self.uniform, 1e-14)

    def _jumps(self, policy: Tensor) -> Tensor:
        """Return a batch of policies that go some or all of the way from `policy` to a deterministic one.

        They change all steps, one, or those from one on, and all states or one. Half have one action in all of those.
        """
        count, (_, n_states, n_actions) = self.batch, self.allowed.shape
        times = self.game.timeline.times(policy)[:, None, None]
        alike, far, timed, onward, placed = self._random(5, count, 1, 1, 1) < 0.5
        step, state, way = self._random(3, count, 1, 1, 1)
        step, states = (step * (times[-1] + 1)).long(), torch.arange(n_states, device=times.device)[:, None]
        changed = (~timed | (times == step) | (onward & (times > step))) & (
            ~placed | (states == (state * n_states).long())
        )
        favoured = one_hot(torch.arange(count, device=times.device) % n_actions, n_actions)[:, None, None]
        actions = ((1 + self._random(count, *self.allowed.shape) + alike * favoured) * self.allowed).argmax(-1)
        return torch.lerp(policy, one_hot(actions, n_actions).to(policy), changed * torch.where(far, 1, way))

    def _best(self, policies: Tensor, count: int) -> list[Tensor]:
        welfares = Evaluation(self.game, self._with_traces(policies)).welfare()
        return list(policies[welfares.argsort(descending=True, stable=True)[:count]])

    def _random(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator).to(self.uniform)
