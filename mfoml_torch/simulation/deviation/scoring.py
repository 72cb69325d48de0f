"""What a deviation gains in a counted problem, and how far that may be from what it really gains.

Let w be a policy's discounted visits to each pair, and δ = r + γV(s′) − Q(s, a) a visit's residual under it. To first
order, the error of its counted value is the sum over pairs of w times the mean δ. A gain is the difference of two
values, so each visit has the influence u = w′δ′ − wδ on it. All standard errors and corrections are sums of these.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfoml_torch.simulation.deviation.counted import Counted, Plan, normalised
from mfoml_torch.simulation.deviation.tally import ACCOMPANIED, COMPANY, EXPLORERS, N_GROUPS, REMAINING, Moves

# Each pair's variance counts this many outcomes that it has not shown, as large as the largest surprise anywhere. At
# two standard errors, that is the rule of three: what n visits never showed may still have the probability 3 / n.
_UNSEEN_OUTCOMES = 2.25
# A ridge of so many visits keeps the extrapolation of a rare pair from resting on one or two.
_RIDGE = 4.0


class Score(NamedTuple):
    """A `gain`, its standard `error`, and an allowance for the `bias` that more episodes would not remove."""

    gain: float
    error: float
    bias: float


class Scorer:
    """Scores deviations from the crowd's policy in one counted `problem`."""

    def __init__(self, problem: Counted) -> None:
        self.problem, self._visits = problem, problem.count.clip(min=1)
        moves = problem.moves
        self._centres = np.stack([problem.mean(x) for x in moves.x])
        spreads = (np.stack([problem.by_pair(x) for x in moves.x_squares]) - problem.count * self._centres**2).clip(0)
        # Each pair's mean is moved along its regression on a covariate: to no other explorer, by one agent's own
        # weight in the crowd, to being alone where the crowd does not go, and to the end of the episode. A lever is
        # that distance, over the sum of squares.
        distances, ridges = self._centres.copy(), _RIDGE * self._centres**2
        distances[COMPANY], ridges[COMPANY] = 1, problem.count / 4
        steps = len(problem.tally.histories) * (problem.tally.env.horizon if problem.tally.env.stationary else 1)
        self._empty = (problem.by_pair(moves.followers) < steps / 10) & (spreads[ACCOMPANIED] > 0.5)
        distances[ACCOMPANIED], ridges[ACCOMPANIED] = self._empty * self._centres[ACCOMPANIED], 0
        self._levers = distances / (spreads + ridges).clip(min=1e-300)
        self._leverages = self._levers * spreads * self._levers

    @cached_property
    def _surprise(self) -> float:
        """The furthest that a reward has been from its pair's mean."""
        tally, means = self.problem.tally, self.problem.rewards
        return np.maximum(tally.highest - means, means - tally.lowest)[self.problem.tried.ravel()].max(initial=0)

    def spans(self, values: np.ndarray) -> np.ndarray:
        """Return for each pair `[X·A]` the discounted range of `values` `[X + 1]` among the next step's places."""
        problem, step = self.problem, self.problem.tally.step
        seen, (high, low) = problem.tried.any(1), np.full((2, step[-1] + 2), -np.inf)
        np.maximum.at(high, step[seen], values[:-1][seen])
        np.maximum.at(low, step[seen], -values[:-1][seen])
        later = step + (not problem.tally.env.stationary)
        return problem.discount * (high + low).clip(min=0)[later].repeat(problem.shape[1])

    def doubts(self, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
        """Return the standard error `[X·A]` of each Q of a plan, and what explorers have surely taken from it."""
        problem, moves = self.problem, self.problem.moves
        slopes, offsets = np.ones(len(moves.pair)), problem.discount * plan.values[moves.arrival] - plan.q[moves.pair]
        squares = self._squares(slopes, offsets)
        unseen = _UNSEEN_OUTCOMES * (self._surprise**2 + self.spans(plan.values) ** 2)
        noises = np.sqrt(self._leverages * squares / self._visits)
        taken = (self._shifts(slopes, offsets) - 2 * noises)[[EXPLORERS, ACCOMPANIED]].max(0).clip(min=0)
        tried = problem.tried.ravel()
        return np.sqrt(squares + unseen) / self._visits * tried, taken * tried

    def _shifts(self, slopes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return `[4, X·A]`, how far each covariate moves each pair's mean of slope · reward + offset, which is 0."""
        moves = self.problem.moves
        return -self._levers * np.stack([self.problem.by_pair(x) for x in slopes * moves.x_rewards + offsets * moves.x])

    def _squares(self, slopes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return each pair's sum of (slope · reward + offset)², where both are given for each move."""
        moves = self.problem.moves
        squares = slopes**2 * moves.squares + 2 * slopes * offsets * moves.rewards + offsets**2 * moves.agents
        return self.problem.by_pair(squares).clip(min=0)

    def score(self, plan: Plan, start: np.ndarray) -> Score:
        """Return what a `plan` gains over the crowd's, with the weights `start` `[X]` of the places."""
        problem, own, moves = self.problem, self.problem.own, self.problem.moves
        gains, theirs, ours = plan.values - own.values, plan.visits(start), own.visits(start)

        def influence(moves: Moves) -> tuple[np.ndarray, np.ndarray]:
            """Return u as a slope and an offset `[M]` in the reward."""
            later = theirs[moves.pair] * plan.values[moves.arrival] - ours[moves.pair] * own.values[moves.arrival]
            return (theirs - ours)[moves.pair], problem.discount * later - (theirs * plan.q - ours * own.q)[moves.pair]

        slopes, offsets = influence(moves)
        variances = self._squares(slopes, offsets) / self._visits
        by_pair = self._shifts(slopes, offsets)
        shifts, noises = by_pair.sum(1), self._leverages @ variances

        # Agents of one episode are correlated, so the groups decide. They are few, so independence is the floor.
        groups = problem.grouped
        slopes, offsets = influence(groups)
        sums, lever = slopes * groups.rewards + offsets * groups.agents, self._levers[EXPLORERS]
        parts = sums * (1 / self._visits + lever * self._centres[EXPLORERS])[groups.pair]
        parts -= lever[groups.pair] * (slopes * groups.x_rewards[EXPLORERS] + offsets * groups.x[EXPLORERS])
        parts += self._influence_of_shares(groups, gains[:-1], ours)
        totals = np.bincount(groups.group, parts, N_GROUPS)[np.bincount(groups.group, minlength=N_GROUPS) > 0]
        variance = max(
            len(totals) * totals.var(ddof=len(totals) > 1), (variances / self._visits).sum() + noises[EXPLORERS]
        )

        spans, changed = self.spans(plan.values), np.abs(theirs - ours) * problem.tried.ravel()
        unseen = (changed * self._surprise) ** 2 + (changed * spans + ours * self.spans(gains)) ** 2
        variance += _UNSEEN_OUTCOMES * (unseen / self._visits**2).sum()

        # The regressions are linear and the crowd's effect is not, so a part of the explorers' shift stays in doubt.
        # The mean field lies up to the whole shift of an agent's own weight away, or by other terms of order 1 / N up
        # to half of it the other way. And the flow may move on after an episode's end.
        sure = (np.abs(shifts) - np.sqrt(noises)).clip(min=0)
        gain = start @ gains[:-1] + shifts[EXPLORERS] + np.copysign(sure[COMPANY], shifts[COMPANY]) / 4
        bias = sure[EXPLORERS] / 4 + 0.75 * sure[COMPANY] + 3 * sure[REMAINING]
        curved = (by_pair[ACCOMPANIED] - by_pair[EXPLORERS]) @ self._empty  # what lone visits show, and no line does
        alone = (problem.count * (1 - self._centres[ACCOMPANIED])).clip(min=1)
        noise = noises[ACCOMPANIED] + _UNSEEN_OUTCOMES * (unseen / alone**2) @ self._empty
        if curved**2 > 9 * noise:
            gain, variance = gain + curved, variance + noise
        bias += abs((problem.start - problem.seen_start) @ gains[:-1])
        bias += np.abs(ours).reshape(problem.shape).sum(1) @ (problem.untried_share * self._stakes(own))
        return Score(gain, np.sqrt(variance), bias)

    def _stakes(self, plan: Plan) -> np.ndarray:
        """Return for each place `[X]` the range of Q among all pairs of its step."""
        step, tried = self.problem.tally.step, self.problem.tried.ravel()
        steps, (high, low) = step.repeat(self.problem.shape[1])[tried], np.full((2, step[-1] + 1), -np.inf)
        np.maximum.at(high, steps, plan.q[tried])
        np.maximum.at(low, steps, -plan.q[tried])
        return (high + low).clip(min=0)[step]

    def _influence_of_shares(self, moves: Moves, gains: np.ndarray, visits: np.ndarray) -> np.ndarray:
        """Return that `[M]` of where the agents began and, if their policy is counted too, of what they chose."""
        problem, place = self.problem, moves.pair // self.problem.shape[1]
        influence = normalised(problem.origins(moves)) * (gains[place] - problem.seen_start @ gains)
        if problem.policy_is_counted:
            advantages = problem.own.q[moves.pair] - problem.own.values[place]
            weights = visits.reshape(problem.shape).sum(1)[place] / np.bincount(place, moves.followers).clip(1)[place]
            influence -= moves.followers * weights * advantages
        return influence
