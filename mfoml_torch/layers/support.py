"""Which actions an equilibrium uses. Its gradient at temperature 0 is that of keeping exactly these equally good."""

import numpy as np

from mfoml_torch.engine.checks import NOISE, NotFiniteError
from mfoml_torch.engine.linear.choice import System, linearised, system_of
from mfoml_torch.engine.linear.coupling import Coupling
from mfoml_torch.engine.linear.derivatives import Derivatives
from mfoml_torch.engine.linear.response import Response
from mfoml_torch.engine.problem import Problem

_ROUNDS, _CORRECTIONS = 4, 4


def actions_in_use(
    problem: Problem, flow: np.ndarray, values: np.ndarray, q: np.ndarray, gap: float
) -> list[np.ndarray]:
    """Return bools `[T, S, A]`: the actions in use and, if some others are just as good, a second set with those too.

    `flow` and `q` `[T, S, A]` and `values` `[T, S]` are those of a solver's answer, and `gap` is the sum of
    its steps' gaps.
    """
    masses, scale = flow.sum(-1, keepdims=True), problem.structure.scale
    slacks = (values[..., None] - q) / scale
    # A solver leaves probability times slack at about that gap, so both can be as large as the root of that.
    doubt = 10 * max(gap / scale, 1e-16) ** 0.5
    policy = np.where(masses > NOISE, flow / np.maximum(masses, NOISE), slacks < doubt)
    used = (policy > doubt) & (policy > slacks) & (slacks < 100 * doubt)
    used |= (slacks == 0) & ~used.any(-1, keepdims=True)
    tied = (slacks < doubt) & ~used
    if (tied & (policy + slacks > 0)).any():
        used, tied = _settled(problem, flow, values, used, tied) or (used, tied)
    return [used, used | tied] if tied.any() else [used]


def newton_system(
    problem: Problem, derivatives: Derivatives | Coupling, masses: np.ndarray, shares: np.ndarray, temperature: float
) -> System:
    """Return Newton's system for agents who shift `masses` `[T, S]` among their `shares` `[T, S, A]` of the actions.

    At temperature 0 it would be singular where flows are not unique, so it gets a small one.
    """
    temperature = max(temperature or 1e-6 * problem.structure.scale, 10 * problem.least_curvature)
    weights = masses[..., None] * shares / temperature
    return system_of(problem, derivatives, Response(weights, shares, shares, -problem.regularisation(masses)), masses)


def _settled(
    problem: Problem, flow: np.ndarray, values: np.ndarray, used: np.ndarray, doubtful: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Solve exactly with the `used` actions alone, and let the signs of probabilities and slacks settle the doubt."""
    steps = len(flow[problem.timeline.games[0]])
    exact = max(1e-12, 1e3 * problem.structure.noise * steps * problem.structure.size / problem.structure.scale)
    for _ in range(_ROUNDS):
        try:
            policy, slacks = _solved_on(problem, flow * used, values, used)
        except (np.linalg.LinAlgError, NotFiniteError):
            return None
        if not abs(slacks[used & (flow > NOISE)]).max() < exact:
            return None
        wrong = doubtful & np.where(used, policy < -exact, slacks < -exact)
        if not wrong.any():
            tied = doubtful & (np.where(used, policy, slacks) <= exact)
            return used & ~tied, tied
        used = used ^ wrong
    return None


def _solved_on(
    problem: Problem, flow: np.ndarray, values: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the probabilities and the slacks, both `[T, S, A]` and of either sign, that make `used` equally good."""
    derivatives = linearised(problem, problem.at(flow, flow > 0), values)
    system = newton_system(problem, derivatives, flow.sum(-1), used / used.sum(-1, keepdims=True), 0)
    for step in range(_CORRECTIONS + 1):
        q, arrivals = problem.at_once(problem.at(flow, flow > 0), values)
        gains = q - values[..., None]
        if step < _CORRECTIONS:
            change = system.solve(gains * used, arrivals - flow.sum(-1))
            flow, values = flow + change.flow * used, values + change.values
    return flow / np.maximum(flow.sum(-1, keepdims=True), NOISE), -gains / problem.structure.scale
