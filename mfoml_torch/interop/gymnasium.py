"""One agent's problem as a Gymnasium environment, for any library of reinforcement learning."""

from typing import Any

from mfoml_torch.engine import checks
from mfoml_torch.game.game import Game
from mfoml_torch.game.master import PolicyLike
from mfoml_torch.interop.agents.against_flow import AgainstFlow
from mfoml_torch.interop.agents.in_crowd import InCrowd
from mfoml_torch.simulation.environment import Environment


def to_gymnasium(source: Environment | Game, policy: PolicyLike) -> Any:
    """Return a `gymnasium.Env` in which you play one agent, while all others follow `policy`.

    The observation is `MultiDiscrete`: the step, then the state's flat index. With populations the agent's own comes
    next, which is drawn by their shares. With shocks T entries follow: the present shock, the earlier ones from the
    latest back, and then zeros. `info["action_mask"]` has the allowed actions. A forbidden one is played as the first
    allowed one.

    Rewards are not discounted, and the view's `discount` is the γ to train with. The last includes γ times any terminal
    reward. In a stationary game the step is always 0, and episodes are truncated, not terminated.

    Args:
        source: An environment, in which you play an agent who is drawn anew for each episode. The view plays in a copy
            of it, if it can be pickled. Or a `Game`, in which you play against the policy's flow, and which is much
            quicker. A stationary game's episodes begin in the long-run distribution, and last until γ^t is 0.001.
        policy: One table in the game's shape, which is copied, or a module `policy(t, mass, shock)`.
    """
    spaces = checks.import_extra("gymnasium", "gymnasium").spaces
    from mfoml_torch.interop.gymnasium_env import View

    if not callable(policy):
        policy = checks.as_floats("policy", policy).detach().clone()
    agent = AgainstFlow(source, policy) if isinstance(source, Game) else InCrowd(source, policy)
    return View(agent, spaces.MultiDiscrete(agent.sizes), spaces.Discrete(agent.n_actions))
