"""A log as the play of agents who may come and go, in an order that does not depend on that of its rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import torch

from mfoml_torch.data.logs.columns import MAX_ROWS
from mfoml_torch.data.logs.steps import IF_STEPS_ARE_MISSING, dated_steps, numbered_steps
from mfoml_torch.data.logs.table import Table
from mfoml_torch.estimators.experience import Experience
from mfoml_torch.simulation.sampling import tally

MAX_STEPS, MAX_CELLS, MAX_FLOW_ENTRIES = 10_000, 2_000_000, 10**9
_CHUNK_ENTRIES = 2**21


@dataclass(frozen=True)
class Trajectories:
    """R rows, sorted by episode, step and agent.

    Attributes:
        states, actions, rewards: `[R]`.
        next_states: `[R]`, where the agent is at the next step, or -1 if that is not known.
        weights: `[R]`, for how many agents a row stands. That is one, unless they are absent.
        following: `[R]`, the same agent's next row, or -1. It is empty once rows for the absent have been added.
        sizes: `[E, T]`, the rows at each step of each episode.
        populations: `[R]`, indices of `population_names`, or None without those.
        n_absent: So many of the last states are those of absent agents, who then have the last action.
        waiting: The one of those that agents are in before they arrive, if any do so late.
    """

    states: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    next_states: np.ndarray
    weights: np.ndarray
    following: np.ndarray
    sizes: np.ndarray
    state_names: list[str]
    action_names: list[str]
    populations: np.ndarray | None
    population_names: list[str]
    n_absent: int = 0
    waiting: int | None = None

    @classmethod
    def of(cls, table: Table, missing_steps: str | None = None) -> Self:
        """Follow each agent from step to step. A table without episodes is one episode."""
        states = table.codes["state"]
        episodes = table.codes.get("episode", np.zeros_like(states)).astype(np.int64)
        steps = _steps(table, episodes, missing_steps)
        horizon, n_episodes = int(steps.max()) + 1, int(episodes.max()) + 1
        kinds = table.labels.get("population", [])
        check_cells(horizon, len(table.labels["state"]) * max(len(kinds), 1), len(table.labels["action"]), n_episodes)
        visits = episodes * horizon + steps
        sizes = np.bincount(visits, minlength=n_episodes * horizon).reshape(n_episodes, horizon)
        if (places := horizon * sizes.max(1).sum()) > MAX_ROWS:
            raise ValueError(
                f"log: its {horizon:,} steps, times the most agents at once in each episode, make {places:,}, above "
                f"the limit of {MAX_ROWS:,}. Use longer steps."
            )
        order = np.lexsort((table.codes["agent"], visits))
        following, states, steps = _following(table, episodes, steps, order), states[order], steps[order]
        if missing_steps is None and not (seen := sizes.any(0)).all():
            # Nobody may be there at a step. But if the same agents are there on both sides, it was rather left out.
            ranks, goes_on = seen.cumsum()[steps], following >= 0
            if (across := goes_on & (ranks[following] == ranks + 1) & (steps[following] > steps + 1)).any():
                place = _step_of(table, order[following[across.argmax()]])
                raise ValueError(
                    f"{place} follows a missing step, at which no row shows anybody. {IF_STEPS_ARE_MISSING}"
                )
        next_states = np.where((following >= 0) & (steps[following] == steps + 1), states[following], -1)
        if horizon > 1 and (next_states < 0).all():
            raise ValueError(
                "log: no agent is seen at two successive steps, so it shows no move. An agent must keep its name "
                "within an episode, and times must be rounded to the length of a step."
            )
        rows = states, table.codes["action"][order], table.numbers["reward"][order], next_states
        weights, populations = np.broadcast_to(1.0, len(order)), table.codes["population"][order] if kinds else None
        return cls(*rows, weights, following, sizes, table.labels["state"], table.labels["action"], populations, kinds)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(T, S, A)."""
        return self.sizes.shape[1], len(self.state_names), len(self.action_names)

    @property
    def present(self) -> np.ndarray:
        """`[R]`, the rows that are the log's own."""
        return self.states < len(self.state_names) - self.n_absent

    @cached_property
    def pairs(self) -> np.ndarray:
        """`[R]`, each row's flat index in the shape of a step's flow."""
        _, n_states, n_actions = self.shape
        blocks = 0 if self.populations is None else n_states * self.populations.astype(np.int64)
        return ((blocks + self.states) * n_actions + self.actions).astype(np.int32)

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each pair was chosen, as `[S, A]` or `[P, S, A]`."""
        shape = (*[len(self.population_names)] * (self.populations is not None), *self.shape[1:])
        return np.bincount(self.pairs, self.weights, math.prod(shape)).reshape(shape)

    def at_steps(self, marked: np.ndarray) -> np.ndarray:
        """Return which rows `[R]` belong to the steps that are `marked`, by bools that broadcast to `[E, T]`."""
        return np.broadcast_to(marked, self.sizes.shape).repeat(self.sizes.ravel())

    def experiences(self, episodes: np.ndarray) -> Iterator[tuple[Experience, Experience]]:
        """Yield some `episodes` in pieces of bounded size: with all rows, and with only those whose move was seen."""
        horizon, widths, overall = self.shape[0], self.sizes[episodes].max(1), torch.from_numpy(self.counts).double()
        starts = self.sizes.cumsum().reshape(self.sizes.shape) - self.sizes
        classes = np.log2(widths).astype(int)  # within one, padding at most doubles an episode
        for alike in (episodes[classes == x] for x in np.unique(classes)):
            seats = np.arange(self.sizes[alike].max())
            step = max(1, _CHUNK_ENTRIES // (horizon * (len(seats) + overall.numel())))
            for piece in np.split(alike, range(step, len(alike), step)):
                taken = seats < self.sizes[piece, :, None]
                rows = np.where(taken, starts[piece, :, None] + seats, 0)
                columns = self.pairs, self.rewards, self.next_states, self.weights
                pairs, rewards, arrivals, counts = (torch.from_numpy(x[rows] * taken) for x in columns)
                pairs = pairs.long()
                heads = tally(pairs, overall.numel(), counts).unflatten(-1, overall.shape)
                if self.populations is not None:  # a game has no absent population, so one stands as it does on average
                    heads = torch.where(heads.sum((-2, -1), keepdim=True) > 0, heads, overall)
                flow, squares = heads / heads.sum((-2, -1), keepdim=True).clamp(min=1), rewards.square().sum(-1)
                seen = Experience(flow, pairs, arrivals.long().clamp(min=0), counts, rewards, squares)
                yield seen, replace(seen, count=counts * (arrivals >= 0))


def _steps(table: Table, episodes: np.ndarray, missing_steps: str | None) -> np.ndarray:
    """Return each row's step `[R]`, counted from 0."""
    if (numbers := numbered_steps(table)) is None:
        steps = dated_steps(table, missing_steps)
        if steps.max() >= MAX_STEPS:
            raise ValueError(
                f"log: an episode has {steps.max() + 1:,} steps, above the limit of {MAX_STEPS:,}. Round the times to "
                "the length of a step."
            )
        return steps
    if (first := numbers.min()) > 1:
        raise ValueError(f"{table.first('step', numbers == first)} is the earliest. Steps count from 0 or from 1.")
    numbers = np.unique(numbers, return_inverse=True)[1] if missing_steps == "skip" else numbers - first
    steps = numbers[table.codes["step"]]
    spans = pd.Series(steps).groupby(episodes).agg(["min", "max"])
    starts, ends = spans.sort_values("min").to_numpy().T
    if (starts[1:] > np.maximum.accumulate(ends)[:-1]).any():  # one clock runs on from episode to episode
        steps -= spans["min"].to_numpy()[episodes]
    if (late := steps >= MAX_STEPS).any():
        raise ValueError(f"{_step_of(table, int(late.argmax()))} is beyond the limit of {MAX_STEPS:,} steps.")
    return steps.astype(np.int32)


