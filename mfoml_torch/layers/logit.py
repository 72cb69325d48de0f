"""Solving for the logit equilibrium, π = softmax(Q/τ) with soft values."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.core.evaluation import evaluate, remembered
from mfoml_torch.core.game import Game
from mfoml_torch.core.mdp import MDP
from mfoml_torch.core.policies import uniform_policy
from mfoml_torch.solvers.linear.conditions import Conditions, as_array
from mfoml_torch.solvers.linear.logit import LogitPoint
from mfoml_torch.solvers.path_following import advance, hot_start
from mfoml_torch.solvers.solution import NotConverged, Record, Solution

_MAX_PATH_STEPS, _MAX_CORRECTIONS = 2000, 15


def soft_q(mdp: MDP, game: Game, temperature: float) -> Tensor:
    """Return the Q `[T, S, A]` whose values are τ·logsumexp(Q/τ), with -inf at forbidden actions."""
    log_prior = game.allowed.to(mdp.rewards).log()
    return mdp.soft_q(temperature, log_prior) + log_prior


def solve_logit(game: Game, temperature: float, tol: float | None, start: Tensor | None) -> Solution:
    """Find the logit equilibrium of a float64 game that is held still.

    It tries Newton's method from the policy `start`, and else follows the equilibria down from a high temperature.
    """
    began, conditions = time.perf_counter(), remembered(game, Conditions)
    conditions.check_size("EquilibriumLayer")
    rounding = conditions.probe.noise * (1 + game.horizon * conditions.probe.size / temperature)
    tol = min(max(1e-10, 256 * rounding), 1e-3) if tol is None else tol
    best, lowest, history = uniform_policy(game), math.inf, []
    for point in _guesses(game, conditions, temperature, start):
        if point.temperature != temperature:  # still on the way down
            score = evaluate(game, conditions.as_tensor(point.policy)).exploitability
            history.append(Record(score, time.perf_counter() - began))
            continue
        last, waited = math.inf, 0
        for _ in range(_MAX_CORRECTIONS):
            policy = conditions.as_tensor(point.policy)
            here = evaluate(game, policy)
            response = (soft_q(here.mdp, game, temperature) / temperature).softmax(-1)
            policy = torch.where(here.flow.any(-1, keepdim=True), policy, response)
            error = (policy - response).abs().max().item()
            history.append(Record(here.exploitability, time.perf_counter() - began))
            best, lowest = (policy, error) if error < lowest else (best, lowest)
            # It goes on past the tolerance while steps pay, since gradients and differences need the digits.
            last, waited = error, waited + (error > last / 2)
            if error <= min(tol, 16 * rounding) or waited > (0 if lowest <= tol else 3):
                break
            if (corrected := _corrected(point)) is None:
                break
            point = corrected
        if lowest <= tol:
            break
    here = evaluate(game, best)
    solution = Solution(best, here.flow, here.exploitability, lowest <= tol, len(history) - 1, history)
    if not solution.converged:
        raise NotConverged(
            f"The logit equilibrium at temperature {temperature:g} got to {lowest:.3g}, short of tol={tol:.3g}. "
            "Try a higher temperature or a larger tol, and check that the modules are continuous in the flow.",
            solution,
        )
    return solution


def _guesses(game: Game, conditions: Conditions, temperature: float, start: Tensor | None) -> Iterator[LogitPoint]:
    log_prior = np.where(conditions.allowed, 0, -np.inf)

    def near(policy: Tensor) -> LogitPoint:
        here = evaluate(game, policy)
        values = temperature * (soft_q(here.mdp, game, temperature) / temperature).logsumexp(-1)
        advantages, masses = as_array(temperature * policy.clamp(min=1e-300).log()), as_array(here.flow.sum(-1))
        return LogitPoint(conditions, log_prior, as_array(values), advantages, masses, temperature)

    if start is not None:
        yield near(start)
    position = hot_start(conditions, log_prior)
    for _ in range(_MAX_PATH_STEPS):
        if position.point.temperature <= temperature or (reached := advance(conditions, position, temperature)) is None:
            break
        yield position.point
        position = reached
    yield (
        position.point
        if position.point.temperature == temperature
        else near(conditions.as_tensor(position.point.policy))
    )


def _corrected(point: LogitPoint) -> LogitPoint | None:
    with suppress(np.linalg.LinAlgError, ArithmeticError), np.errstate(over="raise", invalid="raise", divide="raise"):
        return point.moved(point.correction, point.temperature)
    return None
