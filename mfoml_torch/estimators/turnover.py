"""The linear estimators in a game whose agents come and go. Its last action is the only one of those who are absent."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.estimators.experience import Experience, matching_entries
from mfoml_torch.estimators.linear_reward import LinearReward
from mfoml_torch.estimators.linear_transition import LinearTransition

# A smaller share of the agents counts as nobody.
_NOBODY = 1e-6


def _among_present(flow: Tensor) -> Tensor:
    """Return `[..., S, A]`, each pair's share of the agents who are present."""
    present = pad(flow[..., :-1], (0, 1))
    return present / (present.sum((-2, -1), keepdim=True) + _NOBODY)


class TurnoverReward(LinearReward):
    """Pays nothing to those who are absent, and learns from the others.

    Args:
        among_present: Whether a crowd is a share of the agents who are present, or of all.
    """

    def __init__(self, among_present: bool = False) -> None:
        super().__init__()
        self.among_present = among_present

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        if self.among_present:
            flow = self._flat_flow(_among_present(self._by_population(flow) if self.n_populations else flow))
        return pad(super().forward(t, flow)[..., :-1], (0, 1))

    def update(self, experience: Experience) -> None:
        """Add the records of those who were present, and fit again."""
        flow, n_actions = experience.flow, experience.flow.shape[-1]
        count = experience.count * (experience.pair % n_actions < n_actions - 1)
        super().update(replace(experience, flow=_among_present(flow) if self.among_present else flow, count=count))


class TurnoverTransition(LinearTransition):
    """Lets agents arrive as often as they were seen to at each step, whatever the others do.

    Args:
        successors: `[S, A, K]`, the possible next states.
        waiting: The state of those who are yet to arrive, if any are.
    """

    data_buffers = (*LinearTransition.data_buffers, "arrivals")  # type: ignore[assignment]
    arrivals: Tensor

    def __init__(self, successors: TensorLike, waiting: int | None = None) -> None:
        super().__init__(successors=successors)
        self.waiting = waiting

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        super().build(like, horizon, n_states, n_actions)
        shape = horizon, self.n_populations or 1, self.weights.shape[-1]
        self.register_buffer("arrivals", like.new_zeros(shape, dtype=torch.float64))

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        kernel = super().forward(t, flow)
        if self.waiting is None:
            return kernel
        n_states = flow.shape[-2] // (self.n_populations or 1)
        counts = self.arrivals[t].repeat_interleave(n_states, -2).unsqueeze(-2)
        waits = (torch.arange(flow.shape[-2], device=flow.device) % n_states == self.waiting).view(-1, 1, 1)
        totals = counts.sum(-1, keepdim=True)
        return torch.where(waits & (totals > 0), counts / totals.clamp(min=1), kernel)

    def update(self, experience: Experience) -> None:
        """Add episodes to the sums and to the timetable, and fit again."""
        super().update(experience)
        assert self.successors is not None
        if self.waiting is not None:
            flat, n_states = self.arranged(experience), len(self.successors)
            states = flat.pair // self.n_actions
            at = ((flat.count > 0) & (states % n_states == self.waiting))[:, :-1].nonzero(as_tuple=True)
            entries = matching_entries(self.successors, flat.pair[at], flat.next_state[at], flat.count[at])
            places = at[1], states[at] // n_states, entries.byte().argmax(-1)
            self.arrivals.index_put_(places, flat.count[at], accumulate=True)
