"""Refusing play that contradicts what an environment declares, which no estimator could mend."""

import torch
from torch import Tensor

from mfoml_torch.simulation.sampling import empirical_flow

# The first states are refused if they are this unlikely under `initial`, and this share of the agents is misplaced.
_LOG_ODDS, _MISPLACED = 30.0, 0.02
# Episodes are compared this many at a time, in as many of their first steps as have this many pairs.
_WINDOW, _WATCHED_PAIRS = 16, 2**18
# A shock multiplies the variance of the masses between episodes by over this in one step, and parts this share of the
# agents. Moves that ignore the flow can do neither.
_AMPLIFICATION, _PARTED = 30.0, 0.05
# The flow before explains that if it accounts for this many times what one unrelated direction would.
_EXPLAINED = 6.0


class FirstStates:
    """Compares all first states so far with `initial` `[P, S]`, for populations of these `sizes` `[P]`."""

    def __init__(self, initial: Tensor, sizes: Tensor) -> None:
        self.initial, self.sizes = initial.cpu().double(), sizes.cpu().double().unsqueeze(-1)
        self.counts, self.n_episodes = torch.zeros_like(self.initial), 0

    def check(self, states: Tensor) -> None:
        """Take in flat states `[E, N]`."""
        states = states.cpu()
        self.counts = self.counts + states.flatten().bincount(minlength=self.counts.numel()).view_as(self.counts)
        self.n_episodes += len(states)
        draws = self.n_episodes * self.sizes
        # Counts that never vary may be rounded to whole agents. And `initial` may itself come from a sample.
        one = states[0].bincount(minlength=self.counts.numel()).view_as(self.counts)
        agents = 1 if (self.counts == self.n_episodes * one).all() else 0.25
        seen, slack = self.counts / draws, torch.where(self.initial > 0, agents, 0.1) / self.sizes
        claimed = seen.clamp(self.initial - slack, self.initial + slack).clamp(0, 1)
        # By Chernoff's bound, a share this far off has at most the probability exp(-surprise).
        surprise = draws * sum(
            torch.xlogy(p, p) - torch.xlogy(p, q) for p, q in ((seen, claimed), (1 - seen, 1 - claimed))
        )
        misplaced = (seen - self.initial).abs() * (surprise > _LOG_ODDS)
        if misplaced.sum(-1).max() > _MISPLACED:
            population, state = divmod(int(misplaced.argmax()), seen.shape[-1])
            raise ValueError(
                f"env.initial: gives state {state}{f' of population {population}' * (len(seen) > 1)} a share of "
                f"{self.initial[population, state]:.3g}, but env.reset has put {seen[population, state]:.3g} of the "
                "agents there. Set initial to the distribution that reset draws from. If that changes from episode "
                "to episode, it is a shock: give env the members n_shocks and shock."
            )


class CommonChance:
    """Looks for a step at which the masses of episodes fly apart, as those of independent agents cannot."""

    def __init__(self, n_agents: int, n_states: int, n_actions: int) -> None:
        self.n_agents, self.shape = n_agents, (n_states, n_actions)
        self.n_steps = max(2, _WATCHED_PAIRS // (n_states * n_actions))
        self.kept: list[Tensor] = []

    def flows(self, pairs: Tensor) -> Tensor:
        """Return what it needs of one step's flat `pairs` `[E, N]`."""
        return empirical_flow(pairs[: 2 * _WINDOW].cpu(), *self.shape, torch.float32)

    def check(self, steps: list[Tensor]) -> None:
        """Take in the `flows` of each step of some episodes."""
        self.kept.append(torch.stack(steps, 1))
        if sum(map(len, self.kept)) < _WINDOW:
            return
        flows, self.kept = torch.cat(self.kept), []
        masses = flows.sum(-1)
        independent = (masses.mean(0) * (1 - masses.mean(0))).clamp(min=0) / self.n_agents
        (variance, distance), (earlier, inherited) = _spread(masses), (x.roll(1) for x in _spread(flows.flatten(2)))
        earlier[0] = inherited[0] = 0
        # Episodes may differ in their policies too, which the flows of the step before show. One agent is never news.
        expected = torch.maximum(independent.sum(-1), earlier.cummax(0).values) + 2 / self.n_agents**2
        jumps = (variance > _AMPLIFICATION * expected) & (distance > inherited + _PARTED)
        # Moves that read the flow steeply do the same, and the masses then stay apart. But they follow from that flow.
        t = int(jumps.int().argmax())
        if jumps[t] and not (t and _explains(flows[:, t - 1].flatten(1), masses[:, t])):
            raise ValueError(
                f"env: at t={t}, the shares of the states vary {variance[t] / expected[t]:.0f} times as much between "
                "episodes as those of independent agents. So a shock hits all agents at once, and the mean flow may "
                "never occur. Give env the members n_shocks and shock [E], the present one of each episode. If the "
                "agents cannot see it, or the moves only jump with the flow, set n_shocks to 1 and shock to zeros, "
                "and judge the policy by deviation_gain."
            )


def _explains(flows: Tensor, masses: Tensor) -> bool:
    """Tell whether the leading components of `flows` `[E, K]` explain one of those of `masses` `[E, S]`.

    Each of the former explains the share 1 / (E − 1) of unrelated masses on average.
    """
    causes, effects = (_components(x, count) for x, count in ((flows, 3), (masses, 2)))
    return bool((causes.T @ effects).square().sum(0).max() > _EXPLAINED / (len(flows) - 1))


def _components(shares: Tensor, count: int) -> Tensor:
    """Return the episodes' scores `[E, count]` on principal components, of norm 1, or 0 on one that is negligible."""
    offsets = (shares - shares.mean(0)).double()
    variances, scores = torch.linalg.eigh(offsets @ offsets.T)
    return (scores * (variances > 0.1 * variances[-1]))[:, -count:]


def _spread(shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the total variance `[T]` of `shares` `[E, T, K]` between episodes, and their mean total variation."""
    offsets = shares - shares.mean(0)
    return offsets.square().sum(-1).mean(0), offsets.abs().sum(-1).mean(0) / 2
