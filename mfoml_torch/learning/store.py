"""The episodes that networks are trained on, in bounded memory."""

from dataclasses import fields
from typing import Any

import torch
from torch import nn

from mfoml_torch.engine import checks
from mfoml_torch.estimators.experience import Experience

_DEFAULT_EPISODES, _DEFAULT_BYTES = 1000, 2**28
_NAMES = [field.name for field in fields(Experience)]


class EpisodeStore(nn.Module):
    """Keeps at most `capacity` episodes: by default 1,000, or fewer if those would take over 256 MiB.

    Once it is full, new episodes replace old ones at random, so that early flows fade and do not vanish at once.
    """

    def __init__(self, capacity: int | None) -> None:
        super().__init__()
        self.capacity = None if capacity is None else checks.whole_number("capacity", capacity)
        for name in _NAMES:
            self.register_buffer(name, None if name == "shock" else torch.zeros(0))

    @property
    def experience(self) -> Experience:
        """All that is kept."""
        return Experience(*(getattr(self, name) for name in _NAMES))

    def add(self, new: Experience, generator: torch.Generator) -> None:
        """Keep new episodes."""
        size = sum(tensor.nbytes for tensor in new.tensors().values()) // len(new)
        capacity = self.capacity or min(_DEFAULT_EPISODES, max(1, _DEFAULT_BYTES // size))
        old, new = self.experience, new[-capacity:]
        order = torch.randperm(len(old), generator=generator).to(new.flow.device)
        if len(old) == capacity and old.pair.shape[1:] == new.pair.shape[1:]:
            for name, tensor in new.tensors().items():
                getattr(self, name)[order[: len(new)]] = tensor
            return
        old = old if len(old) + len(new) <= capacity else old[order[: capacity - len(new)]]
        kept = Experience.joined([old, new] if len(old) else [new])
        for name, tensor in kept.tensors().items():
            setattr(self, name, tensor if len(old) else tensor.clone(memory_format=torch.contiguous_format))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any, **options: Any) -> None:
        for name in _NAMES:  # the stored ones have another length
            if prefix + name in state_dict:
                setattr(self, name, torch.empty_like(state_dict[prefix + name], device=self.experience.flow.device))
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)
