"""How well a game's modules explain episodes: squared error for rewards, and log likelihood for moves."""

from functools import partial

import torch
from torch import Tensor

from mfoml_torch.engine.kernels import Kernel
from mfoml_torch.engine.tables import compact
from mfoml_torch.estimators.estimator import abilities
from mfoml_torch.estimators.experience import Experience, matching_entries
from mfoml_torch.game.game import Game, by_shock
from mfoml_torch.game.histories import Histories
from mfoml_torch.game.layout import Layout

_CHUNK_ENTRIES = 2**20
# A successor that has only just come within reach has a probability p near 0, and the slope 1/p of its logarithm would
# stall Adam for good. So gradients see each row with this much added, spread over its entries.
_SMOOTHING = 0.01


def steps_of(tree: Histories | None, experience: Experience) -> Tensor:
    """Return `[E, T]`, each step of episodes as an index of a game's tables: its time, or its node of the `tree`."""
    if tree is not None and experience.shock is not None:
        return tree.path(experience.shock)
    return torch.arange(experience.flow.shape[1], device=experience.flow.device).expand(experience.flow.shape[:2])


class Explaining:
    """A `game` as losses call it: in a `dtype`, by default its own, and with a node for each step and shock."""

    def __init__(self, game: Game, dtype: torch.dtype | None = None) -> None:
        self.game, self.dtype = game, dtype or game.initial.dtype
        self.flat, self.layout = by_shock(game), game.layout

    @property
    def returns_successors(self) -> bool:
        """Whether the transition does."""
        return self.game.successors is None and not _is_dense(self.flat.moves.sample(), self.game.n_states)

    def arguments(self, t: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nodes `[...]` of episodes and their flows `[..., (P,) S, A]`, as the flat game takes them."""
        return t * (not self.layout.stationary), Layout(shares=self.layout.shares).flat_flow(flow.to(self.dtype))

    def at(self, experience: Experience, episode: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return those of the steps `(episode, t)`, both `[B]`."""
        nodes = t if experience.shock is None else t * self.layout.n_shocks + experience.shock[episode, t]
        return self.arguments(nodes, experience.flow[episode, t])


def _squared_errors(model: Explaining, experience: Experience, episode: Tensor, t: Tensor) -> Tensor:
    """Return the summed squared error of the observed rewards in the steps `(episode, t)`, both `[B]`."""
    count, sums = experience.count[episode, t].double(), experience.reward_sum[episode, t].double()
    rewards = model.flat.reward(*model.at(experience, episode, t))
    predicted = torch.where(count > 0, rewards.flatten(1).gather(1, experience.pair[episode, t]).double(), 0)
    return experience.reward_squares[episode, t].double().sum() + (predicted * (count * predicted - 2 * sums)).sum()


def _surprises(model: Explaining, experience: Experience, episode: Tensor, t: Tensor, floor: float) -> Tensor:
    """Return the summed negative log probability of the observed moves in the steps `(episode, t)`, both `[B]`."""
    return -(experience.count[episode, t] * (_chances(model, experience, episode, t) + floor).log()).sum()


def _chances(model: Explaining, experience: Experience, episode: Tensor, t: Tensor) -> Tensor:
    """Return `[B, R]`, the probability of each record's move in the steps `(episode, t)`, both `[B]`."""
    pair, next_state, count = (x[episode, t] for x in (experience.pair, experience.next_state, experience.count))
    kernel = model.flat.kernel(*model.at(experience, episode, t))
    n_states, width = experience.flow.shape[-2], kernel.probabilities.shape[-1]

    def picked(table: Tensor, entries: Tensor) -> Tensor:
        flat = (pair.unsqueeze(-1) * width + entries).flatten(1)
        return table.flatten(-3).expand(len(t), -1).gather(1, flat).view(*pair.shape, -1)

    entries = torch.arange(width, device=t.device)
    if model.game.successors is None and _is_dense(kernel, n_states):
        return picked(kernel.probabilities, next_state.unsqueeze(-1)).squeeze(-1)
    if (successors := model.game.successors) is None:  # a record's next state is counted within its population
        matches = picked(kernel.targets, entries) % n_states == next_state.unsqueeze(-1)
        probabilities = (picked(kernel.probabilities, entries) * matches).sum(-1)
        return probabilities + _SMOOTHING / width if probabilities.requires_grad else probabilities
    counts = count * (not abilities(model.game.transition).finds_successors)
    matches = matching_entries(successors, pair, next_state, counts)
    return (picked(kernel.probabilities, entries) * matches).sum(-1)


@torch.no_grad()
def ruled_out(model: Explaining, experience: Experience, episodes: range) -> float:
    """Return the share of the observed moves in some `episodes` to which the transition gives the probability 0."""
    t = torch.arange(n_steps("transition", experience), device=experience.flow.device)
    probabilities = torch.stack([_chances(model, experience, torch.full_like(t, episode), t) for episode in episodes])
    count = experience.count[list(episodes), : len(t)]
    return (count[probabilities == 0].sum() / count.sum()).item()


def _is_dense(kernel: Kernel, n_states: int) -> bool:
    """Tell whether a kernel has an entry for each of a population's states, in order."""
    if not kernel.listed:
        return True
    targets = kernel.targets
    if targets.ndim > 3 or targets.shape[-1] != n_states:
        return False
    return bool((compact(targets, 1)[:n_states] == torch.arange(n_states, device=targets.device)).all())


def n_steps(name: str, experience: Experience) -> int:
    """Return how many of an episode's steps tell something about the "reward" or the "transition"."""
    return experience.flow.shape[1] - (name == "transition")


def mean_loss(
    name: str, model: Explaining, experience: Experience, rows: Tensor | None = None, floor: float = 1e-30
) -> Tensor:
    """Return the loss of the "reward" or the "transition" per observed agent and step.

    `rows` `[B]` picks steps, which are numbered episode by episode. By default all count. A move that the model rules
    out costs as much as one of probability `floor`.
    """
    length = n_steps(name, experience)
    rows = torch.arange(len(experience) * length, device=experience.flow.device) if rows is None else rows
    width = model.game.n_states if model.game.successors is None else model.game.successors.shape[-1]
    entries = experience.flow[0, 0].numel() * (width if name == "transition" else 1)
    chunks = rows.split(max(1, _CHUNK_ENTRIES // entries))
    loss = _squared_errors if name == "reward" else partial(_surprises, floor=floor)
    total = sum(loss(model, experience, chunk // length, chunk % length) for chunk in chunks)
    return total / experience.count[rows // length, rows % length].sum()
