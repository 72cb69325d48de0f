"""From a log of play to a fitted game and its equilibrium."""

import math
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.core.flows import step_numbers
from mfoml_torch.core.game import CheckedModules, Game
from mfoml_torch.core.kernels import successor_table
from mfoml_torch.logs.table import read_table
from mfoml_torch.logs.trajectories import Trajectories
from mfoml_torch.models.linear_reward import LinearReward
from mfoml_torch.models.linear_transition import LinearTransition
from mfoml_torch.models.losses import mean_loss
from mfoml_torch.models.saving import save_model
from mfoml_torch.solvers.driver import solve
from mfoml_torch.solvers.probing import Probe
from mfoml_torch.solvers.solution import Solution

_HELD_OUT_EVERY = 5
# The share of agents by which the equilibrium may differ from the nearest flow in the log, beyond chance.
_FAR = 0.1
# A held-out move that was never seen before counts as this likely.
_NEW_MOVE = 1e-6
_ERROR, _SPREAD = "held-out reward error (root mean square)", "held-out rewards' standard deviation"


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a log tells.

    Attributes:
        game: The game fitted to all episodes, with the log's labels as `state_labels` and `action_labels`.
        solution: Its equilibrium.
        fit: Figures by name: the log's size, and the errors on episodes that were held out of a first fit.
        distance: The share of agents by which the equilibrium differs from the nearest flow in the log, beyond what
            chance would give, at the step where that is most.
    """

    game: Game
    solution: Solution
    fit: dict[str, float]
    distance: float

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load_model` and `load_policy` read."""
        save_model(self.game, self.solution.policy, path)


def estimate(
    log: Any, *, columns: Mapping[str, str] | None = None, encoding: str | None = None, decimal: str | None = None
) -> Estimate:
    """Fit `LinearReward` and `LinearTransition` to a log of play, and solve the fitted game.

    Pairs that the log never shows are forbidden. It warns if the equilibrium lies far from the log's flows.

    Args:
        log: A CSV file or a DataFrame, with a row for each episode, step and agent. Its columns are episode, step,
            agent, state, action and reward. It must hold all agents of an episode, since they make up the flow.
        columns: Other names for those, such as {"state": "place"}.
        encoding: The file's, if it is not Unicode or Windows-1252.
        decimal: The decimal mark, "." or ",", if the rewards leave it open.
    """
    data = Trajectories.of(read_table(log, columns, encoding, decimal))
    game, episodes = _unfitted_game(data), np.arange(len(data.sizes))
    held_out = episodes[::-_HELD_OUT_EVERY][::-1] if len(episodes) > 1 else episodes[:0]
    fit: dict[str, float] = {"rows": data.states.size, "episodes": len(episodes), "held-out episodes": len(held_out)}
    with torch.no_grad():
        _learn(game, data, np.setdiff1d(episodes, held_out))
        fit |= _errors(game, data, held_out) if len(held_out) else {}
        _learn(game, data, held_out)
        solution = solve(game, tol=_tolerance(data), max_steps=3000, strict=False)
        distance, step = _distance(data, solution.flow, Probe(game).by_mass)
    found = Estimate(game, solution, fit, distance)
    for doubt in _doubts(found, data, step):
        warnings.warn(doubt, stacklevel=2)
    return found


def _doubts(found: Estimate, data: Trajectories, farthest_step: int) -> Iterator[str]:
    if data.sizes.max() == 1:
        yield "Each episode has one agent, so the log shows nothing of crowds. An episode is all who played together."
    if found.fit.get(_ERROR, 0) >= found.fit.get(_SPREAD, 0) > 0:
        yield "The fit predicts held-out rewards no better than their mean. Look for stray values, or add episodes."
    if not found.solution.converged:
        yield f"The fitted game was solved only to an exploitability of {found.solution.exploitability:.3g}."
    if found.distance > _FAR:
        yield (
            f"The equilibrium lies far from the flows in the log: at step {farthest_step}, the nearest differs by "
            f"{found.distance:.0%} of the agents, beyond chance. The fitted game is an extrapolation there. "
            "Add episodes played nearer to it."
        )


