"""A step size that finds itself: it grows while successive moves agree, and shrinks when they turn."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mfoml_torch.engine.problem import Problem


@dataclass(frozen=True)
class StepRule:
    """Multiplies a step size by `growth` where the moves' cosine is above `agree`, and by `cut` below `turn`."""

    agree: float
    growth: float
    turn: float
    cut: float

    def next(self, problem: Problem, step_size: float | None, products: Sequence[float] = (0, 0, 0)) -> float:
        """Return the step size after two moves x and y with these `products` xy, xx and yy, or for None a first one."""
        unit = 1 / (problem.structure.scale * problem.structure.duration**0.5)
        if step_size is None:
            return 0.3 * unit
        lengths = products[1] ** 0.5 * products[2] ** 0.5
        cosine = products[0] / lengths if lengths else 1
        factor = self.growth if cosine > self.agree else self.cut if cosine < self.turn else 1
        return min(max(step_size * factor, 1e-9 * unit), 1e9 * unit)


def products(x: Tensor, y: Tensor) -> list[float]:
    """Return xy, xx and yy."""
    return [torch.vdot(one.flatten(), two.flatten()).item() for one, two in ((x, y), (x, x), (y, y))]
