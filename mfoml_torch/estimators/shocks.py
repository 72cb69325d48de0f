"""Learning a game with common shocks: their chain, and an estimator for each of their values."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.estimators.estimator import Estimator, uncompiled
from mfoml_torch.estimators.experience import Experience
from mfoml_torch.game.shocks import Shocks

# How many moves of the whole chain each step's own may be pooled with. The last means that time plays no part.
_STRENGTHS = 4.0 ** torch.arange(12, dtype=torch.float64)


class LearntShocks(Shocks):
    """The frequencies of the shocks. Each step's are drawn toward those of all steps, as far as the evidence allows.

    It has the histories of the `possible` shocks, and half a count keeps each of them so.
    """

    counts: Tensor

    def __init__(self, possible: Shocks, horizon: int) -> None:
        super().__init__(*(checks.normalised((x > 0).to(x.dtype)) for x in possible.probabilities(horizon)))
        self.register_buffer("counts", self.initial.new_zeros(horizon, self.n_shocks, self.n_shocks))

    def update(self, experience: Experience) -> None:
        """Count the shocks of new episodes. Those at t = 0 are in the first row."""
        assert experience.shock is not None
        before = nn.functional.pad(experience.shock[:, :-1], (1, 0))
        t = torch.arange(len(self.counts), device=before.device).expand_as(before)
        self.counts.index_put_((t, before, experience.shock), self.counts.new_ones(()), accumulate=True)
        self.initial = checks.normalised(self.counts[0, 0] + (self.initial > 0) / 2)
        counts, possible = self.counts[1:].double(), self.transition > 0
        priors = _STRENGTHS.to(counts).view(-1, 1, 1, 1) * checks.normalised(possible * (counts.sum(0) + 0.5))
        # The marginal likelihood of Dirichlet's prior on each row.
        evidence = torch.where(possible, (priors + counts).lgamma() - priors.lgamma(), 0).sum(-1)
        evidence -= (priors + counts).sum(-1).lgamma() - priors.sum(-1).lgamma()
        self.transition = checks.normalised(counts + priors[evidence.sum((1, 2)).argmax()]).to(self.transition)


class PerShock(Estimator):
    """Holds a copy of an estimator for each shock, as `parts`. Each learns from the steps at which its shock held."""

    def __init__(self, estimator: Estimator, n_shocks: int) -> None:
        super().__init__()
        self.parts: Any = nn.ModuleList(copy.deepcopy(estimator) for _ in range(n_shocks))
        self.is_transition, self.is_table = estimator.is_transition, estimator.is_table
        self.data_buffers = tuple(f"parts.{z}.{name}" for z in range(n_shocks) for name in estimator.data_buffers)

    @property
    def successors(self) -> Tensor | None:
        """Those that all parts were given. Parts that find their own return them."""
        return None if self.parts[0].finds_successors else getattr(self.parts[0], "successors", None)

    def prepare(self, *arguments: Any, **options: Any) -> None:
        for part in self.parts:
            part.prepare(*arguments, **options)

    def __call__(self, t: Tensor, flow: Tensor, shock: Tensor) -> Any:  # type: ignore[override]
        return nn.Module.__call__(self, t, flow, shock)

    def forward(self, t: Tensor, flow: Tensor, shock: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        if not self.parts[0].finds_successors:
            return self._picked(lambda part, *given: part(*given), shock, t, flow)
        width = max(part.successors.shape[-1] for part in self.parts)

        def widened(table: Tensor) -> Tensor:
            return nn.functional.pad(table, (0, width - table.shape[-1]))

        successors = torch.stack([widened(part.successors) for part in self.parts])[shock]
        successors = successors.unsqueeze(-4) if self.parts[0].n_populations else successors
        return successors, self._picked(lambda part, *given: widened(part(*given)), shock, t, flow)

    def extrapolation_cost(self, flow: Tensor, shock: Tensor) -> Tensor | float:
        """Return that of each flow's part."""
        if not hasattr(self.parts[0], "extrapolation_cost"):
            return 0.0
        return self._picked(lambda part, own: own.new_zeros(()) + part.extrapolation_cost(own), shock, flow)

    def _picked(self, call: Callable[..., Tensor], shock: Tensor, *arguments: Tensor) -> Tensor:
        """Call each part on the entries that have its shock. The last of the `arguments` is the flow."""
        flat = [x.reshape(-1, *x.shape[shock.ndim :]) for x in arguments]
        rows = [(shock.flatten() == z).nonzero()[:, 0] for z in range(len(self.parts))]
        results = [
            call(part, *(x[own] for x in flat)).expand(len(own), *flat[-1].shape[1:], *[-1] * self.is_transition)
            for part, own in zip(self.parts, rows, strict=True)
            if len(own)
        ]
        return torch.cat(results)[torch.cat(rows).argsort()].view(*shock.shape, *results[0].shape[1:])

    def update(self, experience: Experience) -> None:
        """Let each part learn from its steps."""
        for part, _, own in self._shared_out(experience):
            if hasattr(part, "update"):
                part.update(own)

    def pace(self, iteration: int) -> float:
        return max(part.pace(iteration) for part in self.parts)

    def training_loss(self, t: Tensor, steps: Experience) -> Tensor | None:
        losses: list[Any] = [
            (part.training_loss(t[rows], own), len(own)) for part, rows, own in self._shared_out(steps)
        ]
        if losses[0][0] is None:
            return None
        return torch.stack([loss * count for loss, count in losses]).sum() / len(steps)

    def after_steps(self, stored: Experience) -> None:
        for part, _, own in self._shared_out(stored):
            part.after_steps(own)

    def _shared_out(self, experience: Experience) -> Iterator[tuple[Any, Tensor, Experience]]:
        """Yield each part whose shock has come, which episodes it came in, and those with no records of other steps."""
        for z, part in enumerate(self.parts):
            assert experience.shock is not None
            if (rows := (experience.shock == z).any(1)).any():
                own, held = experience[rows], experience.shock[rows] == z
                count, sums = (x * held.unsqueeze(-1) for x in (own.count, own.reward_sum))
                yield (
                    part,
                    rows,
                    replace(own, count=count, reward_sum=sums, reward_squares=own.reward_squares * held, shock=None),
                )


def seeing(n_shocks: int, module: nn.Module) -> nn.Module:
    """Return one of the library's estimators as a module of a game with so many shocks, and any other as it is."""
    inner = uncompiled(module)
    return (
        PerShock(inner, n_shocks)
        if n_shocks and isinstance(inner, Estimator) and not isinstance(inner, PerShock)
        else module
    )


def as_given(module: nn.Module) -> Any:
    """Undo `seeing` and `torch.compile`, to learn a module's class and settings."""
    return inner.parts[0] if isinstance(inner := uncompiled(module), PerShock) else inner
