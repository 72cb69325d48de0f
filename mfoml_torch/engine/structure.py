"""What calling a game shows: how large its rewards are, what it reads of the flow, and how precisely.

A probe is no proof. A wrong guess can slow a solver, but the driver scores each policy in the game itself.
"""

import copy
import sys
import warnings
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine.deadline import check_deadline
from mfoml_torch.engine.distributions import proportional
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.jacobian import Jacobian
from mfoml_torch.engine.matrices import as_array
from mfoml_torch.engine.modes import differentiating
from mfoml_torch.engine.tables import BLOCK, blocks, compact, node_numbers

_EPS = torch.finfo(torch.float64).eps
# Results that differ by less than this share of their size differ by the rounding of a long sum.
_SAME = 1e-12
# A search for aggregates costs a backward pass for each, so it ends soon after this many, besides the masses.
_FEW = 24
# The entries of kernels or flows that one probe asks for at once.
_ENTRIES = 2**19


def ignores_flow(game: FlatGame, one: Tensor, other: Tensor) -> bool:
    """Tell whether the modules give the same at two flows `[N, S, A]`, and do not compute it from the `other`.

    A module that multiplies the flow by 0 does read it, since that weight may be trained.
    """

    def results(flow: Tensor) -> tuple[Tensor, ...]:
        rewards, kernels = game.reward(node_numbers(flow), flow), game.moves.along(flow)
        return rewards.nan_to_num(0, 0, 0), *(compact(x, 0) for x in kernels.tables)

    with differentiating(), warnings.catch_warnings(action="ignore"):  # such as that of `float(tensor)`
        with torch.no_grad():
            if not all(map(torch.equal, results(one), results(other))):
                return False
        leaf = other.detach().requires_grad_()
        try:
            total = torch.stack([result.sum().to(leaf) for result in results(leaf)]).sum()
        except RuntimeError:  # the flow was handed to NumPy
            return False
    return not total.requires_grad or torch.autograd.grad(total, leaf, allow_unused=True, retain_graph=True)[0] is None


