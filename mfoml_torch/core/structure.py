"""The one record of what a game reads of the flow, from its modules' declarations or by calling them.

A probe is no proof. A wrong guess can slow a solver, but the driver scores each policy in the game itself. What must be
exact, as NashConv for many agents, rests on declarations.
"""

import itertools
import warnings
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from mfoml_torch.core import checks
from mfoml_torch.core.deadline import check_deadline
from mfoml_torch.core.evaluation import kernels_along
from mfoml_torch.core.jacobian import Jacobian
from mfoml_torch.core.modes import differentiating
from mfoml_torch.core.modules import CheckedModules, step_numbers
from mfoml_torch.core.policies import proportional
from mfoml_torch.core.probe import Probe, typical
from mfoml_torch.core.tables import blocks, compact

# The crowd that each declaration lets an agent's result depend on.
CROWDS = {"own state": "s", "own action": "a", "own pair": "sa"}
_EPS = torch.finfo(torch.float64).eps
# Results that differ by less than this share of their size differ by the rounding of a long sum.
_SAME = 1e-12
# A search for aggregates costs a backward pass for each, so it ends soon after this many, besides the masses.
_FEW = 24
# The entries of kernels or flows that one probe asks for at once.
_ENTRIES = 2**19


def crowd(kind: str, flow: Tensor) -> Tensor:
    """Return the share of agents with the same state ("s"), action ("a") or both ("sa"), as `[..., S|1, A|1]`."""
    return flow if kind == "sa" else flow.sum(-1 if kind == "s" else -2, keepdim=True)


