"""The set of all flows that some policy produces under given transitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.equations import next_masses
from mfoml_torch.engine.kernels import Kernel, kernel_of
from mfoml_torch.engine.mdp import MDP
from mfoml_torch.engine.tables import compact
from mfoml_torch.engine.timelines import Tree


class ProjectionError(RuntimeError):
    """A projection's back end did not return the nearest valid flow."""


@dataclass(frozen=True)
class Polytope:
    """The flows d ≥ 0 with Ad = b, in float64 on the CPU.

    Its unknowns are the `live` pairs alone, and it has one equation for each live state. Without the pairs that
    no policy reaches, A has full rank and the set has an interior, which every back end needs.
    """

    transitions: Tensor  # [T-1, S, A, S or K]
    initial: Tensor  # [S]
    successors: Tensor | None  # [S, A, K]
    allowed: Tensor  # [T, S, A]

    @classmethod
    def checked(
        cls,
        point: Tensor,
        transitions: TensorLike,
        initial: TensorLike,
        successors: TensorLike | None,
        action_mask: TensorLike | None,
    ) -> Self:
        """Build the polytope from the arguments of a projection, refusing those that do not fit together."""
        if point.ndim < 3 or not point.numel():
            raise ValueError(f"point: expected shape [..., T, S, A], got {list(point.shape)}.")
        checks.check_finite("point", point, ("t", "state", "action"))
        horizon, n_states, n_actions = point.shape[-3:]
        initial = checks.as_initial(initial)
        if len(initial) != n_states:
            raise ValueError(f"initial: expected the {n_states} states of point, got {len(initial)}.")
        successors = checks.as_successors("successors", successors, n_states, n_actions)
        mask = checks.as_mask(action_mask, (horizon, n_states, n_actions))
        allowed = (torch.tensor(True) if mask is None else mask.cpu()).expand(horizon, n_states, n_actions)

        kernels = checks.as_floats("transitions", transitions)
        shape = (horizon - 1, n_states, n_actions, n_states if successors is None else successors.shape[-1])
        if kernels.shape not in (shape, shape[1:]):
            raise ValueError(
                f"transitions: expected shape [T-1, S, A, {'S' if successors is None else 'K'}] = {list(shape)}, "
                f"got {list(kernels.shape)}."
            )
        kernels = compact(kernels, 3).to("cpu", torch.float64)
        used = kernels if mask is None else torch.where(allowed[:-1, ..., None], kernels, 1 / shape[-1])
        advice = " Next states belong on the last axis."
        checks.check_distributions("transitions", used, ("t", "state", "action"), "entry", advice)
        if not checks.all_finite(kernels):  # in the rows of forbidden actions
            kernels = used
        successors = None if successors is None else successors.cpu()
        return cls(kernels.expand(shape), initial.to("cpu", torch.float64), successors, allowed)

    @cached_property
    def kernels(self) -> Sequence[Kernel]:
        """The transitions, step by step."""
        return kernel_of(self.transitions.detach(), self.successors).steps(len(self.transitions))

    @cached_property
    def live(self) -> Tensor:
        """The pairs `[T, S, A]` that some policy reaches."""
        inflow = torch.nn.functional.pad(self.initial.detach()[None], (0, 0, 0, len(self.kernels)))
        return Tree.line(len(self.allowed)).reachable(inflow, self.kernels, self.allowed)

    @cached_property
    def live_states(self) -> Tensor:
        """The states `[T, S]` that some policy reaches."""
        return self.live.any(-1)

    def entries(self, keep_zeros: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return the rows, columns and values of A. Repeated positions add up.

        `keep_zeros` keeps the transitions of probability 0 between live states, for the sake of their gradient.
        """
        row_of = self.live_states.flatten().cumsum(0).view_as(self.live_states) - 1
        column_of = self.live.flatten().cumsum(0).view_as(self.live) - 1
        t, state, action = self.live.nonzero(as_tuple=True)
        held = row_of[t, state], column_of[t, state, action], self.initial.new_ones(len(t))

        present = self.live[:-1].unsqueeze(-1) & ((self.transitions > 0) | keep_zeros)
        t, state, action, entry = present.nonzero(as_tuple=True)
        target = kernel_of(self.transitions, self.successors).targets[state, action, entry]
        arriving = (
            row_of[t + 1, target],
            column_of[t, state, action],
            -self.transitions[t, state, action, entry],
        )
        kept = self.live_states[t + 1, target]
        rows, columns, values = (torch.cat([a, b[kept]]) for a, b in zip(held, arriving, strict=True))
        return rows, columns, values

    def right_side(self) -> Tensor:
        """Return b: the initial masses, then zeros."""
        first = self.initial[self.live_states[0]]
        return torch.cat([first, first.new_zeros(int(self.live_states[1:].sum()))])

    @torch.no_grad()
    def verify(self, back_end: str, point: Tensor, flow: Tensor) -> None:
        """Raise unless `flow` `[..., T, S, A]` lies in the polytope and is its nearest member to `point`."""
        masses = flow.sum(-1)
        residuals = [masses[..., 0, :] - self.initial]
        for t, kernel in enumerate(self.kernels):
            residuals.append(masses[..., t + 1, :] - next_masses(flow[..., t, :, :], kernel))
        violation = max(torch.stack(residuals).abs().max().item(), -flow.min().item())
        # At the nearest member, no flow gains along the direction from there to the point.
        direction = torch.where(self.live, point - flow, 0)
        gain = MDP(Tree.line(len(self.allowed)), direction, self.kernels, self.allowed).gap(flow).max().item()
        size = direction.abs().max().item()
        if not (violation <= 1e-6 and gain <= 1e-6 * len(self.allowed) * (1 + size)):
            raise ProjectionError(
                f"{back_end} did not find the nearest flow: its result breaks the constraints by {violation:.2g} "
                f"and is {gain:.2g} short of optimal. The point has entries up to {point.abs().max():.2g}; "
                "in a solver, try a smaller step size."
            )
