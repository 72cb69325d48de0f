"""A terminal reward: one more level of nodes, with one action, in which it is paid.

It then stays as local as any other reward, if it reads only its own state's mass.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.tables import compact
from mfoml_torch.engine.timelines import Tree


def with_terminal_reward(game: FlatGame, ending: FlatGame) -> FlatGame:
    """Return a game whose leaves each have a child. At its own flow, that pays what the leaf does in `ending`."""
    tree = game.timeline
    assert isinstance(tree, Tree)
    (count, n_states, n_actions), width = game.shape, tree.widths[-1]

    def reward(nodes: Tensor, flow: Tensor) -> Tensor:
        if not (late := nodes >= count).any():
            return game.reward(nodes, flow)
        if late.all():
            return ending.reward(nodes - width, flow)
        n_early = late.shape[-1] - int(late.sum()) * late.shape[-1] // late.numel()
        if late[..., :n_early].any() or not late[..., n_early:].all():  # the terminal nodes must come last
            order = late.flatten().byte().argsort(stable=True)
            return reward(nodes.flatten()[order], flow.flatten(0, -3)[order])[order.argsort()].view(flow.shape)
        parts = [
            compact(reward(nodes[..., part], flow[..., part, :, :]), 0)
            for part in (slice(n_early), slice(n_early, None))
        ]
        shape = torch.broadcast_shapes(*(part.shape[-2:] for part in parts))  # as narrow as the rewards allow
        sizes = n_early, late.shape[-1] - n_early
        parts = [part.expand(*nodes.shape[:-1], size, *shape) for part, size in zip(parts, sizes, strict=True)]
        return torch.cat(parts, -3).expand(flow.shape)

    only_first = torch.arange(n_actions, device=game.inflow.device) == 0
    earlier = compact(game.allowed, 1)
    allowed = torch.cat([earlier.expand(count, -1, -1), only_first.expand(width, earlier.shape[1], -1)])
    return replace(
        game,
        timeline=tree.extended(),
        inflow=torch.cat([game.inflow, game.inflow.new_zeros(width, n_states)]),
        allowed=allowed.expand(-1, n_states, -1),
        reward=reward,
        place=lambda node, *pair: game.place(node, *pair) if node < count else ending.place(node - width, *pair),
        n_terminal=width,
    )
