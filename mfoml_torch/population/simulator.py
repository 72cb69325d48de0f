"""N agents playing a game."""

from functools import cached_property
from multiprocessing.context import get_spawning_popen
from typing import Any

import torch
from torch import Tensor

from mfoml_torch.core import checks
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.game import Game, by_shock, check_game, shocks_of, varied
from mfoml_torch.core.kernels import Kernel
from mfoml_torch.core.layout import Layout
from mfoml_torch.core.modes import eager, evaluating
from mfoml_torch.core.modules import CheckedModules, initial_distribution
from mfoml_torch.core.shocks import Shocks
from mfoml_torch.population.sampling import draw, empirical_flow, tally

# The tensor entries in one batch of episodes. Larger batches take more memory and are slower per agent.
_BATCH_ENTRIES = 2**20


class Population:
    """The N-player version of a game, as an environment that plays many episodes at once.

    At each step the flow is the empirical distribution of the episode's N state-action pairs, each agent's own
    included. Agents move independently of each other, given that flow. Rewards are not discounted. The last
    step's includes γ times the terminal reward of the state that the agent reaches, at the agents' own final shares.
    Each episode has a history of shocks of its own.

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
            modules, pairs = CheckedModules(self._flat_game()), self.game.initial.numel() * self.n_actions
            # Each has a flow and rewards, and a kernel with its cumulative sums unless all share one.
            entries = pairs * (4 + 3 * modules.width * (modules.fixed_kernel is None))
            return max(1, _BATCH_ENTRIES // (self.n_agents + pairs * modules.width)), entries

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
        return self.game.discount

    @property
    def action_mask(self) -> Tensor | None:
        """The game's action mask."""
        return self.game.action_mask

    @property
    def shocks(self) -> Shocks | None:
        """The game's shocks."""
        return shocks_of(self.game)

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
        if (shocks := shocks_of(self.game)) is not None:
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
            game, now = self._flat_game(), 0 if self.stationary else self._t * (self.game.layout.n_shocks or 1)
            pairs, modules = self._pairs(game, now, actions), CheckedModules(game)
            flow = empirical_flow(pairs, game.n_states, self.n_actions, modules.dtype)
            t = pairs.new_full(pairs.shape[:1], now) if self._histories is None else now + self._histories[:, self._t]
            rewards = modules.finite_reward(t, flow, needed=flow > 0).flatten(1).gather(1, pairs)
            if now < modules.timeline.n_moves:
                self._states = self._move(pairs, modules.moves(t, flow))
            if self._t == self.horizon - 1 and self.game.terminal_reward is not None:
                mass = empirical_flow(self._states, game.n_states, 1, modules.dtype)[..., 0]
                rewards += self.discount * modules.finite_terminal_reward(t, mass, mass > 0).gather(1, self._states)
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

    def _flat_game(self) -> Game:
        """Return the flat game whose shares are those of these agents, with a step for each shock."""
        if self.game.shares is None:
            return by_shock(self.game)
        return by_shock(varied(self.game, shares=self._sizes.to(self.game.initial) / self.n_agents))

    def _in_blocks(self, states: Tensor, sign: int) -> Tensor:
        """Map the agents' states `[..., N]` to those of the flat game, or with a `sign` of -1 back."""
        return states if self.game.shares is None else states + sign * self.game.n_states * self.populations

    def _pairs(self, game: Game, t: int, actions: TensorLike) -> Tensor:
        """Check the actions, and return each agent's state-action pair `[E, N]` in the flat `game`."""
        actions = checks.as_indices("actions", actions, self.n_actions, ("episode", "agent"))
        if actions.shape != self._states.shape:
            raise ValueError(f"actions: expected shape [E, N] = {list(self._states.shape)}, got {list(actions.shape)}.")
        pairs = actions.to(self._states.device).add(self._states, alpha=self.n_actions)
        if self.action_mask is not None and not (allowed := game.allowed[t].take(pairs)).all():
            index = checks.first_true(~allowed)
            where = Layout(self.stationary, game.layout.shares).place(game.n_states, self._t, int(self._states[index]))
            raise ValueError(
                f"actions: action {actions[index].item()}{checks.place(index, ('episode', 'agent'))} is forbidden "
                f"by action_mask{where}."
            )
        return pairs

    def _move(self, pairs: Tensor, kernel: Kernel) -> Tensor:
        """Draw the next states `[E, N]` from a kernel that is shared, or one for each episode."""
        table, rows = kernel.probabilities.flatten(0, -2), pairs
        if len(table) > (n_pairs := kernel.probabilities.shape[-3:-1].numel()):
            rows = pairs + n_pairs * torch.arange(len(pairs), device=pairs.device).unsqueeze(-1)
        return kernel.reached(rows, draw(table, rows, self._generator))


def flattened(env: Population) -> Population:
    """Return the same agents of a finite game in its flat form, without noise."""
    states = None if env.initial_states is None else env._in_blocks(env.initial_states, 1)
    return Population(env._flat_game(), env.n_agents, initial_states=states)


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
