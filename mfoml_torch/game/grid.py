"""Continuous states, on a grid."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import all_entries, evaluating, on_values, setting
from mfoml_torch.game.calling import check_takes, is_in_a_module

# With a few actions and steps, more nodes than this would be past the limit on a game's unknowns.
MAX_NODES = 10_000_000


@dataclass
class Edges:
    """Grids put a point that lies d outside at `rebound`·d within. They note whether any has `passed` an edge.

    With a rebound they note the `farthest` d too, in lengths of its axis, if that is above 1.
    """

    rebound: int = 0
    passed: bool = False
    farthest: float = 1.0


_edges: ContextVar[Edges | None] = ContextVar("edges", default=None)


@contextmanager
def watching(edges: Edges) -> Iterator[None]:
    """Let all grids follow `edges` for a while, and report to it and to any outer one. A lambda's grid does too."""
    with setting(_edges, edges):
        yield
    if (outer := _edges.get()) is not None:
        outer.passed |= edges.passed


class Grid(nn.Module):
    """The nodes of a box in D dimensions. They are a game's S states, in row-major order.

    A point between nodes is split among the 2^D corners of its cell, with weights that keep its mean (Young, 2010).
    That adds a variance of at most h²/4 along an axis with the spacing h. A point outside is moved to the edge.

    Args:
        axes: For each dimension, at least two rising numbers, evenly spaced or not.
        periodic: For all axes or for each, whether it closes into a circle. The first node then follows the last at the
            axis's mean spacing, so `torch.arange(n) / n` has the period 1. In place of True, a number is the period.

    Attributes:
        axes: As given, as tensors.
        shape: Their lengths.
        points: `[S, D]`, the nodes.
    """

    def __init__(self, *axes: TensorLike, periodic: float | Sequence[float] = False) -> None:
        super().__init__()
        if not axes:
            raise ValueError("axes: a grid needs at least one, as in Grid(torch.linspace(0, 1, 50)).")
        lines = [_as_axis(f"axis {d}", axis) for d, axis in enumerate(axes)]
        flags = [*periodic] if isinstance(periodic, Sequence) else [periodic] * len(axes)
        if len(flags) != len(axes):
            raise ValueError(f"periodic: expected one flag, or one for each of {len(axes)} axes, got {len(flags)}.")
        self._gaps = [_closing_gap(f"axis {d}", *pair) for d, pair in enumerate(zip(lines, flags, strict=True))]
        self.shape, self.periodic = tuple(map(len, lines)), tuple(gap > 0 for gap in self._gaps)
        if (size := math.prod(self.shape)) > MAX_NODES:
            sizes = " x ".join(f"{n:,}" for n in self.shape)
            raise ValueError(f"axes: make {sizes} = {size:,} nodes, above the limit of {MAX_NODES:,}. Use fewer.")
        dtype = torch.float32 if all(x.dtype == torch.float32 for x in lines) else torch.float64
        for d, line in enumerate(lines):
            self.register_buffer(f"axis_{d}", line.to(dtype, copy=True))

    @property
    def axes(self) -> tuple[Tensor, ...]:
        return tuple(getattr(self, f"axis_{d}") for d in range(len(self.shape)))

    @property
    def points(self) -> Tensor:
        return torch.stack(torch.meshgrid(*self.axes, indexing="ij"), -1).view(-1, len(self.shape))

    def locate(self, x: TensorLike) -> tuple[Tensor, Tensor]:
        """Return the nodes around points `[..., D]` and their weights, both `[..., 2^D]`. Weights have derivatives."""
        x, unknown = checks.as_floats("x", x), None
        if is_in_a_module() and not checks.all_finite(x):  # the game refuses a NaN, unless its action is forbidden
            x, unknown = x.masked_fill(x.isnan(), 0), x.isnan().any(-1, keepdim=True)
        cells = self._cells(x)
        nodes, weights = cells[0][0].new_zeros(1), cells[0][1].new_ones(1)
        for size, (below, part) in zip(self.shape, cells, strict=True):
            nodes = (size * nodes.unsqueeze(-1) + torch.stack([below, (below + 1) % size], -1).unsqueeze(-2)).flatten(
                -2
            )
            weights = (weights.unsqueeze(-1) * torch.stack([1 - part, part], -1).unsqueeze(-2)).flatten(-2)
        return nodes, weights if unknown is None else weights.masked_fill(unknown, torch.nan)

    def nearest(self, x: TensorLike) -> Tensor:
        """Return `[...]`, the node that is nearest to each point `[..., D]`."""
        cells = self._cells(x)
        nodes = torch.zeros_like(cells[0][0])
        for size, (below, part) in zip(self.shape, cells, strict=True):
            nodes = size * nodes + (below + (part > 0.5)) % size
        return nodes

    def interpolate(self, table: TensorLike, x: TensorLike) -> Tensor:
        """Return a `table` `[S, ...]`, such as one step's policy, at points `[..., D]`. Their axes come first."""
        table = checks.as_floats("table", table)
        if table.shape[:1] != (size := math.prod(self.shape),):
            raise ValueError(
                f"table: expected shape [S, ...] with S = {size}, got {list(table.shape)}. "
                "Pass one step of a policy, as in policy[t]."
            )
        nodes, weights = self.locate(x)
        weights = weights.view(*weights.shape, *[1] * (table.ndim - 1)).to(table)
        corners = table[nodes.to(table.device)]
        # An entry that is not finite, such as a forbidden action's -inf, counts only with a weight, and has no slope.
        finite = corners.isfinite()
        others = torch.where(finite | (weights == 0), 0, corners.detach())
        return (weights * torch.where(finite, corners, 0) + others).sum(nodes.ndim - 1)

    def extra_repr(self) -> str:
        return f"shape={self.shape}" + f", periodic={self.periodic}" * any(self.periodic)

    def _cells(self, x: TensorLike) -> list[tuple[Tensor, Tensor]]:
        """Return for each axis the node `[...]` below each point, and how much of the way to the next it has gone."""
        x = checks.as_floats("x", x)
        if x.shape[-1:] != (len(self.shape),):
            raise ValueError(f"x: expected points [..., D] with D = {len(self.shape)}, got shape {list(x.shape)}.")
        if not checks.all_finite(x):
            on_values(self._check_points, x)
        first, cells = self.axes[0], []
        x = x.to(first.device, torch.promote_types(x.dtype, first.dtype))
        for line, gap, along in zip(self.axes, self._gaps, x.unbind(-1), strict=True):
            line = line.to(x.dtype)
            if gap:
                period = (line[-1] - line[0]) * (1 + gap)
                line, along = torch.cat([line, line[:1] + period]), line[0] + (along - line[0]) % period
            along = _inside(along, line[0], line[-1])
            below = torch.searchsorted(line[1:-1], along.detach().contiguous(), right=True)
            cells.append((below, (along - line[below]) / line.diff()[below]))
        return cells

    def _check_points(self, x: Tensor) -> None:
        """Infinity lies past the edge of an axis, but a circle has none."""
        checks.check_finite("x", x.masked_fill(x.isinf() & ~x.new_tensor(self.periodic).bool(), 0), ("coordinate",))


