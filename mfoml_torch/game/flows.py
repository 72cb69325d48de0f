"""A game's flows, Q-values, best responses and exploitability.

In the shapes here, `[T, S, A]` stands for `game.shape`, whatever its axes. A policy may also be a module that reads
the crowd, `policy(t, mass, shock)`.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.distributions import proportional
from mfoml_torch.engine.evaluation import Evaluation, freeze
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.mdp import MDP
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game, along, in_use
from mfoml_torch.game.master import PolicyLike, tabulated
from mfoml_torch.game.policies import as_policy, as_table
from mfoml_torch.game.results import final_results


@eager
def induced_flow(game: Game, policy: PolicyLike, *, history: Sequence[int] | Tensor | None = None) -> Tensor:
    """Return the flow `[..., T, S, A]` of a population that follows `policy` `[..., T, S, A]`, or a module.

    With a `history` `[T]` of shocks, return the flow along that alone. A module then needs no tree.
    """
    if history is not None:
        whole, game = game, along(game, history)
        if not callable(policy):
            policy = as_table("policy", whole, policy).index_select(-len(whole.shape), whole.tree.path(history))
    with final_results(game) as checker, in_use(game) as (flat, layout):
        here = Evaluation(flat, as_policy("policy", game, policy))
        checker.check(here.policy, here.flow, valued=False)
        return layout.public_flow(here.flow)


@eager
def q_values(game: Game, flow: TensorLike, policy: PolicyLike | None = None, *, temperature: float = 0.0) -> Tensor:
    """Return `[..., T, S, A]`, what each action earns an agent from its step on, in current value.

    It is -inf where an action is forbidden, and is differentiable elsewhere.

    Args:
        game: The game.
        flow: `[..., T, S, A]`, that of all others.
        policy: `[..., T, S, A]`, what the agent does at later steps. By default it plays a best response.
        temperature: τ. At each later step, the agent also earns τ times the entropy of its choice.
    """
    temperature = checks.real_number("temperature", temperature, at_least=0)
    with in_use(game) as (flat, layout):
        flow, mdp = _against(game, flat, flow, temperature)
        if policy is None:
            return layout.public(mdp.soft_q(temperature))
        policy = tabulated("policy", policy, game, flow) if callable(policy) else as_policy("policy", game, policy)
        policy = flat.padded(policy)
        try:
            shape = np.broadcast_shapes(policy.shape, mdp.rewards.shape)
        except ValueError:
            ours, theirs = (list(x.shape[:-3]) for x in (policy, mdp.rewards))
            raise ValueError(f"policy: its batch {ours} does not broadcast with the flow's, {theirs}.") from None
        return layout.public(mdp.masked(mdp.policy_q(policy, temperature)).expand(shape))


@eager
def best_response(game: Game, flow: TensorLike) -> Tensor:
    """Return a deterministic policy `[..., T, S, A]` that earns most against `flow` `[..., T, S, A]`."""
    with in_use(game) as (flat, layout):
        return layout.public(_against(game, flat, flow)[1].best_policy())


@eager
def exploitability(game: Game, policy: PolicyLike) -> Tensor:
    """Return `[...]`, the most that one agent gains by leaving `policy` `[..., T, S, A]` while all others keep it.

    It is 0 exactly at an equilibrium. In a stationary game it is Σ μ(s) (V*(s) − V^π(s)), with the long-run masses μ,
    plus what is lost on the way from `initial` in states that have no such mass. With several populations it is their
    mean, weighted by their shares. With shocks it is an expectation, and the agent knows those so far. A `policy` may
    also be a module `policy(t, mass, shock)` that depends on the population.
    """
    with final_results(game) as checker, in_use(game) as (flat, _):
        here = Evaluation(flat, as_policy("policy", game, policy))
        checker.check(here.policy, here.flow, here.mdp)
        return here.score()


def _against(game: Game, flat: FlatGame, flow: TensorLike, temperature: float = 0.0) -> tuple[Tensor, MDP]:
    """Return a user's flow in the flat form, and one agent's problem at it."""
    flow = as_table("flow", game, flow)
    advice = " A flow is a distribution over state-action pairs at each step; induced_flow gives a policy's."
    checks.check_distributions("flow", flow.flatten(-2), game.layout.axes[:-2], "pair", advice)
    with final_results(game) as checker:
        flat.moves.holds_along(flow := flat.completed(game.layout.flat_flow(flow)))
        mdp = freeze(flat, flow)
        if checker.needed:
            checker.check(proportional(flow, flat.allowed), flow, mdp, temperature=temperature)
    return flow, mdp
