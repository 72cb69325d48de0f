"""A log as whole trajectories, in an order that does not depend on that of its rows."""

import re
import unicodedata
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from mfoml_torch.logs.table import Table
from mfoml_torch.models.experience import Experience
from mfoml_torch.population.sampling import empirical_flow

MAX_STEPS, MAX_CELLS, MAX_FLOW_ENTRIES = 10_000, 2_000_000, 10**9
_CHUNK_ENTRIES = 2**21


@dataclass(frozen=True)
class Trajectories:
    """The paths of J agents, episode after episode.

    Attributes:
        states, actions, rewards: `[J, T]`.
        sizes: `[E]`, the agents in each episode.
    """

    states: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    sizes: np.ndarray
    state_names: list[str]
    action_names: list[str]

    @classmethod
    def of(cls, table: Table) -> Self:
        """Check that each agent of each episode has each step once."""
        steps, first = _steps(table)
        horizon, (n_states, n_actions) = int(steps.max()) + 1, (len(table.labels[x]) for x in ("state", "action"))
        paths = table.codes["episode"].astype(np.int64) * len(table.labels["agent"]) + table.codes["agent"]
        keys = paths * horizon + steps
        order = np.argsort(keys, kind="stable")
        _check_complete(table, keys[order], order, horizon, first)
        sizes = np.bincount(table.codes["episode"]) // horizon
        cells = horizon * n_states * n_actions
        if cells > MAX_CELLS or cells * len(sizes) > MAX_FLOW_ENTRIES:
            raise ValueError(
                f"log: has {horizon:,} steps, {n_states:,} states, {n_actions:,} actions and {len(sizes):,} episodes. "
                f"The limit is {MAX_CELLS:,} for the product of the first three, and {MAX_FLOW_ENTRIES:,} for all. "
                "Put states or actions into fewer bins, or keep fewer episodes."
            )
        for kind in ("state", "action"):
            _warn_of_twins(kind, table.labels[kind])
        states, actions, rewards = (
            x[order].reshape(-1, horizon) for x in (table.codes["state"], table.codes["action"], table.rewards)
        )
        return cls(states, actions, rewards, sizes, table.labels["state"], table.labels["action"])

    @property
    def shape(self) -> tuple[int, int, int]:
        """(T, S, A)."""
        return self.states.shape[1], len(self.state_names), len(self.action_names)

    def experiences(self, episodes: np.ndarray) -> Iterator[Experience]:
        """Yield some `episodes`, in pieces of bounded size that each have one number of agents."""
        (horizon, n_states, n_actions), starts = self.shape, np.cumsum(self.sizes) - self.sizes
        for size in np.unique(self.sizes[episodes]):
            alike = episodes[self.sizes[episodes] == size]
            step = max(1, _CHUNK_ENTRIES // (horizon * (size + n_states * n_actions)))
            for first in range(0, len(alike), step):
                rows = starts[alike[first : first + step], None] + np.arange(size)
                states, actions, rewards = (
                    torch.from_numpy(x[rows]).mT for x in (self.states, self.actions, self.rewards)
                )
                pairs = (states.long() * n_actions + actions).contiguous()
                ones = rewards.new_ones(()).expand_as(rewards)
                flow = empirical_flow(pairs, n_states, n_actions, torch.float64)
                yield Experience(flow, pairs, states.long().roll(-1, 1), ones, rewards, rewards.square().sum(-1))


def _steps(table: Table) -> tuple[np.ndarray, int]:
    """Return each row's step, counted from 0, and the number that the log counts from."""
    codes, numbers = table.codes["step"], []

    def place(code: int) -> str:
        return table.where(int((codes == code).argmax()))

    for code, label in enumerate(table.labels["step"]):
        if not (match := re.fullmatch(r"\+?0*(\d{1,9})([.,]0{0,2})?", label)):
            raise ValueError(f"{place(code)}: the step {label!r} is no whole number from 0 up.")
        numbers.append(int(match[1]))
    if (first := min(numbers)) > 1:
        raise ValueError(f"{place(numbers.index(first))}: the earliest step is {first}. Steps count from 0 or from 1.")
    if max(numbers) - first >= MAX_STEPS:
        raise ValueError(
            f"{place(numbers.index(max(numbers)))}: step {max(numbers)} is beyond the limit of {MAX_STEPS:,} steps."
        )
    return np.array(numbers, dtype=np.int32)[codes] - first, first


def _check_complete(table: Table, keys: np.ndarray, order: np.ndarray, horizon: int, first: int) -> None:
    """Refuse a repeated or a missing step. `keys` are sorted, and `order` gives their rows."""

    def who(position: int) -> str:
        agent, episode = (table.labels[name][table.codes[name][order[position]]] for name in ("agent", "episode"))
        return f"{table.where(order[position])}: agent {agent!r} in episode {episode!r}"

    steps, jumps = keys % horizon, np.diff(keys)
    if (jumps == 0).any():
        at = int((jumps == 0).argmax())
        raise ValueError(
            f"{who(at + 1)} has a duplicate row for step {steps[at] + first}, after {table.where(order[at])}."
        )
    for faults, offset in (
        ((steps < horizon - 1) & (np.append(jumps, 0) != 1), 1),
        ((steps > 0) & (np.append(0, jumps) != 1), -1),
    ):
        if faults.any():
            at, last = int(faults.argmax()), int(steps.argmax())
            raise ValueError(
                f"{who(at)} is missing step {steps[at] + offset + first}. Every agent needs each step from {first} to "
                f"{horizon - 1 + first}, which is the last one, as in {table.where(order[last])}."
            )


def _warn_of_twins(kind: str, labels: list[str]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        plain = re.sub(r"(?<=\d)\.0+$|(?<=\w)[.,;]$|\s", "", unicodedata.normalize("NFKC", label).casefold())
        if (twin := seen.setdefault(plain, label)) != label:
            warnings.warn(
                f"log: {twin!r} and {label!r} count as two {kind}s. Spell them alike if they are one.", stacklevel=2
            )
            return
