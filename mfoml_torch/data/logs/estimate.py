"""From a log of play to a fitted game and its equilibrium."""

import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.data.logs.columns import Columns, Roles, option
from mfoml_torch.data.logs.groups import TO_POOL, check_populations, refuse_shocks
from mfoml_torch.data.logs.lookalikes import settle_spelling
from mfoml_torch.data.logs.steps import check_missing_steps
from mfoml_torch.data.logs.support import depends_on_flow, distance
from mfoml_torch.data.logs.table import Table, read_table
from mfoml_torch.data.logs.trajectories import Trajectories
from mfoml_torch.data.logs.turnover import with_absences
from mfoml_torch.data.logs.weights import COUNT, first_of_amounts
from mfoml_torch.engine import checks
from mfoml_torch.engine.kernels.sparse import successor_table
from mfoml_torch.engine.modes import eager
from mfoml_torch.estimators.linear_reward import LinearReward
from mfoml_torch.estimators.linear_transition import LinearTransition
from mfoml_torch.estimators.losses import Explaining, mean_loss
from mfoml_torch.estimators.turnover import TurnoverReward, TurnoverTransition
from mfoml_torch.game.game import Game
from mfoml_torch.solvers.solution import Solution
from mfoml_torch.solvers.solve import solve
from mfoml_torch.storage.saving import save_model

