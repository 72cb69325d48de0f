"""A reward network for states that are places, where the crowd around a place matters."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.estimators import features, geometry
from mfoml_torch.estimators.estimator import as_features
from mfoml_torch.estimators.experience import Experience
from mfoml_torch.estimators.neural import CalibratedReward

# The first widths of the neighbourhoods, in distances between neighbours.
_WIDTHS = (0.6, 1.0, 2.0, 4.0)
_TOTALS, _MIXTURES, _BUMPS = 4, 2, 8
# Adam moves all weights at one rate. Factors speed up the few that all states share, and slow down the many that
# would fit noise.
_FAST, _SLOW = 3.0, 0.1
# It is trusted up to this many times the largest crowd that a state has held. Twice that costs this many deviations of
# the rewards, so a crowd can about double in each iteration.
_REACH, _COST = 1.2, 2.0


class NearbyReward(CalibratedReward):
    """A network of the crowd around each state, and of totals over the whole population, such as a price depends on.

    It learns four neighbourhoods, each with its own width along each feature and its own offset from the state. Each
    total is a learnt function of the states, averaged over the population. It holds S·S numbers per neighbourhood.
    Each of several populations meets its own crowd, and those of two learnt mixtures of all.

    Without `state_features`, the coordinates are the slowest modes of a random walk along the moves seen. With
    `action_features`, actions have neighbourhoods and totals too, as a bid has the bids below it.

    Its `extrapolation_cost` charges for a crowd beyond 1.2 times the largest that a state has held, so a crowd can
    about double in each iteration. From the fourth iteration on, its learning rate falls as 3 / iteration, down to a
    fifth, unless there is a scheduler.

    Args:
        state_features: `[S, D]`, coordinates in which states that affect each other lie close. Give an angle as its
            sine and cosine. By default they are worked out from the moves that it sees.
        hidden: The width of its layers.
        action_features: `[A, D]`, such as the amount bought or bid. With these, actions have neighbourhoods too, totals
            also run over the actions taken, and the effect of a state or an action may change with the step.
    """

    places: Tensor
    spacing: Tensor
    moves: Tensor
    largest: Tensor

    def __init__(
        self, state_features: TensorLike | None = None, hidden: int = 32, action_features: TensorLike | None = None
    ) -> None:
        super().__init__()
        self.action_features = as_features("action", action_features)
        self.state_features = as_features("state", state_features)  # `places` holds them in the weights' dtype
        self.hidden = checks.whole_number("hidden", hidden)

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        super().build(like, horizon, n_states, n_actions)
        n_places = like.shape[-1]
        checks.check_size("NearbyReward", (8 * len(_WIDTHS), n_places, n_places), "MLPReward is smaller.")
        if self.state_features is None:
            places = torch.zeros(n_places, geometry.N_COORDINATES)
            self.register_buffer("moves", torch.zeros(n_places, n_actions, n_places))
        else:
            places = features.standardised(self.state_features).to(torch.get_default_dtype())
        self.register_buffer("places", places)
        self.register_buffer("spacing", geometry.spacing(places))
        self.register_buffer("largest", torch.full((n_states,), 1 / n_states))
        hidden, n_features, n_crowds = self.hidden, places.shape[1], 2 * (len(_WIDTHS) + 1)
        if count := self.n_populations:
            n_crowds *= 1 + _MIXTURES
            self.mixtures = nn.Parameter(0.1 * torch.randn(_MIXTURES, count, count))
            self.kinds = nn.Parameter(torch.zeros(count, 1, hidden + _TOTALS + 1))
        # For each neighbourhood: its centre as an affine function of the place, and its log precision by feature.
        self.neighbourhoods = nn.Parameter(torch.zeros(len(_WIDTHS), n_features + 2, n_features))
        self.waves = nn.Linear(n_features, hidden)
        self.from_waves = nn.Linear(hidden, hidden + _TOTALS + 1, bias=False)
        self.states = nn.Parameter(torch.zeros(n_states, hidden + _TOTALS + 1))
        self.steps = nn.Parameter(torch.zeros(horizon, 1, hidden))
        self.from_crowds = nn.Linear(n_crowds, hidden, bias=False)
        self.from_totals = nn.Linear(_TOTALS, hidden, bias=False)
        self.layer = nn.Linear(hidden, hidden)
        self.head = nn.Parameter(torch.zeros(hidden, 1 + 3 * n_actions))
        self.slopes = nn.Parameter(torch.zeros(n_crowds + _TOTALS))
        self.waves.weight.data *= 2
        self.from_waves.weight.data[-1] = 0
        self.actions = None if self.action_features is None else _Actions(self.action_features, horizon, hidden)

    def update(self, experience: Experience) -> None:
        """Note the crowds that were seen, and without `state_features` the moves."""
        super().update(experience)
        masses = self._flat_flow(experience.flow).sum(-1)
        self.largest = torch.maximum(self.largest, masses.mean(0).amax(0).to(self.largest))
        if self.state_features is None:
            known = self.moves.any(1).any(1)
            moves = (
                experience.pair[:, :-1] % self.moves[..., 0].numel() * len(self.moves) + experience.next_state[:, :-1]
            )
            self.moves.view(-1).scatter_add_(0, moves.flatten(), experience.count[:, :-1].flatten().to(self.moves))
            if not torch.equal(known, self.moves.any(1).any(1)):
                self.places = geometry.coordinates(self.moves, self.places)
                self.spacing = geometry.spacing(self.places)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        flow = flow.to(self.steps)
        mass, (n_states, n_actions) = flow.sum(-1), flow.shape[-2:]
        embedded = self.from_waves(silu(self.waves(self.places)))
        if self.n_populations:
            own = self._crowds(self._by_population(flow).sum(-1))
            mixtures = (self.shares.to(flow).log() + _FAST * self.mixtures).softmax(-1)
            crowds = torch.cat([own, torch.einsum("mpq,...qsk->...psmk", mixtures, own).flatten(-2)], -1)
            crowds, embedded = crowds.flatten(-3, -2), (embedded + self.kinds).flatten(0, 1)
        else:
            crowds = self._crowds(mass)
        crowds = _inputs(crowds)
        embedded, amounts, appeal = (embedded + self.states).split([self.hidden, _TOTALS, 1], -1)
        amounts = _FAST * (amounts - amounts.mean(0))
        totals = mass @ amounts
        common = _SLOW * self.steps[t] + self.from_totals(totals).unsqueeze(-2)
        if self.actions:
            shift, gain, to_actions, by_action = self.actions(t, flow, amounts)
            embedded = torch.addcmul(shift, embedded, 1 + gain)
        hidden = silu(self.from_crowds(crowds) + embedded + common)
        hidden = hidden + silu(self.layer(hidden))
        outputs = hidden @ self.head
        # Those who add most to a total tend to feel it most, which the last term has from the start.
        by_state = outputs[..., 0] + appeal[:, 0] + crowds @ self.slopes[:-_TOTALS]
        by_state = by_state + (totals * self.slopes[-_TOTALS:]) @ amounts.T
        table, on_pair, on_action = outputs[..., 1:].chunk(3, -1)
        on_pair = on_pair * ((n_states * n_actions * flow.clamp(min=0) + 3) / 4).log()
        on_action = on_action * (n_actions * flow.sum(-2, keepdim=True) - 1)
        rewards = by_state.unsqueeze(-1) + _SLOW * (table + _SLOW * (on_pair + on_action))
        return self.rescaled(rewards + hidden @ to_actions + by_action if self.actions else rewards)

    def extrapolation_cost(self, flow: Tensor) -> Tensor:
        """Return a cost `[..., S, 1]` of crowds beyond those seen, which `FullSolve` takes off the reward."""
        excess = self._flat_flow(flow).sum(-1) / (_REACH * self.largest) - 1
        return (_COST * self.deviation * excess.clamp(min=0).square()).view(*flow.shape[:-1], 1)

    @staticmethod
    def pace(iteration: int) -> float:
        """Return the factor of the learning rate that suits an iteration, counted from 1.

        The first few find the reward's shape. After that, a lower rate averages over more of the noise.
        """
        return min(1, max(3 / iteration, 0.2))

    def _crowds(self, mass: Tensor) -> Tensor:
        return _crowds(mass, self.neighbourhoods, self.places, self.spacing)


class _Actions(nn.Module):
    """What the network makes of actions that have features `[A, D]`: their crowds, and totals over those taken."""

    places: Tensor
    spacing: Tensor
    times: Tensor

    def __init__(self, given: Tensor, horizon: int, hidden: int) -> None:
        super().__init__()
        self.register_buffer("places", features.standardised(given).to(torch.get_default_dtype()))
        self.register_buffer("spacing", geometry.spacing(self.places))
        # A step is seen through smooth bumps, and through an indicator. The last may hold a terminal reward.
        time, centres = torch.linspace(0, _BUMPS - 1, horizon).unsqueeze(-1), torch.arange(_BUMPS)
        own = torch.eye(horizon) * torch.tensor([0.3] * (horizon - 1) + [2])
        self.register_buffer("times", torch.cat([(-(time - centres).square() / 2).exp(), own], -1) * 1.5 * _SLOW)
        n_actions, n_features = given.shape
        self.neighbourhoods = nn.Parameter(torch.zeros(len(_WIDTHS), n_features + 2, n_features))
        self.waves = nn.Linear(n_features, hidden)
        self.from_waves = nn.Linear(hidden + n_features, hidden + 2 * _TOTALS, bias=False)
        self.own = nn.Parameter(torch.zeros(n_actions, hidden + 2 * _TOTALS))
        self.from_crowds = nn.Linear(2 * (len(_WIDTHS) + 1), hidden, bias=False)
        self.layer = nn.Linear(hidden, hidden)
        # These start at 0, so that the network is at first the one without actions.
        self.from_context = nn.Parameter(torch.zeros(self.times.shape[1] + 2 * _TOTALS, 4 * hidden))
        self.head = nn.Parameter(torch.zeros(hidden + 1, hidden))
        self.slopes = nn.Parameter(torch.zeros(_TOTALS))
        self.waves.weight.data *= 2
        self.from_waves.weight.data[:, hidden:].normal_(std=0.5 / n_features**0.5)

    def forward(self, t: Tensor, flow: Tensor, of_states: Tensor) -> tuple[Tensor, ...]:
        """Take the amounts `[S, k]` that the states add to their own totals, for totals over pairs.

        Returns a shift and a gain `[..., 1, hidden]` for the states' embeddings, the weights `[..., hidden, A]` of
        their last layer, and what each action adds `[..., 1, A]`.
        """
        shares = flow.sum(-2)
        embedded = self.from_waves(torch.cat([silu(self.waves(self.places)), self.places], -1)) + 0.3 * self.own
        embedded, amounts = embedded.split([len(self.layer.bias), 2 * _TOTALS], -1)
        alone, joint = (2 * (amounts - amounts.mean(0))).chunk(2, -1)
        taken, of_pairs = shares @ alone, ((flow @ joint) * of_states).sum(-2)
        context = torch.cat([self.times[t], taken, of_pairs / 2], -1) @ self.from_context
        shift, gain, *for_states = context.unsqueeze(-2).chunk(4, -1)
        crowds = _inputs(_crowds(shares, self.neighbourhoods, self.places, self.spacing))
        hidden = silu(torch.addcmul(self.from_crowds(crowds) + shift, embedded, 1 + gain))
        weights = self.head @ (hidden + silu(self.layer(hidden))).mT
        by_action = weights[..., -1, :] + (taken * self.slopes) @ alone.T
        return *for_states, _SLOW / 3 * weights[..., :-1, :], _SLOW * by_action.unsqueeze(-2)


def _inputs(crowds: Tensor) -> Tensor:
    """Return `[..., 2k]` for crowds `[..., k]`. The data always hold one's own agent, so none turns steep near 0."""
    return torch.cat([crowds - 1, (crowds + 0.3).log()], -1)


def _crowds(mass: Tensor, neighbourhoods: Tensor, places: Tensor, spacing: Tensor) -> Tensor:
    """Return the crowds `[..., n, 5]` around and in each of `places` `[n, D]`: 1 if `mass` `[..., n]` is even."""
    weights, widths, scaled = (
        _FAST * neighbourhoods,
        neighbourhoods.new_tensor(_WIDTHS).view(-1, 1, 1),
        places / spacing,
    )
    with torch.autocast(places.device.type, enabled=False):  # the logits are small differences of large numbers
        centres = scaled + widths * (places @ weights[:, :-2] + weights[:, -2:-1])
        precisions = weights[:, -1:].exp() / widths.square()
        logits = (2 * precisions * centres) @ scaled.T - precisions @ scaled.square().T
    # Without the floor, far weights would be subnormal numbers, which are slow.
    kernels = (logits - logits.detach().amax(-1, keepdim=True)).clamp(min=-20).softmax(-1).flatten(0, 1)
    around = (mass @ kernels.T).unflatten(-1, (-1, len(places)))
    return len(places) * torch.cat([around, mass.unsqueeze(-2)], -2).mT.clamp(min=0)
