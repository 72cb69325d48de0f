"""Learning a master policy, as a LightningModule."""

import math
from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from statistics import fmean
from typing import Any

import torch
from pytorch_optimizer import SOAP
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import constant, derived_seed, evaluating, seeded
from mfoml_torch.estimators.estimator import as_features
from mfoml_torch.estimators.master import MasterPolicy
from mfoml_torch.game.flows import induced_flow
from mfoml_torch.game.game import Game, check_finite_horizon, check_game, replaced, shape_by_step
from mfoml_torch.game.master import CheckedPolicy
from mfoml_torch.game.results import final_results, provisional
from mfoml_torch.learning import dashboard
from mfoml_torch.learning.base import CountedBatches, Learner, frozen, trainer_of
from mfoml_torch.learning.master import critic
from mfoml_torch.learning.master.bound import exploitability_bound
from mfoml_torch.learning.master.paths import KEPT_ENTRIES, Paths, Sampler
from mfoml_torch.learning.master.targets import Targets
from mfoml_torch.storage import files, saving

_STEPS_PER_EPOCH, _USUAL_EPOCHS = 100, 40
# The critic needs about this many paths. A large game has as many as fit in memory.
_PATHS = 128
# Targets serve the first of these numbers of gradient steps among which their paths come to so many entries each.
_STEPS_PER_DRAW, _ENTRIES_PER_STEP = (10, 20, 25, 50), 2**20
_BATCH, _BATCH_ENTRIES = 256, 2**19
# Targets move with the crowd, and more momentum would overshoot them.
_RATE, _BETAS = 3e-3, (0.5, 0.99)
# What a random stream is for.
_WEIGHTS, _PATH_DRAW, _MINIBATCH, _PICTURE = range(4)