_ROLES = ("step", "agent", "state", "action", "reward")
_HELD_OUT_EVERY = 5
# The share of agents by which the equilibrium may differ from the flows in the log, beyond chance.
_FAR = 0.1
# The share of agents who may make a move that the log never shows.
_FEW = 0.01
# Crowds are shares of those who are present if that leaves less than this part of the held-out error.
_BETTER = 0.95
# A held-out move that was never seen before counts as this likely.
_NEW_MOVE = 1e-6
_ERROR, _SPREAD = "held-out reward error (root mean square)", "held-out rewards' standard deviation"


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a log tells.

    Attributes:
        game: The game fitted to all episodes, with the log's labels as `state_names` and `action_names`. If agents come
            and go, it has further states such as "(not yet)" and "(gone)", and a last action "(absent)".
        solution: Its equilibrium. It counts as `converged` only if there are no `doubts`.
        fit: Figures by name: the log's size, and the errors on episodes that were held out of a first fit.
        distance: The share of agents by which the equilibrium differs from the flows in the log, beyond what
            chance would give, at the step where that is most.
        populations: The log's labels of the game's populations, in order, if it has several.
        doubts: Why the log does not support the equilibrium, if it does not.
    """

    game: Game
    solution: Solution
    fit: dict[str, float]
    distance: float
    populations: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether the fitted game was solved, and the log supports its equilibrium."""
        return self.solution.converged

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load_model` and `load_policy` read."""
        save_model(self.game, self.solution.policy, path)


@eager
def estimate(
    log: Any,
    *,
    columns: Columns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    discount: float = 1.0,
    stationary: bool = False,
    populations: bool | None = None,
    spelling: str | None = None,
    missing_steps: str | None = None,
) -> Estimate:
    """Fit `LinearReward` and `LinearTransition` to a log of play, and solve the fitted game.

    Pairs that the log never shows are forbidden. Agents may come and go, and earn nothing while they are absent. Every
    fifth episode is held out of a first fit. A log that can be read in two ways is refused, and the message names the
    argument that settles it. If the log does not support the equilibrium, the result's `converged` is False.

    **Labels.** They are sorted with `9` before `10`. In a column of numbers `1` and `1.0` are one label. Labels that
    differ by case, accents, spaces, quotes, dashes, leading zeros or periods need `spelling`, as do a rare `NA`, `nan`
    or `-`, and an agent or episode `Total`. A row is one agent, so repeat one that stands for several. The fitted game
    has no shocks, so keep the episodes of one history, or pool them. A population must not change for an agent.

    **Dates.** Without a column `step`, the steps come from `date` and `time`, or from `datetime` or `timestamp`.

    - Dates may have a time and a zone: `2024-12-31`, `31.12.2024 18:30`, `12/31/24`, `31 Dec 2024`, `20241231`, or a
      spreadsheet's `45657`. Periods are `2024`, `2024Q4`, `2024-12`, `Dec 2024` or `2024-W52`. Times are `18:30`,
      `24:00`, `6:30 PM`, or Unix time in seconds or milliseconds.
    - Each distinct time is a step, so round them. They must be evenly spaced, or successive working days. Times
      without dates pass midnight if each agent's rows run through it in order.
    - Each episode begins at its own earliest, unless one has them all. A short one that begins off the others' spacing
      needs `missing_steps`: "empty" if its first steps are lost, and "skip" if it began then.
    - `01/02/2024` draws a warning if no other date tells the day from the month, and is an error if the order depends
      on it. Years of two digits stand for 1969 to 2068, and may span 75 years.

    **Files.** An unknown ending means text. In an archive the inner name counts, and nothing is unpacked to disk.

    - The header must lie within 100 lines and 131,072 characters. Empty rows are skipped.
    - A cell with the separator or a line break needs quotes, and only spaces may follow the closing one.
    - Thousands marks are read. With semicolons a comma is decimal, and otherwise a point. `decimal` is asked for if
      `1.250` is a count, or stands beside `980`.
    - Just one sheet may have the columns, and hidden sheets and rows count. A merged label stands for all its rows,
      except in `.ods`.
    - A formula gives its saved value. One that has none or has failed, such as `#N/A`, is an error. In `.xls`, so is
      one that gives the empty text.

    **Absent agents.** The fitted game holds all agents of an episode at every step, so flows and welfare are per agent,
    present or not. The reward reads the shares of all, or of those present if that predicts held-out rewards better.

    - The absent have the one action `(absent)`. Their states follow the log's own: `(not yet)` before their first row,
      `(gone)` after their last, and ones like `(away 2 after job, nap)` if anybody came back after that pair. They
      leave those as often as the log shows, whatever others do. A name gets more brackets if the log has the same.
    - A lost row counts as an absence. A step without rows counts as unrecorded, unless it is likely that all were
      absent, so episodes may be cut short.
    - In a stationary game, or beyond 100 such states, they forget how long they have been away. Beyond 100 pairs they
      forget the action too.
    - A stationary game cannot replace those who are gone by new agents. If the log has both, or crowds matter,
      `converged` is False: fit it without `stationary`.

    Args:
        log: A DataFrame, or a CSV, Excel or Parquet file that may be compressed. It has a row for each agent who is
            there at a step, since together they are the flow. Its columns are step, agent, state, action, reward and,
            if there are several episodes, episode. Steps are numbers, dates or times.
        columns: Other names for those, such as {"state": "place"}, or {"state": ["row", "column"]} for several.
            None leaves an optional column unread, as in {"shock": None}.
        encoding: The file's, if it is not Unicode.
        decimal: The decimal mark, "." or ",", if the rewards leave it open.
        discount: The γ of the fitted game, which a log cannot show.
        stationary: Whether the game has no end, so that all steps are pooled. It needs a discount below 1.
        populations: Whether the column population divides the agents into populations. By default it does.
        spelling: Whether labels such as North and north are one ("loose") or two ("exact").
        missing_steps: Whether those that the log lacks are "empty" steps of the game, or none, to "skip".
    """
    discount = checks.real_number("discount", discount, above=0)
    if checks.flag("stationary", stationary) and discount >= 1:
        raise ValueError("discount: a stationary game needs one below 1, such as 0.95.")
    spelling = None if spelling is None else checks.one_of("spelling", spelling, ("exact", "loose"))
    check_missing_steps(missing_steps)
    logged = Trajectories.of(_table(log, columns, encoding, decimal, populations, spelling), missing_steps)
    if stationary and logged.shape[0] == 1:
        raise ValueError("log: has one step, so it shows no move, which a stationary game needs.")
    data, episodes = with_absences(logged, stationary), np.arange(len(logged.sizes))
    held_out = episodes[::-_HELD_OUT_EVERY][::-1] if len(episodes) > 1 else episodes[:0]
    fit: dict[str, float] = {"rows": logged.states.size, "episodes": len(episodes), "held-out episodes": len(held_out)}
    with torch.no_grad():
        game, errors = _fitted(data, held_out, discount, stationary)
        tolerance = (game.horizon or 1 / (1 - discount)) * _tolerance(logged.rewards)
        solution = solve(game, tol=tolerance, max_steps=3000, strict=False)
        noise = errors[_ERROR] / errors[_SPREAD] if errors.get(_SPREAD) else 1.0
        gap, step = distance(data, game, solution.flow, noise)
    found = Estimate(game, solution, fit | _turnover(data) | errors, gap, tuple(data.population_names))
    for doubt in (doubts := tuple(_doubts(found, data, step))):
        warnings.warn(f"{doubt} The estimate has converged=False.", stacklevel=3)
    return replace(found, solution=replace(solution, converged=not doubts), doubts=doubts)


def _table(
    log: Any,
    columns: Columns | None,
    encoding: str | None,
    decimal: str | None,
    populations: bool | None,
    spelling: str | None,
) -> Table:
    """Read a log with the arguments of `estimate`. The table has the role "population" if there are several."""
    demanded = populations is not None and checks.flag("populations", populations)
    optional = ["episode", "shock", *["population"] * (populations is None)]
    roles = Roles.checked(columns, [*_ROLES, *["population"] * demanded], optional, ignored=("population", "count"))
    try:
        table = read_table(log, roles, encoding, decimal)
    except ValueError as error:
        if str(error).endswith("the population is empty."):
            raise ValueError(f"{error} Fill it in. {TO_POOL}") from None
        raise
    refuse_shocks(table, "Learn a game with shocks by mf.MFOML, or fit the episodes of one history of them.")
    counting = Roles.checked(columns, (), ["count"], ignored=(*_ROLES, "episode", "shock", "population"))
    names = counting.given.get("count", filter(COUNT.search, table.unused)) if counting.optional else []
    if name := first_of_amounts(names, lambda roles: read_table(log, roles, encoding, decimal), fewest=2):
        raise ValueError(
            f"log: its column {name!r} may say for how many agents each row stands, but a fit needs a row for each. If "
            "so, repeat the rows that often, each copy under an agent's name of its own. If each row is one agent, "
            f"pass {option('columns', {'count': None})}."
        )
    settle_spelling(table, spelling)
    if len(table.labels.get("population", ())) > 1:
        check_populations(table)
    else:
        table.labels.pop("population", None)
    return table


def _fitted(
    data: Trajectories, held_out: np.ndarray, discount: float, stationary: bool
) -> tuple[Game, dict[str, float]]:
    """Return the game fitted to all episodes, and its errors on those `held_out`, from before it had seen them."""

    def first_fit(among_present: bool) -> tuple[Game, dict[str, float]]:
        game = _unfitted_game(data, discount, stationary, among_present)
        _learn(game, data, np.setdiff1d(np.arange(len(data.sizes)), held_out))
        return game, _errors(game, data, held_out) if len(held_out) else {}

    game, errors = first_fit(False)
    if data.n_absent and errors.get(_ERROR) and (other := first_fit(True))[1][_ERROR] < _BETTER * errors[_ERROR]:
        game, errors = other
    _learn(game, data, held_out)
    return game, errors


def _turnover(data: Trajectories) -> dict[str, float]:
    """Count how often agents come or go within an episode, if any do."""
    if not data.n_absent:
        return {}
    stays = data.next_states < len(data.state_names) - data.n_absent
    arrivals = data.weights[~data.present & stays & (data.next_states >= 0)].sum()
    return {"late arrivals": int(arrivals), "early departures": int((data.present & ~stays).sum())}


def _doubts(found: Estimate, data: Trajectories, farthest_step: int) -> Iterator[str]:
    game, n_present = found.game, len(data.state_names) - data.n_absent
    if 2 * data.at_steps(data.sizes.max(1, keepdims=True) == 1).sum() > len(data.states):
        together = option("columns", {"agent": "episode", "episode": None})
        yield (
            "Most episodes have one agent, so the log shows nothing of crowds. An episode is all who played together. "
            f"If each is one agent's path in the same game, pass {together}."
        )
    if found.fit.get(_ERROR, 0) >= found.fit.get(_SPREAD, 0) > 0:
        yield "The fit predicts held-out rewards no better than their mean. Look for stray values, or add episodes."
    if not found.solution.converged:
        yield f"The fitted game was solved only to an exploitability of {found.solution.exploitability:.3g}."
    moving = found.solution.flow[None] if game.horizon is None else found.solution.flow[:-1]
    if ((guessed := (moving.sum(0).numpy(force=True) * ~_moved(data))[..., :n_present, :].sum(-1)) > _FEW).any():
        yield (
            f"Agents get to the state {data.state_names[guessed.argmax() % n_present]!r} before the end, and the log "
            "shows no move out of it. Add episodes that go on from there."
        )
    empties = game.horizon is None and data.n_absent and data.state_names[-1].strip("()") == "gone"
    if empties and (data.waiting is not None or depends_on_flow(game)):
        yield (
            "A stationary game does not replace those who leave, so in its long run all are gone, and nobody meets the "
            "crowds of the log. Leave out stationary, to fit the log's own steps."
        )
    elif found.distance > _FAR:
        when = "" if game.horizon is None else f"at step {farthest_step}, "
        yield (
            f"The equilibrium lies far from the flows in the log: {when}they differ by {found.distance:.0%} of the "
            "agents, beyond chance. The fitted game is an extrapolation there. Add episodes of more diverse play, or "
            "played nearer to it."
        )


def _tolerance(rewards: np.ndarray) -> float:
    """Return a tight one for each step, from the log's own rewards. Where those are 0, the fitted ones are rounding."""
    gaps = abs(rewards - np.median(rewards))
    typical = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
    return float(1e-8 * typical + 1e-14 * abs(np.median(rewards)) + 1e-15 * gaps.max())


