"""A step size that finds itself: it grows while successive moves agree, and shrinks when they turn."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfoml_torch.solvers.problem import Problem


@dataclass(frozen=True)
class StepRule:
    """Multiplies a step size by `growth` where the moves' cosine is above `agree`, and by `cut` below `turn`."""

    agree: float
    growth: float
    turn: float
    cut: float

    def next(self, problem: Problem, step_size: float | None, move: Tensor, last_move: Tensor | None) -> float:
        """Return the step size after `move`, or a cautious first one for None."""
        unit = 1 / (problem.probe.scale * problem.probe.duration**0.5)
        if step_size is None or last_move is None:
            return 0.3 * unit if step_size is None else step_size
        lengths = (move.norm() * last_move.norm()).item()
        cosine = torch.vdot(move.flatten(), last_move.flatten()).item() / lengths if lengths else 1
        factor = self.growth if cosine > self.agree else self.cut if cosine < self.turn else 1
        return min(max(step_size * factor, 1e-9 * unit), 1e9 * unit)
