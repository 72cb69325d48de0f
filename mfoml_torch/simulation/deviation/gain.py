"""`deviation_gain`, which judges a policy without a model of the game."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfoml_torch.continuous.deviation import gain_in
from mfoml_torch.continuous.game import ContinuousGame
from mfoml_torch.engine import checks
from mfoml_torch.engine.modes import constant
from mfoml_torch.game.flows import exploitability
from mfoml_torch.game.game import Game, is_continuous, replaced
from mfoml_torch.game.master import CheckedPolicy, PolicyLike
from mfoml_torch.game.policies import as_policy
from mfoml_torch.game.results import check_policy
from mfoml_torch.simulation.checked import CheckedEnvironment
from mfoml_torch.simulation.deviation.exploring import explore
from mfoml_torch.simulation.environment import Environment
from mfoml_torch.simulation.simulator import Population


@dataclass(frozen=True)
class DeviationGain:
    """The most that one agent gains by leaving a policy, in the unit of the rewards.

    Attributes:
        lower, upper: A 95% interval. `upper` is infinite while a deviator can reach what nobody has tried.
        estimate: The best single figure. It is rough where the interval is wide, and NaN where play tells nothing.
    """

    lower: float
    upper: float
    estimate: float


@constant
def deviation_gain(
    source: Environment | Game | ContinuousGame, policy: PolicyLike, *, episodes: int = 200, seed: int = 0
) -> DeviationGain:
    """Return an interval for a policy's exploitability, from play alone.

    The crowd follows the policy, while about 2% of the agents explore. The counts give one agent's problem, with no
    model of the crowd. Pairs that were seldom tried, noisy rewards, the explorers' effect on the flow and an agent's
    own effect on a small crowd all widen the interval. It cannot allow for a reward far larger than any seen.

    With real states and actions, it trains a deviator for some seconds, and scores that on new draws or episodes. A
    better one may exist, so `upper` is infinite.

    Args:
        source: A `Population`, or any object with the members of `Environment`. A stationary one needs a `horizon` in
            whose first half the flow settles. A `Game` needs no play: the interval is its `exploitability`.
        policy: One table in the game's shape, or a module `policy(t, mass, shock)` that depends on the population.
        episodes: How many to play. Four times as many about halve the width.
        seed: That of the play.
    """
    episodes, seed = checks.whole_number("episodes", episodes), checks.as_seed("seed", seed)
    if isinstance(source, ContinuousGame) or is_continuous(source):
        found, lower = gain_in(source, policy, episodes, seed)
        return DeviationGain(max(float(lower), 0.0), math.inf, max(found, 0.0))
    if isinstance(source, Game):
        _check_tree(source)
        if not callable(policy):
            _single(source, policy)
        exact = exploitability(source, policy)
        rounding = 100 * torch.finfo(exact.dtype).eps * abs(exact.item())
        return DeviationGain(exact.item() - rounding, exact.item() + rounding, exact.item())
    env = CheckedEnvironment(copy.copy(source) if isinstance(source, Population) else source)
    env.check_shows_moves()
    _check_tree(env)
    if callable(policy) and env.n_agents == 1:
        raise ValueError(
            "policy: one that depends on the population needs a crowd besides the deviator, and env has one agent."
        )
    checks.check_size(
        "env", (env.horizon, env.n_agents + 400, 8), "An episode must fit in memory: shorten its horizon."
    )
    played = CheckedPolicy("policy", policy, env.layout, env.n_actions) if callable(policy) else _single(env, policy)
    if isinstance(source, Population) and not callable(policy):
        check_policy(replaced(source.game, initial=source.initial), policy)
    evidence = explore(env, played, episodes, seed)
    (lower, upper), estimate = evidence.ends(), evidence.estimate()
    # The estimate rests on cautious deviations, and would be near 0 where noise hides all others.
    return DeviationGain(lower, upper, min(max(estimate, lower, evidence.doubt() / 5), upper))


def _check_tree(spaces: Game | CheckedEnvironment) -> None:
    try:
        _ = spaces.tree
    except ValueError as error:
        raise ValueError(
            f"{error} deviation_gain needs the tree. Given the game, mf.exploitability_bound judges without one."
        ) from None


def _single(spaces: Game | CheckedEnvironment, policy: PolicyLike) -> Tensor:
    table = as_policy("policy", spaces, policy).detach()
    if table.ndim != 3:
        given = list(spaces.layout.public(table).shape)
        raise ValueError(f"policy: expected one policy {list(spaces.shape)}, got {given}.")
    return table