def _unfitted_game(data: Trajectories, discount: float, stationary: bool, among_present: bool) -> Game:
    (_, n_states, n_actions), horizon = data.shape, None if stationary else data.shape[0]
    moves = np.unique((data.pairs.astype(np.int64) * n_states + data.next_states)[data.next_states >= 0])
    mask = _known_pairs(data, stationary)
    initial, shares = _start(data)
    origins, targets = np.divmod(np.unique(moves % (n_states * n_actions * n_states)), n_states)
    successors = successor_table(origins, targets, n_states, n_actions)
    reward = TurnoverReward(among_present) if data.n_absent else LinearReward()
    transition = TurnoverTransition(successors, data.waiting) if data.n_absent else LinearTransition(None, successors)
    for estimator in (reward, transition):
        estimator.prepare(initial, horizon, n_actions, shares=shares)
    options: dict[str, Any] = {"discount": discount, "shares": shares, "action_mask": None if mask.all() else mask}
    options |= {"state_names": data.state_names, "action_names": data.action_names}
    return Game(reward, transition, initial, horizon, n_actions, **options)


def _start(data: Trajectories) -> tuple[Tensor, Tensor | None]:
    """Return the distribution `[S]` or `[P, S]` of the states at step 0, and the populations' shares of all agents."""
    starts = data.at_steps(np.arange(data.shape[0]) == 0)
    heads = np.bincount(data.pairs[starts], data.weights[starts], data.counts.size).reshape(data.counts.shape).sum(-1)
    if not heads.any(-1).all():
        name = data.population_names[heads.any(-1).argmin()]
        raise ValueError(f"log: population {name!r} is in no episode that has a step 0, where the fitted game begins.")
    shares = None if data.populations is None else torch.from_numpy(data.counts.sum((1, 2)) / data.counts.sum())
    return torch.from_numpy(heads / heads.sum(-1, keepdims=True)), shares


