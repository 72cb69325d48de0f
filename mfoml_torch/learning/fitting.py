"""Fitting the estimators of a game: in closed form, by gradient steps, or both."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

from mfoml_torch.core import checks
from mfoml_torch.core.calling import evaluating, seeded
from mfoml_torch.core.game import CheckedModules, Game, starting_from
from mfoml_torch.learning.store import EpisodeStore
from mfoml_torch.models.estimator import Estimator
from mfoml_torch.models.experience import Experience
from mfoml_torch.models.losses import mean_loss, n_steps
from mfoml_torch.models.tabular import TabularReward, TabularTransition

MakeOptimizer = Callable[[Iterable[Any]], torch.optim.Optimizer]

_LARGEST_BATCH, _SMALLEST_BATCH, _BATCH_ENTRIES = 64, 4, 2**18


class Fitter(nn.Module):
    """Holds the stored episodes and the settings of the gradient steps. See `MFOML` for the arguments."""

    def __init__(
        self, optimizer: MakeOptimizer | None, fit_steps: int, batch_size: int | None, capacity: int | None
    ) -> None:
        super().__init__()
        if optimizer is not None and not callable(optimizer):
            raise TypeError(
                "optimizer: expected a function of the parameters, such as "
                f"functools.partial(torch.optim.Adam, lr=1e-3), got a {type(optimizer).__name__}."
            )
        self.make_optimizer, self.fit_steps = optimizer, checks.whole_number("fit_steps", fit_steps)
        self.batch_size = None if batch_size is None else checks.whole_number("batch_size", batch_size)
        self.store = EpisodeStore(capacity)
        # Lightning counts optimiser steps, and without them neither max_steps nor ModelCheckpoint works.
        self.placeholder = nn.Parameter(torch.zeros(()))

    def optimizer(self, game: Game) -> torch.optim.Optimizer:
        """Return a new optimiser for the game's trainable parameters."""
        if not (parameters := _trainable(game)):
            return torch.optim.SGD([self.placeholder], lr=0)
        return self.make_optimizer(parameters) if self.make_optimizer else torch.optim.Adam(parameters, lr=0.01)

    def fit(
        self, learner: LightningModule, game: Game, new: Experience, shared: torch.Generator, own_seed: int
    ) -> dict[str, Tensor]:
        """Learn from `new` episodes, and return the losses to log.

        The `shared` generator is the same on all ranks, and picks what the store drops. `own_seed` picks minibatches.
        """
        names = [name for name in ("reward", "transition") if n_steps(name, new)]
        with torch.no_grad(), evaluating(game):
            # A table is refitted or replaced as a whole, and its error on fresh episodes tells little.
            scored = [name for name in names if not isinstance(getattr(game, name), TabularReward | TabularTransition)]
            losses = {f"{name}_loss/fresh": _checked_loss(name, _modules(game, name), new) for name in scored}
            for module in game.modules():
                if isinstance(module, Estimator) or module is game.reward or module is game.transition:
                    getattr(module, "update", lambda _: None)(new)
        if not (trained := [name for name in names if _trainable(getattr(game, name))]):
            learner.optimizers().step()  # type: ignore[union-attr]
            return losses
        if "reward" in trained and not len(self.store.experience):
            _warn_of_scale(new, losses["reward_loss/fresh"].item(), game.reward)
        self.store.add(new, shared)
        with seeded(own_seed):
            return losses | self._descend(learner, game, trained)

    def _descend(self, learner: LightningModule, game: Game, names: list[str]) -> dict[str, Tensor]:
        optimizer: Any = learner.optimizers()
        stored, modules = self.store.experience, {name: _modules(game, name) for name in names}
        parameters, rates = _trainable(learner), [group["lr"] for group in optimizer.param_groups]
        rows: dict[str, Tensor] = {}
        history: dict[str, list[Tensor]] = {name: [] for name in names}

        def closure() -> Tensor:
            optimizer.zero_grad()
            losses = {name: _checked_loss(name, modules[name], stored, rows[name]) for name in names}
            for name, loss in losses.items():
                history[name].append(loss.detach())
            total: Any = sum(losses.values())
            if learner.trainer.world_size > 1:  # DDP waits for a gradient of every parameter
                total = total + 0 * sum(parameter.sum() for parameter in parameters)
            learner.manual_backward(total)
            return total

        try:
            for step in range(self.fit_steps):
                # The rate falls within each iteration, so that the solver meets weights that have settled.
                for group, rate in zip(optimizer.param_groups, rates, strict=True):
                    group["lr"] = rate * (1 + math.cos(math.pi * step / self.fit_steps)) / 2
                for name in names:
                    size = (self._batch_size(game, modules[name], name),)
                    rows[name] = torch.randint(len(stored) * n_steps(name, stored), size).to(stored.flow.device)
                optimizer.step(closure)
        finally:
            for group, rate in zip(optimizer.param_groups, rates, strict=True):
                group["lr"] = rate
        for name, parameter in game.named_parameters():
            if parameter.requires_grad and not checks.all_finite(parameter):
                raise checks.NotFiniteError(f"{name}: is no longer finite after a gradient step. {_ADVICE}")
        return {f"{name}_loss/train": torch.stack(losses).mean() for name, losses in history.items()}

    def _batch_size(self, game: Game, modules: CheckedModules, name: str) -> int:
        entries = game.n_states * game.n_actions * (32 + modules.n_next * (name == "transition"))
        return self.batch_size or max(_SMALLEST_BATCH, min(_LARGEST_BATCH, _BATCH_ENTRIES // entries))


_ADVICE = "Lower the optimizer's learning rate, and keep the module finite where a flow is 0, as in log(mass + 1e-6)."


def _checked_loss(name: str, modules: CheckedModules, experience: Experience, rows: Tensor | None = None) -> Tensor:
    try:
        loss = mean_loss(name, modules, experience, rows)
    except checks.NotFiniteError as error:
        raise checks.NotFiniteError(f"{error} {_ADVICE}") from error
    if not math.isfinite(loss.item()):
        raise checks.NotFiniteError(f"{name}: its loss is {loss.item()}, which is not finite. {_ADVICE}")
    return loss


def _warn_of_scale(first: Experience, loss: float, reward: nn.Module) -> None:
    """Warn if a user's module starts out of reach of the rewards. The library's own rescale themselves."""
    mean, square = ((x.sum() / first.count.sum()).item() for x in (first.reward_sum, first.reward_squares))
    deviation = math.sqrt(max(square - mean**2, 0))
    if not isinstance(reward, Estimator) and deviation > 0 and loss > min(max(900, square / 2), 900 * deviation**2):
        rank_zero_warn(
            f"reward: the first rewards have mean {mean:.3g} and standard deviation {deviation:.3g}, and your module "
            f"is off by {math.sqrt(loss):.3g}. Gradient steps may never close that: scale and shift its output."
        )


def _modules(game: Game, name: str) -> CheckedModules:
    """Return the modules in the dtype of the one that is named, which is where it trains fastest."""
    dtype = next((parameter.dtype for parameter in _trainable(getattr(game, name))), game.initial.dtype)
    return CheckedModules(starting_from(game, game.initial.to(dtype)))


def _trainable(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]
