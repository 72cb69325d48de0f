"""The logit equilibrium of a game that ignores the flow. It is one agent's soft best response, and needs no solver."""

from collections.abc import Callable

from torch import Tensor

from mfoml_torch.core.equations import response_to
from mfoml_torch.core.evaluation import freeze
from mfoml_torch.core.mdp import MDP
from mfoml_torch.core.modules import CheckedModules


def responding_alone(
    modules: CheckedModules, temperature: float, ignores: Callable[[Tensor, Tensor], bool]
) -> tuple[MDP, Tensor, Tensor, Tensor] | None:
    """Return an agent's problem with its soft Q, policy and flow, all `[T, S, A]` and with derivatives.

    Return None unless the modules are the same at that flow as at the one that it answers, which proves it to be an
    equilibrium. `ignores(one, other)` tells that for two flows.
    """
    even = modules.game.layout.normalised(modules.game.allowed.to(modules.dtype))
    modules.holds_along(even)
    mdp = freeze(modules, even)
    policy = response_to(q := mdp.soft_q(temperature), temperature)
    flow = mdp.flow(modules.initial, policy)
    return (mdp, q, policy, flow) if ignores(even, flow) else None