class MasterLearner(Learner):
    """Learns an equilibrium of a known game as one network `policy(t, mass, shock)`, with no tree and nothing to tune.

    It draws histories of shocks, follows the exact flow along each, and moves the network toward a step of mirror
    descent. An epoch is 100 gradient steps. Schedules follow the trainer's `max_epochs`, and 40 should suit most games.
    `Trainer.fit` needs no dataloader. `validate` and `test` give `exploitability_bound`, from the game's own start
    or as the mean over a dataloader's. `fit(learner, val_dataloaders=...)` validates on those while it trains.

    Args:
        game: A game with a horizon, with shocks or without. It stays as it is, and on its device.
        policy: A module from `t` `[...]`, masses `[..., S]` and any shock `[...]` to probabilities `[..., S, A]`, which
            are 0 at forbidden actions. With populations, P comes before S. By default a ready-made network.
        starts: `[M, S]`, the initial distributions to train on, with their mixtures. By default the game's.
        state_features: `[S, D]`, for the ready-made network: coordinates in which states that are alike lie close.
        seed: The source of all randomness in the run.

    Attributes:
        policy: The network.
    """

    _OWN_KEY = "master"
    _ddp_params_and_buffers_to_ignore = ()  # type: ignore[assignment]  # a batch norm's differ among the ranks

    def __init__(
        self,
        game: Game,
        policy: nn.Module | None = None,
        *,
        starts: TensorLike | None = None,
        state_features: TensorLike | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_game(game)
        check_finite_horizon("MasterLearner", game, "Use solve, or give the game a long horizon.")
        self._games = (game,)  # in a tuple, it is neither cast nor trained
        self.seed = checks.whole_number("seed", seed, 0)
        self.starts = None if starts is None else _as_starts("starts", game, starts)
        self.state_features = as_features("state", state_features)
        if policy is None:
            with seeded(derived_seed(self.seed, _WEIGHTS)):
                policy = MasterPolicy(shape_by_step(game), game.layout.n_shocks, game.action_mask, self.state_features)
        elif state_features is not None:
            raise TypeError("state_features: would go unused. Give them to your policy instead.")
        if not isinstance(policy, nn.Module) or not any(x.requires_grad for x in policy.parameters()):
            raise TypeError(f"policy: expected an nn.Module with trainable parameters, got {policy!r}.")
        self.policy = policy
        self._checked()
        self._untrained = frozen(self)
        self._targets: Targets | None = None
        self._steps_per_draw = 0

    @property
    def game(self) -> Game:
        """The game."""
        return self._games[0]

    def train_dataloader(self) -> Iterable[Tensor]:
        return CountedBatches(_STEPS_PER_EPOCH)

    def _n_steps(self) -> float:
        """Return the length of the run, which the schedules follow."""
        total = self.trainer.estimated_stepping_batches
        return total if 0 < total < math.inf else _USUAL_EPOCHS * _STEPS_PER_EPOCH

    def configure_optimizers(self) -> Any:
        # A policy answers small differences between neighbouring masses. Adam learns such ill-conditioned maps slowly.
        weights = [x for x in self.policy.parameters() if x.requires_grad]
        optimizer = SOAP(
            weights, _RATE, _BETAS, weight_decay=0, precondition_frequency=20, max_precondition_dim=256, eps=1e-10
        )
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: _rate_factor(step, self._n_steps()))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def on_train_start(self) -> None:
        self._targets = None

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        """Return a minibatch's loss. Every few steps, new histories are drawn beforehand."""
        if _holds_starts(batch):
            raise ValueError("train_dataloaders: would go unused. Give its starts as MasterLearner(game, starts=...).")
        place = self.current_epoch, batch_idx, self.global_rank
        if self._targets is None or batch_idx % self._steps_per_draw == 0:
            self._targets = None  # their memory is needed
            self._targets = self._new_targets(
                torch.Generator().manual_seed(derived_seed(self.seed, _PATH_DRAW, *place))
            )
        targets = self._targets
        size = min(max(_BATCH_ENTRIES // targets.target[0].numel(), 8), _BATCH, 2 * len(targets.t))
        with seeded(derived_seed(self.seed, _MINIBATCH, *place)):  # also for the network's own draws
            rows = torch.multinomial(targets.weights.cpu(), self._own(size), replacement=True).to(targets.t.device)
            policy = self._checked().unchecked(targets.t[rows], targets.mass[rows], targets.shock[rows], self._weight())
        return self._total_loss(targets.loss(rows, policy))

    @constant
    def _new_targets(self, generator: torch.Generator) -> Targets:
        with evaluating(self.game), evaluating(self.policy):
            sampler, starts = Sampler(self.game), self._flat_starts()
            paths_differ = sampler.chain.is_random or len(starts) > 1
            count = min(max(KEPT_ENTRIES // sampler.entries, 2), _PATHS) if paths_differ else 1
            fitting = (steps for steps in _STEPS_PER_DRAW if count * sampler.entries <= steps * _ENTRIES_PER_STEP)
            self._steps_per_draw, count = next(fitting, _STEPS_PER_DRAW[-1]), self._own(count)
            # Most mixtures lie near one start. They keep the network from learning the few by heart.
            one, other = starts[torch.randint(len(starts), (2, count), generator=generator)]
            starts = torch.lerp(one, other, torch.rand(count, 1, generator=generator).to(one) ** 2)
            choose = partial(self._checked().at, like=self._weight())
            histories = sampler.chain.draw(count, generator)
            paths = Paths(
                sampler, choose, histories, starts, partial(critic.guesses, torch.ones_like(histories.ratios))
            )
            return Targets.along(paths, self._steps_per_draw, min(self.global_step / self._n_steps(), 1))

    def _own(self, count: int) -> int:
        """Return this rank's share of so many."""
        return math.ceil(count / self.trainer.world_size)

    def _checked(self) -> CheckedPolicy:
        return CheckedPolicy("policy", self.policy, self.game.layout, self.game.n_actions)

    def _weight(self) -> Tensor:
        """Return a tensor with the network's dtype and device, where it runs fastest."""
        return next(x for x in self.policy.parameters() if x.requires_grad)

    def _flat_starts(self) -> Tensor:
        starts = (self.game.initial.detach()[None] if self.starts is None else self.starts).to(self.game.initial)
        return self.game.layout.flat_flow(checks.normalised(starts).unsqueeze(-1))[..., 0]

    def on_train_epoch_end(self) -> None:
        if self._targets is not None:
            self.log("upper_bound", self._targets.bound, prog_bar=True, sync_dist=True)
            self.log("temperature", self._targets.temperature, sync_dist=True)
        if math.log2(self.current_epoch + 1) % 2 == 0 and self.current_epoch + 1 != self.trainer.max_epochs:
            self._draw()

    def on_train_end(self) -> None:
        """Refuse a policy that the game cannot hold."""
        self._targets = None
        self._draw()
        with final_results(self.game) as checker:
            self._new_targets(torch.Generator().manual_seed(self.seed))  # its paths show whether a grid is left
        if checker.needed:
            exploitability_bound(self.game, self.policy)

    @constant
    @provisional()
    def _draw(self) -> None:
        """Draw the policy and its flow, always from the first start and along the same history."""
        if not dashboard.boards(self.trainer):
            return
        from mfoml_torch import plots

        game = self.game if self.starts is None else replaced(self.game, initial=self.starts[0].to(self.game.initial))
        generator, shocks = torch.Generator().manual_seed(derived_seed(self.seed, _PICTURE)), game.shocks
        history = None if shocks is None else shocks.sample(game.horizon or 1, 1, generator)[0]
        flow = induced_flow(game, self.policy, history=history)
        figures = {
            "policy": plots.policy(game, self.policy, history=history),
            "flow": plots.flow(game, flow, history=history),
        }
        dashboard.show(self.trainer, figures, self.global_step)

    def val_dataloader(self) -> Iterable[Tensor]:
        """Have `fit` validate only on the starts that it is given, or for a subclass's own `validation_step`."""
        trainer, is_ours = trainer_of(self), type(self).validation_step is MasterLearner.validation_step
        # Lightning warns of a loader whose length is 0, and of having none.
        return iter(()) if trainer and trainer.state.fn == "fit" and is_ours else CountedBatches(1)

    def validation_step(self, batch: Any = None, batch_idx: int = 0, *_: Any) -> None:
        """Log `exploitability_bound` as `val/lower_bound` and `val/upper_bound`.

        It is that from the game's own start or, with a dataloader, the mean over its starts `[B, S]`.
        """
        self._evaluate("val", 0, batch, batch_idx)

    def test_step(self, batch: Any = None, batch_idx: int = 0, *_: Any) -> None:
        """Do what `validation_step` does, on other histories."""
        self._evaluate("test", 1, batch, batch_idx)

    def _evaluate(self, stage: str, seed: int, batch: Any, batch_idx: int) -> None:
        games = {seed: self.game}
        if _holds_starts(batch):  # a `TensorDataset` gives a list
            starts = _as_starts("batch", self.game, batch[0] if isinstance(batch, list) and len(batch) == 1 else batch)
            games = {
                derived_seed(seed, batch_idx, index): replaced(self.game, initial=start.to(self.game.initial))
                for index, start in enumerate(starts)
            }
        with provisional() if self.trainer.state.fn == "fit" else nullcontext():
            bounds = [exploitability_bound(game, self.policy, seed=own) for own, game in games.items()]
        means = {f"{stage}/{end}_bound": fmean(getattr(x, end) for x in bounds) for end in ("lower", "upper")}
        self.log_dict(means, sync_dist=True, batch_size=len(bounds))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        arguments = {"starts": self.starts, "state_features": self.state_features, "seed": self.seed}
        checkpoint["hyper_parameters"] = arguments | checkpoint.get("hyper_parameters", {})
        master = saving.described_module(self.policy, checkpoint["state_dict"], "policy.")
        checkpoint |= files.stamped(master=master, sizes=self._sizes())

    def _restore(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint[files.KEY]
        if stored["sizes"] != self._sizes():
            raise ValueError(f"checkpoint: is from a game with {stored['sizes']}, but this one has {self._sizes()}.")
        saving.check_fits("policy", self.policy, stored["master"])
        if trainer_of(self):  # a resumed run goes on with its own random streams
            self.seed = checkpoint["hyper_parameters"]["seed"]

    def _sizes(self) -> dict[str, Any]:
        return {"shape": shape_by_step(self.game), "n_shocks": self.game.layout.n_shocks}


def _rate_factor(step: int, total: float) -> float:
    """Return a step's factor of the learning rate. It rises for half an epoch, and then falls along a cosine."""
    return min(2 * (step + 1) / _STEPS_PER_EPOCH, 1) * (1.01 + math.cos(math.pi * min(step / total, 1))) / 2


def _holds_starts(batch: Any) -> bool:
    """Tell a user's data from the mere numbers of a batch."""
    first = batch[0] if isinstance(batch, list) and batch else batch
    return isinstance(first, Tensor) and (first.ndim > 1 or first.is_floating_point())


def _as_starts(name: str, game: Game, value: TensorLike) -> Tensor:
    starts = checks.as_floats(name, value).detach().clone()
    if starts.shape[1:] != game.initial.shape or not len(starts):
        shape = ", ".join(map(str, game.initial.shape))
        raise ValueError(f"{name}: expected shape [M, {shape}], a row for each start, got {list(starts.shape)}.")
    checks.check_distributions(name, starts, ("start", "population")[: starts.ndim - 1], "state")
    return starts
