"""What a solve returns, or raises."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor


class Record(NamedTuple):
    """The exploitability after a step, and the seconds since the solve began."""

    exploitability: float
    seconds: float


@dataclass(frozen=True, eq=False)
class Solution:
    """The best policy that a solve met.

    Attributes:
        policy: `[T, S, A]`.
        flow: `[T, S, A]`, the flow that this policy induces.
        exploitability: That of `policy`, in the game itself.
        converged: Whether it is at most the tolerance.
        steps: How many steps the solver took.
        history: `steps + 1` records, the first being that of the starting policy.
    """

    policy: Tensor = field(repr=False)
    flow: Tensor = field(repr=False)
    exploitability: float
    converged: bool
    steps: int
    history: list[Record] = field(repr=False)


class NotConverged(RuntimeError):
    """A solve ended short of its tolerance. `solution` holds the best policy that it met."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:  # so that it can cross from a worker process
        return type(self), (str(self), self.solution)
