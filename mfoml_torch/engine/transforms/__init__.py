"""Functions from one `FlatGame` to another, a file each. A new kind of game is one more of these."""

from mfoml_torch.engine.transforms.batch import batched
from mfoml_torch.engine.transforms.populations import with_populations
from mfoml_torch.engine.transforms.shocks import with_shocks
from mfoml_torch.engine.transforms.terminal import with_terminal_reward

__all__ = ["batched", "with_populations", "with_shocks", "with_terminal_reward"]
