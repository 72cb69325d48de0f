"""MF-OML as a LightningModule."""

from collections.abc import Callable
from typing import Any, Self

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
from mfoml_torch.learning import ranks, solver_state
from mfoml_torch.learning.checkpoint_io import write_atomically
from mfoml_torch.learning.collection import Collector
from mfoml_torch.learning.dashboard import Dashboard
from mfoml_torch.learning.fitting import Fitter, MakeOptimizer
from mfoml_torch.learning.progress import show_one_bar
from mfoml_torch.models import saving
from mfoml_torch.models.estimator import prepare_all
from mfoml_torch.models.experience import Experience
from mfoml_torch.models.linear_reward import LinearReward
from mfoml_torch.models.linear_transition import LinearTransition
from mfoml_torch.models.tabular import TabularReward, TabularTransition
from mfoml_torch.population.environment import Environment
from mfoml_torch.solvers.base import Solver, check_solver
from mfoml_torch.solvers.fbs import FBS
from mfoml_torch.solvers.full_solve import FullSolve


class MFOML(lightning.LightningModule):
    """Learns an equilibrium from play. With all defaults it is Hu and Zhang's algorithm.

    One epoch is one iteration: play some episodes, update the reward and the transition of `model`, and take
    solver steps on `model`. `Trainer.fit` needs no dataloader.

    Args:
        env: A `Population`, or any object with the members of `Environment`.
        solver: By default `FBS(0.02)`.
        solver_steps: The solver's steps per iteration.
        episodes: The episodes per iteration: a number, or a function of the iteration, which counts from 1.
        reward: The reward's estimator, by default `TabularReward()`. It may be any module with a game's contract.
            Trainable parameters are fitted by gradient steps, and an `update(experience)` is called if there is one.
        transition: Likewise, by default `TabularTransition()`.
        observe: Whose steps the estimators learn from: "explorer", the one agent per episode who plays
            uniformly, or "all".
        initial_policy: `[T, S, A]`, by default uniform.
        seed: The source of all randomness in the run.
        optimizer: Makes the optimiser from the trainable parameters. By default Adam with a rate of 0.01. Within
            each iteration, the rate falls from its full value toward 0.
        fit_steps: The optimiser's steps per iteration.
        batch_size: The steps of episodes in a minibatch, each with all its observed agents. By default 64, or
            fewer in a large game.
        capacity: The most episodes kept for the gradient steps. By default 1,000, or what fits in 256 MiB.

    Attributes:
        policy: `[T, S, A]`, the policy that the next iteration will play.
        flow: `[T, S, A]`, the solver's iterate.
        model: The estimated `Game`.
    """

    policy: Tensor
    flow: Tensor
    visited: Tensor
    progress: Tensor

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
        optimizer: MakeOptimizer | None = None,
        fit_steps: int = 100,
        batch_size: int | None = None,
        capacity: int | None = None,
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
        self.register_buffer("progress", torch.zeros(2, dtype=torch.long))  # iterations and episodes
        self.fitter = Fitter(optimizer, fit_steps, batch_size, capacity)

    @classmethod
    def model_based(
        cls, env: Environment, *, episodes: int | Callable[[int], int] = 20, seed: int = 0, **overrides: Any
    ) -> Self:
        """Return the library's best learner, which has nothing to tune.

        It fits `LinearReward` and `LinearTransition` to every agent's steps in all iterations, and solves the fitted
        game in each, by `FullSolve`. `overrides` are arguments of `MFOML`, such as `reward=MLPReward()`.
        """
        choices: dict[str, Any] = {"reward": LinearReward(), "transition": LinearTransition(), "observe": "all"}
        return cls(env, episodes=episodes, seed=seed, **{"solver": FullSolve(), **choices, **overrides})

    @property
    def env(self) -> Environment:
        """The environment."""
        return self._collector.env

    @property
    def iteration(self) -> int:
        """How many iterations are done."""
        return int(self.progress[0])

    @property
    def episodes_played(self) -> int:
        """How many episodes they had in all, over all ranks."""
        return int(self.progress[1])

    def training_step(self, *_: Any) -> None:
        """Run one iteration."""
        iteration = self.iteration + 1
        n_episodes = self.episodes(iteration) if callable(self.episodes) else self.episodes
        n_episodes = checks.whole_number(f"episodes({iteration})", n_episodes)
        experience, returns = self._play(n_episodes, self._generator(iteration, self.global_rank))
        shared, own = self._generator(iteration, 0, 1), self._generator(iteration, self.global_rank, 2)
        losses = self.fitter.fit(self, self.model, experience, shared, own.initial_seed())
        flow_change = self._improve_policy()
        self.visited |= experience.by_pair(experience.count).sum(0) > 0
        self.progress += self.progress.new_tensor([1, n_episodes])
        self.log("mean_return", returns.mean(), prog_bar=True)
        self.log_dict({"pairs_visited": self.visited.sum() / self.model.allowed.sum(), "flow_change": flow_change})
        self.log_dict(losses)

    @torch.no_grad()
    def _play(self, n_episodes: int, generator: torch.Generator) -> tuple[Experience, Tensor]:
        """Play this rank's share, and return all ranks' episodes with their returns `[E]`."""
        played = []
        if share := ranks.own_share(self.trainer, n_episodes):
            experience, returns = self._collector.play(self.policy, uniform_policy(self.model), share, generator)
            played.append((experience.tensors(), returns))
        parts = [part for rank in ranks.gathered(self.trainer, played) for part in rank]
        return Experience.joined([Experience(**part[0]) for part in parts]), torch.cat([part[1] for part in parts])

    @torch.no_grad()
    def _improve_policy(self) -> Tensor:
        """Step the solver on the model, and return how far the flow moved, as a mean 1-norm per step."""
        ranks.share_buffers(self.trainer, self.model)
        values = {**self._solver_values, "policy": self.policy, "flow": self.flow}
        state = solver_state.restored(self._first_state, values, self.policy)
        with evaluating(self.model):
            for _ in range(self.solver_steps):
                state = self.solver.step(self.model, state)
        self._solver_values = ranks.from_first(self.trainer, solver_state.plain_values(state))
        policy, flow = ranks.from_first(self.trainer, (state.policy, state.flow))
        change = (flow - self.flow).abs().sum() / self.model.horizon
        self.policy, self.flow = as_policy("the solver's policy", self.model, policy), flow
        return change

    def _generator(self, *purpose: int) -> torch.Generator:
        """Return a random stream of its own for each `purpose`, so that a checkpoint needs no random state."""
        sequence = np.random.SeedSequence([self.seed, *purpose])
        return torch.Generator().manual_seed(int(sequence.generate_state(1, np.uint64)[0]))

    def _estimated_game(self, reward: nn.Module, transition: nn.Module) -> Game:
        sizes = self._collector.initial, self._collector.horizon, self._collector.n_actions
        for name, module in (("reward", reward), ("transition", transition)):
            prepare_all(name, module, *sizes, seed=self._generator(0, name == "reward").initial_seed())
        game = Game(reward, transition, *sizes, action_mask=getattr(self.env, "action_mask", None))
        if game.action_mask is not None:  # DDP and checkpoints write into it
            game.action_mask = game.action_mask.clone(memory_format=torch.contiguous_format)
        game.state_labels = getattr(self.env, "state_labels", game.state_labels)
        game.action_labels = getattr(self.env, "action_labels", game.action_labels)
        return game

    def train_dataloader(self) -> list[int]:
        """Give each epoch one empty batch. Playing here would use a stale policy, since loaders read ahead."""
        return [0]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.fitter.optimizer(self.model)

    def configure_callbacks(self) -> list[Callback]:
        show_one_bar(self.trainer)
        write_atomically(self.trainer)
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
            "fit_steps": self.fitter.fit_steps,
            "batch_size": self.fitter.batch_size or "auto",
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= storage.stamped(
            policy=self.policy,
            model=saving.described(self.model),
            seed=self.seed,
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
        for name in ("reward", "transition"):
            saving.check_fits(name, getattr(self.model, name), stored["model"][name])
        if stored["solver"] != type(self.solver).__name__:
            raise ValueError(
                f"checkpoint: holds the state of a {stored['solver']} solver, not of {self.solver!r}. To change "
                "solvers, start a new learner with initial_policy=load_policy(path)."
            )
        for name, tensor in self.state_dict(keep_vars=True).items():  # Lightning casts to its precision only later
            if getattr(checkpoint["state_dict"].get(name), "dtype", None) == torch.float64:
                tensor.data = tensor.data.double()
        self.seed, self._solver_values = stored["seed"], stored["solver_state"]
