"""The logit equilibrium of a game that ignores the flow. It is one agent's soft best response, and needs no solver."""

from collections.abc import Callable

from torch import Tensor

from mfoml_torch.engine.equations import response_to
from mfoml_torch.engine.evaluation import freeze
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.mdp import MDP


def responding_alone(
    game: FlatGame, temperature: float, ignores: Callable[[Tensor, Tensor], bool]
) -> tuple[MDP, Tensor, Tensor, Tensor] | None:
    """Return an agent's problem with its soft Q, policy and flow, all `[N, S, A]` and with derivatives.

    Return None unless the modules are the same at that flow as at the one that it answers, which proves it to be an
    equilibrium. `ignores(one, other)` tells that for two flows.
    """
    even = game.rescaled(game.allowed.to(game.inflow.dtype)).detach()
    game.moves.holds_along(even)
    mdp = freeze(game, even)
    policy = response_to(q := mdp.soft_q(temperature), temperature)
    flow = mdp.flow(game.inflow, policy)
    return (mdp, q, policy, flow) if ignores(even, flow) else None
