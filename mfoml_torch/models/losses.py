"""How well a game's modules explain episodes: squared error for rewards, and log likelihood for moves."""

from functools import partial

import torch
from torch import Tensor

from mfoml_torch.core.layout import Layout
from mfoml_torch.core.modules import CheckedModules
from mfoml_torch.core.stacking import StackedTransition
from mfoml_torch.models.estimator import abilities
from mfoml_torch.models.experience import Experience, matching_entries

_CHUNK_ENTRIES = 2**20


def as_arguments(modules: CheckedModules, t: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
    """Return the steps `[...]` of episodes and their flows `[..., (P,) S, A]`, as a flat game takes them."""
    layout = modules.game.layout
    return t * (not layout.stationary), Layout(shares=layout.shares).flat_flow(flow.to(modules.dtype))


def _squared_errors(modules: CheckedModules, experience: Experience, episode: Tensor, t: Tensor) -> Tensor:
    """Return the summed squared error of the observed rewards in the steps `(episode, t)`, both `[B]`."""
    count, sums = experience.count[episode, t].double(), experience.reward_sum[episode, t].double()
    rewards = modules.reward(*as_arguments(modules, t, experience.flow[episode, t]))
    predicted = torch.where(count > 0, rewards.flatten(1).gather(1, experience.pair[episode, t]).double(), 0)
    return experience.reward_squares[episode, t].double().sum() + (predicted * (count * predicted - 2 * sums)).sum()


def _surprises(modules: CheckedModules, experience: Experience, episode: Tensor, t: Tensor, floor: float) -> Tensor:
    """Return the summed negative log probability of the observed moves in the steps `(episode, t)`, both `[B]`."""
    pair, next_state, count = (x[episode, t] for x in (experience.pair, experience.next_state, experience.count))
    kernel = modules.transition(*as_arguments(modules, t, experience.flow[episode, t])).flatten(-3)
    first, weights = pair.unsqueeze(-1) * modules.n_next, 1
    if (successors := _own_successors(modules, experience.flow.shape[-2])) is None:
        entries = first + next_state.unsqueeze(-1)
    else:
        entries = first + torch.arange(modules.n_next, device=t.device)
        own = transition.module if isinstance(transition := modules.game.transition, StackedTransition) else transition
        weights = matching_entries(successors, pair, next_state, count * (not abilities(own).finds_successors))  # type: ignore[assignment]
    chosen = kernel.expand(len(t), -1).gather(1, entries.flatten(1)).view_as(entries)
    return -(count * ((chosen * weights).sum(-1) + floor).log()).sum()


def _own_successors(modules: CheckedModules, n_states: int) -> Tensor | None:
    """Return the successors `[S, A, K]` within one population, or None if a kernel has an entry for each state."""
    transition = modules.game.transition
    if modules.successors is None or (isinstance(transition, StackedTransition) and transition.dense):
        return None
    return modules.successors[:n_states]


def n_steps(name: str, experience: Experience) -> int:
    """Return how many of an episode's steps tell something about the "reward" or the "transition"."""
    return experience.flow.shape[1] - (name == "transition")


def mean_loss(
    name: str, modules: CheckedModules, experience: Experience, rows: Tensor | None = None, floor: float = 1e-30
) -> Tensor:
    """Return the loss of the "reward" or the "transition" per observed agent and step.

    `rows` `[B]` picks steps, which are numbered episode by episode. By default all count. A move that the model rules
    out costs as much as one of probability `floor`.
    """
    length = n_steps(name, experience)
    rows = torch.arange(len(experience) * length, device=experience.flow.device) if rows is None else rows
    entries = experience.flow[0, 0].numel() * (modules.n_next if name == "transition" else 1)
    chunks = rows.split(max(1, _CHUNK_ENTRIES // entries))
    loss = _squared_errors if name == "reward" else partial(_surprises, floor=floor)
    total = sum(loss(modules, experience, chunk // length, chunk % length) for chunk in chunks)
    return total / experience.count[rows // length, rows % length].sum()