class Dynamics(nn.Module):
    """A transition between the nodes of a `grid`, from where agents go in continuous space.

    A result is refused if agents leave the grid, or would gain by it, enough to change their values by about 1%. Where
    an edge is a real bound, clamp to it. It is also refused if the edges move the mean agent by 1% of an axis. A thin
    tail of noise passes.

    Args:
        grid: The states.
        next_state: A module or a function with the arguments of a transition. It returns the points
            `[..., S, A, Q, D]` at which each pair may arrive, one for each of Q outcomes of the noise. The axes
            S and A may have size 1. A forbidden action's point may be NaN.
        chances: `[Q]`, those of the outcomes. By default they are equal.
    """

    chances: Tensor | None

    def __init__(self, grid: Grid, next_state: Callable[..., TensorLike], chances: TensorLike | None = None) -> None:
        super().__init__()
        if not isinstance(grid, Grid):
            raise TypeError(f"grid: expected a Grid, got {type(grid).__name__}.")
        if not callable(next_state):
            raise TypeError(f"next_state: expected a function of t and the flow, got {type(next_state).__name__}.")
        self.grid, self.next_state, self.depends_on = grid, next_state, getattr(next_state, "depends_on", "flow")
        if chances is not None:
            if (chances := checks.as_floats("chances", chances)).ndim != 1:
                raise ValueError(f"chances: expected shape [Q], got {list(chances.shape)}.")
            checks.check_distributions("chances", chances, (), "outcome")
        (self.register_parameter if isinstance(chances, nn.Parameter) else self.register_buffer)("chances", chances)  # type: ignore[arg-type]

    def forward(self, t: Tensor, flow: Tensor, *shock: Tensor) -> tuple[Tensor, Tensor]:
        """Return the successors and their probabilities, both `[..., S, A, Q·2^D]`."""
        points, chances = self._points(t, flow, *shock)
        if not checks.all_finite(points):
            on_values(_check_some_action, points.isnan().any(-1))
        nodes, weights = self.grid.locate(points)
        return nodes.flatten(-2), (weights * chances.unsqueeze(-1)).flatten(-2)

    def check_states(self, count: int) -> None:
        """Refuse a game that has not one state for each node."""
        if count != (size := math.prod(self.grid.shape)):
            raise ValueError(f"initial: has {count:,} states, and the grid {size:,} nodes. Flatten it to [S].")

    def check_game(self, initial: Tensor, n_moves: int, n_actions: int, has_shocks: bool) -> None:
        """Refuse a game that has not one state for each node, or whose successors would not fit, before making any."""
        self.check_states(initial.shape[-1])
        if has_shocks:
            check_takes("next_state", self.next_state, "t", "flow", "shock")
        flow = (initial.detach() / n_actions).unsqueeze(-1).expand(1, *initial.shape, n_actions).clone()
        with suppress(RuntimeError, IndexError), torch.no_grad(), evaluating(self):  # the game's trial names those
            zero = flow.new_zeros(1, dtype=torch.long)
            points, chances = self._points(zero, flow, *[zero] * has_shocks)
            alone = self._points(zero[0], flow[0], *[zero[0]] * has_shocks)[0]
            steps = n_moves if points.ndim > alone.ndim else 1
            shape = steps, initial.numel(), n_actions, len(chances) * 2 ** len(self.grid.shape)
            checks.check_size("transition", shape, "Use fewer nodes, steps or outcomes.")

    def _points(self, t: Tensor, flow: Tensor, *shock: Tensor) -> tuple[Tensor, Tensor]:
        points, n_axes = checks.as_floats("next_state", self.next_state(t, flow, *shock)), len(self.grid.shape)
        count = points.shape[-2:-1].numel() if self.chances is None else len(self.chances)
        expected = (*flow.shape, count, n_axes)
        shared = (*t.shape, *flow.shape[-2:], count, n_axes)  # by all populations
        fits = checks.broadcasts(points.shape, expected) or checks.broadcasts(points.shape, shared)
        if points.ndim < 4 or points.shape[-2:] != expected[-2:] or not fits:
            raise ValueError(
                f"next_state: expected shape [..., S, A, Q, D] = {list(expected)}, got {list(points.shape)}."
            )
        points = points.to(torch.promote_types(points.dtype, flow.dtype))
        return points, points.new_full((count,), 1 / count) if self.chances is None else self.chances


