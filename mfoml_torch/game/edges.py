"""Whether the edge of a grid has shaped a result.

A point that lies d beyond an edge e is put on it. Without the edge, its value would be about

    V(e + d) ≈ V(e) + Δ₀,    given Δ₁ = V(e) − V(e − d) and Δ₂ = V(e − d) − V(e − 2d),

where Δ₀ = Δ₁² / Δ₂ if the differences shrink, and 2Δ₁ − Δ₂ if they grow. So the transition is called twice more, while
grids put such points at e − d and at e − 2d. That continues the game beyond the grid, however it uses the nodes.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfoml_torch.engine.equations import values_of
from mfoml_torch.engine.evaluation import freeze
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.kernels import Kernel, SparseKernel
from mfoml_torch.engine.mdp import MDP
from mfoml_torch.engine.timelines import Timeline
from mfoml_torch.game.grid import Edges, watching

# The share of an axis by which an edge may move the mean agent, and the share of the values that it may change.
_TOLERANCE = 0.01
_WAY_OUT = "Widen the grid's axes. If an edge is a real bound, clamp the next state to it."


def check_edges(game: FlatGame, shape: tuple[int, ...], flow: Tensor, temperature: float | None) -> None:
    """Refuse a flow `[N, S, A]` whose agents are held back by an edge. Given a temperature, check its values too.

    `shape` is that of one population's states.
    """
    if not (n_moves := game.timeline.n_moves):
        return
    game.moves.holds_along(flow)
    nodes = torch.arange(n_moves, device=flow.device)
    nodes = nodes[0] if game.moves.fixed(flow.dtype) else nodes

    def kernels_at(edges: Edges) -> Kernel:
        with watching(edges):
            return game.kernel(nodes, flow[nodes])

    kernels, mirrored = game.moves.along(flow), kernels_at(edges := Edges(1))
    if (moved := _held_back(game.timeline, shape, flow, kernels, mirrored)) > _TOLERANCE:
        raise ValueError(
            f"transition: agents leave the grid, and are put back on its edge. In all, that moves the mean agent by "
            f"{moved:.0%} of an axis, so the result would be wrong. {_WAY_OUT}"
        )
    if temperature is None:
        return
    mdp = freeze(game, flow, kernels.steps(n_moves))
    continued = _Continued.of(kernels, mirrored, kernels_at(Edges(2)), farthest=edges.farthest)
    values = values_of(mdp.soft_q(temperature), temperature)
    change = _change(replace(mdp, kernels=continued.steps(n_moves)), math.prod(shape), flow, values, temperature)
    if not change <= _TOLERANCE * (scale := _scale(mdp, flow, values)):
        raise ValueError(
            f"transition: agents leave the grid, or would gain by leaving it, and are put back on its edge. That "
            f"changes their values by about {change:.2g}, which is over {_TOLERANCE:.0%} of {scale:.2g}. {_WAY_OUT}"
        )


def _held_back(timeline: Timeline, shape: tuple[int, ...], flow: Tensor, kernels: Kernel, mirrored: Kernel) -> float:
    """Return by what share of an axis a population's mean agent is put back at most.

    That adds up over the steps, as far as the agents remember it: with a regression slope ρ of the next place on the
    present one, over 1 / (1 − ρ) of them.
    """
    n_moves, n_populations = timeline.n_moves, flow.shape[1] // math.prod(shape)
    weights = timeline.occurrences(flow)[:n_moves]
    masses = flow[0].reshape(n_populations, -1).sum(-1)
    most, visits = 0.0, weights[:, None, None] * flow[:n_moves] / (weights.sum() * masses.sum())
    for axis in torch.meshgrid(*(torch.linspace(0, 1, size).to(flow) for size in shape), indexing="ij"):
        place = axis.flatten().repeat(n_populations)
        kept = kernels.expect(place)
        beyond = kept - mirrored.expect(place)
        moved = (flow[:n_moves] * beyond.abs()).reshape(n_moves, n_populations, -1).sum(-1) / masses
        offsets = place[:, None] - (visits * place[:, None]).sum()
        covariance, variance = ((visits * offsets * x).sum() for x in (kept + beyond, offsets))
        forgotten = torch.where(variance > _TOLERANCE**2, 1 - covariance / variance, 0).clamp(1e-30, 1)
        most = max(most, torch.minimum(weights @ moved, moved.amax(0) / forgotten).max().item())
    return most


@dataclass(frozen=True, eq=False)
class _Continued(SparseKernel):
    """Its rows hold those for e, e − d and e − 2d side by side. It serves only to expect values.

    Where d is longer than its axis, the last two coincide, and Δ₁ is stretched to the `farthest` such d.
    """

    farthest: float = 1.0

    @classmethod
    def of(cls, *kernels: Kernel, farthest: float) -> Kernel:
        probabilities = torch.broadcast_tensors(*(kernel.probabilities for kernel in kernels))
        targets = [kernel.targets.expand_as(probabilities[0]) for kernel in kernels]
        return cls(torch.cat(probabilities, -1), torch.cat(targets, -1), farthest)

    def expect(self, values: Tensor) -> Tensor:
        parts = zip(self.probabilities.chunk(3, -1), self.successors.chunk(3, -1), strict=True)
        edge, near, far = (SparseKernel(*part).expect(values) for part in parts)
        last, before = edge - near, near - far
        ratio = torch.where(last * before > 0, last / before, 1)
        return edge + last * torch.where(before == 0, self.farthest, torch.where(ratio < 1, ratio, 2 - 1 / ratio))


def _change(continued: MDP, n_states: int, flow: Tensor, values: Tensor, temperature: float) -> float:
    """Return by how much a population's mean `values` differ in the `continued` problem at most, at any step."""
    timeline = continued.timeline

    def swept(ending: Tensor | None) -> Tensor:
        return values_of(continued.masked(continued.q_values(continued.best_values(temperature), ending)), temperature)

    masses, times, occurrences = flow.sum(-1), timeline.times(flow), timeline.occurrences(flow)
    changes = torch.where(masses > 0, masses * (timeline.swept(swept, values) - values).abs(), 0)
    tables = (occurrences[:, None] * x.view(len(x), -1, n_states).sum(-1) for x in (changes, masses))
    sums, totals = (x.new_zeros(timeline.depth, x.shape[1]).index_add(0, times, x) for x in tables)
    return (sums / totals).max().item()


def _scale(mdp: MDP, flow: Tensor, values: Tensor) -> float:
    """Return the size of the return that the agents meet, or how much returns vary if a constant swells that."""
    rewards = mdp.present_rewards()
    met = (flow * rewards.abs()).sum().item()
    deviation = (flow * (rewards - (flow * rewards).sum((1, 2), keepdim=True)).abs()).sum().item()
    spread = max((values.amax(-1) - values.amin(-1)).max().item(), deviation)
    rounding = 100 * torch.finfo(flow.dtype).eps * values.abs().max().item()
    return max(min(met, spread), rounding / _TOLERANCE)
