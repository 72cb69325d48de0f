"""What states and actions are called in tables and plots."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mfoml_torch.core.checks import whole_number


@dataclass(frozen=True)
class Labels:
    """The axes of a flat set of states or actions, in row-major order, and their names if they have any."""

    shape: tuple[int, ...]
    names: tuple[str, ...] | None = None

    @classmethod
    def checked(cls, kind: str, count: int, shape: Sequence[int] | None, names: Sequence[str] | None) -> "Labels":
        """Build the labels of `count` things of a `kind`, "state" or "action", from a user's arguments."""
        sizes = (count,) if shape is None else tuple(whole_number(f"{kind}_shape", size) for size in shape)
        if math.prod(sizes) != count:
            raise ValueError(f"{kind}_shape: {list(sizes)} holds {math.prod(sizes)} {kind}s, not {count}.")
        if names is not None and (isinstance(names, str) or len(names) != count):
            raise ValueError(f"{kind}_names: expected a list of {count} names, got {names!r}.")
        return cls(sizes, None if names is None else tuple(map(str, names)))

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __iter__(self) -> Iterator[str]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> str:
        """Return the name of a flat index, or else its coordinates."""
        if self.names is not None:
            return self.names[index]
        coordinates = tuple(int(i) for i in np.unravel_index(index, self.shape))
        return str(coordinates if len(coordinates) > 1 else index)
