"""Agents who come and go. A game's population is fixed, so those who are absent get states of their own.

An agent is "(not yet)" there before its first row, and "(gone)" after its last. If anybody came back after some
choice, all who leave after that choice are first "(away ...)", in a state that remembers the choice and how long ago it
was. They are gone once they have stayed away for longer than any who came back.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfoml_torch.data.logs.columns import MAX_ROWS
from mfoml_torch.data.logs.trajectories import Trajectories, check_cells

# Where nobody is seen at a step, all are absent if that has this probability. Otherwise the step was not recorded.
_PLAUSIBLE = 0.01
# To stay within so many states, those who are away forget for how long, and then their last action.
_MOST_AWAY = 100


class _Spells(NamedTuple):
    """Times that agents spend in one state of absence, each `[N]`.

    Attributes:
        row: One of the agent's rows, which tells its episode and its population.
        start, stop: The first step, and the one after the last.
        state, next_state: Where the agent is until then, and afterwards, or -1 at the game's end.
    """

    row: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    state: np.ndarray
    next_state: np.ndarray


def with_absences(data: Trajectories, stationary: bool) -> Trajectories:
    """Add rows for the agents who are absent, with the states that they need and a last action."""
    (n_episodes, horizon), n_states = data.sizes.shape, len(data.state_names)
    n_moves = (data.next_states >= 0).sum()
    if n_moves == data.sizes[:, 1:].sum() == data.sizes[:, :-1].sum():
        return data
    episodes, steps = np.divmod(np.arange(data.sizes.size).repeat(data.sizes.ravel()), horizon)
    first = np.ones(len(steps), dtype=bool)
    first[data.following[data.following >= 0]] = False
    recorded = _recorded(data, episodes, steps, first)
    so_far = np.pad(recorded.cumsum(1), ((0, 0), (1, 0)))
    stops = np.where(data.following >= 0, steps[data.following], horizon)
    late = np.flatnonzero(first & (so_far[episodes, steps] > 0))
    leaving = np.flatnonzero(so_far[episodes, stops] > so_far[episodes, steps + 1])
    if not len(late) and not len(leaving):
        return data

    names = ["not yet"] * bool(len(late))
    waiting = _Spells(late, 0 * late, steps[late], 0 * late + n_states, data.states[late])
    away, entered, more = _away(data, leaving, steps[leaving] + 1, stops[leaving], n_states + len(names), stationary)
    names += more
    check_cells(horizon, (n_states + len(names)) * len(data.population_names or [0]), data.shape[2] + 1, n_episodes)
    next_states = data.next_states.copy()
    next_states[leaving] = entered
    kinds = np.zeros_like(data.states) if data.populations is None else data.populations
    spells = _Spells(*map(np.concatenate, zip(waiting, away, strict=True)))
    added, weights = _rows(spells, episodes[spells.row], kinds[spells.row], horizon)
    kept = recorded[added[0], added[1]]
    episodes, steps, kinds, states, next_states = (
        np.concatenate([own, extra[kept].astype(own.dtype)])
        for own, extra in zip((episodes, steps, kinds, data.states, next_states), added, strict=True)
    )
    next_states[~np.pad(recorded, ((0, 0), (0, 1)))[episodes, steps + 1]] = -1
    order = np.argsort(visits := episodes * horizon + steps, kind="stable")
    return replace(
        data,
        states=states[order],
        actions=np.pad(data.actions, (0, kept.sum()), constant_values=data.shape[2])[order],
        rewards=np.pad(data.rewards, (0, kept.sum()))[order],
        next_states=next_states[order],
        weights=np.concatenate([data.weights, weights[kept]])[order],
        following=data.following[:0],
        sizes=np.bincount(visits, minlength=data.sizes.size).reshape(data.sizes.shape),
        state_names=_extended(data.state_names, names),
        action_names=_extended(data.action_names, ["absent"]),
        populations=None if data.populations is None else kinds[order],
        n_absent=len(names),
        waiting=n_states if len(late) else None,
    )


def _recorded(data: Trajectories, episodes: np.ndarray, steps: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return bools `[E, T]`: the steps that have rows, and those at which all agents may well be absent.

    That is judged by how often agents come and go while others stay. So an episode that ends as its last agents reach
    a goal goes on without them, and one that is cut short does not.
    """
    seen, pairs = data.sizes > 0, data.states.astype(np.int64) * data.shape[2] + data.actions
    watched = np.pad(seen, ((0, 0), (0, 1)))[episodes, steps + 1]
    trials, exits = (np.bincount(pairs, x) for x in (watched, watched & (data.next_states < 0)))
    rates = np.where(trials[pairs] > 0, (exits / trials.clip(min=1))[pairs], data.following < 0)
    logs = np.bincount(episodes * seen.shape[1] + steps, np.log(rates.clip(min=1e-9)), seen.size)
    all_left = logs.reshape(seen.shape) > np.log(_PLAUSIBLE)
    late = (steps > seen.argmax(1)[episodes])[first].mean()
    all_late = late ** np.bincount(episodes[first]) > _PLAUSIBLE
    last = np.maximum.accumulate(np.where(seen, np.arange(seen.shape[1]), -1), 1)
    return seen | np.where(last < 0, all_late[:, None], np.take_along_axis(all_left, last, 1))


