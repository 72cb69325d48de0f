"""What a run logs besides its numbers: its settings, and pictures for TensorBoard."""

from typing import Any

import numpy as np
from lightning import Trainer
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import TensorBoardLogger


class Dashboard(Callback):
    """Logs `settings` as hyperparameters, and draws the policy and the flow after iterations 1, 4, 16... and last."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings
        self._introduced, self._drawn = False, 0

    def setup(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):  # it writes these to hparams.yaml before the first iteration
                logger.hparams = {**(logger.hparams if isinstance(logger.hparams, dict) else vars(logger.hparams))}
                logger.hparams.update(self.settings)

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        if not trainer.is_global_zero:
            return
        if not self._introduced:  # only now is it known which metrics this run has
            self._log_settings(trainer)
        if learner.iteration >= 4 * self._drawn:
            self._draw(trainer, learner)

    def on_train_end(self, trainer: Trainer, learner: Any) -> None:
        if trainer.is_global_zero and learner.iteration != self._drawn:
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

    def _draw(self, trainer: Trainer, learner: Any) -> None:
        self._drawn = learner.iteration
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                from matplotlib.backends.backend_agg import FigureCanvasAgg

                from mfoml_torch import plots

                for name, plot in (("policy", plots.policy), ("flow", plots.flow)):
                    canvas = FigureCanvasAgg(plot(learner.model, getattr(learner, name)))
                    canvas.draw()
                    pixels = np.asarray(canvas.buffer_rgba())[..., :3]
                    logger.experiment.add_image(name, pixels, learner.iteration - 1, dataformats="HWC")
