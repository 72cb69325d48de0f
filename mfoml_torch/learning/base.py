"""What the library's LightningModules share."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self

import torch
from lightning import LightningModule, Trainer
from lightning.fabric.utilities.cloud_io import get_filesystem
from torch import Tensor
from torch.nn import Parameter

from mfoml_torch.storage import files, saving
from mfoml_torch.storage.upgrade import upgrade


def trainer_of(module: LightningModule) -> Trainer | None:
    """Return the trainer that a module is attached to, if there is one."""
    try:
        return module.trainer
    except RuntimeError:
        return None


class OutsideFit:
    """Marks a hook of validation that `Trainer.fit` is not to see, unless a subclass has a `validation_step`.

    Each epoch is scored anyway, and Lightning has no way to ask for `validate` alone without a warning.
    """

    def __init__(self, hook: Callable[..., Any]) -> None:
        self.hook = hook

    def __get__(self, module: Any, kind: Any) -> Any:
        fitting = module is not None and (trainer := trainer_of(module)) and trainer.state.fn == "fit"
        if fitting and isinstance(inspect.getattr_static(module, "validation_step"), OutsideFit):
            return getattr(LightningModule, self.hook.__name__).__get__(module, kind)
        return self.hook.__get__(module, kind)


class Batches:
    """An epoch's batches, which are mere numbers. It asks for their `count` as it goes, and so has no length."""

    def __init__(self, count: Callable[[], int]) -> None:
        self.count = count

    def __iter__(self) -> Iterator[Tensor]:
        index = 0
        while index < self.count():
            yield torch.tensor([index])  # `log` asks a batch for its size
            index += 1

    # With these two, Lightning resumes within an epoch without a warning. There is no state to keep.
    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass


class CountedBatches(Batches):
    """A fixed number of batches, which schedulers and progress bars may ask for."""

    def __init__(self, length: int) -> None:
        super().__init__(self.__len__)
        self.length = length

    def __len__(self) -> int:
        return self.length


class Learner(LightningModule):
    """A module that needs no dataloader, and whose buffers hold data and counts, which must not be averaged."""

    # The key that only this kind of learner has in the library's part of a checkpoint.
    _OWN_KEY: ClassVar[str | None] = None

    def __init__(self) -> None:
        super().__init__()
        self._untrained: set[str] = set()  # the names of the weights that are not meant for gradient steps

    @OutsideFit
    def val_dataloader(self) -> Iterable[Tensor]:
        return CountedBatches(1)

    def test_dataloader(self) -> Iterable[Tensor]:
        return CountedBatches(1)

    def setup(self, stage: str) -> None:
        self._check_device(self.trainer.strategy.root_device)
        if (precision := self.trainer.precision) in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision: {precision!r} would round the counts and the policy to three digits or fewer. "
                f"Use {precision.replace('true', 'mixed')!r}, which rounds the networks' steps alone."
            )

    def to(self, *arguments: Any, **options: Any) -> Self:
        if isinstance(device := options.get("device", next(iter(arguments), None)), str | torch.device):
            self._check_device(torch.device(device))
        return super().to(*arguments, **options)

    def _check_device(self, device: torch.device) -> None:
        tensors = (x for _, x in (*self.named_parameters(), *self.named_buffers()))
        if not _has_float64(device) and any(x.dtype == torch.float64 for x in tensors):
            raise ValueError(
                f"accelerator: {device} has no float64, which this {type(self).__name__} holds. "
                'Use Trainer(accelerator="cpu"), or --trainer.accelerator=cpu.'
            )

    def parameters(self, recurse: bool = True) -> Iterator[Parameter]:
        """Leave out the weights that get no gradient steps, which weight averaging must not touch."""
        named = self.named_parameters(recurse=recurse)
        return (x for name, x in named if x.requires_grad or name not in self._untrained)

    def buffers(self, recurse: bool = True) -> Iterator[Tensor]:
        """Yield none, as weight averaging would average counts and indices with these. `named_buffers` has them."""
        return iter(())

    @property
    def _ddp_params_and_buffers_to_ignore(self) -> list[str]:
        """Keep torch's DDP from sending the buffers with each batch. The ranks hold the same ones."""
        return [name for name, _ in self.named_buffers()]

    def _total_loss(self, *losses: Tensor) -> Any:
        """Return their sum. Lightning wants a loss even if there is none, and DDP a gradient of every parameter."""
        idle = self.parameters() if not losses or ((trainer := trainer_of(self)) and trainer.world_size > 1) else ()
        return sum([*losses, *(0 * weight.sum() for weight in idle)])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Weight averaging has put its weights here, with all else as it was before the run.
        trained = set(self.parameters())
        averaged = {name for name, x in self.named_parameters(remove_duplicate=False) if x in trained}
        checkpoint["state_dict"].update({name: x for name, x in self.state_dict().items() if name not in averaged})
        saving.rename(checkpoint["state_dict"])
        checkpoint |= files.stamped()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        path = (trainer := trainer_of(self)) and trainer.ckpt_path
        if path and get_filesystem(path).isfile(path):  # the trainer has read it by itself
            with get_filesystem(path).open(path, "rb") as file:
                files.check_intact(file, str(path))
        stored = files.own_part(checkpoint, "checkpoint")
        if (
            next((key for key in ("solver_state", "master", "continuous", "policy") if key in stored), None)
            != self._OWN_KEY
        ):
            raise ValueError(f"checkpoint: is not that of a {type(self).__name__}.")
        self._restore(upgrade(checkpoint))
        saving.rename(checkpoint["state_dict"], self)
        for name, tensor in self.state_dict(keep_vars=True).items():  # Lightning casts to its precision only later
            if getattr(checkpoint["state_dict"].get(name), "dtype", None) == torch.float64:
                tensor.data = tensor.data.double()

    def _restore(self, checkpoint: dict[str, Any]) -> None:
        """Refuse a checkpoint that does not fit, and take from it all that is not in the state dict."""
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any, **options: Any) -> None:
        saving.rename(state_dict, self, prefix)
        for _, buffer in self.named_buffers():  # one that was expanded cannot be written into
            buffer.data = buffer.data.contiguous()
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)


def frozen(module: LightningModule) -> set[str]:
    """Return the names of the weights that need no gradient."""
    return {name for name, x in module.named_parameters() if not x.requires_grad}


def _has_float64(device: torch.device) -> bool:
    if device.type == "mps":
        return False
    single = torch.zeros(1, dtype=torch.float32, device=device)
    try:
        single.double()
    except (TypeError, RuntimeError):
        return False
    return True
