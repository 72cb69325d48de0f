"""What a policy earns the population."""

import torch
from torch import Tensor

from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.kernels import Kernel
from mfoml_torch.engine.modes import all_entries, eager
from mfoml_torch.engine.tables import node_numbers
from mfoml_torch.game.game import Game, in_use
from mfoml_torch.game.master import NOISE, PolicyLike
from mfoml_torch.game.policies import as_policy
from mfoml_torch.game.results import final_results


@eager
def social_welfare(game: Game, policy: PolicyLike) -> Tensor:
    """Return `[...]`, the mean return of a population that follows `policy` `[..., T, S, A]`. It is differentiable.

    In a stationary game, the agents begin at the long-run masses and not at `initial`. So it refuses a task that ends,
    in which they earn on the way to states that they cannot leave.
    """
    with final_results(game) as checker, in_use(game) as (flat, layout):
        here = Evaluation(flat, as_policy("policy", game, policy))
        if layout.stationary and _ends(here):
            raise ValueError(
                "game: is a stationary task that ends. Agents earn on the way to absorbing states, and the long-run "
                "masses, at which a stationary game's welfare begins, leave that out. For the return from initial, "
                "build the same game with a horizon in which all finish, and repeat the policy for each step, as in "
                "policy.expand(horizon, *policy.shape)."
            )
        checker.check(here.policy, here.flow, here.mdp)
        return here.welfare()


def _ends(here: Evaluation) -> bool:
    """Tell whether agents come to states in which all is over, and can earn in states that they leave for good."""
    game, kernel, allowed = here.game, here.kernels[0], here.game.allowed[0]
    masses = here.flow.detach()[..., 0, :, :].sum(-1)
    # A cost of crowding is 0 in an empty state, so rewards are also read at a flow that fills them all.
    even = game.rescaled(game.allowed.to(masses))
    paid = ((here.mdp.rewards != 0) | (game.reward(node_numbers(even), even) != 0))[..., 0, :, :] & allowed
    # A state must hold its agents at another flow too. An epidemic that has died out is no task.
    kernels = {kernel, game.moves.sample().steps(2)[0]}
    stuck, active = torch.ones_like(allowed[:, 0]), paid.any(-1)
    for one in kernels:
        stuck = stuck & ~(_leaves(one) & allowed).any(-1)
    while True:  # all is also over where nothing can be earned any more
        before = active
        for one in kernels:
            active = active | ((one.expect(active.to(masses)) > 0) & allowed).any(-1)
        if all_entries(active == before).all():
            break
    over = stuck | ~active
    if not all_entries(arrive := (over * (masses - game.inflow[0])).sum(-1) > NOISE**0.5).any():
        return False
    live = game.timeline.reachable(game.inflow, here.kernels, game.allowed)[..., 0, :, :]
    return bool(all_entries(arrive & ((live & paid).any(-1) & ~over & (masses <= NOISE)).any(-1)).any())


def _leaves(kernel: Kernel) -> Tensor:
    """Return the pairs `[..., S, A]` that may lead to another state."""
    states = torch.arange(kernel.probabilities.shape[-3], device=kernel.probabilities.device)
    return ((kernel.probabilities > 0) & (kernel.targets != states[:, None, None])).any(-1)
