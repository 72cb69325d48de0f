"""A search among the few choices that are still open, once a pure equilibrium is near."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine.deadline import check_deadline
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.matrices import as_array
from mfoml_torch.engine.problem import Problem
from mfoml_torch.engine.tables import blocks
from mfoml_torch.solvers.base import Method, State
from mfoml_torch.solvers.methods.pivoting import mixed_choices

# Each choice that may be switched costs one pass. Watching more, which a switch may turn wrong, costs next to nothing.
_FREE, _WATCHED = 96, 1024
# Together these cost about as much as the passes do in a game of middling size.
_WALKERS, _ROUNDS = 256, 150
# The passes go in batches, whose kernels hold about this many numbers.
_BATCH = 2**21
# Too much is mixed if rounding makes the error so many times as large, and more than this share of a random policy's.
_MIXED, _SMALL = 100, 1e-3
# Mixed choices are looked for from so many of the best pure ones, and are refined in so many passes.
_STARTS, _REFINEMENTS = 8, 6


@dataclass(frozen=True)
class Switching(Method[State]):
    """It looks for the actions, in the states that are nearest to a tie, with which no agent would switch.

    With many small classes of agents, each switch tips a few other ties. Ascent then circles near a pure equilibrium,
    and Newton's method finds no way down. But a switch moves little mass, so the effects of switches add up. A step
    measures each one's effect, and then tries thousands of sets of switches on those sums, without calling the game.
    If none is an equilibrium, it finds the few choices that must be mixed.
    """

    def _init(self, problem: Problem, start: Evaluation) -> State:
        return State(start.policy, start.flow)

    @torch.no_grad()
    def _step(self, problem: Problem, state: State) -> State:
        here = problem.evaluate(state.policy)
        policy, masses = here.policy.flatten(0, 1), here.flow.sum(-1).flatten()
        q = here.mdp.policy_q(here.policy).masked_fill(~problem.allowed, -torch.inf).flatten(0, 1)
        taken = policy.argmax(-1, keepdim=True)
        leads, rival = (q - q.gather(-1, taken)).scatter(-1, taken, -torch.inf).max(-1)
        leads = torch.where(policy.amax(-1) < 1, leads.abs(), leads).masked_fill(masses == 0, -torch.inf)
        if not 0 < (leads > 0).sum() <= _FREE:
            return replace(state, stalled=True)

        rows = leads.topk(min(_WATCHED, int(leads.isfinite().sum()))).indices
        choices = _Choices(problem, policy, rows, torch.stack([taken[rows, 0], rival[rows]]))
        rounded = problem.evaluate(choices.policies(np.zeros((1, len(rows))))[0]).exploitability
        if rounded > max(_MIXED * here.exploitability, _SMALL * problem.structure.at.exploitability):
            return replace(state, stalled=True)
        singly = np.eye(1 + min(_FREE, len(rows)), len(rows), -1)
        width = policy.numel() * (1 if problem.game.moves.fixed() else problem.game.moves.width)
        measured = np.concatenate([choices.leads(singly[part]) for part in blocks(len(singly), width, _BATCH)])
        base, effects = measured[0], measured[1:] - measured[0]
        weights = as_array((masses.view(problem.shape[:2]) * problem.timeline.weights(masses)[:, None]).flatten()[rows])

        def ranked(found: np.ndarray) -> np.ndarray:
            found = np.unique(np.pad(found, ((0, 0), (0, len(rows) - found.shape[1]))), axis=0)
            return found[(_regrets(found, base, effects) @ weights).argsort()]

        free = base[:_FREE], effects[:, :_FREE]
        found = ranked(_walk(*free, weights[:_FREE]))[:_STARTS, :_FREE]
        best = ranked(np.array([*found, *(mixed_choices(*free, start) for start in found)]))[0]
        if not _regrets(best[None], base, effects)[0, :_FREE] @ weights[:_FREE] < here.exploitability:
            return replace(state, stalled=True)
        policy = choices.policies(_with_ties(choices, effects, best)[None])[0]
        return State(policy, problem.evaluate(policy).flow)


@dataclass(frozen=True)
class _Choices:
    """K `rows` of a policy `[T·S, A]`, and their `actions` `[2, K]`: the one taken, and its rival."""

    problem: Problem
    policy: Tensor
    rows: Tensor
    actions: Tensor

    def policies(self, switches: np.ndarray) -> Tensor:
        """Return `[B, T, S, A]`, which take each rival with the probability `switches` `[B, K]`."""
        policies = self.policy.repeat(len(switches), 1, 1)
        taken, rival = torch.nn.functional.one_hot(self.actions, self.policy.shape[-1]).to(policies)
        policies[:, self.rows] = torch.lerp(taken, rival, torch.from_numpy(switches).to(policies).unsqueeze(-1))
        return policies.unflatten(1, self.problem.shape[:2])

    def leads(self, switches: np.ndarray) -> np.ndarray:
        """Return `[B, K]`, by how much each rival is the better action after those switches."""
        check_deadline()
        policies = self.policies(switches).squeeze(0)
        q = Evaluation(self.problem.game, policies).mdp.policy_q(policies).reshape(-1, *self.policy.shape)
        return as_array(q[:, self.rows, self.actions[1]] - q[:, self.rows, self.actions[0]])


def _with_ties(choices: _Choices, effects: np.ndarray, switches: np.ndarray) -> np.ndarray:
    """Return `switches` `[K]` whose mixed ones are true ties, by the chord method. The `effects` only nearly add up."""
    switches, tied = switches.copy(), np.flatnonzero((switches > 0) & (switches < 1))
    for _ in range(_REFINEMENTS if len(tied) else 0):
        change = np.linalg.lstsq(effects[tied][:, tied].T, choices.leads(switches[None])[0, tied], rcond=None)[0]
        switches[tied] = (switches[tied] - change).clip(0, 1)
    return switches


def _regrets(switches: np.ndarray, leads: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Return what each choice loses `[B, K]`, if each of the first `switches` adds its row of `effects` to `leads`."""
    leads = leads + switches[:, : len(effects)] @ effects
    return leads.clip(0) - switches * leads


def _walk(leads: np.ndarray, effects: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each walker's best switches `[W, K]`, by their weighted regrets.

    In each round, a walker mends a random part of its wrong choices. Mending them all would go round in a circle.
    """
    random, eagerness = np.random.default_rng(0), np.linspace(0.1, 0.6, _WALKERS)[:, None]
    switches = np.zeros((_WALKERS, len(leads)), bool)
    best, least = switches.copy(), np.full(_WALKERS, np.inf)
    for _ in range(_ROUNDS):
        regrets = _regrets(switches, leads, effects)
        better = (losses := regrets @ weights) < least
        best[better], least[better] = switches[better], losses[better]
        switches ^= (regrets > 0) & (random.random(switches.shape) < eagerness)
    return best
