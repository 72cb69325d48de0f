"""Episodes, in the form that estimators learn from."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Experience:
    """E episodes: the flow at each step, and M records of what the observed agents did in it.

    A record stands for `count` agents who went from one pair to one next state. Agents are merged into
    records where that makes M smaller, which loses nothing. A record with a count of 0 is padding. With several
    populations, the flow is `[E, T, P, S, A]`, `pair` is the flat index of (P, S, A), and next states stay below S.

    In a stationary game each step is an episode by itself, and for a transition each move is an episode of two steps.

    Attributes:
        flow: `[E, T, S, A]`, the empirical flow of all agents, observed or not.
        pair: `[E, T, M]`, long, the flat index `state * A + action`.
        next_state: `[E, T, M]`, long. It means nothing at the last step.
        count: `[E, T, M]`.
        reward_sum: `[E, T, M]`, the sum of those agents' rewards.
        reward_squares: `[E, T]`, the sum of the squares of all observed rewards.
        shock: `[E, T]`, long, or None in a game without shocks.
    """

    flow: Tensor
    pair: Tensor
    next_state: Tensor
    count: Tensor
    reward_sum: Tensor
    reward_squares: Tensor
    shock: Tensor | None = None

    def __len__(self) -> int:
        return len(self.flow)

    def tensors(self) -> dict[str, Tensor]:
        """Return the attributes that it has, by name."""
        return {field.name: x for field in fields(self) if (x := getattr(self, field.name)) is not None}

    def __getitem__(self, episodes: slice | Tensor) -> Self:
        return type(self)(*(tensor[episodes] for tensor in self.tensors().values()))

    @classmethod
    def joined(cls, parts: Sequence["Experience"], axis: int = 0) -> Self:
        """Concatenate along the episodes, or with `axis=1` along the steps. Fewer records are padded."""
        if len(parts) == 1:
            return cls(**parts[0].tensors())
        width = max(part.pair.shape[-1] for part in parts)

        def padded(tensor: Tensor) -> Tensor:
            return pad(tensor, (0, width - tensor.shape[-1])) if tensor.ndim == 3 else tensor

        return cls(*(torch.cat([padded(getattr(part, name)) for part in parts], axis) for name in parts[0].tensors()))

    def pooled(self, moves: bool) -> Self:
        """Return each step as an episode of its own, or each of the `moves` as one of two steps, so all have t = 0."""
        windows = (x.unfold(1, 1 + moves, 1).movedim(-1, 2) for x in self.tensors().values())
        return type(self)(*(x.flatten(0, 1) for x in windows))

    def merged(self) -> Self:
        """Return the episodes with a record for each pair, if those are fewer. That forgets the next states."""
        if (n_pairs := self.flow[0, 0].numel()) >= self.pair.shape[-1]:
            return self
        count, sums = (self.by_pair(x).flatten(2) for x in (self.count, self.reward_sum))
        pair = torch.arange(n_pairs, device=count.device).expand_as(count)
        return type(self)(self.flow, pair, torch.zeros_like(pair), count, sums, self.reward_squares, self.shock)

    def by_pair(self, values: Tensor) -> Tensor:
        """Sum `values` `[E, T, M]` over the records of each pair, giving the shape of the flow."""
        return self.flow.new_zeros(self.flow.shape).flatten(2).scatter_add_(2, self.pair, values).view_as(self.flow)


def matching_entries(successors: Tensor, pair: Tensor, next_state: Tensor, count: Tensor) -> Tensor:
    """Return bools `[..., K]`: which of `successors` `[S, A, K]` each record `[...]` moved to."""
    pair = pair % successors[..., 0].numel()  # all populations share them
    matches = successors.flatten(0, 1)[pair] == next_state.unsqueeze(-1)
    if (unlisted := (count > 0) & ~matches.any(-1)).any():
        state, action = divmod(int(pair[unlisted][0]), successors.shape[1])
        raise ValueError(
            f"transition.successors: an agent went from state {state} with action {action} to state "
            f"{int(next_state[unlisted][0])}, which is not among {successors[state, action].tolist()}."
        )
    return matches
