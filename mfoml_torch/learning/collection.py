"""Playing an iteration's episodes, and recording what the estimators learn from."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.estimators.experience import Experience
from mfoml_torch.estimators.losses import steps_of
from mfoml_torch.game.layout import Layout
from mfoml_torch.simulation.checked import CheckedEnvironment
from mfoml_torch.simulation.deviation.counted import Counted
from mfoml_torch.simulation.deviation.interval import Evidence
from mfoml_torch.simulation.deviation.tally import Tally, Visits, as_array
from mfoml_torch.simulation.environment import Environment
from mfoml_torch.simulation.sampling import empirical_flow, tally

# An advantage that was counted in so many visits is halved.
_PRIOR_VISITS = 2


class Collector(CheckedEnvironment):
    """Plays the paper's episodes: one agent, picked at random, plays uniformly, and the others follow the policy."""

    def __init__(self, env: Environment, observe: str) -> None:
        super().__init__(env)
        self.observe = checks.one_of("observe", observe, ("explorer", "all"))
        self.check_shows_moves()

    def play(
        self, policy: Tensor, uniform: Tensor, n_episodes: int, generator: torch.Generator
    ) -> tuple[Experience, Tensor]:
        """Play `policy` with an explorer who plays `uniform`, both in the game's shape.

        Returns what was observed, and each episode's discounted return `[E]`, as a mean over all agents.
        """
        pairs = self.initial.numel() * self.n_actions
        records = min(self.n_agents, pairs * self.n_states) if self.observe == "all" else 1
        checks.check_size("episodes", (n_episodes, self.horizon, pairs + 4 * records), "Play fewer per iteration.")
        size, policies = self.max_episodes or n_episodes, self.layout.flat(torch.stack([policy, uniform]))
        batches = [
            self._play_batch(policies, min(size, n_episodes - done), generator) for done in range(0, n_episodes, size)
        ]
        return Experience.joined([batch[0] for batch in batches]), torch.cat([batch[1] for batch in batches])

    def gain_in(self, played: Experience, policy: Tensor) -> float:
        """Return the estimate of `deviation_gain` from episodes in which `policy` was `played`."""
        counted = self._tally(played)
        return Evidence(counted, as_array(policy).reshape(counted.allowed.shape)).estimate()

    def advantages_in(self, played: Experience, policy: Tensor) -> tuple[Tensor, Tensor]:
        """Return flat tables of the advantages that they show, drawn toward 0 where visits are few, and the visits."""
        problem = Counted(counted := self._tally(played), as_array(policy).reshape(counted.allowed.shape))
        advantages = problem.own.q - problem.own.values[:-1].repeat(self.n_actions)
        advantages *= problem.count / (problem.count + _PRIOR_VISITS)
        shape = self.layout.flat(policy).shape
        return policy.new_tensor(advantages).view(shape), policy.new_tensor(problem.count).view(shape)

    def _tally(self, played: Experience) -> Tally:
        counted, nodes = Tally(self), as_array(steps_of(self.tree, played)) * (not self.stationary)
        columns = [as_array(x) for x in (played.pair, played.next_state, played.count, played.reward_sum)]
        for t in range(self.horizon):
            episode, slot = columns[2][:, t].nonzero()
            pair, next_state, count, sums = (x[episode, t, slot] for x in columns)
            arrival = pair // (self.n_states * self.n_actions) * self.n_states + next_state
            means = counted.centred(t, sums / count)
            visits = Visits(episode, np.zeros_like(episode), pair, arrival, count, count * means, count * means**2)
            counted.note_extremes(nodes[episode, t], pair, means)
            counted.add(t, visits, nodes, np.zeros(len(played)))
        return counted

    def _play_batch(self, policies: Tensor, n_episodes: int, generator: torch.Generator) -> tuple[Experience, Tensor]:
        explorer = torch.randint(self.n_agents, (n_episodes, 1), generator=generator).to(policies.device)
        explores = explorer.new_zeros(n_episodes, self.n_agents).scatter_(1, explorer, 1)
        steps, returns = [], policies.new_zeros(n_episodes)
        for t, (states, actions, rewards, arrivals, shock, _) in enumerate(
            self.episodes(policies, explores, generator)
        ):
            pairs, rewards = (states + self.blocks.to(states)) * self.n_actions + actions, rewards.to(policies)
            returns += self.discount**t * rewards.mean(1)
            flow = empirical_flow(pairs, self.initial.numel(), self.n_actions, policies.dtype)
            observed = [x if self.observe == "all" else x.gather(1, explorer) for x in (pairs, arrivals, rewards)]
            step = self._record(Layout(shares=self.shares).public_flow(flow), *observed)
            steps.append(step if shock is None else replace(step, shock=shock.unsqueeze(1)))
        return Experience.joined(steps, axis=1), returns

    def _record(self, flow: Tensor, pairs: Tensor, next_states: Tensor, rewards: Tensor) -> Experience:
        """Turn one step of the observed agents, each `[E, N]`, into an experience with T = 1."""
        squares, n_moves = rewards.square().sum(1), self.initial.numel() * self.n_actions * self.n_states
        moves, counts, rewards = _merged(pairs * self.n_states + next_states, n_moves, rewards)
        pairs, next_states = moves // self.n_states, moves % self.n_states
        return Experience(*(x.unsqueeze(1) for x in (flow, pairs, next_states, counts, rewards, squares)))


def _merged(moves: Tensor, n_moves: int, rewards: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the distinct ones `[E, M]` among `moves` `[E, N]`, each with its count and its sum of rewards."""
    if n_moves < moves.shape[1]:  # counting all that there are is quicker than sorting
        distinct, slots = torch.arange(n_moves, device=moves.device).expand(len(moves), -1), moves
    else:
        ordered, order = moves.sort()
        slots, rewards = (ordered.diff(prepend=ordered[:, :1]) > 0).cumsum(1), rewards.gather(1, order)
        distinct = slots.new_zeros(len(slots), int(slots.max()) + 1).scatter_(1, slots, ordered)
    width = distinct.shape[1]
    return distinct, tally(slots, width, rewards.new_ones(())), tally(slots, width, rewards)