class Structure:
    """A game tried in float64 at a random policy, since symmetry can hide much under the uniform one.

    Each fact is found on first use.
    """

    def __init__(self, game: FlatGame) -> None:
        self.game, self.timeline, self._nodes = game, game.timeline, slice(None)

    def of_nodes(self, nodes: slice) -> Self:
        """Return it with the sizes of just one of the games that its timeline holds, which has these `nodes`."""
        part = copy.copy(self)
        part.at, part.live, part.noise, part._nodes = self.at, self.live, self.noise, nodes
        part.duration = self.duration
        for name in ("spread", "size"):
            vars(part).pop(name, None)
        return part

    def factors(self, seed: int) -> Tensor:
        """Return factors `[N, S, A]` between 0.5 and 1.5. They depend on the seed alone, and not on earlier draws."""
        draws = torch.rand(self.game.shape, generator=torch.Generator().manual_seed(seed))
        return 0.5 + draws.to(self.game.inflow.device, torch.float64)

    @cached_property
    def at(self) -> Evaluation:
        """The game at the random policy."""
        return Evaluation(self.game, proportional(self.factors(0), self.game.allowed))

    @cached_property
    def live(self) -> Tensor:
        """The pairs `[N, S, A]` that some policy reaches."""
        return self.timeline.reachable(self.game.inflow, self.at.kernels, self.game.allowed)

    @cached_property
    def spread(self) -> float:
        """A typical difference between two rewards of one node. Medians ignore a huge penalty on a few actions."""
        rewards, live = self._rewards()
        ranked = np.sort(np.where(live, rewards, np.inf))
        return typical((rewards - ranked[np.arange(len(live)), (live.sum(1) - 1) // 2, None])[live])

    @cached_property
    def size(self) -> float:
        """A typical magnitude of a reward, with each step's share of the terminal one. It is above 0."""
        rewards, live = self._rewards()
        terminal = typical(rewards[-1][live[-1]]) / self.duration if self.game.n_terminal else 0.0
        return typical(rewards[live]) + terminal + self.spread or 1.0

    def _rewards(self) -> tuple[np.ndarray, np.ndarray]:
        """Return those at the random policy, and which are live, with a row for each node."""
        rewards, live = (as_array(x)[self._nodes] for x in (self.at.mdp.rewards, self.live))
        return rewards.reshape(len(live), -1), live.reshape(len(live), -1)

    @property
    def scale(self) -> float:
        """The spread, or the size if all rewards are alike. It is above 0."""
        return self.spread or self.size

    @cached_property
    def duration(self) -> float:
        """Σ γ^t, which turns the size of a reward into that of a return."""
        return self.timeline.weights(self.game.inflow.double()).sum().item()

    @cached_property
    def coupled(self) -> bool:
        """Whether the transitions depend on the flow."""
        if self.game.moves.fixed(torch.float64) is not None:
            return False
        return not self._same_kernels(self.game.rescaled(self.factors(1) ** 8 * self.live))

    @cached_property
    def by_mass(self) -> bool:
        """Whether the modules read the state masses alone, and not how those are shared among the actions."""
        other = self.at.flow.sum(-1, keepdim=True) * proportional(self.factors(2), self.game.allowed)
        return self._same_rewards(other, self.live) and (not self.coupled or self._same_kernels(other))

    @cached_property
    def local(self) -> bool:
        """Whether the transitions ignore the flow, and a state's rewards read only that state's row of it."""
        if self.coupled:
            return False
        flow = self.at.flow
        states, changed = torch.arange(flow.shape[1], device=flow.device).unsqueeze(-1), flow * self.factors(2)
        # Any two states differ in some bit, so each is changed at least once while the other is not.
        bits = states >> torch.arange((len(states) - 1).bit_length(), device=flow.device).view(-1, 1, 1, 1) & 1
        halves = torch.cat([bits == 0, bits == 1]).split(max(1, 4 * BLOCK // flow.numel()))
        return all(
            self._same_rewards(torch.where(kept, flow, changed).squeeze(0), self.live & kept)
            for kept in halves
            if len(kept)
        )

    @cached_property
    def separable(self) -> bool:
        """Whether the flow changes the rewards of all actions of a state alike."""
        flow, live = self.game.rescaled(self.at.flow * self.factors(1)), self.live
        change = torch.where(live, self.game.reward(node_numbers(flow), flow) - self.at.mdp.rewards, 0)
        first = change.gather(-1, live.byte().argmax(-1, keepdim=True))
        return bool(torch.where(live, change - first, 0).abs().max() <= _SAME * self.size)

    @property
    def most_aggregates(self) -> int:
        """The number of aggregates up to which autograd is quicker than a change of each mass or pair in turn."""
        _, n_states, n_actions = self.game.shape
        return min(n_states // 4 + 1, _FEW) if self.by_mass else min(n_states * n_actions // 2, n_states + 4 * _FEW)

    @cached_property
    def n_aggregates(self) -> int | None:
        """Through how many sums of its flow a step reads it, such as a price. None if many, or if autograd fails."""
        flow, values = self.at.flow, self.size * self.factors(1)[..., 0]
        try:
            with warnings.catch_warnings(action="ignore"):  # such as that of `float(tensor)`, which `check` finds out
                jacobian = Jacobian(self.game, flow, values, read_only=True)
                jacobian.check(self.noise)
                directions = jacobian.aggregates(self.size, self.most_aggregates)[1]
                if directions.shape[-1] == self.most_aggregates:
                    return None
                jacobian.check_times(directions.sum(-1))
        except RuntimeError:
            return None
        return directions.shape[-1]

    @cached_property
    def differentiable(self) -> bool:
        """Whether autograd follows the modules twice, as products with their Jacobian need."""
        flow, values = self.at.flow, self.size * self.factors(1)[..., 0]
        try:
            with warnings.catch_warnings(action="ignore"):
                jacobian = Jacobian(self.game, flow, values, read_only=True)
                jacobian.check(self.noise)
                jacobian.check_times(flow * (self.factors(2) - 1))
        except RuntimeError:
            return False
        return True

    @cached_property
    def noise(self) -> float:
        """The modules' relative rounding error: that of float64, or more if they round or work in float32.

        Along five close flows, the fourth difference of a smooth function is nothing but rounding. Its weights
        (1, -4, 6, -4, 1) have a norm of about 8.
        """
        flow = self.at.flow
        t = node_numbers(flow)[:: 1 + flow.numel() // _ENTRIES].repeat(5, 1)  # of a large game, some steps will do
        offsets, way = torch.arange(5).to(flow).view(5, 1, 1, 1), self.factors(1)[t[0]] - 1
        flows = self.game.rescaled(flow[t[0]] * (1 + _EPS**0.25 * offsets * way))
        results = [self.game.reward(t, flows)[:, self.live[t[0]]] / self.size]
        if self.coupled:
            first = slice(min(self._pieces()[0].stop, int((t[0] < self.timeline.n_moves).sum())))
            results.append(self.game.moves.at(t[:, first], flows[:, first]).probabilities.flatten(1))
        return max(_EPS, *(typical(as_array(result.diff(n=4, dim=0))) / 8 for result in results))

    def _same_rewards(self, flow: Tensor, where: Tensor) -> bool:
        check_deadline()
        difference = self.game.reward(node_numbers(flow), flow) - self.at.mdp.rewards
        return bool(torch.where(where, difference, 0).abs().max() <= _SAME * self.size)

    def _same_kernels(self, flow: Tensor) -> bool:
        n_moves = self.timeline.n_moves
        t, flows, kernels = node_numbers(flow)[:n_moves], flow[:n_moves], self.at.kernels
        for steps in self._pieces():
            others = self.game.moves.at(t[steps], flows[steps]).steps(len(t[steps]))
            for one, two in zip(kernels[steps], others, strict=True):
                same_targets = not one.listed or one.targets is two.targets or torch.equal(one.targets, two.targets)
                if not (same_targets and (one.probabilities - two.probabilities).abs().max() <= _SAME):
                    return False
        return True

    def _pieces(self) -> list[slice]:
        """Cut the moves into pieces whose kernels are of a modest size. Games side by side stay together."""
        timeline, entries = self.timeline, self.game.allowed[0].numel() * self.game.moves.width
        count = len(timeline.games)
        return blocks(timeline.n_moves, 1, max(1, _ENTRIES // entries // count) * count)


def typical(values: np.ndarray) -> float:
    """Return the median magnitude of the entries that are not 0, or 0 if there are none."""
    sizes = abs(values)
    if not len(sizes := sizes[sizes > 0]):
        return 0.0
    sizes.partition(middle := (len(sizes) - 1) // 2)
    return min(float(sizes[middle]), sys.float_info.max)