def _tolerance(data: Trajectories) -> float:
    """Return a tight one, from the log's own rewards. Where those are 0, the fitted ones are rounding."""
    gaps = abs(data.rewards - np.median(data.rewards))
    typical = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
    return data.shape[0] * float(1e-8 * typical + 1e-14 * abs(np.median(data.rewards)) + 1e-15 * gaps.max())


def _unfitted_game(data: Trajectories) -> Game:
    horizon, n_states, n_actions = data.shape
    pairs = data.states.astype(np.int64) * n_actions + data.actions
    seen = np.bincount(pairs.ravel(), minlength=n_states * n_actions).reshape(n_states, n_actions) > 0
    origins, targets = np.divmod(np.unique(pairs[:, :-1] * n_states + data.states[:, 1:]), n_states)
    # A pair that was seen only at the last step has no known move, so it is allowed only there.
    moved = np.bincount(origins, minlength=seen.size).reshape(seen.shape) > 0
    early = np.where(moved.any(-1, keepdims=True), moved, seen)
    if horizon > 2 and not moved.any(-1).all():
        name = data.state_names[moved.any(-1).argmin()]
        warnings.warn(f"log: no move out of state {name!r} was seen. Agents who get there early stay.", stacklevel=3)
    mask = np.stack([early] * (horizon - 1) + [seen])
    initial = torch.from_numpy(np.bincount(data.states[:, 0], minlength=n_states) / len(data.states))
    successors = successor_table(origins, targets, n_states, n_actions)
    reward, transition = LinearReward(), LinearTransition(successors=successors)
    for estimator in (reward, transition):
        estimator.prepare(initial, horizon, n_actions)
    names: dict[str, Any] = {"state_names": data.state_names, "action_names": data.action_names}
    return Game(reward, transition, initial, horizon, n_actions, action_mask=None if mask.all() else mask, **names)


def _learn(game: Game, data: Trajectories, episodes: np.ndarray) -> None:
    for experience in data.experiences(episodes):
        for estimator in (game.reward, game.transition):
            estimator.update(experience)  # type: ignore[operator]


def _errors(game: Game, data: Trajectories, episodes: np.ndarray) -> dict[str, float]:
    modules, squares, surprise, count = CheckedModules(game), 0.0, 0.0, 0
    for seen in data.experiences(episodes):
        # Agent by agent, since sums of squares would lose a small error beside a large reward.
        predicted = modules.reward(step_numbers(seen.flow), seen.flow).flatten(2).gather(2, seen.pair)
        squares, count = squares + (predicted - seen.reward_sum).square().sum().item(), count + seen.pair.numel()
        if game.horizon > 1:
            surprise += seen.pair.numel() * mean_loss("transition", modules, seen, floor=_NEW_MOVE).item()
    spread = data.rewards[np.isin(np.arange(len(data.sizes)), episodes).repeat(data.sizes)].std().item()
    error = math.sqrt(squares / count)
    figures = {_ERROR: error if error > 1e-6 * spread + 1e-13 * abs(data.rewards.mean()) else 0.0, _SPREAD: spread}
    return figures | ({"held-out log loss per move": round(max(surprise / count, 0.0), 6)} if game.horizon > 1 else {})


def _distance(data: Trajectories, flow: Tensor, by_mass: bool) -> tuple[float, int]:
    """Return how far `flow` `[T, S, A]` is from the log in what the fitted game reads of it, and the worst step."""

    def read(flows: Tensor) -> Tensor:
        return flows.sum(-1) if by_mass else flows.flatten(-2)

    shares, nearest = read(flow), flow.new_ones(len(flow))
    for experience in data.experiences(np.arange(len(data.sizes))):
        chance = (shares * (1 - shares) / (2 * math.pi * experience.pair.shape[-1])).clamp(min=0).sqrt().sum(-1)
        nearest = torch.minimum(nearest, ((read(experience.flow) - shares).abs().sum(-1) / 2).amin(0) - chance)
    return max(nearest.max().item(), 0.0), int(nearest.argmax())
