"""A game's flows, best responses and exploitability. `[T, S, A]` stands for `game.shape`, whatever its axes."""

from torch import Tensor

from mfoml_torch.core import checks
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.evaluation import Evaluation, freeze
from mfoml_torch.core.game import Game, flat
from mfoml_torch.core.modes import eager
from mfoml_torch.core.modules import CheckedModules
from mfoml_torch.core.policies import as_policy, as_table


@eager
def induced_flow(game: Game, policy: TensorLike) -> Tensor:
    """Return the flow `[..., T, S, A]` of a population that follows `policy` `[..., T, S, A]`."""
    here = Evaluation(CheckedModules(flat(game)), as_policy("policy", game, policy))
    return game.layout.public_flow(here.flow)


@eager
def best_response(game: Game, flow: TensorLike) -> Tensor:
    """Return a deterministic policy `[..., T, S, A]` that earns most against `flow` `[..., T, S, A]`."""
    modules, flow = CheckedModules(flat(game)), as_table("flow", game, flow)
    advice = " A flow is a distribution over state-action pairs at each step; induced_flow gives a policy's."
    checks.check_distributions("flow", flow.flatten(-2), game.layout.axes[:-2], "pair", advice)
    return game.layout.public(freeze(modules, game.layout.flat_flow(flow)).best_policy())


@eager
def exploitability(game: Game, policy: TensorLike) -> Tensor:
    """Return `[...]`, the most that one agent gains by leaving `policy` `[..., T, S, A]` while all others keep it.

    It is 0 exactly at an equilibrium. In a stationary game it is Σ μ(s) (V*(s) − V^π(s)), with the long-run masses μ.
    With several populations it is their mean, weighted by their shares.
    """
    here = Evaluation(CheckedModules(flat(game)), as_policy("policy", game, policy))
    return here.mdp.gap(here.flow)
