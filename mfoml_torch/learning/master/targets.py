"""What a master policy should do next: a step of mirror descent along sampled histories, as regression targets."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mfoml_torch.learning.master.bound import confidence
from mfoml_torch.learning.master.paths import Paths

# Each gradient step is to take log π this share of the way to Q/τ.
_PULL = 0.005
# τ is a multiple of what agents lose in a step, so it has no unit and falls by itself. The multiple falls to this.
_COLDEST = 0.2
# A target counts an action as at least this likely, so that it can come back.
_RAREST = 1e-6
# No action's logit lies further below the best one's. Tinier probabilities are slow to compute with.
_DEEPEST = 30
# Every state and step counts at least this share of an average one, since a deviator may go where nobody is.
_FLOOR = 0.1


@dataclass(frozen=True)
class Targets:
    """R situations, `t` and `shock` `[R]` and `mass` `[R, S]`, with the logits `[R, S, A]` of a `target` policy.

    Attributes:
        weights: `[R]`, how much each situation matters.
        bound: An upper bound on the exploitability from these paths, with their sampling error.
        temperature: τ.
    """

    t: Tensor
    shock: Tensor
    mass: Tensor
    target: Tensor
    weights: Tensor
    bound: float
    temperature: float

    @classmethod
    def along(cls, paths: Paths, n_steps: int, progress: float) -> Self:
        """Return the targets for `n_steps` gradient steps, when this share of the training is done."""
        sampler, shocks, horizon = paths.sampler, paths.histories.shocks, paths.sampler.horizon
        times = torch.arange(horizon, device=shocks.device).unsqueeze(-1).expand_as(shocks)
        mass, allowed = torch.stack(paths.masses[:horizon]), sampler.allowed(times[:, :1])
        policy, regrets = mass.new_empty(2, *mass.shape, sampler.game.shape[-1], dtype=torch.float32)
        for t, level in zip(reversed(range(horizon)), paths.backward(), strict=True):
            q = level.q if allowed is None else level.q.masked_fill(~allowed[t], -torch.inf)
            policy[t], regrets[t] = level.policy, (q.amax(-1, keepdim=True) - q).nan_to_num(posinf=0)
        weights = sampler.game.timeline.plain_discount ** times.to(mass)
        lost = (weights * (mass * (policy * regrets).sum(-1)).sum(-1)).sum() / weights.sum()
        temperature, pull = max(lost.item() * _COLDEST**progress, 1e-30), _PULL * n_steps
        scores = policy.clamp_(min=_RAREST).log_().mul_(1 - pull).sub_(regrets, alpha=pull / temperature)
        scores = scores if allowed is None else scores.masked_fill_(~allowed, -torch.inf)
        target = scores.sub_(scores.amax(-1, keepdim=True)).clamp_(min=-_DEEPEST)
        tables, gains = (times, shocks, mass, target, weights + _FLOOR * weights.mean()), paths.gains(level.values)[0]
        times, shocks, mass, target, weights = (x.flatten(0, 1) for x in tables)
        return cls(times, shocks, mass, target, weights, confidence(gains)[1], temperature)

    def loss(self, rows: Tensor, policy: Tensor) -> Tensor:
        """Return the Jeffreys divergence of a `policy` `[B, S, A]` from the target in some `rows` `[B]`.

        One of its halves is linear in Q, so that noise averages out. The other brings back an action that has died out.
        """
        policy, mass, logits = policy.float(), self.mass[rows], self.target[rows].to(policy.device)
        weights, target = (mass + _FLOOR / mass.shape[-1]).float().to(policy.device), logits.exp()
        differences = policy - target / target.sum(-1, keepdim=True)
        return (weights.unsqueeze(-1) * differences * (policy.clamp(min=1e-30).log() - logits)).sum() / len(rows)
