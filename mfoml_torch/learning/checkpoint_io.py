"""Checkpoints that survive a kill or a full disk during the write."""

from typing import Any

from lightning import Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from mfoml_torch.core import storage


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes beside the target and renames. Lightning's own is atomic only if the temporary folder is on that disk."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
        else:
            storage.write(checkpoint, path)


def write_atomically(trainer: Trainer) -> None:
    """Put an `AtomicCheckpointIO` in the place of Lightning's default. A user's own plugin stays."""
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = AtomicCheckpointIO()