def _check_some_action(unknown: Tensor) -> None:
    if (stuck := unknown.any(-1).all(-1)).any():
        raise checks.NotFiniteError(f"next_state: the value{checks.place(checks.first_true(stuck), ['state'])} is nan.")


def _inside(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    clamped = x.clamp(low, high)
    if (edges := _edges.get()) is None:
        return clamped
    edges.passed = edges.passed or bool(all_entries(clamped != x).any())
    if not edges.rebound:
        return clamped
    edges.farthest = max(edges.farthest, ((clamped - x).abs() / (high - low)).nan_to_num(posinf=0).max().item())
    return (clamped + edges.rebound * (clamped - x)).clamp(low, high)


def _closing_gap(name: str, line: Tensor, periodic: object) -> float:
    """Return how far a periodic axis's first node lies past its last, as a share of its span, and 0 for any other."""
    span = (line[-1] - line[0]).item()
    if not isinstance(periodic, bool | np.bool_):
        if (period := checks.real_number("periodic", periodic)) <= span * (1 + 1e-6):
            raise ValueError(f"periodic: {name} spans {span:g}, so its period must be above that, got {period:g}.")
        return period / span - 1
    period = span * len(line) / (len(line) - 1)
    if periodic and any(_is_whole(span / unit) and not _is_whole(period / unit) for unit in (1, math.pi, 360)):
        raise ValueError(
            f"periodic: {name} spans {span:g}, which looks like a whole circle with both its ends. If so, drop its "
            f"last node, as in axis[:-1]. If not, give its period, as in periodic={period:g}."
        )
    return 1 / (len(line) - 1) if periodic else 0


def _is_whole(number: float) -> bool:
    return round(number) > 0 and abs(number - round(number)) < 1e-6 * number


def _as_axis(name: str, value: TensorLike) -> Tensor:
    line = checks.as_floats(name, value).detach()
    if line.ndim != 1 or len(line) < 2:
        raise ValueError(f"{name}: expected at least two numbers in a row, got shape {list(line.shape)}.")
    checks.check_finite(name, line, ("node",))
    if (falls := line.diff() <= 0).any():
        (index,) = checks.first_true(falls)
        raise ValueError(f"{name}: must rise, but {line[index + 1]:g} follows {line[index]:g} at node {index + 1}.")
    return line
