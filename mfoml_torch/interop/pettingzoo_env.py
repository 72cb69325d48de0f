"""A `Population` as a PettingZoo environment. Importing this file imports PettingZoo."""

import copy
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

from mfoml_torch.engine import checks
from mfoml_torch.game.game import shape_by_step
from mfoml_torch.simulation.simulator import Population


class _AllowedActions(Discrete):
    """Samples within the agent's present mask, since PettingZoo's tools pass none."""

    allowed: np.ndarray | None = None

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        if probability is not None:
            return super().sample(mask, probability)
        return super().sample(self.allowed if mask is None else mask)


class PopulationEnv(ParallelEnv):
    """Plays one episode at a time. Agents are "agent_0", "agent_1" and so on, and all end at the horizon.

    In a stationary game they are truncated there, since the game would go on, and otherwise terminated.
    """

    def __init__(self, population: Population) -> None:
        self.metadata: dict[str, Any] = {"name": "mfoml_population_v0", "render_modes": []}
        self.render_mode = None
        self.population = copy.copy(population)  # with an episode of its own
        self.possible_agents = [f"agent_{i}" for i in range(population.n_agents)]
        self.agents: list[str] = []
        self._observations = {agent: Discrete(population.game.n_states) for agent in self.possible_agents}
        self._actions = {agent: _AllowedActions(population.n_actions) for agent in self.possible_agents}
        self._generator, self._t = torch.Generator(), 0
        self._generator.seed()

    def observation_space(self, agent: str) -> Discrete:
        return self._observations[agent]

    def action_space(self, agent: str) -> Discrete:
        return self._actions[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        if seed is not None:
            self._generator.manual_seed(checks.as_seed("seed", int(seed) % 2**128))  # it may be negative
        self.agents, self._t = list(self.possible_agents), 0
        return self._observed(self.population.reset(1, self._generator)[0])

    def step(self, actions: dict[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        if not self.agents:
            raise RuntimeError("No episode is under way: call reset.")
        if absent := [agent for agent in self.agents if agent not in actions]:
            raise ValueError(f"actions: {absent[0]!r} has none. Every agent acts in every step.")
        rewards, states = self.population.step([[np.asarray(actions[agent]).item() for agent in self.agents]])
        self._t += 1
        agents, over = self.agents, self._t == self.population.horizon
        observations, infos = self._observed(states[0])
        self.agents = [] if over else agents
        paid = dict(zip(agents, rewards[0].tolist(), strict=True))
        cut = over and self.population.stationary
        return observations, paid, dict.fromkeys(agents, over and not cut), dict.fromkeys(agents, cut), infos

    def _observed(self, states: torch.Tensor) -> tuple[dict, dict]:
        infos: dict[str, dict[str, Any]] = {agent: {"t": self._t} for agent in self.agents}
        env, game = self.population, self.population.game
        if game.shares is not None:
            for info, population in zip(infos.values(), env.populations.tolist(), strict=True):
                info["population"] = population
        if (shock := env.shock) is not None:
            for info in infos.values():
                info["shock"] = int(shock)
        if env.action_mask is not None and (env.stationary or self._t < env.horizon):
            allowed = game.layout.flat(env.action_mask.expand(shape_by_step(game)))[0 if env.stationary else self._t]
            masks = allowed[game.n_states * env.populations + states].numpy(force=True).astype(np.int8)
            for agent, mask in zip(self.agents, masks, strict=True):
                infos[agent]["action_mask"] = self._actions[agent].allowed = mask
        return dict(zip(self.agents, states.numpy(force=True), strict=True)), infos
