"""`InverseGame`: fitting a game with many parameters to choices, on Lightning's loop."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from mfoml_torch.data.choices.likelihood import Logits, as_counts, log_likelihood, observed_policy, trainable
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.game.game import Game, check_game
from mfoml_torch.game.results import check_policy, final_results, provisional
from mfoml_torch.learning.base import CountedBatches, Learner, OutsideFit, frozen, trainer_of
from mfoml_torch.learning.fitting import MakeOptimizer, check_optimizer


class InverseGame(Learner):
    """A LightningModule that trains a game's parameters, such as a network's weights, to make choices likely.

    An epoch is one step on all counts, so `Trainer.fit` needs no dataloader. The loss is −Σ counts · log π / Σ counts,
    where π is the game's logit equilibrium. After each epoch it logs the mean log-likelihood of a choice, as
    `log_likelihood/train` and `log_likelihood/held_out`. Modules run in evaluation mode, so dropout is off. Of
    several equilibria, it starts at the one next to the counts, and stays with that.

    Args:
        game: It is trained in place, and is the attribute `game`.
        counts: How often each action was chosen in each state, in the shape `game.shape`, as from `read_counts`.
        held_out: Other counts, which are scored but not fitted.
        temperature: τ, the size of the noise in the choices.
        optimizer: Makes the optimiser from the trainable parameters. By default Adam with a rate of 0.01.
    """

    def __init__(
        self,
        game: Game,
        counts: TensorLike,
        *,
        held_out: TensorLike | None = None,
        temperature: float = 1.0,
        optimizer: MakeOptimizer | None = None,
    ) -> None:
        super().__init__()
        check_game(game)
        self.game, self._make_optimizer = game, optimizer
        trainable(game)
        check_optimizer(optimizer)
        given = {"train": counts} | ({} if held_out is None else {"held_out": held_out})
        # They are no buffers, which a cast of the module would round and a checkpoint would bring back.
        self._counts = {key: as_counts("counts" if key == "train" else key, game, x) for key, x in given.items()}
        self._logits = self._new_logits(temperature)
        # `save_hyperparameters` would compare each argument with its dict, which an array answers entry by entry.
        self.hparams["temperature"] = self._logits.temperature
        self._untrained = frozen(self)

    def forward(self) -> Tensor:
        """Return log π, in the shape `game.shape`."""
        if self._logits.game is not self.game:
            self._logits = self._new_logits(self._logits.temperature)
        with final_results(self.game) as checker:
            log_policy = self._logits().log_softmax(-1)
        if checker.needed:
            check_policy(self.game, log_policy.exp(), self._logits.temperature)
        return log_policy

    def _new_logits(self, temperature: float) -> Logits:
        return Logits(
            self.game, temperature, observed_policy(self.game, self._counts["train"].to(self.game.initial.device))
        )

    def configure_optimizers(self) -> Any:
        parameters = list(trainable(self.game).values())
        return self._make_optimizer(parameters) if self._make_optimizer else torch.optim.Adam(parameters, lr=0.01)

    def train_dataloader(self) -> Iterable[Tensor]:
        # Each step is an epoch, and Lightning would warn of a longer interval.
        self.trainer.log_every_n_steps = 1  # type: ignore[attr-defined]
        return CountedBatches(1)

    def training_step(self, *_: Any) -> Tensor:
        with provisional():
            return self._total_loss(-self._mean(self(), "train"))

    def on_train_epoch_end(self) -> None:
        with provisional():
            self._log_scores()  # after the step, so that they are those of the weights in this epoch's checkpoint

    @torch.no_grad()
    def on_train_end(self) -> None:
        """Refuse a fitted game that cannot hold its equilibrium."""
        self()

    @OutsideFit
    def validation_step(self, *_: Any) -> None:
        self._log_scores()

    def test_step(self, *_: Any) -> None:
        self._log_scores()

    def _restore(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("hyper_parameters", {}).get("temperature", self._logits.temperature)
        if trainer_of(self) and stored != self._logits.temperature:
            raise ValueError(
                f"checkpoint: is from a fit at temperature {stored:g}, which is the unit of its estimates, and not at "
                f"{self._logits.temperature:g}. Pass temperature={stored:g}."
            )

    @torch.no_grad()
    def _log_scores(self) -> None:
        log_policy = self()
        for key in self._counts:
            self.log(f"log_likelihood/{key}", self._mean(log_policy, key), prog_bar=True, batch_size=1, sync_dist=True)

    def _mean(self, log_policy: Tensor, key: str) -> Tensor:
        counts = self._counts[key].to(log_policy.device)
        return log_likelihood(log_policy, counts) / counts.sum()
