"""N agents playing a game."""

from functools import cached_property
from multiprocessing.context import get_spawning_popen
from typing import Any

import torch
from torch import Tensor

from mfoml_torch.continuous.environment import ContinuousPopulation
from mfoml_torch.continuous.game import ContinuousGame
from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.modes import eager, evaluating
from mfoml_torch.game.game import Game, by_shock, check_game, plain_discount, replaced
from mfoml_torch.game.layout import Layout
from mfoml_torch.game.members import initial_distribution
from mfoml_torch.game.shocks import Shocks
from mfoml_torch.simulation.sampling import draw, empirical_flow, moved, tally

# The tensor entries in one batch of episodes. Larger batches take more memory and are slower per agent.
_BATCH_ENTRIES = 2**20


class Population:
    """The N-player version of a game, as an environment that plays many episodes at once.

    At each step the flow is the empirical distribution of the episode's N state-action pairs, each agent's own
    included. Agents move independently of each other, given that flow. Rewards are not discounted. The last
    step's includes γ times the terminal reward of the state that the agent reaches, at the agents' own final shares.
    Each episode has a history of shocks of its own.

    Of a `ContinuousGame` it makes an environment of states `[E, N, D]` and actions `[E, N, K]`, whose crowd is the
    episode's agents.

    Args:
        game: The game.
        n_agents: N. They are split among the populations by their shares, with at least one for each.
        initial_states: The state `[N]` in which each agent begins every episode. By default each agent's is
            drawn from `game.initial` in each episode.
        reward_noise: The standard deviation of Gaussian noise on each reward.
        horizon: The steps of an episode, which a stationary game needs.

    Attributes:
        populations: `[N]`, each agent's population, in rising order. States stay within 0..S-1.
        stationary: Whether the game is.
    """

    _histories: Tensor | None = None
    _table_entries = 0

    def __new__(cls, *arguments: Any, **options: Any) -> Any:  # a subclass may take any, and a copy is made with none
        if cls is Population and isinstance(arguments[0] if arguments else options.get("game"), ContinuousGame):
            return _of_real_states(*arguments, **options)
        return super().__new__(cls)

    def __init__(
        self,
        game: Game,
        n_agents: int,
        *,
        initial_states: TensorLike | None = None,
        reward_noise: float = 0.0,
        horizon: int | None = None,
    ) -> None:
        check_game(game)
        self.game, self.n_actions, self.stationary = game, game.n_actions, game.layout.stationary
        self.horizon = _episode_length(game, horizon)
        self.state_labels, self.action_labels = game.state_labels, game.action_labels
        self.n_agents = checks.whole_number("n_agents", n_agents)
        _check_agents("n_agents", 1, self.n_agents)
        self._sizes = _split(self.n_agents, game.layout.shares)
        self.reward_noise = checks.real_number("reward_noise", reward_noise, at_least=0)
        self.initial_states = None
        if initial_states is not None:
            self.initial_states = checks.as_indices("initial_states", initial_states, game.n_states, ["agent"])
            if self.initial_states.shape != (n_agents,):
                raise ValueError(
                    f"initial_states: expected shape [N] = [{n_agents}], got {list(self.initial_states.shape)}."
                )
        self.max_episodes, self._table_entries = self._sizes_of_a_batch()
        self._t = self.horizon  # no episode is under way

    @eager
    @torch.no_grad()
    def _sizes_of_a_batch(self) -> tuple[int, int]:
        """Return how many episodes suit one, and the entries of the tables that each needs."""
        with evaluating(self.game):
            moves, pairs = by_shock(self._played_game()).moves, self.game.initial.numel() * self.n_actions
            # Each has a flow and rewards, and a kernel with its cumulative sums unless all share one.
            entries = pairs * (4 + 3 * moves.width * (moves.fixed() is None))
            return max(1, _BATCH_ENTRIES // (self.n_agents + pairs * moves.width)), entries

    @cached_property
    def populations(self) -> Tensor:
        return torch.repeat_interleave(self._sizes.to(self.game.initial.device))

    @property
    def initial(self) -> Tensor:
        """The distribution `[S]` or `[P, S]` of the first states: the game's, or that of `initial_states`."""
        initial = initial_distribution(self.game).detach()
        if self.initial_states is None:
            return initial
        states = self._in_blocks(self.initial_states.to(initial.device), 1)
        return checks.normalised(tally(states, initial.numel(), initial.new_ones(())).view_as(initial))

    @property
    def discount(self) -> float:
        """The game's discount."""
        return plain_discount(self.game)

    @property
    def action_mask(self) -> Tensor | None:
        """The game's action mask."""
        return self.game.action_mask

    @property
    def shocks(self) -> Shocks | None:
        """The game's shocks."""
        return self.game.shocks

    @property
    def n_shocks(self) -> int:
        """Z, or 0."""
        return self.game.layout.n_shocks

    @property
    def shock(self) -> Tensor | None:
        """`[E]`, each episode's shock at the step that is to be played, or None if there is no such thing."""
        return None if self._histories is None else self._histories[:, min(self._t, self.horizon - 1)].clone()

    def reset(self, n_episodes: int, generator: torch.Generator) -> Tensor:
        """Begin E episodes, and return the states `[E, N]`. `generator` serves until the next reset."""
        if not isinstance(generator, torch.Generator):
            raise TypeError(f"generator: expected a torch.Generator, got {generator!r}.")
        shape, initial = (checks.whole_number("n_episodes", n_episodes), self.n_agents), self.initial
        _check_agents("n_episodes", *shape)
        if shape[0] > self.max_episodes:
            checks.check_size("n_episodes", (shape[0], self._table_entries), "Play max_episodes at a time.")
        if self.initial_states is not None:
            self._states = self._in_blocks(self.initial_states.to(initial.device), 1).expand(shape)
        elif len(self._sizes) == 1:
            self._states = draw(initial.view(1, -1), initial.new_zeros((), dtype=torch.long).expand(shape), generator)
        else:
            blocks = initial.view(len(self._sizes), -1)
            self._states = draw(blocks, self.populations.expand(shape), generator) + blocks.shape[1] * self.populations
        if (shocks := self.game.shocks) is not None:
            self._histories = shocks.sample(self.horizon, shape[0], generator).to(initial.device)
        self._t, self._generator = 0, generator
        return self._in_blocks(self._states, -1).clone()

    @eager
    @torch.no_grad()
    def step(self, actions: TensorLike) -> tuple[Tensor, Tensor]:
        """Play `actions` `[E, N]`, and return the rewards `[E, N]` and the next states `[E, N]`.

        In a finite game without a terminal reward, the last step returns the states as they are.
        """
        if self._t == self.horizon:
            raise RuntimeError(f"No episode is under way: call reset, then step {self.horizon} times.")
        with evaluating(self.game):
            game, n_shocks = by_shock(self._played_game()), self.n_shocks or 1
            now = 0 if self.stationary else self._t * n_shocks
            pairs, sizes = self._pairs(game, now, actions), (*game.shape[1:], game.inflow.dtype)
            flow = empirical_flow(pairs, *sizes)
            t = pairs.new_full(pairs.shape[:1], now) if self._histories is None else now + self._histories[:, self._t]
            rewards = game.finite_reward(t, flow, needed=flow > 0).flatten(1).gather(1, pairs)
            if now < game.timeline.n_moves:
                self._states = moved(pairs, game.kernel(t, flow), self._generator)
            if self._t == self.horizon - 1 and game.n_terminal:
                flow = empirical_flow(pairs := self._states * self.n_actions, *sizes)
                rewards += self.discount * game.finite_reward(t + n_shocks, flow, flow > 0).flatten(1).gather(1, pairs)
        if self.reward_noise:
            generator = self._generator
            noise = torch.randn(rewards.shape, generator=generator, dtype=rewards.dtype, device=generator.device)
            rewards.add_(noise.to(rewards.device), alpha=self.reward_noise)
        self._t += 1
        return rewards, self._in_blocks(self._states, -1).clone()

    def __getstate__(self) -> dict[str, Any]:
        # A spawned process gets no episode under way: torch frees a generator's shared state before it arrives there.
        spawning = get_spawning_popen() is not None
        return vars(self) | ({"_generator": None, "_t": self.horizon} if spawning else {})

    def _played_game(self) -> Game:
        """Return the game whose shares are those of these agents."""
        if self.game.horizon not in (None, self.horizon):
            raise ValueError(f"game: its horizon is no longer {self.horizon}. Build a new Population.")
        if self.game.shares is None:
            return self.game
        return replaced(self.game, shares=self._sizes.to(self.game.initial) / self.n_agents)

    def _in_blocks(self, states: Tensor, sign: int) -> Tensor:
        """Map the agents' states `[..., N]` to those of the flat game, or with a `sign` of -1 back."""
        return states if self.game.shares is None else states + sign * self.game.n_states * self.populations

    def _pairs(self, game: FlatGame, t: int, actions: TensorLike) -> Tensor:
        """Check the actions, and return each agent's state-action pair `[E, N]` in the flat `game`."""
        actions = checks.as_indices("actions", actions, self.n_actions, ("episode", "agent"))
        if actions.shape != self._states.shape:
            raise ValueError(f"actions: expected shape [E, N] = {list(self._states.shape)}, got {list(actions.shape)}.")
        pairs = actions.to(self._states.device).add(self._states, alpha=self.n_actions)
        if self.action_mask is not None and not (allowed := game.allowed[t].take(pairs)).all():
            index = checks.first_true(~allowed)
            where = Layout(self.stationary, self.game.shares).flat_place(
                game.shape[1], self._t, int(self._states[index])
            )
            raise ValueError(
                f"actions: action {actions[index].item()}{checks.place(index, ('episode', 'agent'))} is forbidden "
                f"by action_mask{where}."
            )
        return pairs


def _episode_length(game: Game, horizon: int | None) -> int:
    if game.layout.stationary:
        if horizon is None:
            raise ValueError("horizon: a stationary game needs the steps of one episode, such as horizon=50.")
        return checks.whole_number("horizon", horizon)
    if horizon not in (None, game.horizon):
        raise ValueError(f"horizon: is for stationary games. An episode of this one has its {game.horizon} steps.")
    return game.horizon or 1


def _split(n_agents: int, shares: Tensor | None) -> Tensor:
    """Return the sizes `[P]` of the populations: one agent at least, and the rest by the largest remainders."""
    if shares is None:
        return torch.tensor([n_agents])
    if n_agents < len(shares):
        raise ValueError(f"n_agents: {n_agents} are too few to give each of {len(shares)} populations one.")
    due = n_agents * shares.detach().cpu().double()
    sizes = due.floor().long().clamp(min=1)
    while excess := int(sizes.sum()) - n_agents:
        lacking = due - sizes
        if excess < 0:
            sizes[lacking.argmax()] += 1
        else:
            sizes[lacking.masked_fill(sizes == 1, torch.inf).argmin()] -= 1
    return sizes


def _check_agents(name: str, n_episodes: int, n_agents: int) -> None:
    """Refuse more agents at once than fit, at eight numbers each."""
    way_out = "Play max_episodes at a time." if n_episodes > 1 else "Use fewer agents, or solve the mean-field game."
    checks.check_size(name, (n_episodes, n_agents, 8), way_out)


def _of_real_states(
    game: ContinuousGame,
    n_agents: int,
    *,
    initial_states: TensorLike | None = None,
    reward_noise: float = 0.0,
    horizon: int | None = None,
) -> ContinuousPopulation:
    if horizon not in (None, game.horizon):
        raise ValueError(f"horizon: is for stationary games. An episode of this one has its {game.horizon} steps.")
    return ContinuousPopulation(game, n_agents, initial_states, reward_noise)