def _step_of(table: Table, row: int) -> str:
    return f"{table.where(row)}: the step {table.label('step', row)!r}"


def check_cells(horizon: int, n_states: int, n_actions: int, n_episodes: int) -> None:
    """Refuse a log whose game, or whose flows, would be too large."""
    cells = horizon * n_states * n_actions
    if cells > MAX_CELLS or cells * n_episodes > MAX_FLOW_ENTRIES or horizon * n_episodes > MAX_ROWS:
        raise ValueError(
            f"log: has {horizon:,} steps, {n_states:,} states, {n_actions:,} actions and {n_episodes:,} episodes. "
            f"The limit is {MAX_CELLS:,} for the product of the first three, {MAX_FLOW_ENTRIES:,} for all, and "
            f"{MAX_ROWS:,} for steps times episodes. Put steps, states or actions into fewer bins, or keep fewer "
            "episodes."
        )


def _following(table: Table, episodes: np.ndarray, steps: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return `[R]`, the same agent's next row or -1, with the rows in this `order`, which is by step in an episode."""
    agents = (episodes * len(table.labels["agent"]) + table.codes["agent"])[order]
    paths = np.argsort(agents, kind="stable").astype(np.int32)
    same = np.diff(agents[paths]) == 0
    if (twice := same & (np.diff(steps[order][paths]) == 0)).any():
        before, row = order[paths[twice.argmax() :][:2]]
        episode = f" in episode {table.label('episode', row)!r}" if "episode" in table.codes else ""
        raise ValueError(
            f"{table.where(row)}: agent {table.label('agent', row)!r}{episode} has a duplicate row for step "
            f"{table.label('step', row)}, after {table.where(before)}."
            + " If the log has episodes, name their column with the option columns."
            * ("episode" not in table.codes)
        )
    following = np.full(len(order), -1, dtype=np.int32)
    following[paths[:-1][same]] = paths[1:][same]
    return following
