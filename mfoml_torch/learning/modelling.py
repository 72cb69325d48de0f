"""The estimated game of an environment: its sizes and names, around a reward and a transition that are to be fitted."""

from typing import Any

import torch
from torch import nn

from mfoml_torch.engine.modes import derived_seed
from mfoml_torch.estimators.estimator import prepare_all
from mfoml_torch.estimators.shocks import LearntShocks, as_given, seeing
from mfoml_torch.estimators.tabular import TabularReward, TabularTransition
from mfoml_torch.game.game import Game
from mfoml_torch.learning.fitting import settled
from mfoml_torch.simulation.checked import CheckedEnvironment


def estimated_game(env: CheckedEnvironment, reward: nn.Module | None, transition: nn.Module | None, seed: int) -> Game:
    """Return it. The estimators are by default the paper's tables."""
    reward = prepared(env, "reward", TabularReward() if reward is None else reward, seed)
    transition = prepared(env, "transition", TabularTransition() if transition is None else transition, seed)
    with settled(nn.ModuleList([reward, transition])):
        game = Game(
            reward,
            transition,
            *_sizes(env),
            discount=env.discount,
            shares=env.shares,
            action_mask=env.action_mask,
            shocks=env.shocks and LearntShocks(env.shocks, env.horizon),
        )
    if game.action_mask is not None:  # a checkpoint writes into it
        game.action_mask = game.action_mask.clone(memory_format=torch.contiguous_format)
    game.state_labels, game.action_labels = env.state_labels, env.action_labels
    return game


def prepared(env: CheckedEnvironment, name: str, module: nn.Module, seed: int) -> nn.Module:
    """Return a module, ready to be that game's "reward" or "transition"."""
    module = seeing(env.layout.n_shocks, module)
    prepare_all(name, module, *_sizes(env), seed=derived_seed(seed, 0, name == "reward"), shares=env.shares)
    return module


def summary(env: CheckedEnvironment, model: Game) -> dict[str, Any]:
    """Return its sizes and the classes of its estimators, for the loggers."""
    return {
        "n_agents": env.n_agents,
        "horizon": env.horizon,
        "n_states": model.n_states,
        "n_actions": model.n_actions,
        **({"stationary": True} if env.stationary else {}),
        **({} if model.shares is None else {"n_populations": len(model.shares)}),
        **({} if model.shocks is None else {"n_shocks": model.shocks.n_shocks}),
        "discount": model.discount,
        **{name: type(as_given(getattr(model, name))).__name__ for name in ("reward", "transition")},
    }


def _sizes(env: CheckedEnvironment) -> tuple[torch.Tensor, int | None, int]:
    return env.initial, None if env.stationary else env.horizon, env.n_actions
