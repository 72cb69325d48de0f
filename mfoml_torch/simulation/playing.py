"""Play in an environment as a table."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfoml_torch.continuous.acting import check_policy
from mfoml_torch.continuous.environment import Player, answer
from mfoml_torch.engine import checks
from mfoml_torch.engine.modes import seeded
from mfoml_torch.game.game import is_continuous
from mfoml_torch.game.master import CheckedPolicy, PolicyLike
from mfoml_torch.game.policies import as_policy
from mfoml_torch.simulation.checked import CheckedEnvironment
from mfoml_torch.simulation.environment import Environment
from mfoml_torch.simulation.simulator import Population

_COLUMNS = ("episode", "step", "agent", "state", "action", "reward")
_CHUNK_ROWS = 2**19
# The memory of one step's tensors, however few agents they hold, counted in numbers.
_STEP_OVERHEAD = 400


def play(env: Environment, policy: PolicyLike, episodes: int = 1, *, seed: int = 0) -> pd.DataFrame:
    """Let all agents follow a policy, and return a row for each episode, step and agent, in that order.

    The columns are episode, step, agent, state, action and reward. Populations and shocks each add one. States and
    actions are their names if the environment has any, and else their indices. Rewards are not discounted. Real
    states and actions have a column for each coordinate, from state_0 and action_0.

    The policy of a continuous game is `policy(t, state, noise)`.

    Args:
        env: A `Population`, or any object with the members of `Environment`.
        policy: In the game's shape, or with a leading axis for several, which the episodes play in turn. Or a
            module `policy(t, mass, shock)`, which gets the agents' own shares of the states.
        episodes: How many.
        seed: That of the play.
    """
    if is_continuous(env):
        return _real_frame(env, policy, checks.whole_number("episodes", episodes), checks.as_seed("seed", seed))
    played = Play(env, policy)
    size = checks.whole_number("episodes", episodes), *played.episode_size
    checks.check_size("episodes", size, "Play fewer, or write them to a file with write_log.")
    names = (x.names or range(len(x)) for x in (played.env.state_labels, played.env.action_labels))
    return pd.concat(played.frames(episodes, checks.as_seed("seed", seed), *names), ignore_index=True)


def _real_frame(env: Any, policy: Any, episodes: int, seed: int) -> pd.DataFrame:
    player, generator = Player(env), torch.Generator().manual_seed(seed)
    check_policy(policy, player)
    checks.check_size("episodes", (episodes, *player.episode_size), "Play fewer.")
    choose = partial(answer, policy, size=len(player.action_low), generator=generator)
    with seeded(seed):
        batches = [player.play(choose, count, generator) for count in player.batches(episodes)]
    states, actions, rewards = (torch.cat(x).numpy(force=True) for x in zip(*batches, strict=True))
    columns: dict[str, Any] = dict(zip(_COLUMNS, np.indices(rewards.shape), strict=False))
    for name, values in (("state", states[:, :-1]), ("action", actions)):
        columns |= {f"{name}_{index}": values[..., index] for index in range(values.shape[-1])}
    return pd.DataFrame({name: x.ravel() for name, x in (columns | {"reward": rewards}).items()})


class Play:
    """An environment, and flat policies `[M, T or 1, P·S, A]` or a module for it. A `Population` keeps its episode."""

    def __init__(self, env: Environment, policy: PolicyLike) -> None:
        self.env = CheckedEnvironment(copy.copy(env) if isinstance(env, Population) else env)
        self.episode_size = self.env.horizon, self.env.n_agents, 2 * len(_COLUMNS)
        step = math.prod(self.episode_size[1:]) + _STEP_OVERHEAD
        checks.check_size("env", (self.env.horizon, step), "An episode must fit in memory: shorten its horizon.")
        self.policies: Tensor | CheckedPolicy
        if callable(policy):
            self.policies, self.n_policies = CheckedPolicy("policy", policy, self.env.layout, self.env.n_actions), 1
            return
        tables = as_policy("policy", self.env, policy).detach()
        if not tables.numel():
            raise ValueError("policy: its leading axis is empty.")
        self.policies = tables.reshape(-1, *tables.shape[-3:])
        self.n_policies = len(self.policies)

    def frames(self, episodes: int, seed: int, *names: Sequence[str | int]) -> Iterator[pd.DataFrame]:
        """Yield the rows of a few episodes at a time, with these `names` for the states and for the actions."""
        env = self.env
        generator, (states, actions) = torch.Generator().manual_seed(seed), (pd.Index(x).to_numpy() for x in names)
        size = max(1, min(env.max_episodes or episodes, _CHUNK_ROWS // (env.horizon * env.n_agents)))
        for first in range(0, episodes, size):
            numbers = torch.arange(first, min(first + size, episodes), device=env.initial.device)
            played = env.episodes(self.policies, numbers.unsqueeze(-1) % self.n_policies, generator)
            *columns, shocks = zip(*((x.states, x.actions, x.rewards, x.shock) for x in played), strict=True)
            where, what, paid = (torch.stack(column, 1).flatten().numpy(force=True) for column in columns)
            episode, step, agent = np.indices((len(numbers), env.horizon, env.n_agents)).reshape(3, -1)
            values = episode + first, step, agent, states[where], actions[what], paid
            frame = pd.DataFrame(dict(zip(_COLUMNS, values, strict=True)))
            if env.populations is not None:
                frame.insert(_COLUMNS.index("state"), "population", env.populations.numpy(force=True)[agent])
            if env.shocks is not None:
                frame["shock"] = torch.stack(shocks, 1).numpy(force=True)[episode, step]
            yield frame
