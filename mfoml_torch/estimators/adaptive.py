"""A reward that is linear for as long as the data allow, and else mixes in a network as far as that predicts better."""

from collections.abc import Callable

import torch
from torch import Tensor

from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.tables import blocks, node_numbers
from mfoml_torch.estimators import noise
from mfoml_torch.estimators.estimator import as_features
from mfoml_torch.estimators.experience import Experience
from mfoml_torch.estimators.linear_reward import LinearReward
from mfoml_torch.estimators.nearby import NearbyReward

# With fewer states and actions, the linear model has a weight from each to each. Without features, the network finds
# coordinates from S·A·S counts, and so takes fewer states.
_FEWEST, _MOST_WITHOUT_FEATURES, _MOST = 13, 512, 2048
# A misfit counts from this many standard errors on, and from this share of the rewards' variance.
_SURE, _NEGLIGIBLE = 3.0, 1e-4
# A model whose share falls to this is left out, which saves its time.
_LEAST_SHARE = 0.1


class AdaptiveReward(LinearReward):
    """A mixture of a `LinearReward` and a `NearbyReward`, weighted by how well each foresees new episodes.

    A network that adds nothing takes no more gradient steps, until the linear fit misses
    the rewards by more than their noise. A linear model that adds nothing is dropped for good. Only a learner trains
    the network, and only a game with over 12 states or actions has one.

    Each iteration's episodes are new to both, so least squares on them gives the network's share, which is averaged
    with the last one. A model adds nothing if its share falls to a tenth. The network is trained in iterations
    1 to 6, 8, 10, 12, 16, 20 and so on. There is none above 512 states, or 2,048 with `state_features`.

    The network's errors are weighted by 1/σ of their step and pair, since a terminal reward can be a hundred times as
    noisy as the others. The linear model's are not. A checkpoint of a `LinearReward` resumes into it.

    Args:
        state_features: `[S, D]`, coordinates in which states that are alike, or affect each other, lie close.
        cautious: As for `LinearReward`.
        action_features: `[A, E]`, likewise for actions. By default their index.
    """

    network: NearbyReward | None
    scatter: Tensor
    precisions: Tensor
    share: Tensor
    refuted: Tensor
    trained: Tensor  # 0 at first, 1 after gradient steps, and 2 once new episodes have tested the network

    def __init__(
        self, state_features: TensorLike | None = None, cautious: bool = True, action_features: TensorLike | None = None
    ) -> None:
        super().__init__(state_features, cautious)
        self.action_features = as_features("action", action_features)

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        super().build(like, horizon, n_states, n_actions)
        self.network = None
        most = _MOST_WITHOUT_FEATURES if self.state_features is None else _MOST
        if max(n_states, n_actions) >= _FEWEST and n_states <= most:
            actions = torch.arange(n_actions) if self.action_features is None else self.action_features
            self.network = NearbyReward(self.state_features, action_features=actions)
            seed, shares = int(torch.randint(2**31, ())), self.shares if self.n_populations else None
            self.network.prepare(like, None if self.stationary else horizon, n_actions, seed, shares=shares)
            self.register_buffer("scatter", torch.zeros(2, horizon, n_states, n_actions, dtype=torch.float64))
            self.register_buffer("precisions", torch.ones(horizon, n_states, n_actions))
            for name, value in (("share", 0.5), ("refuted", False), ("trained", 0)):
                self.register_buffer(name, torch.tensor(value))

    @property
    def uses_network(self) -> bool:
        """Whether the network has a share in the result."""
        return self.network is not None and bool(self.trained and self.share)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        if not (self.network and self.uses_network):
            return super().forward(t, flow)
        rewards, share = self.network(t, flow), self.share.item()
        return rewards if share == 1 else share * rewards + (1 - share) * super().forward(t, flow)

    def extrapolation_cost(self, flow: Tensor) -> Tensor | float:
        """Return the network's, for its share."""
        return self.share * self.network.extrapolation_cost(flow) if self.network and self.uses_network else 0.0

    def pace(self, iteration: int) -> float:
        """Return the network's while it is wanted. It trains only when the data have grown by a fifth or more."""
        factor = self.network.pace(iteration) if self.network and (self.share or self.refuted) else 0.0
        return factor if f"{iteration:b}".rstrip("0") in ("1", "11", "101") else 0.0  # 1, 3 or 5 times a power of 2

    def training_loss(self, t: Tensor, steps: Experience) -> Tensor | None:
        """Return the network's squared error. Its gradient has no unit, and weighs noisy cells less."""
        if self.network is None:
            return None
        counts, sums = (steps.by_pair(x).view(-1, *self.unseen.shape) for x in (steps.count, steps.reward_sum))
        means = (sums / counts).nan_to_num()
        squares = counts * (self.network(t, self._flat_flow(steps.flow[:, 0])) - means).square()
        weights = self.precisions[t]
        weighted = (weights * squares).sum() / (weights * counts).sum() / self.network.deviation.square()
        plain = (squares.sum() + steps.reward_squares.sum() - (sums * means).sum()) / counts.sum()
        return plain.detach() + (weighted - weighted.detach())

    def update(self, experience: Experience) -> None:
        """Weigh the two models by how well they foresaw new episodes, and then fit the linear one to those."""
        if self.network is None:
            return super().update(experience)
        flows, counts, sums = self._cells(experience)
        self.scatter = self.scatter + noise.scatter(counts, sums)
        self.precisions.copy_(noise.weights(self.scatter, counts))
        if self.trained and self.share < 1 and (self.share or self.refuted):
            self._set_share((self.share + self._best_share(self.network, flows, counts, sums)) / 2)
        self.network.update(experience)
        self.trained.masked_fill_(self.trained > 0, 2)
        if self.share < 1:
            super().update(experience)
        if not (self.share and self.trained):
            misfit = ((sums - counts * _predicted(super().forward, flows)).square() / counts).nansum()
            self.refuted.copy_(misfit > _bearable_misfit(counts, sums, experience.reward_squares.double().sum()))

    def after_steps(self, stored: Experience) -> None:
        """Give the network its first share. Only new episodes may show that it deserves all."""
        if self.network and self.trained < 2:
            best = self._best_share(self.network, *self._cells(stored), self._n_in_use())
            self._set_share(best.clamp(max=1 - 1.5 * _LEAST_SHARE))
            self.trained.fill_(1)

    def _cells(self, experience: Experience) -> tuple[Tensor, Tensor, Tensor]:
        """Return the flows, the counts and the sums of rewards, each `[E, T, S, A]`."""
        flat = self.arranged(experience)
        return flat.flow.double(), flat.by_pair(flat.count).double(), flat.by_pair(flat.reward_sum).double()

    def _best_share(
        self, network: NearbyReward, flows: Tensor, counts: Tensor, sums: Tensor, fitted: int = 0
    ) -> Tensor:
        """Return the network's share by least squares, in episodes to which so many linear weights were `fitted`."""
        linear = _predicted(super().forward, flows)
        lead, residuals = _predicted(network, flows) - linear, sums - counts * linear
        # Each of those weights has taken up about one cell's noise, as in Mallows's Cp.
        optimism = fitted * (self.precisions * residuals.square() / counts).nanmean()
        curvature = (self.precisions * counts * lead.square()).sum()
        best = ((self.precisions * lead * residuals).sum() + optimism) / curvature
        return best.nan_to_num().clamp(0, 1)

    def _set_share(self, share: Tensor) -> None:
        self.share.copy_(share if _LEAST_SHARE < share < 1 - _LEAST_SHARE else share.round())


def _predicted(reward: Callable[[Tensor, Tensor], Tensor], flows: Tensor) -> Tensor:
    """Return the rewards at `flows` `[E, T, S, A]`, a few episodes at a time."""
    return torch.cat([reward(node_numbers(flows[part]), flows[part]) for part in blocks(len(flows), flows[0].numel())])


def _bearable_misfit(counts: Tensor, sums: Tensor, squares: Tensor) -> Tensor:
    """Return the most squared error that passes the F-test against the variance among agents who shared a pair.

    It is not finite if no two agents did. `squares` is the sum of the squares of all rewards.
    """
    cells, agents = (counts > 0).sum(), counts.sum()
    within = (squares - (sums.square() / counts).nansum()).clamp(min=0) / (agents - cells)
    variance = (squares / agents - (sums.sum() / agents).square()).clamp(min=0)
    margin = _SURE * (2 / cells + 2 / (agents - cells)).sqrt()
    return cells * ((1 + margin) * within + _NEGLIGIBLE * variance + 1e-20 * squares / agents)
