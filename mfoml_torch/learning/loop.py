"""How iterations lie on Lightning's loop: an epoch is an iteration, and its batches are the gradient steps."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from mfoml_torch.learning.base import Batches, CountedBatches, Learner, trainer_of
from mfoml_torch.learning.dashboard import Dashboard


@dataclass
class Iteration:
    """An iteration that has been played, and whose gradient steps are under way. A checkpoint holds it as it is.

    Attributes:
        number: It counts from 1.
        episodes: All that have been played, with its own.
        metrics: What its episodes showed.
        rate_factors: The estimators that take gradient steps in it, each with its factor of the learning rate.
        losses: Those of its minibatches so far.
        batches: How many minibatches the optimiser has stepped on.
        played: The tensors of its episodes, if its end needs them.
    """

    number: int
    episodes: int
    metrics: dict[str, Tensor]
    rate_factors: dict[str, float]
    losses: dict[str, list[float]] = field(default_factory=dict)
    batches: int = 0
    played: dict[str, Tensor] = field(default_factory=dict)


class IteratingModule(Learner):
    """Drives a learner, which says how an iteration begins and ends, and what a minibatch's losses are.

    An iteration ends with its last optimiser step, so that validation and every callback see the new policy.

    Attributes:
        iteration_ended: Whether the latest batch has ended an iteration, and so has changed the policy.
    """

    def __init__(self) -> None:
        super().__init__()
        self.iteration_ended = False
        self._under_way: Iteration | None = None
        self._done_before = 0  # the minibatches of this epoch's iteration that an earlier run took
        self._stepping = False
        self._dashboard: Dashboard | None = None

    def _rate_factors(self) -> dict[str, float]:
        """Return `Iteration.rate_factors` of the iteration that is under way, or else of the next."""
        raise NotImplementedError

    def _n_gradient_steps(self) -> int:
        raise NotImplementedError

    def _begin_iteration(self) -> Iteration:
        raise NotImplementedError

    def _minibatch_losses(self, iteration: Iteration, index: int) -> dict[str, Tensor]:
        raise NotImplementedError

    def _end_iteration(self, iteration: Iteration) -> None:
        raise NotImplementedError

    def _n_batches(self) -> int:
        count, limit = self._n_gradient_steps() * self.trainer.accumulate_grad_batches, self.trainer.limit_train_batches
        return max(min(count, limit) if isinstance(limit, int) else int(count * limit), 1)

    def train_dataloader(self) -> Iterable[Tensor]:
        trainer, limit = self.trainer, self.trainer.limit_train_batches
        if not trainer.optimizers:  # `configure_optimizers` asks for the run's length, which this epoch's must tell
            trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]
            return CountedBatches(max(self._n_gradient_steps() * trainer.accumulate_grad_batches, 1))
        self._done_before = self._under_way.batches if self._under_way else 0

        def count() -> int:
            trainer.limit_train_batches = limit
            return max(self._n_batches() - self._done_before, 1)

        # Lightning would take a limit for the length of every epoch. It is hidden until the first batch is read.
        trainer.limit_train_batches = 1.0
        return Batches(count)

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        """Return a minibatch's loss. An iteration's first batch plays its episodes beforehand."""
        accumulated, self.iteration_ended = self.trainer.accumulate_grad_batches, False
        if not self._stepping and (batch_idx + 1) % accumulated == 0:
            raise TypeError(
                f"{type(self).__name__}: MFOML.optimizer_step ends each iteration. Keep automatic_optimization on, "
                "and call super().optimizer_step(...) if you override it."
            )
        iteration = self._under_way = self._under_way or self._begin_iteration()
        losses = self._minibatch_losses(iteration, iteration.batches + batch_idx % accumulated)
        for name, loss in losses.items():
            iteration.losses.setdefault(name, []).append(loss.item())
        return self._total_loss(*losses.values())

    def optimizer_step(self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None) -> None:
        """Take a gradient step, and end the iteration after its last one."""
        trainer, schedulers = self.trainer, self.trainer.lr_scheduler_configs
        factor = min(self._rate_factors().values(), default=0)
        # The rate falls within each iteration, so that the solver meets weights that have settled.
        falls = not any(config.interval == "step" for config in schedulers)
        share = self._under_way.batches / self._n_batches() if self._under_way and falls else 0
        self._stepping = True
        try:
            with _annealed(optimizer, 1 if factor and schedulers else factor, share):
                optimizer.step(closure=optimizer_closure)
        finally:
            self._stepping = False
        if self._under_way is not None:
            self._under_way.batches += batch_idx % trainer.accumulate_grad_batches + 1
            if trainer.is_last_batch or trainer.global_step + 1 == trainer.max_steps:
                self._end_iteration(self._under_way)
                self.iteration_ended, self._under_way, self._done_before = True, None, 0

    def log(
        self, name: str, value: Any, prog_bar: bool = False, logger: Any = None, *rest: Any, **options: Any
    ) -> None:
        """Log as Lightning does, but in training give the loggers one value per iteration, with that as its step."""
        if logger is not False and self._dashboard and (trainer := trainer_of(self)) and trainer.training:
            self._dashboard.due.append((self.current_epoch, name))
            logger = False
        super().log(name, value, prog_bar, logger, *rest, **options)


@contextmanager
def _annealed(optimizer: Optimizer, factor: float, share: float) -> Iterator[None]:
    """Lower the rates by a `factor` and along a cosine, for a step after this `share` of an iteration's steps."""
    rates = [group["lr"] for group in optimizer.param_groups]
    for group, rate in zip(optimizer.param_groups, rates, strict=True):
        group["lr"] = factor * rate * (1 + math.cos(math.pi * share)) / 2
    try:
        yield
    finally:
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate
