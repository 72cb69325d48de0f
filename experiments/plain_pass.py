"""Exploitability by one plain loop forward and one back. Its time is the benchmarks' unit, one "plain pass"."""

import torch
from torch import Tensor

import mfoml_torch as mf


@torch.no_grad()
def plain_exploitability(game: mf.Game, policy: Tensor) -> float:
    """Score a policy `[T, S, A]`, calling the game's modules step by step and nothing else of the library."""
    reward, transition, mass, allowed = game.reward, game.transition, game.initial, game.allowed
    listed = None if game.successors is None else game.successors.contiguous()

    def moves(t: Tensor, flow: Tensor) -> tuple[Tensor | None, Tensor]:
        return result if isinstance(result := transition(t, flow), tuple) else (listed, result)

    flows = []
    for t in torch.arange(game.horizon):
        flows.append(mass[:, None] * policy[t])
        successors, probabilities = moves(t, flows[t])
        sent = flows[t][..., None] * probabilities
        if successors is None:
            mass = sent.sum((0, 1))
        else:
            mass = torch.zeros_like(mass).index_add(0, successors.flatten(), sent.flatten())
    value = torch.zeros_like(mass) if game.terminal_reward is None else game.terminal_reward(mass)
    lost = 0.0
    for t in torch.arange(game.horizon).flip(0):
        successors, probabilities = moves(t, flows[t])
        ahead = probabilities * (value if successors is None else value[successors])
        q = reward(t, flows[t]) + game.discount * ahead.sum(-1)
        value = q.masked_fill(~allowed[t], -torch.inf).amax(-1)
        lost = game.discount * lost + (flows[t] * (value[:, None] - q).abs()).sum()
    return float(lost)
