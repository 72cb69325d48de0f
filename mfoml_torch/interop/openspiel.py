"""OpenSpiel's mean-field games."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.kernels.sparse import successor_table
from mfoml_torch.game.calling import Looped
from mfoml_torch.game.game import Game
from mfoml_torch.game.policies import first_policy
from mfoml_torch.interop.openspiel_rounds import Round, Walk, key_of, reward_of

_MAX_STATES = 2**18


def from_openspiel(game: Any) -> Game:
    """Return a mean-field game of OpenSpiel, or the one with that name, as a `Game`.

    States are numbered at each step in the natural order of their observation strings. Legal actions become the mask.
    Several populations get equal shares, so OpenSpiel's NashConv is their number times the exploitability.
    It warns if one string stands for states that differ, and raises `ValueError` if the game does not fit.

    It does not if its nodes do not come in rounds of decision, chance and mean field, if its states or legal actions
    change with the distribution, or if agents change population. Three distributions are tried to tell whether the
    moves read it.
    """
    pyspiel = checks.import_extra("pyspiel", "openspiel")
    if isinstance(game, str):
        checks.import_extra("open_spiel.python.mfg.games", "openspiel")  # this registers the games written in Python
        try:
            game = pyspiel.load_game(game)
        except pyspiel.SpielError as error:
            raise ValueError(f"game: {str(error).partition(' Available')[0]}") from error
    if not isinstance(game, pyspiel.Game):
        raise TypeError(f"game: expected a pyspiel.Game or its name, got {game!r}.")
    if game.get_type().dynamics != pyspiel.GameType.Dynamics.MEAN_FIELD:
        raise ValueError(f"game: {game} is no mean-field game.")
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
    return _assembled(game, start, rounds)


def _assembled(game: Any, start: Walk, rounds: list[Round]) -> Game:
    """Build tables `[P, S, A]`, and drop P for one population. A number that no node has is a state with one action."""
    shape = game.num_players(), 1 + max(int(each.places[1].max()) for each in rounds), game.num_distinct_actions()
    several = shape[0] > 1
    mask = np.zeros((len(rounds), *shape), dtype=bool)
    for allowed, each in zip(mask, rounds, strict=True):
        allowed[each.entries(each.outcome.pairs)] = True
    mask[..., 0] |= ~mask.any(-1)
    initial = np.zeros(shape[:2])
    np.add.at(initial, tuple(start.places[:, start.moves[1]]), start.moves[2])
    reward = Looped("reward", _Rewards(game, rounds), 2, several)
    steady = all(each.steady for each in rounds[:-1])
    transition = _Moves(rounds[:-1], *shape) if steady else Looped("transition", _Replayed(rounds), 3, several)
    initial, mask = (initial, mask) if several else (initial[0], mask[:, 0])
    return Game(reward, transition, initial, len(rounds), shape[2], action_mask=None if mask.all() else mask)


def to_openspiel(game: Game, policy: TensorLike) -> Any:
    """Return a `policy` of a game that `from_openspiel` made, `[T, S, A]` or `[T, P, S, A]`, as OpenSpiel's."""
    rewards = getattr(getattr(game, "reward", None), "function", None)
    if not isinstance(rewards, _Rewards):
        raise TypeError("game: expected the Game that from_openspiel returned.")
    table: dict[str, dict[int, float]] = {}
    steps = first_policy("policy", game, policy).unflatten(1, (-1, game.n_states)).numpy(force=True)
    for each, step in zip(rewards.rounds, steps, strict=True):
        pairs = each.outcome.pairs  # all of them, since OpenSpiel's walk follows their order
        for (node, action), probability in zip(pairs.tolist(), step[each.entries(pairs)].tolist(), strict=True):
            table.setdefault(each.outcome.keys[node], {})[action] = probability

    class Policy(checks.import_extra("open_spiel.python.policy", "openspiel").Policy):  # type: ignore[misc]
        def action_probabilities(self, state: Any, player_id: int | None = None) -> dict[int, float]:
            return dict(table[key_of(state)])

    return Policy(rewards.game, list(range(rewards.game.num_players())))


class _Rewards:
    """Asks OpenSpiel for a step's rewards."""

    def __init__(self, game: Any, rounds: list[Round]) -> None:
        self.game, self.rounds = game, rounds

    def __call__(self, t: int, flow: Tensor) -> np.ndarray:
        each, table = self.rounds[t], _by_population(flow)
        masses, rewards = table.sum(-1)[each.places], np.zeros(table.shape)
        outcome = each.outcome if each.steady else each.played(masses)
        rewards[each.entries(outcome.pairs)] = outcome.late
        at_once = [0.0 if node.is_terminal() else reward_of(node) for node in each.decisions(masses)]
        rewards[each.places] += np.array(at_once)[:, None]
        return rewards.reshape(flow.shape)


def _by_population(flow: Tensor) -> np.ndarray:
    """Return one step's flow as `[P, S, A]`, also if P is 1."""
    return flow.numpy(force=True).reshape(-1, *flow.shape[-2:])


class _Moves(nn.Module):
    """A sparse table of each step's moves, for a game in which they ignore the distribution."""

    kernels: Tensor

    def __init__(self, rounds: list[Round], n_populations: int, n_states: int, n_actions: int) -> None:
        super().__init__()
        steps = [each.moves(each.outcome) for each in rounds]
        codes = [(state * n_actions + action) * n_states + target for _, state, action, target, _ in steps]
        listed = np.unique(np.concatenate([np.zeros(0, dtype=int), *codes]))
        successors = successor_table(listed // n_states, listed % n_states, n_states, n_actions)
        checks.check_size("game", (len(rounds), n_populations, *successors.shape), "Load a smaller one.")
        kernels = np.zeros((len(rounds), n_populations, *successors.shape))
        for kernel, (owner, state, action, target, probability) in zip(kernels, steps, strict=True):
            slot = (successors.numpy()[state, action] == target[:, None]).argmax(-1)
            kernel[owner, state, action, slot] = probability
        kernels[..., 0] += kernels.sum(-1) == 0
        self.register_buffer("successors", successors)
        self.register_buffer("kernels", torch.from_numpy(kernels).squeeze(1))

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.kernels[t]


class _Replayed:
    """Asks OpenSpiel for a step's moves."""

    def __init__(self, rounds: list[Round]) -> None:
        self.rounds = rounds

    def __call__(self, t: int, flow: Tensor) -> np.ndarray:
        each, table = self.rounds[t], _by_population(flow)
        outcome, kernel = each.played(table.sum(-1)[each.places]), np.zeros((*table.shape, table.shape[1]))
        if [key_of(node) for _, node in outcome.walk.ends] != [key_of(node) for node in self.rounds[t + 1].nodes]:
            raise ValueError(f"game: which states can be reached after t={t} changes with the distribution.")
        *place, probabilities = each.moves(outcome)
        kernel[tuple(place)] = probabilities
        kernel[..., 0] += kernel.sum(-1) == 0
        return kernel.reshape(*flow.shape, -1)
