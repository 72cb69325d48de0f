"""Gymnasium's spaces, with their values numbered from 0. Importing this file imports Gymnasium."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from mfoml_torch.engine.checks import ROUNDING
from mfoml_torch.game.grid import Grid


class Numbering:
    """The values of the one space that all agents have. A value is a row of digits, and is numbered in row-major order.

    Args:
        kind: "observation" or "action".
        of_agents: Each agent's space.
    """

    def __init__(self, kind: str, of_agents: Mapping[Any, spaces.Space]) -> None:
        self.kind, (self.space, self.masked) = kind, common_space(kind, of_agents)
        self.ranges = [span for leaf, _ in _leaves(self.space) for span in _ranges(kind, leaf)]
        self.shape = tuple(span.stop - span.start for span in self.ranges)
        self.size = math.prod(self.shape)

    def indices(self, of_agents: Mapping[Any, Any], t: int | None = None) -> list[int]:
        """Return the number of each agent's value, which is the same at any step `t`."""
        return [self.index(value) for value in of_agents.values()]

    def index(self, value: Any) -> int:
        """Return the number of a value."""
        wrapped = isinstance(value, Mapping) and (self.masked or not isinstance(self.space, spaces.Dict))
        leaves = _leaves(self.space, value["observation"] if wrapped else value)
        digits, index = [digit for _, part in leaves for digit in np.ravel(part).tolist()], 0
        if len(digits) != len(self.ranges) or not all(map(range.__contains__, self.ranges, digits)):
            raise ValueError(f"env: the {self.kind} {value!r} is outside its space, {self.space}.")
        for digit, span in zip(digits, self.ranges, strict=True):
            index = index * len(span) + int(digit) - span.start
        return index

    def value(self, index: int) -> Any:
        """Return the value that has a number."""
        digits = []
        for span in reversed(self.ranges):
            index, place = divmod(index, len(span))
            digits.append(span[place])
        return _built(self.space, reversed(digits))

    def allowed(self, mask: Any) -> np.ndarray:
        """Return bools `[size]` from a mask over all values, or from one that the space's `sample` takes."""
        parts = _mask_parts(self.space, mask)
        if math.prod(map(len, parts)) != self.size:
            raise ValueError(f"env: the action_mask {mask!r} does not fit the space {self.space}.")
        allowed = parts[0]
        for part in parts[1:]:
            allowed = np.outer(allowed, part).ravel()
        return allowed


class NearestNodes:
    """Numbers the observations in a `Box` of floats, which all agents have, by the nearest node of a `grid`."""

    def __init__(self, grid: Grid, of_agents: Mapping[Any, spaces.Space]) -> None:
        if not isinstance(grid, Grid):
            raise TypeError(f"grid: expected a Grid, got {type(grid).__name__}.")
        self.space, _ = common_space("observation", of_agents)
        if not is_continuous(self.space):
            raise ValueError(f"grid: needs observations in a Box of floats, and their space is {self.space}.")
        if (size := math.prod(self.space.shape or ())) != len(grid.shape):
            raise ValueError(f"grid: has D = {len(grid.shape)} axes, and needs {size}, for the space {self.space}.")
        self.grid, self.shape, self.size = grid, grid.shape, len(grid.points)
        # An outer node stands for half a spacing beyond it, as it does on its other side.
        ends = np.array([axis[[0, 1, -2, -1]].tolist() for axis in grid.axes]).T
        self._low, self._high = 1.5 * ends[0] - 0.5 * ends[1], 1.5 * ends[3] - 0.5 * ends[2]
        self._seen: Counter[int] = Counter()
        self._outside: defaultdict[int, float] = defaultdict(float)

    def indices(self, of_agents: Mapping[Any, Any], t: int | None = None) -> list[int]:
        """Return the node of each agent's observation. Given their step `t`, refuse if too many miss the grid."""
        points = np.empty((len(of_agents), len(self.shape)))
        for point, (agent, seen) in zip(points, of_agents.items(), strict=True):
            numbers = np.ravel(seen["observation"] if isinstance(seen, Mapping) else seen)
            if len(numbers) != len(point) or numbers.dtype.kind not in "fiu" or not np.isfinite(numbers).all():
                raise ValueError(f"env: agent {agent!r} observes {seen!r}, which is no finite point of {self.space}.")
            point[:] = numbers
        if t is not None:
            self._check_within(points, t)
        return self.grid.nearest(points).tolist()

    def _check_within(self, points: np.ndarray, t: int) -> None:
        """Refuse once clearly over 1% of all observations at a step lay outside. A thin tail of noise passes."""
        beyond = np.maximum(self._low - points, points - self._high) / (self._high - self._low)
        widths = np.where(self.grid.periodic, 0, beyond).max(-1)
        self._seen[t] += len(points)
        self._outside[t] += (1 + 10 * widths[widths > ROUNDING]).sum()  # a far one counts for many
        allowed = 0.01 * self._seen[t]
        if (widths > ROUNDING).any() and self._outside[t] > allowed + 3 * math.sqrt(allowed) + 3:
            spans = " x ".join(f"[{axis[0]:g}, {axis[-1]:g}]" for axis in self.grid.axes)
            raise ValueError(
                f"grid: spans {spans}, but at t={t} agents observe points outside it, such as "
                f"{points[widths.argmax()].tolist()}. Widen its axes. If all beyond an edge are alike, clip the "
                "observations in the environment."
            )


