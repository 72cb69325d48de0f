"""Small networks for the reward and the transition. Their size grows as S·A, and they share it across states."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.equations import crowd
from mfoml_torch.estimators import features
from mfoml_torch.estimators.estimator import Estimator, as_features, optional_tensor
from mfoml_torch.estimators.experience import Experience

_SUMMARY = 8


class _Network(Estimator):
    """Embeds each step, state and action, and passes their sum through hidden layers."""

    state_features: Tensor | None

    def __init__(self, hidden: int = 32, depth: int = 2, state_features: TensorLike | None = None) -> None:
        super().__init__()
        self.hidden, self.depth = checks.whole_number("hidden", hidden), checks.whole_number("depth", depth)
        self.register_buffer("state_features", as_features("state", state_features))

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        self.steps = nn.Parameter(torch.zeros(horizon, 1, 1, self.hidden))
        self.actions = nn.Parameter(0.5 * torch.randn(n_actions, self.hidden))
        # With features to tell states apart, their embeddings need only correct.
        self.states = nn.Parameter(0.5 * (self.state_features is None) * torch.randn(n_states, self.hidden))
        if self.state_features is not None:
            self.from_features = nn.Linear(self.state_features.shape[1], self.hidden, bias=False)
        layers = [part for _ in range(self.depth - 1) for part in (nn.Linear(self.hidden, self.hidden), nn.SiLU())]
        self.layers = nn.Sequential(nn.SiLU(), *layers)

    def _state_embeddings(self) -> Tensor:
        """Return `[S, hidden]`."""
        if self.state_features is None:
            return self.states
        return self.states + self.from_features(self._standard_features(self.state_features.to(self.states)))

    def _embedded(self, t: Tensor) -> Tensor:
        """Return `[..., S, A, hidden]`."""
        return self.steps[t] + (self._state_embeddings().unsqueeze(1) + self.actions)


class _FlowReader(nn.Module):
    """Embeds each pair's own crowds, and a learnt summary of the whole flow."""

    def __init__(self, n_pairs: int, hidden: int, n_populations: int) -> None:
        super().__init__()
        # How each population feels the crowd of each in its own state.
        if n_populations:
            self.meetings = nn.Parameter(torch.zeros(n_populations, n_populations, hidden))
        self.own = nn.Parameter(0.1 * torch.randn(6, hidden))
        self.summary = nn.Parameter(torch.zeros(n_pairs, _SUMMARY))
        self.from_summary = nn.Parameter(torch.randn(_SUMMARY, hidden) / _SUMMARY)

    def forward(self, flow: Tensor) -> Tensor:
        crowds = [crowd(kind, flow) for kind in ("s", "a", "sa")]
        # Relative to an even spread, so that the inputs are about 1 in a game of any size.
        shares = torch.stack([(x * x.shape[-1] * x.shape[-2]).expand_as(flow) for x in crowds], -1).clamp(min=0)
        own = torch.cat([(shares + 1).sqrt() - 1, (shares + 1e-3).log() / 2], -1) @ self.own
        if hasattr(self, "meetings"):
            masses = (shares[..., 0, 0] + 1).sqrt().unflatten(-1, (len(self.meetings), -1)) - 2**0.5
            met = torch.einsum("...qs,pqh->...psh", masses, self.meetings) / len(self.meetings) ** 0.5
            own = own + met.flatten(-3, -2).unsqueeze(-2)
        return own + (flow.flatten(-2) @ self.summary @ self.from_summary)[..., None, None, :]


class CalibratedReward(Estimator):
    """A network that works in units of the first rewards that it sees, so that one learning rate suits every scale."""

    mean: Tensor
    deviation: Tensor
    calibrated: Tensor

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        for name, value in (("mean", 0.0), ("deviation", 1.0), ("calibrated", False)):
            self.register_buffer(name, torch.tensor(value))

    def update(self, experience: Experience) -> None:
        """Take the unit from the first episodes in which rewards differ."""
        total = experience.count.double().sum()
        mean, square = (x.double().sum() / total for x in (experience.reward_sum, experience.reward_squares))
        if not self.calibrated and square - mean**2 > 1e-12 * square:
            self.mean.copy_(mean)
            self.deviation.copy_((square - mean**2).sqrt())
            self.calibrated.fill_(True)

    def rescaled(self, outputs: Tensor) -> Tensor:
        """Return the rewards for a network's outputs, whose precision may be too low to hold a large mean."""
        return self.mean + self.deviation * outputs.to(self.mean)


