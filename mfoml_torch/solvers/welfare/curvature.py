"""Whether a game is monotone, and whether its welfare is concave or convex in the flow.

Each says that a field F of the flow never rises along a change d that keeps it a flow: d·F′d ≤ 0 at every step. For
affine rewards F′ is constant, and its largest eigenvalue decides. Elementary rewards have no narrow features except at
the boundary, so F′ is tested at several flows, and F along the way to each vertex. Of others, nothing is claimed.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from mfoml_torch.engine.jacobian import pulled_back
from mfoml_torch.engine.modes import differentiating
from mfoml_torch.engine.problem import Problem
from mfoml_torch.engine.tables import node_numbers
from mfoml_torch.game.calling import Looped
from mfoml_torch.game.forms import Form, form_of
from mfoml_torch.game.game import Game

# From flows [..., T, S, A] that require a gradient, to tables of that shape.
Field = Callable[[Tensor], Tensor]

# The entries of the flows that one test goes through, and the calls of a plain function that take about as long.
_ENTRIES, _CALLS = 2**22, 2**12
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 24, 256
# Random flows are powers of uniform weights. The higher the power, the fewer pairs hold the mass.
_POWERS = 1, 4, 16
# How much of the mass is left elsewhere, on the way to a vertex.
_REMAINDERS = 1, 0.97, 0.9, 0.7, 0.5, 0.3, 0.1, 0.03, 1e-3, 1e-6
# A rise below this share of the steepest slope is rounding. A slope must be `_STRICT` to count as one.
_FLAT, _STRICT = 1e-13, 1e-4


class Curvature:
    """The tests of a `game` and its `problem`. Each is False where it cannot tell."""

    def __init__(self, game: Game, problem: Problem) -> None:
        self.given, self.game, self.structure = game, problem.game, problem.structure
        self.looped = any(isinstance(module, Looped) for module in game.children())
        self.live, flow, shares = self.structure.live, self.structure.at.flow, game.shares
        # A change keeps the mass of each population, and at the first step that of each state.
        states = torch.arange(flow.shape[1], device=flow.device)
        blocks = states * (1 if shares is None else len(shares)) // len(states)
        self._groups = torch.where(self.game.timeline.times(flow)[:, None] == 0, states, blocks)
        self._masses = self._totals(flow)

    @cached_property
    def obstacle(self) -> str | None:
        """Why no test applies, if none does."""
        if self._form("transition") > Form.ELEMENTARY or self.structure.coupled:
            return "its transition reads the flow"
        if self._reward_form > Form.ELEMENTARY:
            return "its rewards are no sums of powers, logarithms and exponentials of affine functions of the flow"
        return "it is too large to test" if self.live.numel() > _ENTRIES else None

    @cached_property
    def concave(self) -> bool:
        """Whether the welfare is."""
        return self._never_rises(self._marginal, 0)

    @cached_property
    def convex(self) -> bool:
        """Whether the welfare is."""
        return self._never_rises(lambda flow: -self._marginal(flow), 0)

    @cached_property
    def monotone(self) -> bool:
        """Whether the game is, and so strictly that all its equilibria have the same rewards, and so one welfare.

        Two equilibria of a monotone game differ by a d with d·F′d = 0. So it is enough that F′d = 0 for any such d.
        """
        return self._never_rises(self._rewards, _STRICT)

    @cached_property
    def _reward_form(self) -> Form:
        return max(self._form("reward"), self._form("terminal_reward"))

    def _form(self, name: str) -> Form:
        return form_of(self.given, name, self.structure.at.flow)

    def _rewards(self, flow: Tensor) -> Tensor:
        return self.game.finite_reward(node_numbers(flow), flow + 1e-100, self.live) * self.live

    def _marginal(self, flow: Tensor) -> Tensor:
        (slopes,) = torch.autograd.grad((flow * self._rewards(flow)).sum(), flow, create_graph=True)
        return torch.where(self.live, slopes, 0)

    def _never_rises(self, field: Field, strictness: float) -> bool:
        if self.obstacle is not None:
            return False
        generator, curved = torch.Generator().manual_seed(0), self._reward_form > Form.AFFINE
        weights = (torch.rand(self.live.shape, generator=generator).to(self._masses) ** x + 1e-6 for x in _POWERS)
        flows = [self._as_flow(x) for x in (self.structure.factors(1), *(weights if curved else ()))]
        with differentiating():
            if not all(self._is_flat_or_falls(field, flow, strictness, generator) for flow in flows):
                return False
            return not curved or self._falls_to_the_vertices(field, flows[0], generator)

    def _is_flat_or_falls(self, field: Field, flow: Tensor, strictness: float, generator: torch.Generator) -> bool:
        """Tell whether d·F′d + strictness·|F′d|²/|F′| ≤ 0 at a flow, by Lanczos's method for all steps at once.

        Both sides are weighed by the root of the flow, under which even −log(mass) has slopes of one size.
        """
        root, flow = flow.sqrt(), flow.clone().requires_grad_()
        values, weights = field(flow), torch.zeros_like(flow).requires_grad_()
        linear = pulled_back((values,), (flow,), (weights,)) if strictness else ()

        def allowed(x: Tensor) -> Tensor:
            return x - root * self._totals(root * x) / self._masses.clamp(min=1e-300)

        def transposed(x: Tensor) -> Tensor:
            return torch.where(self.live, root * pulled_back((values,), (flow,), (root * x,))[0], 0)

        def times(x: Tensor) -> Tensor:  # without strictness, F is a gradient and F′ is symmetric
            return root * pulled_back(linear, (weights,), (root * x,))[0] * self.live if strictness else transposed(x)

        vector = allowed(torch.randn(flow.shape, generator=generator).to(flow) * self.live)
        vector = torch.where(_length(vector) > _FLAT, vector / _length(vector), 0)
        steepest = _length(times(vector))
        steepest = torch.maximum(steepest, _length(transposed(times(vector))) / steepest.clamp(min=1e-300))
        rounding = _FLAT * (steepest + self.structure.size / 100)
        count = min(max(_ENTRIES // flow.numel(), _FEWEST_ITERATIONS), _MOST_ITERATIONS, flow[0].numel())
        basis, small = flow.new_zeros(len(flow), count, flow[0].numel()), flow.new_zeros(len(flow), count, count)
        for k in range(count):
            basis[:, k], image = vector.flatten(1), times(vector)
            if strictness:
                image = image + transposed(vector + 2 * strictness * image / (steepest + rounding))
            known, image = basis[:, : k + 1], allowed(image)
            small[:, k, : k + 1] = (known @ image.flatten(1).unsqueeze(-1))[..., 0]
            for _ in range(2):  # once leaves rounding along what was found
                image = allowed(image - (known.mT @ (known @ image.flatten(1).unsqueeze(-1))).view_as(image))
            vector = torch.where(_length(image) > rounding, image / _length(image), 0)
            if not vector.any():
                break
        small = small[:, : k + 1, : k + 1]
        return bool(small.isfinite().all() and (torch.linalg.eigvalsh(small)[:, -1] <= 10 * rounding.flatten()).all())

    def _falls_to_the_vertices(self, field: Field, flow: Tensor, generator: torch.Generator) -> bool:
        """Tell whether F never rises on the way to each pair holding all mass. Of very many pairs, it draws some."""
        remainders, n_pairs = flow.new_tensor(_REMAINDERS).view(-1, 1, 1, 1, 1), flow[0].numel()
        affordable = _CALLS // len(flow) if self.looped else 4 * _ENTRIES // flow.numel()
        order = torch.rand(n_pairs, len(flow), generator=generator).to(flow) + self.live.flatten(1).T
        pairs = order.argsort(0, descending=True)[: max(affordable // len(remainders), 2)]
        for part in pairs.split(max(_ENTRIES // 64 // flow.numel(), 1)):
            vertices = torch.nn.functional.one_hot(part, n_pairs).view(-1, *flow.shape) * self._masses
            flows = self._as_flow(torch.lerp(vertices, flow, remainders)).requires_grad_()
            values, changes = field(flows).detach(), flows.detach().diff(dim=0)
            rounding = _FLAT * ((values[1:].abs() + self.structure.size) * (changes.abs() + 1e-5)).sum((-2, -1))
            if not ((values.diff(dim=0) * changes).sum((-2, -1)) <= rounding).all():
                return False
        return True

    def _as_flow(self, weights: Tensor) -> Tensor:
        """Scale `weights` `[..., T, S, A]` on the pairs that can be reached, so that each group has its mass."""
        return torch.where(self.live, weights * self._masses / self._totals(weights * self.live), 0)

    def _totals(self, table: Tensor) -> Tensor:
        """Return `[..., T, S, 1]`, the sum of a table `[..., T, S, A]` over each state's group."""
        by_state, groups = table.sum(-1), self._groups.expand(table.shape[:-1])
        return torch.zeros_like(by_state).scatter_add(-1, groups, by_state).gather(-1, groups).unsqueeze(-1)


def _length(table: Tensor) -> Tensor:
    return table.norm(dim=(-2, -1), keepdim=True)