def common_space(kind: str, of_agents: Mapping[Any, spaces.Space]) -> tuple[spaces.Space, bool]:
    """Return the space of all agents, and whether it came in a dict beside a mask, as is PettingZoo's custom."""
    (first, space), *others = of_agents.items()
    for agent, other in others:
        if other != space:
            raise ValueError(
                f"env: its agents are unlike: the {kind} space is {space} for {first!r} and {other} for {agent!r}."
            )
    if isinstance(space, spaces.Dict) and set(space) == {"observation", "action_mask"}:
        return space["observation"], True
    return space, False


def is_continuous(space: spaces.Space) -> bool:
    """Tell whether a space is a `Box` of floats."""
    return isinstance(space, spaces.Box) and space.low.dtype.kind == "f"


def _mask_parts(space: spaces.Space, mask: Any) -> list[np.ndarray]:
    """Return what is allowed of successive groups of digits."""
    if mask is None:
        return [np.ones(len(span), dtype=bool) for leaf, _ in _leaves(space) for span in _ranges("action", leaf)]
    if isinstance(space, spaces.Dict) and isinstance(mask, Mapping) and set(mask) == set(space):
        return [part for key in space for part in _mask_parts(space[key], mask[key])]
    if isinstance(space, spaces.Tuple) and _is_nested(mask) and len(mask) == len(space):
        return [part for inner in zip(space, mask, strict=True) for part in _mask_parts(*inner)]
    parts = _arrays(mask)
    if isinstance(space, spaces.MultiBinary) and sum(map(len, parts)) == math.prod(space.shape):
        # 0 or 1 sets a bit, and 2 leaves it free.
        return [np.array([bit != 1, bit != 0]) for bit in np.concatenate(parts)]
    return [part.astype(bool) for part in parts]


def _is_nested(mask: Any) -> bool:
    return isinstance(mask, tuple | list) and not all(map(np.isscalar, mask))


def _arrays(mask: Any) -> list[np.ndarray]:
    return [part for inner in mask for part in _arrays(inner)] if _is_nested(mask) else [np.ravel(mask)]


def _leaves(space: spaces.Space, value: Any = None) -> Iterator[tuple[spaces.Space, Any]]:
    """Yield the spaces within nested `Dict`s and `Tuple`s, each with its part of `value`."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key in space if isinstance(space, spaces.Dict) else range(len(space)):
            yield from _leaves(space[key], None if value is None else value[key])  # type: ignore[index]
    else:
        yield space, value


def _ranges(kind: str, space: spaces.Space) -> list[range]:
    """Return the values of each digit of a space that is not nested."""
    low: Any
    high: Any
    if isinstance(space, spaces.Discrete):
        low, high = space.start, space.start + space.n - 1
    elif isinstance(space, spaces.MultiDiscrete):
        low, high = space.start, space.start + (space.nvec - 1)
    elif isinstance(space, spaces.MultiBinary):
        low, high = np.zeros(space.shape), np.ones(space.shape)
    elif isinstance(space, spaces.Box) and space.low.dtype.kind in "biu" and space.is_bounded():
        low, high = space.low, space.high
    elif kind == "observation" and is_continuous(space):
        raise ValueError(
            f"env: the observation space is continuous, {space}. If that is the whole observation, pass "
            "grid=Grid(...), with an axis for each of its numbers. Otherwise wrap the environment, to make it so."
        )
    else:
        continuous = "continuous, " * is_continuous(space)
        raise ValueError(
            f"env: the {kind} space is {continuous}{space}. Only a finite one fits, or actions that are all in one Box "
            "of floats: wrap it."
        )
    ranges = [range(int(first), int(last) + 1) for first, last in zip(np.ravel(low), np.ravel(high), strict=True)]
    if sum(math.log2(span.stop - span.start) for span in ranges) > 32:
        raise ValueError(f"env: the {kind} space {space} has over 4 billion values. Wrap it, with fewer.")
    return ranges


def _built(space: spaces.Space, digits: Iterator[int]) -> Any:
    """Return the value of `space` that takes the next `digits`."""
    if isinstance(space, spaces.Dict):
        return {key: _built(part, digits) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_built(part, digits) for part in space.spaces)
    if isinstance(space, spaces.Discrete):
        return next(digits)
    return np.fromiter(digits, space.dtype, math.prod(space.shape or ())).reshape(space.shape or ())
