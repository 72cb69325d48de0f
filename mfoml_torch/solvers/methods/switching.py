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

# Each choice that may be switched costs one pass. Watching more, which a switch may turn wrong, costs next to nothing.
_FREE, _WATCHED = 96, 1024
# Together these cost about as much as the passes do in a game of middling size.
_WALKERS, _ROUNDS = 256, 150
# The passes go in batches, whose kernels hold about this many numbers.
_BATCH = 2**21
# If rounding the open choices makes the error so many times as large, the equilibrium nearby is mixed.
_MIXED = 100


@dataclass(frozen=True)
class Switching(Method[State]):
    """It looks for the actions, in the states that are nearest to a tie, with which no agent would switch.

    With many small classes of agents, each switch tips a few other ties. Ascent then circles near a pure equilibrium,
    and Newton's method finds no way down. But a switch moves little mass, so the effects of switches add up. A step
    measures each one's effect, and then tries thousands of sets of switches on those sums, without calling the game.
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
        if choices.played(rows.new_zeros(1, len(rows))).exploitability > _MIXED * here.exploitability:
            return replace(state, stalled=True)
        singly = torch.cat([torch.zeros(1, len(rows)), torch.eye(len(rows))[:_FREE]]).to(rows)
        width = policy.numel() * (1 if problem.game.moves.fixed() else problem.game.moves.width)
        measured = as_array(torch.cat([choices.leads(singly[part]) for part in blocks(len(singly), width, _BATCH)]))
        base, effects = measured[0], measured[1:] - measured[0]
        weights = as_array((masses.view(problem.shape[:2]) * problem.timeline.weights(masses)[:, None]).flatten()[rows])

        found, losses = _walk(base[:_FREE], effects[:, :_FREE], weights[:_FREE])
        if not losses.min() < here.exploitability:  # the equilibrium nearby is mixed
            return replace(state, stalled=True)
        found = np.pad(found, ((0, 0), (0, len(rows) - len(effects))))
        best = found[(_regrets(found, base, effects) @ weights).argmin()]
        policy = choices.policies(torch.from_numpy(best).to(rows).unsqueeze(0))[0]
        return State(policy, problem.evaluate(policy).flow)


@dataclass(frozen=True)
class _Choices:
    """K `rows` of a policy `[T·S, A]`, and their `actions` `[2, K]`: the one taken, and its rival."""

    problem: Problem
    policy: Tensor
    rows: Tensor
    actions: Tensor

    def policies(self, switches: Tensor) -> Tensor:
        """Return `[B, T, S, A]`, which take the rival where `switches` `[B, K]` is 1."""
        policies = self.policy.repeat(len(switches), 1, 1)
        chosen = torch.nn.functional.one_hot(self.actions.gather(0, switches), self.policy.shape[-1])
        policies[:, self.rows] = chosen.to(policies)
        return policies.unflatten(1, self.problem.shape[:2])

    def played(self, switches: Tensor) -> Evaluation:
        """Return the game at the policy of one row of `switches` `[1, K]`."""
        return Evaluation(self.problem.game, self.policies(switches)[0])

    def leads(self, switches: Tensor) -> Tensor:
        """Return `[B, K]`, by how much each rival is the better action after those switches."""
        check_deadline()
        policies = self.policies(switches)
        q = Evaluation(self.problem.game, policies).mdp.policy_q(policies).flatten(1, 2)
        return q[:, self.rows, self.actions[1]] - q[:, self.rows, self.actions[0]]


def _regrets(switches: np.ndarray, leads: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Return what each choice loses `[B, K]`, if each of the first `switches` adds its row of `effects` to `leads`."""
    return (np.where(switches, -1, 1) * (leads + switches[:, : len(effects)] @ effects)).clip(0)


def _walk(leads: np.ndarray, effects: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each walker's best switches `[W, K]`, and the weighted regrets `[W]` that they leave.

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
    return best, least
