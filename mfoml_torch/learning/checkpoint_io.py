"""Checkpoints that survive a kill or a full disk during the write."""

from typing import Any

from lightning.pytorch.plugins.io import TorchCheckpointIO

from mfoml_torch.storage import files


class AtomicCheckpointIO(TorchCheckpointIO):
    """A plugin for `Trainer` that writes a checkpoint beside its target, and then renames it.

    Lightning's own writer is as safe only if the system's temporary folder is on the target's disk.
    """

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if files.is_url(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
        else:
            files.write(checkpoint, path)
