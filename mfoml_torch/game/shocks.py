"""A shock that hits all agents at once, and follows a Markov chain."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import is_tracked, on_values
from mfoml_torch.game.histories import Histories, impossible
from mfoml_torch.game.pruning import keeping_zeros

MAX_NODES = 1_100_000
WITHOUT_A_TREE = (
    "Use fewer steps, or learn a policy that depends on the population with mf.MasterLearner, which needs no tree."
)


class Shocks(nn.Module):
    """A common shock with Z values. All agents see the current one before they act, and nobody can change it.

    Args:
        initial: `[Z]`, the distribution of the shock at t = 0.
        transition: `[Z, Z]`, whose row z is the distribution of the shock that follows z, or `[T - 1, Z, Z]` if that
            changes with time.

    Either may be an `nn.Parameter`. A probability of 0 removes its histories from the tree, so a derivative that would
    move it raises `NoGradient`.
    """

    initial: Tensor
    transition: Tensor

    def __init__(self, initial: TensorLike, transition: TensorLike) -> None:
        super().__init__()
        first, later = checks.as_floats("shocks.initial", initial), checks.as_floats("shocks.transition", transition)
        for name, value in {"initial": first, "transition": later}.items():
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
            else:
                self.register_buffer(name, value if value.requires_grad else value.clone())
        self._checked()

    @property
    def n_shocks(self) -> int:
        """Z."""
        return len(self.initial)

    def extra_repr(self) -> str:
        return f"n_shocks={self.n_shocks}"

    def probabilities(self, horizon: int) -> tuple[Tensor, Tensor]:
        """Return the first shock's distribution `[Z]` and each step's transition `[T - 1, Z, Z]`, without rounding."""
        first, later = self._checked()
        if self.transition.ndim == 3 and len(self.transition) != horizon - 1:
            raise ValueError(
                f"shocks.transition: a horizon of {horizon} needs shape [Z, Z] or [T - 1, Z, Z] = "
                f"{[horizon - 1, self.n_shocks, self.n_shocks]}, got {list(self.transition.shape)}."
            )
        return first, later.expand(horizon - 1, -1, -1)

    def sample(self, horizon: int, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw `count` histories `[count, T]`, on the device of the generator."""
        device = self.initial.device if generator is None else generator.device
        first, later = (x.detach().to(device) for x in self.probabilities(horizon))
        if self.n_shocks == 1:  # the generator is left as it would be without shocks
            return torch.zeros(count, horizon, dtype=torch.long, device=device)
        drawn = [torch.multinomial(first.expand(count, -1), 1, generator=generator)[:, 0]]
        for rows in later:
            drawn.append(torch.multinomial(rows[drawn[-1]], 1, generator=generator)[:, 0])
        return torch.stack(drawn, -1)

    def following(self, history: Sequence[int] | Tensor, horizon: int) -> "Shocks":
        """Return the shocks that are sure to take one `history` `[T]`, which these can take."""
        shocks = checks.as_indices("history", history, self.n_shocks, ("t",)).to(self.initial.device)
        if shocks.shape != (horizon,):
            raise ValueError(f"history: expected {horizon} shocks, one for each step, got shape {list(shocks.shape)}.")
        checks.check_size("history", (4, horizon, self.n_shocks, self.n_shocks), "Use fewer steps or shocks.")
        sure = nn.functional.one_hot(shocks, self.n_shocks).to(self.initial.dtype)
        first, later = self.probabilities(horizon)
        probabilities = torch.cat(
            [first[shocks[:1]], later[torch.arange(horizon - 1).to(shocks), shocks[:-1], shocks[1:]]]
        )
        if not probabilities.all():
            raise impossible(shocks[: checks.first_true(probabilities == 0)[0] + 1])
        return Shocks(sure[0], sure[1:, None].expand(-1, self.n_shocks, -1))

    def tree(self, horizon: int, n_pairs: int = 1) -> Histories:
        """Return the tree of the histories that can happen. It is refused at once if too large for `n_pairs` each."""
        first, later = self.probabilities(horizon)
        # Before t = 0 the shock is in a state of its own, whose row is the initial distribution. A chain that does not
        # change with time is listed once.
        rows = torch.cat([first[None], later[: 1 if self.transition.ndim == 2 else None].flatten(0, 1).to(first)])
        seen: list[np.ndarray] = []  # under `vmap`, each entry's
        on_values(lambda x: seen.append(x.numpy(force=True) > 0), rows)
        possible, limit = np.logical_or.reduce(seen), min(checks.MAX_UNKNOWNS // n_pairs, MAX_NODES)
        widths, arrays = _histories(possible.tobytes(), self.n_shocks, horizon, limit)
        step, shock, parent, row = (torch.tensor(x, device=rows.device) for x in arrays)
        if is_tracked(rows) and (pruned := ~possible & np.isin(np.arange(len(possible)), arrays[-1])[:, None]).any():
            rows = keeping_zeros(rows, pruned, self._entry)
        return Histories(step, shock, parent, rows[row, shock], widths)

    def _entry(self, row: int, shock: int) -> str:
        """Name an entry of the rows from which `tree` takes its probabilities."""
        index = [*divmod(row - 1, self.n_shocks), shock][-self.transition.ndim :]
        return f"shocks.transition{index}" if row else f"shocks.initial[{shock}]"

    def _checked(self) -> tuple[Tensor, Tensor]:
        first, later = self.initial, self.transition
        if first.ndim != 1 or not len(first):
            raise ValueError(f"shocks.initial: expected shape [Z], got {list(first.shape)}.")
        if later.ndim not in (2, 3) or later.shape[-2:] != (len(first), len(first)):
            raise ValueError(
                f"shocks.transition: expected shape [Z, Z] or [T - 1, Z, Z] with Z = {len(first)}, "
                f"got {list(later.shape)}."
            )
        advice = " A row holds the probabilities of the next shock."
        checks.check_distributions("shocks.initial", first, (), "shock")
        axes = ("t", "shock")[3 - later.ndim :]
        checks.check_distributions("shocks.transition", later, axes, "next shock", advice)
        return checks.normalised(first), checks.normalised(later)


@functools.lru_cache(maxsize=4)
def _histories(possible: bytes, n_shocks: int, horizon: int, limit: int) -> tuple[tuple[int, ...], list[np.ndarray]]:
    """Return a tree's widths, and each node's step, shock, parent, and row in the table of what is `possible`."""
    table = np.frombuffer(possible, dtype=bool).reshape(-1, n_shocks)
    chains, counts = table[1:].reshape(-1, n_shocks, n_shocks), table[0].astype(float)
    total = counts.sum()
    for t, rows in zip(range(1, horizon), itertools.cycle(chains)):
        counts = counts @ rows
        if (total := total + counts.sum()) > limit:
            raise ValueError(
                f"shocks: their tree has {total:,.0f} nodes after {t + 1} of {horizon} steps, above the limit of "
                f"{limit:,} for this game. {WITHOUT_A_TREE}"
            )
    levels, rows, first_node = [], np.zeros(1, dtype=np.int64), -1
    for t in range(horizon):
        parent, shock = np.nonzero(table[rows])
        levels.append((np.full_like(shock, t), shock, first_node + parent, rows[parent]))
        first_node, rows = first_node + len(rows), 1 + t * n_shocks * (len(chains) > 1) + shock
    return tuple(len(level[0]) for level in levels), [np.concatenate(x) for x in zip(*levels, strict=True)]
