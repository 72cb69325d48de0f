"""The Markov chain that a policy makes of a kernel: its closed classes, its long run and its values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from mfoml_torch.engine.kernels import Kernel
from mfoml_torch.engine.modes import all_entries, on_values, suits_numpy
from mfoml_torch.engine.timelines import resolvent
from mfoml_torch.engine.timelines.resolvent import arrivals


@dataclass(frozen=True)
class MarkovChain:
    """The probabilities `weights` `[S, M]` of going from each state to its `targets` `[S, M]`."""

    weights: Tensor
    targets: Tensor

    @classmethod
    def of(cls, kernel: Kernel, policy: Tensor) -> Self:
        """Return the chain of one kernel and one policy `[S, A]`."""
        return cls(*kernel.under(policy))

    def values(self, rewards: Tensor, discount: float | Tensor) -> Tensor:
        """Return the discounted sums `[S]` of `rewards` `[S]`."""
        return resolvent.solve(
            discount * self.weights, self.targets, (1 - discount) * torch.ones_like(rewards), rewards
        )

    def visits(self, initial: Tensor, discount: float | Tensor) -> Tensor:
        """Return the discounted visits `[S]` to each state, from `initial` `[S]`."""
        leak = (1 - discount) * torch.ones_like(initial)
        return resolvent.solve(discount * self.weights, self.targets, leak, initial, transposed=True)

    @cached_property
    def classes(self) -> tuple[Tensor, Tensor]:
        """For each state `[S]`: a number for the closed class that it must end in, and whether it lies in one.

        The number is −1 where the state is linked to several classes.
        """
        found = _classes(self.weights, self.targets) if suits_numpy(self.weights) else None
        classes, recurrent = found or on_values(_classes, self.weights, self.targets)
        return classes, recurrent

    def heaviest(self, masses: Tensor) -> Tensor:
        """Return for each state `[S]` the one of its class with most `masses`, or itself if its class is unsure."""
        (classes, recurrent), states = self.classes, torch.arange(len(masses), device=masses.device)
        group, masses = classes.clamp(min=0), torch.where(recurrent, masses.detach(), -1)
        most = torch.full_like(masses, -1).scatter_reduce(0, group, masses, "amax")
        chosen = torch.where(recurrent & (masses == most[group]), states, 0)
        return torch.where(
            classes < 0, states, torch.zeros_like(chosen).scatter_reduce(0, group, chosen, "amax")[group]
        )

    def long_run(self, initial: Tensor) -> Tensor:
        """Return the long-run average `[S]` of the masses from `initial` `[S]`, also if the chain is periodic.

        Within a closed class, masses are in proportion to the time spent in each state between two visits to one of
        them, its reference state. That is the heaviest, as a chain that slowly leaks shows it, so that no ratio
        overflows.
        """
        (classes, recurrent), weights, targets = self.classes, self.weights, self.targets
        states, plain = torch.arange(len(initial), device=initial.device), weights.detach()
        leaving = (plain * (targets != states[:, None])).sum(-1)
        ones = torch.ones_like(leaving)
        references = self.heaviest(
            resolvent.solve(plain, targets, 1e-5 * leaving + (leaving == 0), ones, transposed=True)
        )
        is_reference = (recurrent & (references == states)).to(weights.dtype)
        ending = weights * (1 - is_reference[:, None]) * is_reference[targets]
        onward = weights * (1 - is_reference[targets])

        def time_spent(entering: Tensor) -> Tensor:
            leak = ending.sum(-1) + is_reference
            return resolvent.solve(onward * (1 - is_reference[:, None]), targets, leak, entering, transposed=True)

        shape = time_spent(is_reference + arrivals(onward * is_reference[:, None], targets))
        # Rounding is cut off in value only, since a change of the chain may well bring mass there.
        shape = shape - torch.where(recurrent & (shape > 0), 0, shape).detach()
        totals, unsure = arrivals(initial * (classes >= 0), references), initial * (classes < 0)
        if all_entries(unsure).any() or not suits_numpy(unsure):
            totals = totals + arrivals(time_spent(unsure)[:, None] * ending, targets)
        return shape * (totals / (arrivals(shape, references) + 1 - is_reference))[references]


def _classes(weights: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    moves = resolvent.as_matrix(weights.numpy(force=True), targets.numpy(force=True))
    count, strong = connected_components(moves, connection="strong")
    classes, recurrent = strong.astype(np.int64), np.ones(len(strong), dtype=bool)
    if count > 1:
        source, target = (strong[ends] for ends in moves.nonzero())
        recurrent = ~np.isin(strong, source[source != target])
        linked = connected_components(moves, connection="weak")[1]
        lowest, highest = np.full(len(classes), count), np.full(len(classes), -1)
        np.minimum.at(lowest, linked[recurrent], classes[recurrent])
        np.maximum.at(highest, linked[recurrent], classes[recurrent])
        classes = np.where(recurrent, classes, np.where(lowest == highest, lowest, -1)[linked])
    return torch.from_numpy(classes).to(targets.device), torch.from_numpy(recurrent).to(targets.device)