def _away(
    data: Trajectories, rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, offset: int, stationary: bool
) -> tuple[_Spells, np.ndarray, list[str]]:
    """Follow the agents who are absent after `rows`, in states that are numbered from `offset`.

    Returns:
        Their spells, the state that each enters first, and the states' names.
    """
    returns, lengths, n_actions = data.following[rows] >= 0, stops - starts, data.shape[2]
    choices = data.states[rows].astype(np.int64) * n_actions + data.actions[rows]
    may_return = np.isin(choices, choices[returns])
    by_action = len(np.unique(choices[returns])) <= _MOST_AWAY
    origins, keys = np.unique(
        np.where(may_return, choices if by_action else choices // n_actions, -1), return_inverse=True
    )
    depths = np.zeros(len(origins), dtype=np.int64)
    np.maximum.at(depths, keys[returns], lengths[returns])
    # In a stationary game anybody who is gone stays so for good, although the log may just have ended first.
    timed = not stationary and depths.sum() <= _MOST_AWAY
    depths = depths if timed else depths.clip(max=1)
    names = []
    for origin, depth in zip(origins[depths > 0].tolist(), depths[depths > 0].tolist(), strict=True):
        place = data.state_names[origin // n_actions if by_action else origin]
        place += f", {data.action_names[origin % n_actions]}" * by_action
        names += [f"away{f' {k + 1}' * (depth > 1)} after {place}" for k in range(depth)]
    counts = np.minimum(lengths, depths[keys] + 1) if timed else np.ones_like(lengths)
    owners, ends = np.arange(len(rows)).repeat(counts), counts.cumsum()
    since = np.arange(len(owners)) - (ends - counts)[owners]
    gone = since == depths[keys[owners]]
    states = offset + np.where(gone, len(names), (depths.cumsum() - depths)[keys[owners]] + since)
    spells = _Spells(rows[owners], starts[owners] + since, starts[owners] + since + 1, states, np.roll(states, -1))
    spells.stop[ends - 1] = stops
    spells.next_state[ends - 1] = np.where(returns, data.states[data.following[rows]], -1)
    return spells, states[ends - counts], names + ["gone"] * bool(gone.any())


def _rows(spells: _Spells, episodes: np.ndarray, kinds: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `[5, R]`, the episode, step, population, state and next state, and for how many agents `[R]` each stands.

    Agents are counted and not listed, since a long log may have far more absent than present.
    """
    groups, members = np.unique([episodes, kinds, spells.state], axis=1, return_inverse=True)
    if (size := groups.shape[1] * horizon) > MAX_ROWS:
        raise ValueError(
            f"log: its absent agents need {size:,} rows, above the limit of {MAX_ROWS:,}. Use longer steps."
        )
    entries, exits = (
        np.bincount(members.ravel() * horizon + x, minlength=size) for x in (spells.start, spells.stop - 1)
    )
    heads = (entries - exits).reshape(-1, horizon).cumsum(1)
    group, step = heads.nonzero()
    episode, kind, state = groups[:, group]
    ends = [episodes, spells.stop - 1, kinds, spells.state, spells.next_state]
    moves, counts = np.unique(ends, axis=1, return_counts=True)
    return np.hstack([np.stack([episode, step, kind, state, state]), moves]), np.concatenate(
        [heads[group, step], counts]
    )


def _extended(own: list[str], more: list[str]) -> list[str]:
    """Add names in brackets: as many as it takes to keep them apart from the log's `own`."""
    while not set(own).isdisjoint(more := [f"({name})" for name in more]):
        pass
    return own + more
