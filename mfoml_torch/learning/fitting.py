"""Fitting the estimators of a game: in closed form, by gradient steps, or both."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.modes import evaluating
from mfoml_torch.estimators.estimator import Estimator, abilities, estimators_in, trainee, uncompiled
from mfoml_torch.estimators.experience import Experience
from mfoml_torch.estimators.losses import Explaining, mean_loss, n_steps, ruled_out
from mfoml_torch.game.game import Game
from mfoml_torch.game.results import provisional
from mfoml_torch.learning.store import EpisodeStore

MakeOptimizer = Callable[[Iterable[Any]], torch.optim.Optimizer]

_LARGEST_BATCH, _SMALLEST_BATCH, _BATCH_ENTRIES = 64, 4, 2**18
# A fitted transition that rules out this share of the moves in so many stored episodes gets a warning.
_RULED_OUT, _CHECKED_EPISODES = 0.1, 20


def check_optimizer(optimizer: object) -> None:
    """Refuse an argument `optimizer` that cannot make one."""
    if optimizer is not None and not callable(optimizer):
        raise TypeError(
            "optimizer: expected a function of the parameters, such as "
            f"functools.partial(torch.optim.Adam, lr=1e-3), got a {type(optimizer).__name__}."
        )


class Fitter(nn.Module):
    """Holds the stored episodes and the settings of the gradient steps. See `MFOML` for the arguments."""

    def __init__(
        self, optimizer: MakeOptimizer | None, fit_steps: int, batch_size: int | None, capacity: int | None
    ) -> None:
        super().__init__()
        check_optimizer(optimizer)
        self.make_optimizer, self.fit_steps = optimizer, checks.whole_number("fit_steps", fit_steps)
        self.batch_size = None if batch_size is None else checks.whole_number("batch_size", batch_size)
        self.store = EpisodeStore(capacity)
        # Lightning counts optimiser steps, and without them neither max_steps nor ModelCheckpoint works.
        self.placeholder = nn.Parameter(torch.zeros(()))

    def settings(self) -> dict[str, Any]:
        """Return the arguments of the constructor."""
        sizes = {"fit_steps": self.fit_steps, "batch_size": self.batch_size, "capacity": self.store.capacity}
        return {"optimizer": self.make_optimizer, **sizes}

    def optimizer(self, game: Game, fused: bool) -> torch.optim.Optimizer:
        """Return a new optimiser for the game's trainable parameters."""
        if not (parameters := _trainable(game)):
            return torch.optim.SGD([self.placeholder], lr=0)
        if self.make_optimizer:
            return self.make_optimizer(parameters)
        return torch.optim.Adam(parameters, lr=0.01, fused=fused, foreach=not fused)

    def absorb(self, game: Game, new: Experience, generator: torch.Generator) -> dict[str, Tensor]:
        """Update the closed-form estimators with `new` episodes, and keep these for the gradient steps.

        Returns the losses on them beforehand. `generator` picks what the store drops, and is the same on all ranks.
        """
        losses = scores(game, new)
        with settled(game):
            reward, transition = uncompiled(game.reward), uncompiled(game.transition)
            for module in dict.fromkeys([reward, transition, *estimators_in(game), *filter(None, [game.shocks])]):
                if hasattr(module, "update"):  # the library's estimators pool a stationary game's steps by themselves
                    pool = game.layout.stationary and not isinstance(module, Estimator)
                    module.update(new.pooled(moves=module is transition) if pool else new)  # type: ignore[operator]
        if "reward" in trained(game) and not len(self.store.experience):
            _warn_of_scale(new, losses["reward_loss"].item(), uncompiled(game.reward))
        if trained(game):
            self.store.add(new if "transition" in trained(game) else new.merged(), generator)
        return losses

    def minibatch_losses(self, game: Game, names: Iterable[str]) -> dict[str, Tensor]:
        """Return the loss of each estimator that is named on stored steps, which the global generator picks."""
        stored, losses = self.store.experience, {}
        for name in names if len(stored) else ():
            length = n_steps(name, stored)
            rows = torch.randint(len(stored) * length, (self._batch_size(game, name),)).to(stored.flow.device)
            episode, t = rows // length, rows % length
            steps = Experience(*(x[episode, t, None] for x in stored.tensors().values()))
            loss = trainee(getattr(game, name)).training_loss(t * (not game.layout.stationary), steps)
            if loss is None:
                rounded = name == "transition" and torch.is_autocast_enabled(stored.flow.device.type)
                with game.transition.register_forward_hook(_renormalised) if rounded else nullcontext():
                    loss = _checked_loss(name, _explaining(game, name), stored, rows)
            losses[f"{name}_loss"] = loss
        return losses

    def after_steps(self, game: Game, names: Iterable[str]) -> None:
        """Refuse weights that the gradient steps have ruined. Tell each estimator that is named that they are done."""
        for name, parameter in game.named_parameters():
            if parameter.requires_grad and not checks.all_finite(parameter):
                raise checks.NotFiniteError(f"{name}: is no longer finite after a gradient step. {_ADVICE}")
        with settled(game):
            for name in names:
                trainee(getattr(game, name)).after_steps(self.store.experience)

    def conclude(self, game: Game) -> None:
        """Warn if gradient steps have left the successors that a transition returns away from the observed moves."""
        stored = self.store.experience
        if "transition" not in trained(game) or not len(stored) or game.successors is not None:
            return
        with settled(game):
            if not (model := _explaining(game, "transition")).returns_successors:
                return
            share = ruled_out(model, stored, range(len(stored))[-_CHECKED_EPISODES:])
        if share > _RULED_OUT:
            rank_zero_warn(
                f"transition: gives probability 0 to {share:.0%} of the observed moves, and gradient steps learn "
                "nothing from those. Start its parameters nearer, give it wider noise, or run more iterations."
            )

    def _batch_size(self, game: Game, name: str) -> int:
        n_next = game.n_states if game.successors is None else game.successors.shape[-1]
        entries = game.initial.numel() * game.n_actions * (32 + n_next * (name == "transition"))
        return self.batch_size or max(_SMALLEST_BATCH, min(_LARGEST_BATCH, _BATCH_ENTRIES // entries))


@contextmanager
def settled(module: nn.Module) -> Iterator[None]:
    """Use estimators outside their gradient steps: without dropout, and not compiled anew for each shape of input.

    An estimated game's results are only steps on a way, so they are not checked as final ones.
    """
    with evaluating(module), provisional(), torch.compiler.set_stance("force_eager"):
        yield


def trained(game: Game) -> list[str]:
    """Return which of "reward" and "transition" need gradient steps. Episodes of one step show no moves."""
    names = ("reward",) if game.horizon == 1 else ("reward", "transition")
    return [name for name in names if _trainable(getattr(game, name))]


def rate_factors(game: Game, iteration: int) -> dict[str, float]:
    """Return the estimators that want gradient steps in an iteration, each with its factor of the learning rate."""
    return {name: factor for name in trained(game) if (factor := trainee(getattr(game, name)).pace(iteration))}


def self_fitted(learner: nn.Module) -> set[str]:
    """Return the names of the weights that an estimator's `update` may set, since they get no gradient steps."""
    updated = ((prefix, module) for prefix, module in learner.named_modules() if hasattr(module, "update"))
    return {name for prefix, module in updated for name, x in module.named_parameters(prefix) if not x.requires_grad}


def scores(game: Game, experience: Experience) -> dict[str, Tensor]:
    """Return each estimator's loss on episodes. A table is refitted as a whole, so its loss would tell little."""
    with settled(game):
        return {
            f"{name}_loss": _checked_loss(name, _explaining(game, name), experience)
            for name in ("reward", "transition")
            if n_steps(name, experience) and not abilities(getattr(game, name)).is_table
        }


def _renormalised(module: nn.Module, inputs: Any, rows: Any) -> Any:
    """Under mixed precision, rows sum to 1 only within half a percent. `scores` checks them in full precision."""
    if checks.is_pair(rows):
        return rows[0], _renormalised(module, inputs, checks.as_floats("transition", rows[1]))
    rows = rows.to(torch.promote_types(rows.dtype, torch.float32))
    return rows / rows.sum(-1, keepdim=True).clamp(min=0.5)  # those of forbidden actions may be 0


_ADVICE = "Lower the optimizer's learning rate, and keep the module finite where a flow is 0, as in log(mass + 1e-6)."


def _checked_loss(name: str, model: Explaining, experience: Experience, rows: Tensor | None = None) -> Tensor:
    try:
        loss = mean_loss(name, model, experience, rows)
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


def _explaining(game: Game, name: str) -> Explaining:
    """Return the game in the dtype of the module that is named, which is where it trains fastest."""
    dtype = next((parameter.dtype for parameter in _trainable(getattr(game, name))), game.initial.dtype)
    return Explaining(game, dtype)


def _trainable(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]
