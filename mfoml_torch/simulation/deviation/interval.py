"""From counts to an interval for the gain from deviating.

The best response in a counted problem overstates the gain, since a maximum picks up noise. Chosen on half of the
episodes and scored on the other half, it understates the gain. Each end is widened by its own standard error.
"""

import math
from collections import Counter
from functools import cached_property

import numpy as np
from scipy.special import erfcx, stdtrit

from mfoml_torch.simulation.deviation.counted import Counted
from mfoml_torch.simulation.deviation.scoring import Score, Scorer
from mfoml_torch.simulation.deviation.tally import N_GROUPS, Tally, as_array

# There is no upper end while a deviator can reach a pair that nobody tried with this probability.
_UNTRIED = 0.25
# Nor is there any end while this share of a stationary crowd is not yet where it will be in the long run.
_UNSETTLED = 0.1
# The estimate takes an untried action's advantage to be normal, with the mean −σ and the deviation σ, where σ is the
# typical size of an advantage. The mean of its positive part is this times σ.
_UNTRIED_WORTH = 0.083
# Each fold chooses for the other. Where actions tie, that raises the variance of their mean by this factor.
_CROSSING = 1 + 2 / math.pi


class Evidence:
    """What a `tally` shows of the crowd's `policy`, which is as for `Counted`."""

    def __init__(self, tally: Tally, policy: np.ndarray | None) -> None:
        self.tally, self.policy, self.n_episodes = tally, policy, len(tally.histories)
        self.problem = problem = Counted(tally, policy)
        self.scorer, self.untried = Scorer(problem), tally.allowed & ~problem.tried
        self.greedy = problem.plan(problem.best(problem.rewards, problem.tried), problem.rewards)
        self.errors, self.taken = self.scorer.doubts(self.greedy)
        self._risks = self.errors * (1 - problem.own.policy.ravel())  # doing as the crowd does risks no gain

    def ends(self) -> tuple[float, float]:
        """Return the two ends of the 95% interval."""
        problem = self.problem
        if self.n_episodes < 4 or np.abs(problem.start - problem.seen_start).sum() / 2 > _UNSETTLED:
            return 0.0, math.inf
        assert self._crossed is not None
        gain, error, bias = self._crossed
        quantile = stdtrit(min(self.n_episodes, N_GROUPS) - 2, 0.975)
        lower = max(0.0, float(gain - quantile * error - bias))
        if self.is_blind:
            return lower, math.inf
        upper = max(self._upper(quantile, optimism) for optimism in (0, 1, 2))
        return lower, max(lower, upper + self._in_unseen_histories())

    def estimate(self) -> float:
        """Return the best single figure, or NaN if that is 0 only for want of trying.

        It begins between the two biased scores. As no gain is negative, it is the mean of a normal that is cut at 0.
        """
        problem, own = self.problem, self.problem.own
        cautious = problem.best(problem.rewards + self.taken - self._risks, problem.tried)
        gain, error, _ = self.scorer.score(problem.plan(cautious, problem.rewards), problem.start + problem.way_in)
        gain = max((gain + self._crossed.gain) / 2 if self._crossed else gain, 0)
        if error > 0:
            gain += error * math.sqrt(2 / math.pi) / erfcx(-gain / error / math.sqrt(2))
        advantages = (own.q - own.values[:-1].repeat(problem.shape[1]))[problem.tried.ravel()]
        unchecked = own.visits(problem.start).reshape(problem.shape)[self.untried.any(1)].sum()
        gain += _UNTRIED_WORTH * unchecked * np.abs(advantages).mean()
        return math.nan if gain <= 1e-12 * np.abs(own.values).max() and self.is_blind else float(gain)

    def doubt(self) -> float:
        """Return the standard error of a deviation that may well be the best."""
        problem = self.problem
        hopeful = problem.best(problem.rewards + self.taken + self.errors, problem.tried)
        return float(self.scorer.score(problem.plan(hopeful, problem.rewards), problem.start).error)

    @cached_property
    def hopes(self) -> np.ndarray:
        """The most `[X·A]` that an untried pair is taken to be worth: the best mean reward of each step left."""
        problem, step = self.problem, self.tally.step.repeat(self.problem.shape[1])
        best, tried = np.full(step[-1] + 1, -np.inf), problem.tried.ravel()
        np.maximum.at(best, step[tried], problem.rewards[tried])
        for t in reversed(range(len(best) - 1)):
            best[t] += problem.discount * best[t + 1]
        return best[step] / (1 - problem.discount * self.tally.env.stationary)

    def _upper(self, quantile: float, optimism: float) -> float:
        """Score the best response to rewards that are raised by `optimism` times their standard errors."""
        problem = self.problem
        rewards = np.where(self.untried.ravel(), self.hopes, problem.rewards)
        policy = problem.best(rewards + self.taken + optimism * self.errors, self.tally.allowed)
        score = self.scorer.score(problem.plan(policy, rewards), problem.start + problem.way_in)
        return float(score.gain + quantile * score.error + score.bias)

    @cached_property
    def _crossed(self) -> Score | None:
        """The score in each fold of the best response in the other, which shuns the pairs that it knows little of."""
        if self.n_episodes < 2:
            return None
        folds = [Scorer(Counted(self.tally, self.policy, fold)) for fold in (0, 1)]
        tried, scores = folds[0].problem.tried & folds[1].problem.tried, []
        for chooser, judge in (folds, folds[::-1]):
            problem = judge.problem
            taken = chooser.doubts(chooser.problem.own)[1] if self.taken.any() else 0
            policy = chooser.problem.best(chooser.problem.rewards + taken - self._risks / 2, tried)
            policy = np.where(tried.any(1, keepdims=True), policy, problem.own.policy)
            start = problem.start + problem.way_in * problem.ends
            scores.append(judge.score(problem.plan(policy, problem.rewards), start))
        gains, errors, biases = np.array(scores).T
        return Score(gains.mean(), np.sqrt(_CROSSING * (errors**2).sum()) / 2, biases.mean())

    @cached_property
    def is_blind(self) -> bool:
        """Tell whether a deviator can well reach an untried pair, or a shock that can come has never come."""
        problem, env, prize = self.problem, self.tally.env, self.untried.ravel().astype(float)
        if env.tree is not None:
            shocks, seen = as_array(env.tree.shock), problem.tried.reshape(len(env.tree), -1).any(1)
            if set(shocks) != set(shocks[seen]):
                return True
        probabilities = problem.plan(problem.best(prize, self.tally.allowed), prize).values[:-1]
        if not env.stationary:  # the probability is not discounted, but its worth is
            return bool(problem.start @ probabilities > _UNTRIED * problem.discount ** self.tally.step[-1])
        return bool(max(problem.start @ probabilities, problem.initial @ probabilities) > _UNTRIED)

    def _in_unseen_histories(self) -> float:
        """Return the largest gain of any node, times the probability of the histories of shocks that never came.

        That is about the share of those that came once (Good and Turing), and the rule of three bounds the rest.
        """
        tree, problem = self.tally.env.tree, self.problem
        if tree is None or len(came := Counter(self.tally.histories)) == tree.widths[-1]:
            return 0.0
        gains = self.greedy.values - problem.own.values
        return float(gains.max()) * min(1, (sum(n == 1 for n in came.values()) + 3) / self.n_episodes)
