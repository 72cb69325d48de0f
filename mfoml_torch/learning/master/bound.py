"""A master policy's exploitability: exact where the histories of shocks are few, and else bounded from a sample."""

from collections import deque
from dataclasses import dataclass
from functools import partial

import torch
from scipy.special import stdtrit
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.modes import constant, evaluating
from mfoml_torch.game.flows import exploitability
from mfoml_torch.game.game import Game, check_finite_horizon, check_game, replaced
from mfoml_torch.game.master import CheckedPolicy, PolicyLike
from mfoml_torch.game.results import check_policy, final_results
from mfoml_torch.learning.master import critic
from mfoml_torch.learning.master.histories import Thinned
from mfoml_torch.learning.master.merged import ROUNDED_BITS, Merged
from mfoml_torch.learning.master.paths import Choose, Paths, Sampler

# It follows situations with about this many entries in all, which takes a few seconds. A sample stays within limits.
_ENTRIES, _FEWEST, _MOST = 2**25, 32, 4096
# What a policy's network holds for a situation, by the size of the ready-made one.
_HIDDEN_ENTRIES = 256


@dataclass(frozen=True)
class Bound:
    """The exploitability lies between `lower` and `upper`: surely if they are `exact`, and else with 95% confidence."""

    lower: float
    upper: float
    exact: bool


@constant
def exploitability_bound(game: Game, policy: PolicyLike, *, seed: int = 0) -> Bound:
    """Bound the exploitability of a policy that depends on the population, however large the tree of shocks is.

    It is exact up to rounding for a table, without shocks, and where the histories lead to few enough distinct masses.

    Otherwise it draws up to 4,096 histories, rare shocks and runs of them more often than they come, and fits a critic
    to half of them. On the others, the upper bound is the gain of an agent who foresees the shocks but is charged for
    that foresight. The lower bound is the gain of one who follows the critic. Each is widened by its sampling error.

    Args:
        game: A game with a horizon.
        policy: A module `policy(t, mass, shock)`, from masses `[..., S]` to probabilities `[..., S, A]`.
        seed: That of the histories.
    """
    check_game(game)
    check_finite_horizon("exploitability_bound", game, "Use exploitability.")
    generator = torch.Generator().manual_seed(checks.as_seed("seed", seed))
    if not callable(policy):
        return Bound(exact := float(exploitability(game, policy)), exact, True)
    double = replaced(game, initial=game.initial.detach().double())
    checked = CheckedPolicy("policy", policy, double.layout, game.n_actions)
    with final_results(game) as checker, evaluating(game), evaluating(checked):
        sampler = Sampler(double)
        per_situation = sampler.entries // sampler.horizon + sampler.chain.n_shocks + _HIDDEN_ENTRIES
        tree = Merged.grown(sampler, checked.at, limit := max(_ENTRIES // per_situation, 2 * sampler.horizon))
        rollout = tree or _sampled(sampler, checked.at, generator)
        (first,) = deque(rollout.backward(guessing=tree is None), 1)
    if checker.needed:
        thinned = None if (shocks := game.shocks) is None else Thinned(shocks, sampler.horizon, limit, generator)
        check_policy(game if thinned is None else replaced(game, shocks=thinned), policy)
    gains = rollout.gains(first.values)
    above, below = (gains[0], gains[0]) if tree else gains[::2, gains.shape[1] // 2 :]
    lower, upper = max(confidence(below)[0], 0), max(confidence(above)[1], 0)
    size = (first.values.abs() * sampler.initial).sum(-1).max().item()
    rounding = 2**ROUNDED_BITS * torch.finfo(torch.float64).eps * size
    relative = 32 * torch.finfo(game.initial.dtype).eps  # a game's own numbers have no more digits
    return Bound(max(lower * (1 - relative) - rounding, 0), upper * (1 + relative) + rounding, tree is not None)


def _sampled(sampler: Sampler, choose: Choose, generator: torch.Generator) -> Paths:
    """Return as many paths as time and memory allow. Their critic reads the first half."""
    n_states, n_shocks = len(sampler.initial), sampler.chain.n_shocks
    per_path = max(sampler.entries, critic.entries(n_states, n_shocks), 16 * n_shocks)
    count = min(max(_ENTRIES // per_path, _FEWEST), _MOST)
    held = sampler.horizon * n_states + 8 * sampler.entries // sampler.horizon + critic.entries(n_states, n_shocks)
    checks.check_size("exploitability_bound", (count, held), "Use fewer steps or states.")
    histories = sampler.chain.draw_with_runs(count, generator)
    guesses = partial(critic.guesses, histories.ratios[:, : count // 2].cumprod(0))
    return Paths(sampler, choose, histories, sampler.initial, guesses)


def confidence(samples: Tensor) -> tuple[float, float]:
    """Return an interval for the mean of `samples` `[n]`. A single one is taken as exact.

    By Student's t, each end errs one time in 100. That fails where a few samples carry the mean, so each end also
    allows for three more like the farthest on its side. What is expected three times is missed one time in 20.
    """
    if (count := len(samples)) == 1:
        return samples.item(), samples.item()
    mean, width = samples.mean().item(), float(stdtrit(count - 1, 0.99)) * samples.std().item() / count**0.5
    below, above = (3 * (x.item() - mean) / count for x in samples.aminmax())
    return mean - width + below, mean + width + above
