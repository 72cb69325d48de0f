"""Writing the play of a `Population` as a log."""

import copy
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfoml_torch.core import checks, storage
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.labels import as_cell
from mfoml_torch.core.policies import as_policy
from mfoml_torch.logs.table import COLUMNS
from mfoml_torch.population.sampling import draw
from mfoml_torch.population.simulator import Population

_CHUNK_ROWS = 2**19


def write_log(
    env: Population, path: str | os.PathLike[str], policy: TensorLike, *, episodes: int | None = None, seed: int = 0
) -> None:
    """Play episodes, and write them to a new CSV file that `estimate` reads. A first line marks it as simulated.

    Args:
        env: The population.
        path: It must not exist yet.
        policy: `[T, S, A]`, or `[P, T, S, A]` for several, which the episodes play in turn.
        episodes: By default one for each policy.
        seed: That of the play.
    """
    if not isinstance(env, Population):
        raise TypeError(f"env: expected a Population(game, n_agents), got a {type(env).__name__}.")
    policies = as_policy("policy", env.game, policy).detach().reshape(-1, *env.game.shape)
    episodes = len(policies) if episodes is None else checks.whole_number("episodes", episodes)
    generator = torch.Generator().manual_seed(checks.whole_number("seed", seed, 0))
    if Path(path).exists():
        raise FileExistsError(f"{path}: exists already. Remove it, or choose another name.")
    with storage.replacing(path) as file:
        file.write(f"# Simulated by mfoml_torch with seed {seed}\n{','.join(COLUMNS)}\n".encode())
        for frame in _played(copy.copy(env), policies, episodes, generator):
            file.write(frame.to_csv(header=False, index=False, lineterminator="\n").encode())


def _played(env: Population, policies: Tensor, episodes: int, generator: torch.Generator) -> Iterator[pd.DataFrame]:
    game, size = env.game, max(1, min(env.max_episodes, _CHUNK_ROWS // (env.horizon * env.n_agents)))
    state_names, action_names = (
        np.array([as_cell(x) for x in labels], dtype=object) for labels in (game.state_labels, game.action_labels)
    )
    for numbers in torch.arange(episodes, device=policies.device).split(size):
        states = env.reset(len(numbers), generator)
        steps: list[tuple[Tensor, ...]] = []
        for t in range(env.horizon):
            rows = (numbers % len(policies)).unsqueeze(-1) * game.n_states + states
            actions = draw(policies[:, t].flatten(0, 1), rows, generator)
            rewards, arrivals = env.step(actions)
            steps, states = [*steps, (states, actions, rewards)], arrivals
        where, what, paid = (torch.stack(column, 1).flatten().numpy(force=True) for column in zip(*steps, strict=True))
        episode, step, agent = np.indices((len(numbers), env.horizon, env.n_agents)).reshape(3, -1)
        values = episode + int(numbers[0]), step, agent, state_names[where], action_names[what], paid
        yield pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))