def _moved(data: Trajectories) -> np.ndarray:
    """Return which pairs `[S, A]` or `[P, S, A]` a move was seen from."""
    return np.bincount(data.pairs, data.next_states >= 0, data.counts.size).reshape(data.counts.shape) > 0


def _known_pairs(data: Trajectories, stationary: bool) -> np.ndarray:
    """Return the action mask."""
    horizon, seen, moved = data.shape[0], data.counts > 0, _moved(data)
    if data.populations is not None:  # a state that a population never reaches needs actions too
        seen = np.where(seen.any(-1, keepdims=True), seen, seen.any(0))
    # A pair that was chosen only as the log ended has no known move, so it is allowed only at the last step.
    early = np.where(moved.any(-1, keepdims=True), moved, seen)
    return early if stationary else np.stack([early] * (horizon - 1) + [seen])


def _learn(game: Game, data: Trajectories, episodes: np.ndarray) -> None:
    for experiences in data.experiences(episodes):
        for estimator, experience in zip((game.reward, game.transition), experiences, strict=True):
            estimator.update(experience)  # type: ignore[operator]


def _errors(game: Game, data: Trajectories, episodes: np.ndarray) -> dict[str, float]:
    model, squares, surprise, n_moves = Explaining(game), 0.0, 0.0, 0.0
    for seen, moves in data.experiences(episodes):
        # Agent by agent, since sums of squares would lose a small error beside a large reward.
        t = torch.arange(data.shape[0]).repeat(len(seen), 1)
        predicted = model.flat.reward(*model.arguments(t, seen.flow)).flatten(2).gather(2, seen.pair)
        squares += (predicted - seen.reward_sum)[seen.count > 0].square().sum().item()
        if count := moves.count.sum().item():
            surprise += count * mean_loss("transition", model, moves, floor=_NEW_MOVE).item()
            n_moves += count
    rewards = data.rewards[data.at_steps(np.isin(np.arange(len(data.sizes)), episodes)[:, None]) & data.present]
    error, spread = math.sqrt(squares / len(rewards)), rewards.std().item()
    figures = {_ERROR: error if error > 1e-6 * spread + 1e-13 * abs(data.rewards.mean()) else 0.0, _SPREAD: spread}
    return figures | ({"held-out log loss per move": round(max(surprise / n_moves, 0.0), 6)} if n_moves else {})
