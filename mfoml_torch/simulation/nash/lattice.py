"""All the ways in which a number of agents can be spread over some categories."""

import math

import torch
from torch import Tensor


def n_spreads(n_agents: int, width: int) -> float:
    """Return how many count vectors there are, or infinity if they are beyond any use."""
    if min(n_agents, width - 1) > 40:
        return math.inf
    return float(min(math.comb(n_agents + width - 1, n_agents), 10**30))


def work(n_agents: int, width: int) -> float:
    """Return the operations in one row of `Lattice.distribution`."""
    return n_spreads(n_agents, width + 1) * width


class Lattice:
    """The count vectors `counts` `[C, width]` of `n_agents`, built up one agent at a time."""

    def __init__(self, n_agents: int, width: int, device: torch.device) -> None:
        # A vector's index is the sum over j of C(its first j + 1 counts + j, j + 1).
        columns = [torch.arange(n_agents + 1, device=device)]
        while len(columns) < width:
            columns.append(columns[-1].cumsum(0))
        self._table = torch.stack(columns, 1) * (torch.arange(width, device=device) < width - 1)
        self.counts = torch.zeros(1, width, dtype=torch.long, device=device)
        self._children: list[Tensor] = []  # for each agent, where each vector goes when it joins each category
        for size in range(1, n_agents + 1):
            prefixes = self.counts.cumsum(-1)
            terms = self._table.gather(0, prefixes)
            gains = (self._table.gather(0, prefixes + 1) - terms).flip(-1).cumsum(-1).flip(-1)
            self._children.append((terms.sum(-1, keepdim=True) + gains).flatten())
            origin = self.counts.new_empty(int(n_spreads(size, width)))
            origin.scatter_(0, self._children[-1], torch.arange(terms.numel(), device=device))
            self.counts = self.counts[origin // width] + torch.nn.functional.one_hot(origin % width, width)

    def index(self, counts: Tensor) -> Tensor:
        """Return where `counts` `[B, width]` stand in `self.counts`."""
        return self._table.gather(0, counts.cumsum(-1)).sum(-1)

    def distribution(self, probabilities: Tensor) -> Tensor:
        """Return `[B, C]`, the law of the counts of independent agents with `probabilities` `[B, agents, width]`."""
        law = probabilities.new_ones(len(probabilities), 1)
        for agent, children in enumerate(self._children):
            joint = (law.unsqueeze(-1) * probabilities[:, agent].unsqueeze(-2)).flatten(1)
            size = int(n_spreads(agent + 1, probabilities.shape[-1]))
            law = law.new_zeros(len(law), size).scatter_add_(1, children.expand_as(joint), joint)
        return law
