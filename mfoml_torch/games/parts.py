"""What several built-in games are made of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike


def constant(value: Any) -> nn.Parameter:
    """Return a float64 parameter that is frozen until the user calls `requires_grad_()` on it."""
    return nn.Parameter(torch.as_tensor(value, dtype=torch.float64).clone(), requires_grad=False)


def start(initial: TensorLike | None, shape: Sequence[int], default: TensorLike | None = None) -> Tensor:
    """Return the flat initial distribution `[S]`: the user's, flat or in `shape`, else `default` or uniform."""
    n_states = torch.Size(shape).numel()
    if initial is None:
        initial = [1 / n_states] * n_states if default is None else default
    given = checks.as_floats("initial", initial)
    if given.shape not in ((n_states,), tuple(shape)):
        raise ValueError(f"initial: expected {n_states} probabilities, got shape {list(given.shape)}.")
    return given.flatten().double() if given.ndim > 1 else given.double()


def sample(initial: TensorLike | None, size: int, default: Callable[..., Tensor]) -> Callable[..., Tensor] | Tensor:
    """Return what a game of real states draws its first ones from: the user's `[M, size]`, or else `default`."""
    if initial is None or callable(initial):
        return initial or default
    if (given := checks.as_floats("initial", initial)).shape[1:] != (size,):
        raise ValueError(f"initial: expected first states [M, {size}], got shape {list(given.shape)}.")
    return given


@dataclass(frozen=True)
class NormalStart:
    """Draws first states of `size` independent normal coordinates."""

    size: int
    mean: float
    deviation: float

    def __call__(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return self.mean + self.deviation * torch.randn(*shape, self.size, generator=generator, device=generator.device)


def coordinates(d: int) -> int:
    """Return a number of coordinates, and refuse one for which a thousand agents would not fit."""
    checks.check_size("d", (1000, d := checks.whole_number("d", d)), "Use fewer coordinates.")
    return d


def check_sizes(horizon: int, n_states: int, n_actions: int, dense: int = 0) -> None:
    """Refuse a game that is too large before any of it is made. It would hold `dense` tensors `[S, A, S]`."""
    checks.check_game_size(checks.whole_number("horizon", horizon), n_states, n_actions)
    checks.check_size("game", (dense, n_states, n_actions, n_states), "This one is dense: use fewer states.")


def grid(*sizes: int) -> Tensor:
    """Return the coordinates `[S, len(sizes)]` of a grid's cells, in row-major order."""
    return torch.cartesian_prod(*map(torch.arange, sizes)).reshape(-1, len(sizes))


def cell_centres(n: int) -> Tensor:
    """Return the centres `[S, 2]` of `n` by `n` cells that fill the unit square."""
    return (grid(n, n).double() + 0.5) / n


def cell_index(coordinates: Tensor, sizes: Sequence[int]) -> Tensor:
    """Return the flat index `[...]` of `coordinates` `[..., len(sizes)]`, clipped to the grid."""
    index = torch.zeros_like(coordinates[..., 0])
    for coordinate, size in zip(coordinates.unbind(-1), sizes, strict=True):
        index = index * size + coordinate.clamp(0, size - 1)
    return index


def two_moves(sizes: Sequence[int], moves: Tensor) -> Tensor:
    """Return `[S, A, A]`, the cell that each two of `moves` `[A, len(sizes)]` together lead to from each cell."""
    return cell_index(grid(*sizes)[:, None, None] + moves[:, None] + moves, sizes)


class Deterministic(nn.Module):
    """Each pair leads to one state, given as `next_states` `[S, A]`. Dense unless `sparse`."""

    depends_on = "nothing"
    kernel: Tensor

    def __init__(self, next_states: Tensor, sparse: bool = False) -> None:
        super().__init__()
        if sparse:
            self.register_buffer("successors", next_states.unsqueeze(-1))
            kernel = torch.ones(*next_states.shape, 1)
        else:
            kernel = nn.functional.one_hot(next_states, len(next_states))
        self.register_buffer("kernel", kernel.double())

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.kernel


class FixedKernel(nn.Module):
    """A transition that is one table: `[S, A, S]`, or the probabilities of `successors`, broadcast to `[S, A, K]`."""

    depends_on = "nothing"

    def __init__(self, kernel: TensorLike, successors: Tensor | None = None) -> None:
        super().__init__()
        self.kernel = constant(kernel)
        if successors is not None:
            self.register_buffer("successors", successors)

    def forward(self, t: Tensor, flow: Tensor, shock: Tensor | None = None) -> Tensor:
        return self.kernel


class NoisyWalk(nn.Module):
    """A move on a grid of `sizes`. With probability 1 - `p_still`, one of the non-zero `moves` is added to it."""

    depends_on = "nothing"
    outcomes: Tensor
    is_still: Tensor

    def __init__(self, sizes: Sequence[int], moves: Tensor, p_still: float, sparse: bool = False) -> None:
        super().__init__()
        self.p_still = constant(checks.real_number("p_still", p_still, at_least=0, at_most=1))
        self.register_buffer("is_still", (moves == 0).all(-1))  # [K]
        arrivals = two_moves(sizes, moves)
        if sparse:
            self.register_buffer("successors", arrivals)
        else:
            self.register_buffer("outcomes", nn.functional.one_hot(arrivals, len(arrivals)).double())
        self.sparse = sparse

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        noise = torch.where(self.is_still, self.p_still, (1 - self.p_still) / (len(self.is_still) - 1))
        return noise.expand(*flow.shape[-2:], -1) if self.sparse else noise @ self.outcomes


LINE_MOVES = torch.tensor([[-1], [0], [1]])
LINE_MOVE_NAMES = ("left", "stay", "right")
PLANE_MOVES = torch.tensor([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
PLANE_MOVE_NAMES = ("stay", "i+1", "i-1", "j+1", "j-1")


def walk_on_square(n: int) -> FixedKernel:
    """Return a sparse walk by `PLANE_MOVES` on `n` by `n` cells. One time in five, a random step is added."""
    return FixedKernel([0.8, 0.05, 0.05, 0.05, 0.05], two_moves((n, n), PLANE_MOVES))


class LinearInMasses(nn.Module):
    """A state's reward is `payoffs` `[S, S]` times the state masses."""

    def __init__(self, payoffs: Sequence[Sequence[float]]) -> None:
        super().__init__()
        self.payoffs = constant(payoffs)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.payoffs @ flow.sum(-1, keepdim=True)


class FinalCost(nn.Module):
    """A terminal reward: ending in a state costs its entry of `cost` `[S]`."""

    depends_on = "nothing"

    def __init__(self, cost: Tensor) -> None:
        super().__init__()
        self.cost = constant(cost)

    def forward(self, mass: Tensor) -> Tensor:
        return -self.cost
