"""OpenSpiel's mean-field games."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mfoml_torch.core import checks
from mfoml_torch.core.calling import Looped
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.game import Game
from mfoml_torch.core.kernels import successor_table
from mfoml_torch.core.policies import first_policy
from mfoml_torch.interop.openspiel_rounds import Outcome, Round, Walk, key_of

_MAX_STATES = 2**18


def from_openspiel(game: Any) -> Game:
    """Return a single-population mean-field game of OpenSpiel, or the one with that name, as a `Game`.

    States are numbered at each step in the natural order of their observation strings. Legal actions become the mask.
    It warns if one string stands for states that differ, and raises `ValueError` if the game does not fit.
    """
    pyspiel = checks.import_extra("pyspiel", "openspiel")
    if isinstance(game, str):
        try:
            game = pyspiel.load_game(game)
        except pyspiel.SpielError as error:
            raise ValueError(f"game: {str(error).partition(' Available')[0]}") from error
    if not isinstance(game, pyspiel.Game):
        raise TypeError(f"game: expected a pyspiel.Game or its name, got {game!r}.")
    if game.get_type().dynamics != pyspiel.GameType.Dynamics.MEAN_FIELD:
        raise ValueError(f"game: {game} is no mean-field game.")
    if game.num_players() != 1:
        raise ValueError(f"game: {game} has {game.num_players()} populations, and only one is supported.")
    start = Walk(game.new_initial_states())
    rounds = [Round(start, is_first=True)]
    merged = start.merged() or rounds[0].outcome.walk.merged()
    while not rounds[-1].is_last:
        if sum(len(each.nodes) for each in rounds) > _MAX_STATES:
            raise ValueError(f"game: has more than {_MAX_STATES:,} states in its first {len(rounds)} steps.")
        rounds.append(Round(rounds[-1].outcome.walk, is_first=False))
        merged = merged or rounds[-1].outcome.walk.merged()
    if merged:
        warnings.warn(
            f"from_openspiel: the observation {merged!r} stands for states that differ in reward or transition. As "
            "OpenSpiel's algorithms do, the first one met is kept for all, so this is the game that they solve.",
            stacklevel=2,
        )
    n_states, n_actions = max(len(each.nodes) for each in rounds), game.num_distinct_actions()
    mask = torch.zeros(len(rounds), n_states, n_actions, dtype=torch.bool)
    for allowed, each in zip(mask, rounds, strict=True):
        allowed[tuple(each.outcome.pairs.T)], allowed[len(each.nodes) :, 0] = True, True
    initial = np.zeros(n_states)
    np.add.at(initial, start.moves[1], start.moves[2])
    reward = Looped("reward", _Rewards(game, rounds), 2)
    steady = all(each.steady for each in rounds[:-1])
    transition = _Moves(rounds[:-1], n_states, n_actions) if steady else Looped("transition", _Replayed(rounds), 3)
    return Game(reward, transition, initial, len(rounds), n_actions, action_mask=None if mask.all() else mask)


def to_openspiel(game: Game, policy: TensorLike) -> Any:
    """Return a `policy` `[T, S, A]` of a game that `from_openspiel` made, as an OpenSpiel `Policy`."""
    rewards = getattr(getattr(game, "reward", None), "function", None)
    if not isinstance(rewards, _Rewards):
        raise TypeError("game: expected the Game that from_openspiel returned.")
    table: dict[str, dict[int, float]] = {}
    for each, step in zip(rewards.rounds, first_policy("policy", game, policy).tolist(), strict=True):
        for state, action in each.outcome.pairs.tolist():  # all of them, since OpenSpiel's walk follows their order
            table.setdefault(each.outcome.keys[state], {})[action] = step[state][action]

    class Policy(checks.import_extra("open_spiel.python.policy", "openspiel").Policy):  # type: ignore[misc]
        def action_probabilities(self, state: Any, player_id: int | None = None) -> dict[int, float]:
            return dict(table[key_of(state)])

    return Policy(rewards.game, [0])


class _Rewards:
    """Asks OpenSpiel for a step's rewards."""

    def __init__(self, game: Any, rounds: list[Round]) -> None:
        self.game, self.rounds = game, rounds

    def __call__(self, t: int, flow: Tensor) -> np.ndarray:
        each, masses, rewards = self.rounds[t], flow.sum(-1).numpy(force=True), np.zeros(flow.shape)
        outcome = each.outcome if each.steady else each.played(masses)
        rewards[tuple(outcome.pairs.T)] = outcome.late
        at_once = [0.0 if node.is_terminal() else node.rewards()[0] for node in each.decisions(masses)]
        rewards[: len(at_once)] += np.array(at_once)[:, None]
        return rewards


def _entries(outcome: Outcome) -> tuple[np.ndarray, ...]:
    """Return the state, action, next state and probability of each move."""
    sources, targets, chances = outcome.walk.moves
    return *outcome.pairs[sources].T, targets, chances


class _Moves(nn.Module):
    """A sparse table of each step's moves, for a game in which they ignore the distribution."""

    kernels: Tensor

    def __init__(self, rounds: list[Round], n_states: int, n_actions: int) -> None:
        super().__init__()
        steps = [_entries(each.outcome) for each in rounds]
        codes = [(state * n_actions + action) * n_states + target for state, action, target, _ in steps]
        listed = np.unique(np.concatenate([np.zeros(0, dtype=int), *codes]))
        successors = successor_table(listed // n_states, listed % n_states, n_states, n_actions)
        checks.check_size("game", (len(rounds), *successors.shape), "Load a smaller one.")
        kernels = np.zeros((len(rounds), *successors.shape))
        for kernel, (state, action, target, chance) in zip(kernels, steps, strict=True):
            kernel[state, action, (successors.numpy()[state, action] == target[:, None]).argmax(-1)] = chance
        kernels[..., 0] += kernels.sum(-1) == 0
        self.register_buffer("successors", successors)
        self.register_buffer("kernels", torch.from_numpy(kernels))

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.kernels[t]


class _Replayed:
    """Asks OpenSpiel for a step's moves."""

    def __init__(self, rounds: list[Round]) -> None:
        self.rounds = rounds

    def __call__(self, t: int, flow: Tensor) -> np.ndarray:
        outcome, kernel = self.rounds[t].played(flow.sum(-1).numpy(force=True)), np.zeros((*flow.shape, len(flow)))
        if [key_of(node) for _, node in outcome.walk.ends] != [key_of(node) for node in self.rounds[t + 1].nodes]:
            raise ValueError(f"game: which states can be reached after t={t} changes with the distribution.")
        *place, chances = _entries(outcome)
        kernel[tuple(place)] = chances
        kernel[..., 0] += kernel.sum(-1) == 0
        return kernel
