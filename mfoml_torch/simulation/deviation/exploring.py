"""Playing a policy while a few agents go and look where the counts tell least."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.game.master import CheckedPolicy
from mfoml_torch.simulation.checked import CheckedEnvironment
from mfoml_torch.simulation.deviation.counted import Counted, normalised
from mfoml_torch.simulation.deviation.interval import Evidence
from mfoml_torch.simulation.deviation.tally import Tally, as_array, of_agents

# The explorers get new plans this many times.
_ROUNDS = 20
# A few agents explore, which is this share of them. In some episodes a single one does, and in others up to eight times
# as many, which shows what they do to the flow. The turns are places in (one, few, many). The second row, with more
# explorers, serves while much is untried.
_SHARE, _TURNS = 0.01, ((1, 2, 1, 0, 1), (1, 2, 2, 0, 2))
_BATCH_STEPS = 2**21


def explore(env: CheckedEnvironment, policy: Tensor | CheckedPolicy, episodes: int, seed: int) -> Evidence:
    """Play a flat policy `[T, P·S, A]` or a module, and return what that shows."""
    tally, generator = Tally(env), torch.Generator().manual_seed(seed)
    table = as_array(policy).reshape(tally.allowed.shape) if isinstance(policy, Tensor) else None
    size = min(env.max_episodes or episodes, max(1, _BATCH_STEPS // (env.horizon * env.n_agents)))
    few = max(1, round(_SHARE * env.n_agents))
    doses = 1, few, min(8 * few, max(2, env.n_agents // 10))
    plans, crowds, turns = normalised(tally.allowed)[None], [policy] * len(doses), _TURNS[0]

    def as_table(plan: np.ndarray) -> Tensor:
        return torch.from_numpy(plan).view(-1, tally.width, env.n_actions).to(env.initial)

    for numbers in torch.arange(episodes).split(math.ceil(episodes / _ROUNDS)):
        if tally.histories:
            evidence = Evidence(tally, table)
            plans, turns = _plans(evidence), _TURNS[evidence.is_blind]
            if table is not None and not env.stationary:
                crowds = [as_table(x) for x in _making_room(evidence.problem, table, plans, doses)]
        for batch in numbers.split(size):
            roles = _roles(torch.tensor(turns)[batch % len(turns), None], env.n_agents, doses, len(plans), generator)
            _play(tally, [*crowds, *map(as_table, plans)], roles, generator)
    return Evidence(tally, table)


def _roles(dose: Tensor, n_agents: int, doses: Sequence[int], n_plans: int, generator: torch.Generator) -> Tensor:
    """Return `[E, N]` for each episode's `dose` `[E, 1]`: for the crowd that dose, and from 3 on an explorer's plan."""
    first, plan = (torch.randint(n, dose.shape, generator=generator) for n in (n_agents, n_plans))
    rank = (torch.randperm(n_agents, generator=generator) + first) % n_agents
    return torch.where(rank < torch.tensor(doses)[dose], len(doses) + (rank + plan) % n_plans, dose)


def _making_room(problem: Counted, policy: np.ndarray, plans: np.ndarray, doses: Sequence[int]) -> list[np.ndarray]:
    """Return for each number of explorers a policy `[X, A]` for the crowd that keeps the flow as near as it can.

    The crowd takes an action less often by as much as the explorers take it more.
    """
    theirs = np.mean([problem.plan(plan, problem.rewards).visits(problem.start) for plan in plans], 0)
    theirs, masses = theirs.reshape(problem.shape), problem.own.visits(problem.start).reshape(problem.shape).sum(1)
    excess = theirs - theirs.sum(1, keepdims=True) * policy
    rests = ((problem.tally.env.n_agents - k) * masses[:, None] * policy - k * excess for k in doses)
    return [normalised(np.where(rest.max(1, keepdims=True) > 0, rest.clip(min=0), policy)) for rest in rests]


def _play(tally: Tally, policies: list[Tensor | CheckedPolicy], roles: Tensor, generator: torch.Generator) -> None:
    """Count a batch of episodes."""
    env, explores = tally.env, as_array(roles >= 3)
    steps, blocks = list(env.episodes(policies, roles.to(env.initial.device), generator)), as_array(env.blocks)
    nodes = np.stack([as_array(step.node) for step in steps], 1)
    for t, step in enumerate(steps):
        pairs = (as_array(step.states) + blocks) * env.n_actions + as_array(step.actions)
        rewards = tally.centred(t, as_array(step.rewards))
        tally.note_extremes(nodes[:, t, None], pairs, rewards)
        tally.add(t, of_agents(explores, pairs, as_array(step.next_states) + blocks, rewards), nodes, explores.sum(1))


def _plans(evidence: Evidence) -> np.ndarray:
    """Return four policies `[4, X, A]` for the explorers. They seek the rarest pairs, and those that may be best."""
    problem, allowed, untried = evidence.problem, evidence.tally.allowed, evidence.untried
    curious = problem.best(np.where(untried.ravel(), 1, 0.1 / (1 + problem.count) ** 2), allowed)
    rewards = np.where(untried.ravel(), evidence.hopes, problem.rewards + evidence.taken)
    hopeful = problem.best(rewards + 2 * evidence.errors, allowed)
    # One more visit takes error / n off an action's error, which matters unless the action is surely not the best.
    errors, visits = (x.reshape(problem.shape) for x in (evidence.errors + 1e-300, problem.count.clip(min=1)))
    shortfall = (evidence.greedy.values[:-1, None] - evidence.greedy.q.reshape(problem.shape)).clip(0, 1e3 * errors)
    worth = errors / visits / (1 + (shortfall / (2 * errors)) ** 4)
    local = normalised(np.where(untried.any(1, keepdims=True), untried, allowed * (worth + 1e-305)))
    mixed = (hopeful + local) / 2
    return np.stack([curious, curious if evidence.is_blind else mixed, mixed, 0.9 * hopeful + 0.1 * local])
