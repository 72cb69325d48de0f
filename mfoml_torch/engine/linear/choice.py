"""Newton's system for a solve to full precision: factorised where that is feasible, and else by GMRES."""

import numpy as np

from mfoml_torch.engine.linear.coupling import Coupling
from mfoml_torch.engine.linear.derivatives import Derivatives, differentiate
from mfoml_torch.engine.linear.iterative import IterativeSystem
from mfoml_torch.engine.linear.response import Response
from mfoml_torch.engine.linear.system import NewtonSystem
from mfoml_torch.engine.problem import Point, Problem

System = NewtonSystem | IterativeSystem


def linearised(problem: Problem, point: Point, values: np.ndarray) -> Derivatives | Coupling:
    """Return the game's part of the system at `point`, where the values are `values` `[N, S]`."""
    return Coupling.at(problem, point.flow) if problem.plan.iterating else differentiate(problem, point, values)


def system_of(problem: Problem, part: Derivatives | Coupling, response: Response, masses: np.ndarray) -> System:
    """Return the system of the game's `part` and the agents' `response`, at the state `masses` `[N, S]`."""
    if isinstance(part, Coupling):
        return IterativeSystem.build(problem, part, response, masses)
    return NewtonSystem.build(part, response)