def ignores_flow(modules: CheckedModules, one: Tensor, other: Tensor) -> bool:
    """Tell whether the modules give the same at two flows `[T, S, A]`, and do not compute it from the `other`.

    A module that multiplies the flow by 0 does read it, since that weight may be trained.
    """

    def results(flow: Tensor) -> tuple[Tensor, ...]:
        rewards, kernels = modules.reward(step_numbers(flow), flow), kernels_along(modules, flow)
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
    """What the standard form of a game reads of the flow, and how precisely. Each fact is found on first use."""

    def __init__(self, probe: Probe) -> None:
        self.probe, self.game, self.modules = probe, probe.game, probe.modules

    def declared(self, name: str, flows: Sequence[Tensor] = ()) -> str:
        """Return `depends_on` of the "reward" or the "transition", unless `flows` or a random one refute it."""
        game, choices = self.game, ("nothing", *CROWDS, "flow")
        value = checks.one_of(f"{name}.depends_on", getattr(getattr(game, name), "depends_on", "flow"), choices)
        horizon = self.modules.timeline.n_moves if name == "transition" else game.shape[0]
        if value == "flow" or not horizon or (name == "transition" and value != "nothing"):
            return "flow" if horizon else "nothing"
        random, other = (
            game.layout.normalised(self.probe.factors(seed) ** 4 * game.allowed)[:horizon] for seed in (1, 2)
        )
        results = self.modules.reward if name == "reward" else lambda t, x: self.modules.moves(t, x).signature()
        for flow, side in itertools.product([random, *flows], (True, False)):
            one, two, kept = flow[:horizon], other, game.allowed[:horizon]
            if value != "nothing":  # some crowds keep their size, and all else changes
                sizes = crowd(CROWDS[value], one)
                same = (self.probe.factors(3)[:horizon, : sizes.shape[1], : sizes.shape[2]] < 1) == side
                two = torch.where(same, two * (sizes / crowd(CROWDS[value], two)).nan_to_num(), two)
                kept = kept & same
            first, second = (results(step_numbers(x), x) for x in (one, two))
            close = torch.isclose(first, second, rtol=1e-5, atol=1e-7, equal_nan=True)  # the rounding of float32
            if not (faults := kept & ~(close if name == "reward" else close.all(-1))).any():
                continue
            if checks.first_true(faults)[0] >= getattr(getattr(game, name), "terminal_step", horizon):
                raise ValueError("terminal_reward.depends_on: the terminal reward changes with other masses too.")
            raise ValueError(f"{name}.depends_on: is {value!r}, but the {name} changes with other parts of the flow.")
        return value

    @cached_property
    def coupled(self) -> bool:
        """Whether the transitions depend on the flow."""
        if self.modules.fixed_kernel is not None:
            return False
        return not self._same_kernels(self.game.layout.normalised(self.probe.factors(1) ** 8 * self.probe.live))

    @cached_property
    def by_mass(self) -> bool:
        """Whether the modules read the state masses alone, and not how those are shared among the actions."""
        other = self.probe.at.flow.sum(-1, keepdim=True) * proportional(self.probe.factors(2), self.game.allowed)
        return self._same_rewards(other, self.probe.live) and (not self.coupled or self._same_kernels(other))

    @cached_property
    def local(self) -> bool:
        """Whether the transitions ignore the flow, and a state's rewards read only that state's row of it."""
        if self.coupled:
            return False
        flow = self.probe.at.flow
        states, changed = (
            torch.arange(self.game.n_states, device=flow.device).unsqueeze(-1),
            flow * self.probe.factors(2),
        )
        # Any two states differ in some bit, so each is changed at least once while the other is not.
        halves = ((states >> bit) % 2 == side for bit in range((len(states) - 1).bit_length()) for side in (0, 1))
        return all(self._same_rewards(torch.where(kept, flow, changed), self.probe.live & kept) for kept in halves)

    @property
    def most_aggregates(self) -> int:
        """The number of aggregates up to which autograd is quicker than a change of each mass or pair in turn."""
        _, n_states, n_actions = self.game.shape
        return min(n_states // 4 + 1, _FEW) if self.by_mass else min(n_states * n_actions // 2, n_states + 4 * _FEW)

    @cached_property
    def n_aggregates(self) -> int | None:
        """Through how many sums of its flow a step reads it, such as a price. None if many, or if autograd fails."""
        flow, values = self.probe.at.flow, self.probe.size * self.probe.factors(1)[..., 0]
        try:
            with warnings.catch_warnings(action="ignore"):  # such as that of `float(tensor)`, which `check` finds out
                jacobian = Jacobian(self.modules, flow, values, read_only=True)
                jacobian.check(self.noise)
                directions = jacobian.aggregates(self.probe.size, self.most_aggregates)[1]
                if directions.shape[-1] == self.most_aggregates:
                    return None
                jacobian.check_times(directions.sum(-1))
        except RuntimeError:
            return None
        return directions.shape[-1]

    @cached_property
    def noise(self) -> float:
        """The modules' relative rounding error: that of float64, or more if they round or work in float32.

        Along five close flows, the fourth difference of a smooth function is nothing but rounding. Its weights
        (1, -4, 6, -4, 1) have a norm of about 8.
        """
        flow = self.probe.at.flow
        t = step_numbers(flow)[:: 1 + flow.numel() // _ENTRIES].repeat(5, 1)  # of a large game, some steps will do
        offsets, way = torch.arange(5).to(flow).view(5, 1, 1, 1), self.probe.factors(1)[t[0]] - 1
        flows = self.game.layout.normalised(flow[t[0]] * (1 + _EPS**0.25 * offsets * way))
        results = [self.modules.reward(t, flows)[:, self.probe.live[t[0]]] / self.probe.size]
        if self.coupled:
            first = slice(min(self._pieces()[0].stop, int((t[0] < self.modules.timeline.n_moves).sum())))
            results.append(self.modules.kernel(t[:, first], flows[:, first]).probabilities.flatten(1))
        return max(_EPS, *(typical(result.diff(n=4, dim=0)) / 8 for result in results))

    def _same_rewards(self, flow: Tensor, where: Tensor) -> bool:
        check_deadline()
        difference = self.modules.reward(step_numbers(flow), flow) - self.probe.at.mdp.rewards
        return bool(torch.where(where, difference, 0).abs().max() <= _SAME * self.probe.size)

    def _same_kernels(self, flow: Tensor) -> bool:
        n_moves = self.modules.timeline.n_moves
        t, flows, kernels = step_numbers(flow)[:n_moves], flow[:n_moves], self.probe.at.kernels
        for steps in self._pieces():
            others = self.modules.kernel(t[steps], flows[steps]).steps(len(t[steps]))
            for one, two in zip(kernels[steps], others, strict=True):
                same_targets = not one.listed or one.targets is two.targets or torch.equal(one.targets, two.targets)
                if not (same_targets and (one.probabilities - two.probabilities).abs().max() <= _SAME):
                    return False
        return True

    def _pieces(self) -> list[slice]:
        """Cut the moves into pieces whose kernels are of a modest size. Games side by side stay together."""
        timeline, entries = self.modules.timeline, self.game.allowed[0].numel() * self.modules.width
        count = max(1, _ENTRIES // entries // timeline.n_games) * timeline.n_games
        return blocks(timeline.n_moves, 1, count)
