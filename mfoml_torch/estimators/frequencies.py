"""Frequencies that borrow strength from each other, by empirical Bayes.

Most games use a few probabilities many times over, such as that of a slip, and those can be known far better than any
one frequency. So each probability is taken to be one of a few common values, or else anything between 0 and 1.
"""

import math

import torch
from torch import Tensor

# Fewer frequencies than this have too little to lend each other.
_FEWEST = 200
# In fewer trials most rare outcomes are missed, and shrinking the others would hand their share to the common one.
_FEWEST_TRIALS = 20
_MOST_VALUES, _CANDIDATES, _ROUNDS = 8, 32, 4


def shrunk(counts: Tensor) -> Tensor:
    """Return probabilities `[n, K]` for `counts` `[n, K]` of outcomes. What was never seen keeps a probability of 0."""
    totals = counts.sum(-1, keepdim=True)
    result, uncertain = counts / totals.clamp(min=1), (counts > 0) & (counts < totals) & (totals >= _FEWEST_TRIALS)
    if uncertain.sum() >= _FEWEST:
        result[uncertain] = _posterior_means(counts[uncertain], totals.expand_as(counts)[uncertain])
    return result / result.sum(-1, keepdim=True).clamp(min=1e-300)


def _posterior_means(hits: Tensor, trials: Tensor) -> Tensor:
    """Return `[n]`, from `hits` `[n]` in `trials` `[n]`. Common values are added for as long as the evidence pays."""
    shares, misses = hits / trials, trials - hits
    under_anything = (hits + 1).lgamma() + (misses + 1).lgamma() - (trials + 2).lgamma()

    def evidence(values: Tensor) -> Tensor:
        """Return the log likelihoods `[n, 1 + J]` of "anything" and of `values` `[J]`, less the first."""
        logs = hits.outer(values.log()) + misses.outer((-values).log1p()) - under_anything.unsqueeze(-1)
        return torch.nn.functional.pad(logs, (1, 0))

    candidates = shares.quantile((torch.arange(_CANDIDATES).to(shares) + 0.5) / _CANDIDATES)
    for_candidates = evidence(candidates)[:, 1:]
    values, weights, fit, means = shares[:0], shares.new_ones(1), torch.zeros_like(shares), shares
    for _ in range(_MOST_VALUES):
        gains = torch.nn.functional.softplus(for_candidates - fit.unsqueeze(-1) - math.log(_CANDIDATES)).sum(0)
        values = torch.cat([values, candidates[gains.argmax(), None]])
        weights = torch.cat([weights, weights.new_full((1,), 1 / _CANDIDATES)])
        for _ in range(_ROUNDS):  # expectation maximisation
            posterior = (evidence(values) + weights.log()).softmax(-1).clamp(min=1e-100)
            values, weights = (hits @ posterior / (trials @ posterior))[1:], posterior.mean(0)
        before, fit = fit, (evidence(values) + weights.log()).logsumexp(-1)
        if (fit - before).sum() < 2 * math.log(len(shares)):  # twice what the Bayesian information criterion asks
            return means
        means = posterior[:, 0] * shares + posterior[:, 1:] @ values
    return shares  # so many values only imitate a spread
