"""Whether the edge of a grid has shaped a result.

A point that lies d beyond an edge is put on it. Without the edge, its value would be about

    V(edge + d) ≈ 2 V(edge) − V(edge − d).

So the transition is called once more, while grids mirror such points at their edges. With that kernel M beside the true
P, the signed kernel 2 P − M continues the game beyond the grid, whatever the transition does with the grid's nodes.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mfoml_torch.core.equations import values_of
from mfoml_torch.core.evaluation import freeze, kernels_along
from mfoml_torch.core.game import Game
from mfoml_torch.core.grid import Edges, watching
from mfoml_torch.core.kernels import Kernel, MovingKernel
from mfoml_torch.core.mdp import MDP
from mfoml_torch.core.modules import CheckedModules

# The share of an axis by which the edge may move the mean agent, and the share of the values that it may change.
_TOLERANCE = 0.01
# A stationary game is continued for at most so many steps. The rest is a geometric series.
_MOST_SWEEPS = 200
_WAY_OUT = "Widen the grid's axes. If an edge is a real bound, clamp the next state to it."


def check_edges(game: Game, modules: CheckedModules, flow: Tensor, temperature: float | None) -> None:
    """Refuse a flat flow `[T, S, A]` whose agents are held back by an edge. Given a temperature, check its values too.

    `modules` are those of the `game`.
    """
    if not (n_moves := modules.timeline.n_moves):
        return
    modules.holds_along(flow)
    kernels = kernels_along(modules, flow)
    with watching(Edges(mirror=True)):
        mirrored = modules.moves(*_moves_of(flow, n_moves, fixed=kernels.probabilities.ndim == 3))
    if (moved := _held_back(game, modules, flow, kernels, mirrored)) > _TOLERANCE:
        raise ValueError(
            f"transition: agents leave the grid, and are put back on its edge. In all, that moves the mean agent by "
            f"{moved:.0%} of an axis, so the result would be wrong. {_WAY_OUT}"
        )
    if temperature is None:
        return
    mdp = freeze(modules, flow, kernels.steps(n_moves))
    change, scale = _change_of_values(modules, mdp, _continued(kernels, mirrored), flow, temperature)
    if not change <= _TOLERANCE * scale:
        raise ValueError(
            f"transition: agents leave the grid, or would gain by leaving it, and are put back on its edge. That "
            f"changes their values by about {change:.2g}, which is over {_TOLERANCE:.0%} of {scale:.2g}. {_WAY_OUT}"
        )


def _moves_of(flow: Tensor, n_moves: int, fixed: bool) -> tuple[Tensor, Tensor]:
    t = torch.arange(n_moves, device=flow.device)
    return (t[0], flow[0]) if fixed else (t, flow[:n_moves])


def _held_back(game: Game, modules: CheckedModules, flow: Tensor, kernels: Kernel, mirrored: Kernel) -> float:
    """Return by what share of an axis a population's mean agent is put back at most, summed over the steps."""
    timeline, n_moves = modules.timeline, modules.timeline.n_moves
    weights = (timeline if timeline.long_run else replace(timeline, discount=1)).weights(flow)[:n_moves]
    n_populations, shape = flow.shape[1] // game.n_states, game.state_labels.shape
    masses = flow[0].view(n_populations, -1).sum(-1)
    most = 0.0
    for axis in torch.meshgrid(*(torch.linspace(0, 1, size).to(flow) for size in shape), indexing="ij"):
        place = axis.flatten().repeat(n_populations)
        distances = (kernels.expect(place) - mirrored.expect(place)).abs()
        moved = weights @ (flow[:n_moves] * distances).view(n_moves, n_populations, -1).sum(-1)
        most = max(most, (moved / masses).max().item())
    return most


def _continued(kernels: Kernel, mirrored: Kernel) -> Kernel:
    """Return 2 P − M."""
    chances = torch.broadcast_tensors(2 * kernels.probabilities, -mirrored.probabilities)
    if not kernels.listed:
        return kernels.like(chances[0] + chances[1])
    return MovingKernel(
        torch.cat(chances, -1), torch.cat([x.targets.expand_as(chances[0]) for x in (kernels, mirrored)], -1)
    )


def _change_of_values(
    modules: CheckedModules, mdp: MDP, continued: Kernel, flow: Tensor, temperature: float
) -> tuple[float, float]:
    """Return by how much the agents' mean value changes beyond the edges, at the worst step, and the values' scale.

    That scale is the size of the rewards that the agents meet, or the range of the values if a constant swells those.
    """
    timeline, beyond = mdp.timeline, replace(mdp, kernels=continued.steps(mdp.timeline.n_moves))
    values = values_of(mdp.soft_q(temperature), temperature)
    if timeline.long_run:
        n_sweeps, later = min(math.ceil(3 / (1 - timeline.discount)), _MOST_SWEEPS), values
        for _ in range(n_sweeps):
            q = beyond.q_values(lambda _, q: q[..., 0], later[0])
            later = values_of(beyond.masked(q), temperature)
        changes = (later - values) / (1 - timeline.discount**n_sweeps)
    else:
        changes = values_of(beyond.soft_q(temperature), temperature) - values
    masses = flow.sum(-1)
    chances = 1 if timeline.long_run else replace(timeline, discount=1).weights(flow)
    by_step = chances * torch.where(masses > 0, masses * changes.abs(), 0).sum(-1)
    change = by_step.new_zeros(timeline.depth).index_add(0, timeline.times(flow), by_step).max().item()
    met = (flow * mdp.present_rewards().abs()).sum().item()
    ends = [values] if mdp.terminal is None else [values, mdp.terminal]
    spread = max((x.amax(-1) - x.amin(-1)).max().item() for x in ends)
    rounding = 100 * torch.finfo(flow.dtype).eps * timeline.depth * values.abs().max().item()
    return change, max(min(met, spread), rounding / _TOLERANCE)
