"""What a run sends to its loggers: each iteration's metrics, its settings, and pictures for TensorBoard."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from lightning import Trainer
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from mfoml_torch.game.results import provisional


class Dashboard(Callback):
    """Logs a learner's metrics and `settings`, and draws its policy and flow after iterations 1, 4, 16... and last.

    At the loggers' step k stands the policy that k iterations have made, with what its episodes showed. Lightning's
    step would be the gradient step, and only every fiftieth.

    Attributes:
        due: The epoch and the name of each value that was logged, and that the loggers have yet to get.
        ahead: The names of those that score the policy which an iteration has made, and not the one that it played.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings
        self.due: list[tuple[int, str]] = []
        self.ahead: set[str] = set()
        self._introduced, self._drawn = False, 0

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        pl_module._dashboard = self  # the trainer's list will not do, since a tuner empties that for a while
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):  # it writes these to hparams.yaml before the first iteration
                logger.hparams = {**(logger.hparams if isinstance(logger.hparams, dict) else vars(logger.hparams))}
                logger.hparams.update(self.settings)

    def on_train_batch_end(self, trainer: Trainer, learner: Any, *_: Any) -> None:
        if learner.iteration_ended:
            trainer.logged_metrics.update(self._values(trainer, trainer.current_epoch))

    def on_train_epoch_start(self, trainer: Trainer, learner: Any) -> None:
        self._log_iteration(trainer, learner)  # only now have all hooks of the last epoch logged

    def on_exception(self, trainer: Trainer, learner: Any, *_: Any) -> None:
        self._log_iteration(trainer, learner)

    def on_train_end(self, trainer: Trainer, learner: Any) -> None:
        self._log_iteration(trainer, learner)
        if trainer.is_global_zero and learner.iteration != self._drawn:
            self._draw(trainer, learner)

    def _values(self, trainer: Trainer, epoch: int) -> dict[str, Tensor]:
        """Return the latest value of all that is due from `epoch`, with both kinds of what is logged both ways."""
        names = {name + kind for when, name in self.due if when == epoch for kind in ("", "_step", "_epoch")}
        return {name: value for name, value in trainer.callback_metrics.items() if name in names}

    def _log_iteration(self, trainer: Trainer, learner: Any) -> None:
        epoch = trainer.current_epoch - 1
        values, self.due = self._values(trainer, epoch), [entry for entry in self.due if entry[0] > epoch]
        if not (values and learner.iteration_ended and trainer.is_global_zero):
            return
        trainer.logged_metrics.update(values)
        row = {"epoch": epoch} | {name: value.item() for name, value in values.items()}
        step = int(row.pop("step", learner.iteration - 1))
        ahead = {name: row.pop(name) for name in sorted(self.ahead & row.keys())}
        if learner.iteration == 1:  # the losses of estimators that had seen nothing would flatten their charts
            row = {name: value for name, value in row.items() if not name.endswith("_loss/fresh")}
        send(trainer, row, step)
        send(trainer, ahead, step + 1)
        if not self._introduced:  # only now is it known which metrics this run has
            self._log_settings(trainer)
        if learner.iteration >= 4 * self._drawn:
            self._draw(trainer, learner)

    def _log_settings(self, trainer: Trainer) -> None:
        self._introduced = True
        for logger in trainer.loggers:
            if not isinstance(logger, TensorBoardLogger):
                logger.log_hyperparams(dict(self.settings))
                continue
            # The logger's own method would show a dummy metric, or add a false point to each curve.
            from torch.utils.tensorboard.summary import hparams

            # Its table shows the first few metrics only.
            names = sorted(trainer.callback_metrics, key=lambda name: name not in ("exploitability", "regret"))
            for summary in hparams(self.settings, dict.fromkeys(names, 0.0)):
                logger.experiment.file_writer.add_summary(summary)

    @provisional()
    def _draw(self, trainer: Trainer, learner: Any) -> None:
        self._drawn = learner.iteration
        if boards(trainer):
            from mfoml_torch import plots

            figures = {
                "policy": plots.policy(learner.model, learner.policy),
                "flow": plots.flow(learner.model, learner.flow),
            }
            show(trainer, figures, learner.iteration)


def send(trainer: Trainer, values: Mapping[str, float], step: int) -> None:
    """Give all loggers some values, if there are any."""
    for logger in trainer.loggers if values and trainer.is_global_zero else ():
        logger.log_metrics(dict(values), step)
        logger.save()


def boards(trainer: Trainer) -> list[TensorBoardLogger]:
    """Return the loggers that this process sends pictures to."""
    return [x for x in trainer.loggers if isinstance(x, TensorBoardLogger) and trainer.is_global_zero]


def show(trainer: Trainer, figures: Mapping[str, Any], step: int) -> None:
    """Send them Matplotlib's figures, by name."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    for name, figure in figures.items():
        (canvas := FigureCanvasAgg(figure)).draw()
        for logger in boards(trainer):
            logger.experiment.add_image(name, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")
