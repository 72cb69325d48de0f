"""What a solve returns, or raises."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor

from mfoml_torch.game.layout import Layout


class Record(NamedTuple):
    """The exploitability after a step, and the seconds since the solve began."""

    exploitability: float
    seconds: float


@dataclass(frozen=True, eq=False)
class Solution:
    """The best policy that a solve met.

    A stationary game has no axis T, and several populations add an axis P before S.

    Attributes:
        policy: `[T, S, A]`.
        flow: `[T, S, A]`, the flow that this policy induces.
        exploitability: That of `policy`, in the game itself.
        converged: Whether it is at most the tolerance.
        steps: How many steps the solver took.
        history: `steps + 1` records, the first being that of the starting policy. In a stationary game they leave out
            the states without long-run mass, where the solution gets a best response.
        values: `[T, S]`, the most that one agent can earn from each step on against `flow`, in current value.
        q_values: `[T, S, A]`, likewise after one given action. It is -inf where the action is forbidden.
    """

    policy: Tensor = field(repr=False)
    flow: Tensor = field(repr=False)
    exploitability: float
    converged: bool
    steps: int
    history: list[Record] = field(repr=False)
    values: Tensor = field(repr=False, kw_only=True)
    q_values: Tensor = field(repr=False, kw_only=True)


def laid_out(solution: Solution, layout: Layout) -> Solution:
    """Return a flat solution with the axes of a game."""
    policy, flow = layout.public(solution.policy), layout.public_flow(solution.flow)
    values, q_values = layout.public(solution.values, 0), layout.public(solution.q_values)
    return replace(solution, policy=policy, flow=flow, values=values, q_values=q_values)


class NotConverged(RuntimeError):
    """A solve ended short of its tolerance. `solution` holds the best policy that it met."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:  # so that it can cross from a worker process
        return type(self), (str(self), self.solution)