class _RewardNetwork(_Network, CalibratedReward):
    """Adds a head to the hidden layers."""

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        _Network.build(self, like, horizon, n_states, n_actions)
        CalibratedReward.build(self, like, horizon, n_states, n_actions)
        self.head = nn.Linear(self.hidden, 1)


class MLPReward(_RewardNetwork):
    """A network of the step, the state, the action, their own crowds and a learnt summary of the flow.

    Args:
        hidden: The width of the embeddings and the layers.
        depth: The number of hidden layers.
        state_features: `[S, D]`, such as coordinates. Without them, each state has a free embedding.
    """

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        super().build(like, horizon, n_states, n_actions)
        self.reader = _FlowReader(n_states * n_actions, self.hidden, self.n_populations)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        hidden = self.layers(self._embedded(t) + self.reader(flow.to(self.steps)))
        return self.rescaled(self.head(hidden).squeeze(-1))


class MonotoneReward(_RewardNetwork):
    """A network whose rewards are monotone, bounded and Lipschitz for any weights, as the paper's theorems ask.

    It is a network of the step, state and action, less rising curves of their own crowds, less the gradient of a
    convex function of a summary of the flow, plus a skew term. The arguments are those of `MLPReward`.

    The paper's guarantee applies to the fitted game if its transition ignores the flow, as `TabularTransition` does.
    """

    _CURVES = ("line", "square", "log", "steps")

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        super().build(like, horizon, n_states, n_actions)
        self.slopes = nn.ModuleDict({kind: nn.Linear(self.hidden, 3 + features.N_STEPS) for kind in ("s", "a", "sa")})
        self.directions = nn.Parameter(0.01 * torch.randn(3, n_states * n_actions, _SUMMARY))

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        flow = flow.to(self.steps)
        hidden = self.layers(self._embedded(t))
        rewards = self.head(hidden).squeeze(-1)
        # A curve's slope may depend only on what the agents in its crowd have in common.
        common = {"s": hidden.mean(-2, keepdim=True), "a": hidden.mean(-3, keepdim=True), "sa": hidden}
        for kind, layer in self.slopes.items():
            shares = crowd(kind, flow)
            even = torch.full_like(shares, 1 / (shares.shape[-1] * shares.shape[-2]))
            curves = torch.cat([features.curve(name, shares) - features.curve(name, even) for name in self._CURVES], -1)
            rewards = rewards - (layer(common[kind]).square() * curves).sum(-1)
        convex, left, right = self.directions
        pairs = flow.flatten(-2)
        mixed = (pairs @ left) @ right.T - (pairs @ right) @ left.T - torch.tanh(pairs @ convex) @ convex.T
        return self.rescaled(rewards + mixed.view_as(flow))


class MLPTransition(_Network):
    """A network with the inputs of `MLPReward`, whose output is matched against an embedding of each next state.

    Each action also has a weight for each jump in the flat index, which carries a move on a line or a grid over
    to all states.

    Args:
        hidden: As for `MLPReward`.
        depth: Likewise.
        state_features: Likewise.
        successors: `[S, A, K]`, the possible next states, if known. The module is then sparse.
    """

    is_transition = True
    successors: Tensor | None

    def __init__(
        self,
        hidden: int = 32,
        depth: int = 2,
        state_features: TensorLike | None = None,
        successors: TensorLike | None = None,
    ) -> None:
        super().__init__(hidden, depth, state_features)
        self.register_buffer("successors", optional_tensor("successors", successors))

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        width = like.shape[-1]  # nobody leaves a population
        if self.successors is None:
            checks.check_size("MLPTransition", (horizon, n_states, n_actions, width), "Give it the successors.")
        super().build(like, horizon, n_states, n_actions)
        self.reader = _FlowReader(n_states * n_actions, self.hidden, self.n_populations)
        self.arrivals = nn.Parameter(torch.zeros(width, self.hidden))
        self.jumps = nn.Parameter(torch.zeros(n_actions, 2 * width))

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        hidden = self.layers(self._embedded(t) + self.reader(flow.to(self.steps)))
        n_states, n_actions = len(self.arrivals), flow.shape[-1]
        states, actions = (torch.arange(n, device=flow.device) for n in (n_states, n_actions))
        if self.successors is None:
            targets, logits = states, hidden @ self.arrivals.T
        else:
            targets = self.successors.expand(n_states, n_actions, -1)
            logits = torch.einsum("...sah,sakh->...sak", hidden, self._for_all(self.arrivals[targets]))
        # The factor lets these few weights, which all states share, learn faster than the rest.
        jumps = 10 * self.jumps[actions.unsqueeze(-1), targets - states.view(-1, 1, 1) + n_states]
        return (logits + self._for_all(jumps)).softmax(-1)
