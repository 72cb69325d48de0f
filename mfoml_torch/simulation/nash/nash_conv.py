"""`nash_conv`, which picks a method by the size of the problem."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.modes import constant
from mfoml_torch.engine.structure import Structure
from mfoml_torch.game.game import Game, check_finite_horizon, check_listed, check_no_shocks, in_use, replaced
from mfoml_torch.game.policies import as_policy, uniform_policy
from mfoml_torch.game.results import check_policy
from mfoml_torch.simulation.nash import chain
from mfoml_torch.simulation.nash.declared import declared
from mfoml_torch.simulation.nash.independent import Independent
from mfoml_torch.simulation.nash.profile import Profile
from mfoml_torch.simulation.nash.sampled import Sampler
from mfoml_torch.simulation.nash.ties import Counted
from mfoml_torch.simulation.simulator import Population


@dataclass(frozen=True)
class NashConv:
    """The mean over agents of the most that one gains by deviating alone.

    Attributes:
        lower, upper: Its two ends, which are equal when it is exact.
        exact: Whether it is.
        method: "independent" is exact. "chain" is exact, or gives sure bounds. "sampled" gives a 95% interval.
    """

    lower: float
    upper: float
    exact: bool
    method: str


@constant
def nash_conv(env: Population, policy: TensorLike, *, seed: int = 0, episodes: int | None = None) -> NashConv:
    """Return the NashConv of N agents, each of whom may deviate to any policy of the step and their own state.

    It is exact where that takes no more than some seconds. For many agents, that needs modules which declare
    `depends_on`, as those of the built-in games do. A jump of a module at a share k/N is refused where rounding would
    decide on which side the agents are.

    A threshold is exact on one entry of the flow, on a declared share under "independent", and on any share if N and
    the populations' sizes are powers of 2. Otherwise it is refused on a sum of entries, since 0.2 + 0.4 is above 0.6,
    and on a multiple of a share, a population's own share, or a float32 near k/N.

    For a declared share, "independent" takes time linear in N. A sample costs (S·A)² per step, so a large game without
    declarations takes half a minute or more. With continuous modules, it misses an event too rare to be drawn. Where a
    module can jump, both ends allow for three episodes' worth of the largest change that a crowd in one pair brings.
    If the transition reads the flow, the upper end's reply knows the flows to come, and picks among those that four
    behaviours of the deviator lead to.

    Args:
        env: The population, with drawn or fixed initial states.
        policy: One for all agents, in the shape `game.shape`, or `[N, ...]`.
        seed: That of the episodes, if any are sampled.
        episodes: About how many to sample. More make the interval narrower.
    """
    if not isinstance(env, Population):
        check_listed("env", env)
        raise TypeError(f"env: expected a Population(game, n_agents), got a {type(env).__name__}.")
    seed, game = checks.as_seed("seed", seed), _in_float64(env)
    episodes = None if episodes is None else checks.whole_number("episodes", episodes)
    if callable(policy):
        raise TypeError(
            "policy: nash_conv takes tables alone, and none that depends on the population. Use exploitability."
        )
    policy = as_policy("policy", game, policy).detach()
    if policy.shape[:-3] not in ((), (env.n_agents,)):
        shape, policy = list(game.shape), game.layout.public(policy)
        raise ValueError(f"policy: expected shape {shape} or {[env.n_agents, *shape]}, got {list(policy.shape)}.")
    policies, policy_of = policy.reshape(-1, *policy.shape[-3:]).unique(dim=0, return_inverse=True)
    mean = game.layout.public(policy if policy.ndim == 3 else policy.mean(0))
    check_policy(replaced(game, initial=env.initial.double()), mean)
    return _measured(env, game, policies, policy_of.expand(env.n_agents), seed, episodes)


@constant
def with_explorer(env: Population, policy: Tensor, seed: int) -> NashConv:
    """Return the mean NashConv when a random agent plays uniformly, and the others `policy` `[T, S, A]`."""
    game = _in_float64(env)
    policies = torch.stack([as_policy("policy", game, x) for x in (policy, uniform_policy(game))])
    alike = Profile.of(env, policies, policies.new_zeros(env.n_agents, dtype=torch.long))
    results = []
    for kind in range(len(alike.sizes)):
        exploring = torch.zeros_like(alike.kind_of).index_fill(0, (alike.kind_of == kind).byte().argmax(), 1)
        results.append(_measured(env, game, policies, exploring, seed, None))
    lower, upper = map(alike.mean, policies.new_tensor([(result.lower, result.upper) for result in results]).T)
    return NashConv(lower, upper, all(result.exact for result in results), results[0].method)


def _in_float64(env: Population) -> Game:
    """Return the game that the agents play, in float64."""
    check_finite_horizon("nash_conv", env.game, "Use exploitability, or the same game with a horizon.")
    check_no_shocks("nash_conv", env.game, "Use exploitability.")
    game = replaced(env.game, initial=env.game.initial.detach().double())
    return game if game.shares is None else replaced(game, shares=env.populations.bincount().double() / env.n_agents)


def _measured(
    env: Population, game: Game, policies: Tensor, policy_of: Tensor, seed: int, episodes: int | None
) -> NashConv:
    with in_use(game) as (flat, _):
        structure, profile = Structure(flat), Profile.of(env, flat.padded(policies), policy_of)
        played = Evaluation(flat, policies[int(policy_of.mode().values)]).flow
        reads, moves_read = (declared(game, structure, name, played) for name in ("reward", "transition"))
        counted = Counted(game, flat, played, env.populations.bincount())
        if moves_read == "nothing" and Independent.fits(counted, profile, reads):
            gain = Independent(counted, profile, reads).gain()
            return NashConv(gain, gain, True, "independent")
        flat.moves.check_tabulated("nash_conv", "Use exploitability.")
        if chain.fits(counted, profile):
            gains = [chain.Chain(counted, profile, kind).gain() for kind in range(len(profile.sizes))]
            lower, upper = map(profile.mean, profile.policies.new_tensor(gains).T)
            return NashConv(lower, upper, all(gain.lower == gain.upper for gain in gains), "chain")
        return NashConv(*Sampler(counted, profile, env.max_episodes, seed).bounds(episodes), False, "sampled")
