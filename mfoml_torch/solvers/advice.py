"""What a solve that falls short tells the user: what it found, and what to try."""

import math
from typing import Any

from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.monotonicity import breaks_monotonicity
from mfoml_torch.engine.problem import Problem
from mfoml_torch.solvers.base import Method
from mfoml_torch.solvers.goal import Goal
from mfoml_torch.solvers.in_turn import InTurnState

# Those of the default solver's methods that a user can look up.
_PUBLIC = "Newton", "ProjectedAscent", "AcceleratedMirrorDescent", "PathFollowing"


def advice(
    problem: Problem,
    goal: Goal,
    solver: Method,
    state: Any,
    best: Evaluation,
    errors: list[float],
    tol: float,
    ended_by: str,
    doubt: str,
) -> str:
    """Return the message, from the solver's last `state`, the `best` policy met, and each step's error.

    The solve was `ended_by` a "stall" or by the limit of that name. `doubt` is why a policy within `tol` was refused.
    """
    lowest, steps, by_default = min(errors), len(errors) - 1, isinstance(state, InTurnState)
    limit = "" if ended_by == "stall" else f" It was ended by {ended_by}, which you may raise."
    if goal.temperature:
        trouble = f" On the way it met this: {state.trouble}" if by_default and state.trouble else ""
        aim = "" if by_default else " Only solver=None, or a solver of your own, aims at it."
        return (
            f"The logit equilibrium at temperature {goal.temperature:g} got to {lowest:.3g}, short of tol={tol:.3g}."
            f"{limit}{aim} Try a higher temperature or a larger tol, and check that the modules are continuous in the "
            f"flow.{trouble}"
        )
    if doubt:
        return (
            f"{solver!r} reached an exploitability of {best.exploitability:.3g} in {steps} steps, but that policy is "
            f"no equilibrium. {doubt}{limit} An explicit tol bounds the exploitability alone."
        )
    if ended_by == "stall":
        remedy = (
            "It sees no way to improve. Try another initial_policy or a larger tol, and check that the reward and "
            "the transition are continuous in the flow: without that there may be no equilibrium."
        )
    elif min(errors[-1 - steps // 10 :]) <= lowest:
        remedy = f"It was still improving: raise {ended_by}, or pass a larger tol."
    elif by_default:  # each of its methods may begin far from the best policy
        remedy = f"It had more to try: raise {ended_by}, or pass a larger tol."
    else:
        remedy = f"It was no longer improving at {ended_by}: try a smaller step size or solver=None, or a larger tol."
    late = (
        f", with a gap of {lowest:.3g} at a late step," if lowest >= best.node_gaps.max() > best.exploitability else ""
    )
    reached = f"reached an exploitability of {best.exploitability:.3g}{late} in {steps} steps, short of tol={tol:.3g}."
    findings = _findings(problem, state, best) if by_default else []
    return " ".join([repr(solver), reached, remedy, *findings, "With strict=False, solve returns the best policy met."])


def _findings(problem: Problem, state: InTurnState, best: Evaluation) -> list[str]:
    public = [name for name in _PUBLIC if any(tried in (name, f"Iterative{name}") for tried in state.tried)]
    findings = [f"It tried {', '.join(public)}, among other methods."] if public else []
    if state.trouble:
        findings.append(f"On the way it met this: {state.trouble}")
    if len(state.tried) < 2:  # nothing has been probed yet, and time may be up
        return findings
    timeline, gaps = problem.timeline, best.node_gaps
    gaps = gaps.new_zeros(timeline.depth).index_add(0, timeline.times(gaps), gaps * timeline.weights(gaps))
    shares = gaps.cumsum(0) / gaps.sum()
    first, last = int((shares < 0.05).sum()), int((shares < 0.95).sum())
    if 2 * (last - first + 1) <= len(gaps):
        findings.append(f"Nine tenths of what agents can gain lies in steps {first} to {last}.")
    if problem.structure.coupled:
        findings.append(
            "The transitions read the flow, so the game is not monotone, and no method is sure to converge. A shorter "
            "horizon or a lower discount is easier, and so is the logit equilibrium of solve(game, temperature=...)."
        )
    elif breaks_monotonicity(problem.structure):
        findings.append(
            "The game is not monotone, so no method is sure to converge: a crowd changes what one action pays against "
            "another, as when moving costs more where it is dense."
        )
    if state.stalled and 1e-3 < (share := best.exploitability / (problem.structure.at.exploitability or math.inf)) < 1:
        findings.append(f"No method came near: the best policy has {share:.1%} of a random one's exploitability.")
    if not problem.plan.feasible and problem.plan.sparsity is None:
        findings.append("The game is too large for Newton's method, which gains digits far faster: try fewer states.")
    return findings
