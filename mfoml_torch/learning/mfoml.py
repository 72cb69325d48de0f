"""MF-OML as a LightningModule."""

from collections.abc import Callable
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import Callback
from torch import Tensor, nn

from mfoml_torch.core import checks, storage
from mfoml_torch.core.calling import evaluating
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.game import Game
from mfoml_torch.core.policies import as_policy, first_policy, uniform_policy
from mfoml_torch.learning import solver_state
from mfoml_torch.learning.collection import Collector
from mfoml_torch.learning.dashboard import Dashboard
from mfoml_torch.learning.progress import show_one_bar
from mfoml_torch.models.estimator import Estimator
from mfoml_torch.models.tabular import TabularReward, TabularTransition
from mfoml_torch.population.environment import Environment
from mfoml_torch.solvers.base import Solver, check_solver
from mfoml_torch.solvers.fbs import FBS


class MFOML(lightning.LightningModule):
    """Learns an equilibrium from play. With all defaults it is Hu and Zhang's algorithm.

    One epoch is one iteration: play some episodes, update the reward and the transition of `model`, and take
    solver steps on `model`. `Trainer.fit` needs no dataloader.

    Args:
        env: A `Population`, or any object with the members of `Environment`.
        solver: By default `FBS(0.02)`.
        solver_steps: The solver's steps per iteration.
        episodes: The episodes per iteration: a number, or a function of the iteration, which counts from 1.
        reward: The reward's estimator, by default `TabularReward()`.
        transition: The transition's estimator, by default `TabularTransition()`.
        observe: Whose steps the estimators learn from: "explorer", the one agent per episode who plays
            uniformly, or "all".
        initial_policy: `[T, S, A]`, by default uniform.
        seed: The source of all randomness in the run.

    Attributes:
        policy: `[T, S, A]`, the policy that the next iteration will play.
        flow: `[T, S, A]`, the solver's iterate.
        model: The estimated `Game`.
        iteration: How many iterations are done.
        episodes_played: How many episodes they had in all.
    """

    policy: Tensor
    flow: Tensor
    visited: Tensor

    def __init__(
        self,
        env: Environment,
        solver: Solver | None = None,
        *,
        solver_steps: int = 1,
        episodes: int | Callable[[int], int] = 20,
        reward: nn.Module | None = None,
        transition: nn.Module | None = None,
        observe: str = "explorer",
        initial_policy: TensorLike | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        # Inside the collector, an environment that is a module stays out of the checkpoint and the optimiser.
        self._collector = Collector(env, observe)
        self.solver = FBS(0.02) if solver is None else solver
        check_solver(self.solver)
        self.solver_steps = checks.whole_number("solver_steps", solver_steps)
        self.episodes = episodes if callable(episodes) else checks.whole_number("episodes", episodes)
        self.seed = checks.whole_number("seed", seed, 0)
        self.model = self._estimated_game(
            TabularReward() if reward is None else reward,
            TabularTransition() if transition is None else transition,
        )
        with torch.no_grad(), evaluating(self.model):
            self._first_state = self.solver.init(self.model, first_policy("initial_policy", self.model, initial_policy))
        self._solver_values = solver_state.plain_values(self._first_state)
        self.register_buffer("policy", self._first_state.policy.clone())
        self.register_buffer("flow", self._first_state.flow.clone())
        self.register_buffer("visited", torch.zeros_like(self.policy, dtype=torch.bool))
        self.iteration = self.episodes_played = 0
        # Lightning counts optimiser steps, and without them neither max_steps nor ModelCheckpoint works.
        self.placeholder = nn.Parameter(torch.zeros(()))

    @property
    def env(self) -> Environment:
        """The environment."""
        return self._collector.env

    def training_step(self, *_: Any) -> None:
        """Run one iteration."""
        iteration = self.iteration + 1
        n_episodes = self.episodes(iteration) if callable(self.episodes) else self.episodes
        n_episodes = checks.whole_number(f"episodes({iteration})", n_episodes)
        with torch.no_grad(), evaluating(self.model):
            uniform = uniform_policy(self.model)
            experience, returns = self._collector.play(self.policy, uniform, n_episodes, self._generator(iteration))
            for estimator in (self.model.reward, self.model.transition):
                if callable(update := getattr(estimator, "update", None)):
                    update(experience)
            flow_change = self._improve_policy()
        self.optimizers().step()  # type: ignore[union-attr]
        self.visited |= experience.by_pair(experience.count).sum(0) > 0
        self.iteration, self.episodes_played = iteration, self.episodes_played + n_episodes
        self.log("mean_return", returns.mean(), prog_bar=True)
        self.log_dict({"pairs_visited": self.visited.sum() / self.model.allowed.sum(), "flow_change": flow_change})

    def _improve_policy(self) -> Tensor:
        """Step the solver on the model, and return how far the flow moved, as a mean 1-norm per step."""
        values = {**self._solver_values, "policy": self.policy, "flow": self.flow}
        state = solver_state.restored(self._first_state, values, self.policy)
        for _ in range(self.solver_steps):
            state = self.solver.step(self.model, state)
        change = (state.flow - self.flow).abs().sum() / self.model.horizon
        self.policy, self.flow = as_policy("the solver's policy", self.model, state.policy), state.flow
        self._solver_values = solver_state.plain_values(state)
        return change

    def _generator(self, iteration: int) -> torch.Generator:
        """Return an iteration's own random stream, so that a checkpoint needs no random state."""
        sequence = np.random.SeedSequence([self.seed, iteration, self.global_rank])
        return torch.Generator().manual_seed(int(sequence.generate_state(1, np.uint64)[0]))

    def _estimated_game(self, reward: nn.Module, transition: nn.Module) -> Game:
        sizes = self._collector.initial, self._collector.horizon, self._collector.n_actions
        for module in (reward, transition):
            for part in module.modules() if isinstance(module, nn.Module) else ():
                if isinstance(part, Estimator):
                    part.prepare(*sizes)
        game = Game(reward, transition, *sizes, action_mask=getattr(self.env, "action_mask", None))
        game.state_labels = getattr(self.env, "state_labels", game.state_labels)
        game.action_labels = getattr(self.env, "action_labels", game.action_labels)
        return game

    def train_dataloader(self) -> list[int]:
        """Give each epoch one empty batch. Playing here would use a stale policy, since loaders read ahead."""
        return [0]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.placeholder], lr=0)

    def configure_callbacks(self) -> list[Callback]:
        show_one_bar(self.trainer)
        # A batch is a whole iteration, so each is worth logging.
        self.trainer.log_every_n_steps = 1  # type: ignore[attr-defined]
        if any(isinstance(callback, Dashboard) for callback in self.trainer.callbacks):  # type: ignore[attr-defined]
            return []
        return [Dashboard(self._settings())]

    def _settings(self) -> dict[str, Any]:
        return {
            "n_agents": self._collector.n_agents,
            **dict(zip(("horizon", "n_states", "n_actions"), self.model.shape, strict=True)),
            "solver": repr(self.solver),
            "solver_steps": self.solver_steps,
            "episodes": getattr(self.episodes, "__name__", "function") if callable(self.episodes) else self.episodes,
            "reward": type(self.model.reward).__name__,
            "transition": type(self.model.transition).__name__,
            "observe": self._collector.observe,
            "seed": self.seed,
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= storage.stamped(
            policy=self.policy,
            iteration=self.iteration,
            episodes_played=self.episodes_played,
            solver=type(self.solver).__name__,
            solver_state=self._solver_values,
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = storage.own_part(checkpoint, "checkpoint")
        if stored["policy"].shape != self.model.shape:
            raise ValueError(
                f"checkpoint: is from a game with (T, S, A) = {tuple(stored['policy'].shape)}, "
                f"but this environment has {self.model.shape}."
            )
        self.iteration, self.episodes_played = stored["iteration"], stored["episodes_played"]
        if stored["solver"] != type(self.solver).__name__:
            raise ValueError(
                f"checkpoint: holds the state of a {stored['solver']} solver, not of {self.solver!r}. To change "
                "solvers, start a new learner with initial_policy=load_policy(path)."
            )
        self._solver_values = stored["solver_state"]
