"""One agent's problem as a Gymnasium environment, for any library of reinforcement learning."""

from typing import Any

import numpy as np

from mfoml_torch.continuous.game import ContinuousGame
from mfoml_torch.engine import checks
from mfoml_torch.game.game import Game, is_continuous
from mfoml_torch.game.master import PolicyLike
from mfoml_torch.interop.agents.against_flow import AgainstFlow
from mfoml_torch.interop.agents.in_crowd import InCrowd
from mfoml_torch.interop.agents.real import AmidSample, AmongAgents
from mfoml_torch.simulation.environment import Environment


def to_gymnasium(source: Environment | Game | ContinuousGame, policy: PolicyLike) -> Any:
    """Return a `gymnasium.Env` in which you play one agent, while all others follow `policy`.

    The observation is `MultiDiscrete`: the step, then the state's flat index. With populations the agent's own comes
    next, which is drawn by their shares. With shocks T entries follow: the present shock, the earlier ones from the
    latest back, and then zeros. `info["action_mask"]` has the allowed actions. A forbidden one is played as the first
    allowed one.

    With real states and actions both spaces are a `Box`. The observation is the step and then the state, and actions
    are clipped to the bounds. The policy is `policy(t, state, noise)`, and 4,096 agents stand for a game's population.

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

    if isinstance(source, ContinuousGame) or is_continuous(source):
        real = AmidSample(source, policy) if isinstance(source, ContinuousGame) else AmongAgents(source, policy)
        low, high = np.array([(0, real.horizon), *[(-np.inf, np.inf)] * real.state_size], np.float32).T
        return View(real, spaces.Box(low, high), spaces.Box(real.low.numpy(), real.high.numpy()))
    if not callable(policy):
        policy = checks.as_floats("policy", policy).detach().clone()
    agent = AgainstFlow(source, policy) if isinstance(source, Game) else InCrowd(source, policy)
    return View(agent, spaces.MultiDiscrete(agent.sizes), spaces.Discrete(agent.n_actions))
