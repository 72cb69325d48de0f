"""N agents playing a game."""

import torch
from torch import Tensor

from mfoml_torch.core import checks
from mfoml_torch.core.calling import evaluating
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.game import CheckedModules, Game, check_game, initial_distribution
from mfoml_torch.population.sampling import draw, empirical_flow

# The tensor entries in one batch of episodes. Larger batches take more memory and are slower per agent.
_BATCH_ENTRIES = 2**20


class Population:
    """The N-player version of a game, as an environment that plays many episodes at once.

    At each step the flow is the empirical distribution of the episode's N state-action pairs, each agent's own
    included. Agents move independently of each other, given that flow.

    Args:
        game: The game.
        n_agents: N.
        initial_states: The state `[N]` in which each agent begins every episode. By default each agent's is
            drawn from `game.initial` in each episode.
        reward_noise: The standard deviation of Gaussian noise on each reward.
    """

    def __init__(
        self,
        game: Game,
        n_agents: int,
        *,
        initial_states: TensorLike | None = None,
        reward_noise: float = 0.0,
    ) -> None:
        check_game(game)
        self.game, self.horizon, self.n_actions = game, game.horizon, game.n_actions
        self.state_labels, self.action_labels = game.state_labels, game.action_labels
        self.n_agents = checks.whole_number("n_agents", n_agents)
        _check_agents("n_agents", 1, self.n_agents)
        self.reward_noise = checks.real_number("reward_noise", reward_noise, at_least=0)
        self.initial_states = None
        if initial_states is not None:
            self.initial_states = checks.as_indices("initial_states", initial_states, game.n_states, ["agent"])
            if self.initial_states.shape != (n_agents,):
                raise ValueError(
                    f"initial_states: expected shape [N] = [{n_agents}], got {list(self.initial_states.shape)}."
                )
        entries = n_agents + game.n_states * game.n_actions * CheckedModules(game).n_next
        self.max_episodes = max(1, _BATCH_ENTRIES // entries)
        self._t = self.horizon  # no episode is under way

    @property
    def initial(self) -> Tensor:
        """The distribution `[S]` of the first states: the game's, or that of `initial_states`."""
        initial = initial_distribution(self.game).detach()
        if self.initial_states is None:
            return initial
        return empirical_flow(self.initial_states, len(initial), 1, initial.dtype).flatten().to(initial)

    @property
    def action_mask(self) -> Tensor | None:
        """The game's action mask."""
        return self.game.action_mask

    def reset(self, n_episodes: int, generator: torch.Generator) -> Tensor:
        """Begin E episodes, and return the states `[E, N]`. `generator` serves until the next reset."""
        if not isinstance(generator, torch.Generator):
            raise TypeError(f"generator: expected a torch.Generator, got {generator!r}.")
        shape, initial = (checks.whole_number("n_episodes", n_episodes), self.n_agents), self.initial
        _check_agents("n_episodes", *shape)
        if self.initial_states is None:
            self._states = draw(initial[None], initial.new_zeros((), dtype=torch.long).expand(shape), generator)
        else:
            self._states = self.initial_states.to(initial.device).expand(shape)
        self._t, self._generator = 0, generator
        return self._states.clone()

    @torch.no_grad()
    def step(self, actions: TensorLike) -> tuple[Tensor, Tensor]:
        """Play `actions` `[E, N]`, and return the rewards `[E, N]` and the next states `[E, N]`.

        The last step has no transition, and returns the states as they are.
        """
        if self._t == self.horizon:
            raise RuntimeError(f"No episode is under way: call reset, then step {self.horizon} times.")
        pairs, modules = self._pairs(actions), CheckedModules(self.game)
        flow = empirical_flow(pairs, self.game.n_states, self.n_actions, modules.dtype)
        t = pairs.new_full(pairs.shape[:1], self._t)
        with evaluating(self.game):
            rewards = modules.finite_reward(t, flow, needed=flow > 0).flatten(1).gather(1, pairs)
            if self._t < self.horizon - 1:
                self._states = self._move(pairs, modules.transition(t, flow))
        if self.reward_noise:
            generator = self._generator
            noise = torch.randn(rewards.shape, generator=generator, dtype=rewards.dtype, device=generator.device)
            rewards.add_(noise.to(rewards.device), alpha=self.reward_noise)
        self._t += 1
        return rewards, self._states.clone()

    def _pairs(self, actions: TensorLike) -> Tensor:
        """Check the actions, and return each agent's flat state-action pair `[E, N]`."""
        actions = checks.as_indices("actions", actions, self.n_actions, ("episode", "agent"))
        if actions.shape != self._states.shape:
            raise ValueError(f"actions: expected shape [E, N] = {list(self._states.shape)}, got {list(actions.shape)}.")
        pairs = actions.to(self._states.device).add(self._states, alpha=self.n_actions)
        if self.action_mask is not None and not (allowed := self.game.allowed[self._t].take(pairs)).all():
            index = checks.first_true(~allowed)
            raise ValueError(
                f"actions: action {actions[index].item()}{checks.place(index, ('episode', 'agent'))} is forbidden "
                f"by action_mask at t={self._t}, state {self._states[index].item()}."
            )
        return pairs

    def _move(self, pairs: Tensor, kernel: Tensor) -> Tensor:
        """Draw the next states `[E, N]` from a kernel that is shared, or one for each episode."""
        table, rows = kernel.reshape(-1, kernel.shape[-1]), pairs
        if len(table) > (n_pairs := self.game.n_states * self.n_actions):
            rows = pairs + n_pairs * torch.arange(len(pairs), device=pairs.device).unsqueeze(-1)
        drawn, successors = draw(table, rows, self._generator), self.game.successors
        return drawn if successors is None else successors.take(drawn.add_(pairs, alpha=successors.shape[-1]))


def _check_agents(name: str, n_episodes: int, n_agents: int) -> None:
    """Refuse more agents at once than fit, at eight numbers each."""
    way_out = "Play max_episodes at a time." if n_episodes > 1 else "Use fewer agents, or solve the mean-field game."
    checks.check_size(name, (n_episodes, n_agents, 8), way_out)
