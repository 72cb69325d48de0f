"""The paper's estimators: a mean reward and next-state frequencies for each step, state and action."""

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.estimators.estimator import Estimator
from mfoml_torch.estimators.experience import Experience


class TabularReward(Estimator):
    """The mean reward seen at each step, state and action in the latest iteration.

    It ignores the flow: the latest iteration was played near the solver's iterate, which is the only place where
    a step of FBS needs the reward.

    Args:
        default: The reward of a pair that was not seen.
    """

    depends_on = "nothing"
    is_table = True
    means: Tensor

    def __init__(self, default: float = 0.0) -> None:
        super().__init__()
        self.default = checks.real_number("default", default)

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        self.register_buffer("means", like.new_full((horizon, n_states, n_actions), self.default))

    def update(self, experience: Experience) -> None:
        """Replace the means by those of one iteration's episodes."""
        experience = self.arranged(experience)
        counts, sums = (experience.by_pair(x).sum(0) for x in (experience.count, experience.reward_sum))
        self.means = torch.where(counts > 0, sums / counts, self.default)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.means[t]


class TabularTransition(Estimator):
    """The frequency of each next state, for each step, state and action. It is dense, and ignores the flow.

    Args:
        history: Whether to count all iterations, as the paper's algorithm does. Its experiment counts the latest
            alone, which suits transitions that depend on the flow.
        default: The next-state distribution of a pair that was not seen, `[S]` or `[S, A, S]`. By default uniform.
    """

    depends_on = "nothing"
    is_transition = is_table = True
    counts: Tensor
    default_rows: Tensor

    def __init__(self, history: bool = True, default: TensorLike | None = None) -> None:
        super().__init__()
        self.history = checks.flag("history", history)
        self.default = None if default is None else checks.as_floats("default", default)

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        width = like.shape[-1]  # nobody leaves a population
        shape = (horizon - 1, n_states, n_actions, width)
        checks.check_size("TabularTransition", shape, "Give MFOML a transition that generalises across states.")
        rows = like.new_full((width,), 1 / width) if self.default is None else self.default.to(like)
        own = (width, n_actions, width)
        if rows.shape[-1:] != (width,) or not checks.broadcasts(rows.shape, own):
            raise ValueError(f"default: expected shape [S] or [S, A, S] = {list(own)}, got {list(rows.shape)}.")
        checks.check_distributions("default", rows, ("state", "action"), "next state")
        rows = self._for_all(rows) if rows.ndim == 3 and len(rows) > 1 else rows
        self.register_buffer("default_rows", checks.normalised(rows))
        self.register_buffer("counts", like.new_zeros(shape))

    def update(self, experience: Experience) -> None:
        """Count one iteration's moves."""
        experience = self.arranged(experience)
        if not self.history:
            self.counts.zero_()
        moves = experience.pair[:, :-1] * self.counts.shape[-1] + experience.next_state[:, :-1]
        moves, counts = (x.transpose(0, 1).flatten(1) for x in (moves, experience.count[:, :-1]))
        self.counts.flatten(1).scatter_add_(1, moves, counts)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        counts = self.counts[t]
        totals = counts.sum(-1, keepdim=True)
        return torch.where(totals > 0, counts / totals, self.default_rows)
