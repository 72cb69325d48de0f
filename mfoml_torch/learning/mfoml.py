"""MF-OML as a LightningModule."""

import copy
import dataclasses
import io
import os
from collections.abc import Callable
from typing import IO, Any, Self

import torch
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch.callbacks import Callback, WeightAveraging
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import constant, derived_seed, seeded
from mfoml_torch.estimators.estimator import abilities
from mfoml_torch.estimators.experience import Experience
from mfoml_torch.estimators.losses import steps_of
from mfoml_torch.game.flows import exploitability
from mfoml_torch.game.policies import as_policy, first_policy, uniform_policy
from mfoml_torch.game.results import provisional
from mfoml_torch.learning import checkpoints, fitting, modelling, presets, ranks, settings
from mfoml_torch.learning.base import OutsideFit, trainer_of
from mfoml_torch.learning.collection import Collector
from mfoml_torch.learning.corrections import Corrections
from mfoml_torch.learning.dashboard import Dashboard
from mfoml_torch.learning.fitting import Fitter, MakeOptimizer
from mfoml_torch.learning.loop import IteratingModule, Iteration
from mfoml_torch.learning.stepping import plain_values, stepped
from mfoml_torch.simulation.checked import CheckedEnvironment
from mfoml_torch.simulation.deviation.gain import deviation_gain
from mfoml_torch.simulation.environment import Environment
from mfoml_torch.solvers.base import Solver, check_solver
from mfoml_torch.solvers.methods.fbs import FBS
from mfoml_torch.solvers.methods.mirror_descent import MirrorDescent
from mfoml_torch.solvers.methods.sampled_mirror_descent import SampledMirrorDescent
from mfoml_torch.storage import files, saving
from mfoml_torch.storage.upgrade import upgrade, was_default

# What a random stream is for, besides an iteration's own play.
_STORE, _MINIBATCH, _VALIDATION, _TEST, _JUDGING = 1, 2, 3, 4, 5
# The fewest episodes by which `validate` and `test` judge the policy.
_JUDGED_EPISODES = 200


class MFOML(IteratingModule):
    """Learns an equilibrium from play. With all defaults it is Hu and Zhang's algorithm.

    One epoch is one iteration: play some episodes, update the reward and the transition of `model`, and take
    solver steps on `model`. Its batches are the gradient steps of the estimators, or one if they need none.
    `Trainer.fit`, `validate` and `test` need no dataloader.

    The trainer's options act as follows.

    - `max_steps` counts the optimiser's steps, and one for an iteration that trains no network. An iteration that it
      cuts short is solved with the weights so far. After `max_time`, the policy is that of the last whole iteration.
    - `limit_train_batches` shortens each iteration's fitting, and `accumulate_grad_batches` sets the minibatches in
      each of the `fit_steps`. Epochs vary in length, so `val_check_interval` takes no fraction.
    - A scheduler by epoch sets the rate from which each iteration's cosine falls. One by step replaces the cosine. A
      resumed `ReduceLROnPlateau` misses one update, as it does anywhere in Lightning.
    - `precision="bf16-mixed"` applies to the gradient steps of float32 networks. The "true" half precisions are
      refused.
    - Weight averaging changes the weights that `model` ends with, and not the policy. For its sake `buffers()` is
      empty, and `parameters()` lacks the weights that an `update` fits. The `named_` methods list all.
    - Each iteration reaches every logger, whatever `log_every_n_steps`. A callback that writes to a logger by itself
      counts gradient steps.

    A subclass's `training_step` must return the loss, which `super().training_step(batch, batch_idx)` gives. An
    `optimizer_step` must call `super()`, which solves the game after an iteration's last step. `fit` validates only if
    `validation_step` is overridden.

    Args:
        env: A `Population`, or any object with the members of `Environment`.
        solver: By default `FBS(0.02)`, or `MirrorDescent(0.1)` if the environment is stationary or has shocks.
        solver_steps: The solver's steps per iteration.
        episodes: The episodes per iteration: a number, or a function of the iteration, which counts from 1.
        reward: The reward's estimator, by default `TabularReward()`. It may be any module with a game's contract.
            Trainable parameters are fitted by gradient steps, and an `update(experience)` is called if there is one.
            With shocks, the library's estimators are copied for each, and your own get it as their last argument.
        transition: Likewise, by default `TabularTransition()`.
        observe: Whose steps the estimators learn from: "explorer", the one agent per episode who plays
            uniformly, or "all".
        initial_policy: In the shape of `policy`, by default uniform.
        seed: The source of all randomness in the run.
        optimizer: Makes the optimiser from the trainable parameters. By default Adam with a rate of 0.01. Within
            each iteration, the rate falls from its full value toward 0, unless a scheduler sets it at each step.
        fit_steps: The optimiser's steps per iteration.
        batch_size: The steps of episodes in a minibatch, each with all its observed agents. By default 64, or
            fewer in a large game.
        capacity: The most episodes kept for the gradient steps. By default 1,000, or what fits in 256 MiB.
        correct: Whether the library's solvers get `model` with its mean errors in recent play added, as far as those
            exceed their noise. An estimator's bias then no longer stays in the policy.

    Attributes:
        policy: The policy that the next iteration will play. It is `[T, S, A]`, without T in a stationary environment,
            with N in its place if that has shocks, and with P before S if it has several populations.
        flow: In that shape, the solver's iterate.
        model: The estimated `Game`.
    """

    _OWN_KEY = "solver_state"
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
        correct: bool = False,
    ) -> None:
        super().__init__()
        # Inside the collector, an environment that is a module stays out of the checkpoint and the optimiser.
        self._collector = Collector(env, observe)
        default = MirrorDescent(0.1) if self._collector.stationary or self._collector.shocks else FBS(0.02)
        self.solver = default if solver is None else solver
        check_solver(self.solver)
        self.solver_steps = checks.whole_number("solver_steps", solver_steps)
        self.episodes = episodes if callable(episodes) else checks.whole_number("episodes", episodes)
        self.seed = checks.whole_number("seed", seed, 0)
        self.correct, self._corrections = checks.flag("correct", correct), Corrections()
        self.model = modelling.estimated_game(self._collector, reward, transition, self.seed)
        with torch.no_grad(), fitting.settled(self.model):
            first = self.model.layout.public(first_policy("initial_policy", self.model, initial_policy))
            self._first_state = self.solver.init(self.model, first)
        self._solver_values = plain_values(self._first_state)
        self.register_buffer("policy", self._first_state.policy.clone())
        self.register_buffer("flow", self._first_state.flow.clone())
        self.register_buffer("visited", torch.zeros_like(self.policy, dtype=torch.bool))
        self.register_buffer("progress", torch.zeros(2, dtype=torch.long))  # iterations and episodes
        self.fitter = Fitter(optimizer, fit_steps, batch_size, capacity)
        self._untrained = fitting.self_fitted(self)
        self._defaults: set[str] = set()  # the arguments that `model_based` chose
        self._lacks_data = False

    @classmethod
    def model_based(
        cls,
        env: Environment,
        *,
        episodes: int | Callable[[int], int] = 20,
        seed: int = 0,
        state_features: TensorLike | None = None,
        action_features: TensorLike | None = None,
        **overrides: Any,
    ) -> Self:
        """Return the library's best learner, which has nothing to tune.

        It fits `AdaptiveReward` and `LinearTransition` to every agent's steps in all iterations. In each, `FullSolve`
        solves the fitted game within a trust region. `overrides` are arguments of `MFOML`, such as `reward=MyNet()`.

        Its own reward takes 60 gradient steps, and keeps 40 to 1,000 episodes, fewer in a large game.

        Args:
            env: As for `MFOML`.
            episodes: Likewise.
            seed: Likewise.
            state_features: `[S, D]`, coordinates in which states that are alike, or affect each other, lie close.
            action_features: `[A, E]`, likewise for actions, such as the amount bought. By default their index.
        """
        choices = presets.model_based(CheckedEnvironment(env), state_features, action_features, overrides)
        learner = cls(env, episodes=episodes, seed=seed, **choices | overrides)
        learner._defaults = choices.keys() - overrides.keys()
        return learner

    @classmethod
    def model_free(
        cls, env: Environment, *, episodes: int | Callable[[int], int] = 20, seed: int = 0, **overrides: Any
    ) -> Self:
        """Return the baseline, which fits no model of the crowd and has nothing to tune.

        In each iteration it counts the policy's advantages from every agent's steps, and takes one step of
        `SampledMirrorDescent`. Its `model` holds mean rewards and frequencies of moves for you to look at, and plays no
        part in the policy. `overrides` are arguments of `MFOML`.

        Args:
            env: As for `MFOML`.
            episodes: Likewise.
            seed: Likewise.
        """
        return cls(env, episodes=episodes, seed=seed, **presets.model_free(CheckedEnvironment(env)) | overrides)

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

    def _n_gradient_steps(self) -> int:
        return self.fitter.fit_steps if self._rate_factors() else 0

    def _rate_factors(self) -> dict[str, float]:
        return self._under_way.rate_factors if self._under_way else fitting.rate_factors(self.model, self.iteration + 1)

    @constant
    def _begin_iteration(self) -> Iteration:
        """Play, and learn all that needs no gradient steps."""
        number, factors = self.iteration + 1, self._rate_factors()
        if self._lacks_data:
            self._lacks_data = False
            rank_zero_warn(
                "checkpoint: was saved with weights_only=True, which leaves out what was played. The policy is kept, "
                "but the estimators are fitted to new episodes alone."
            )
        experience, returns = self._play(number)
        losses = self.fitter.absorb(self.model, experience, self._generator(number, 0, _STORE))
        counts = experience.by_pair(experience.count)
        if self.model.shocks is not None:
            counts = torch.zeros_like(self.flow).index_put((steps_of(self.model.tree, experience),), counts, True)
        self.visited |= counts.sum_to_size(self.model.shape) > 0
        metrics = {"mean_return": returns.mean(), "pairs_visited": self.visited.sum() / self.model.allowed.sum()}
        metrics |= {f"{name}/fresh": loss for name, loss in losses.items()}
        counts_advantages = isinstance(self.solver, SampledMirrorDescent)
        if fitted := not abilities(self.model.reward).is_table:
            metrics["model_exploitability"] = self._model_exploitability()
        if fitted or counts_advantages:
            metrics["deviation_gain"] = returns.new_tensor(self._collector.gain_in(experience, self.policy))
        if counts_advantages:
            self._solver_values["counted"] = self._collector.advantages_in(experience, self.policy)
        played = experience.tensors() if self.correct else {}
        return Iteration(number, self.episodes_played + len(experience), metrics, factors, played=played)

    def _minibatch_losses(self, iteration: Iteration, index: int) -> dict[str, Tensor]:
        with seeded(derived_seed(self.seed, iteration.number, self.global_rank, _MINIBATCH, index)):
            return self.fitter.minibatch_losses(self.model, iteration.rate_factors)

    @constant
    def _end_iteration(self, iteration: Iteration) -> None:
        """Step the solver on the model, and report."""
        self.fitter.after_steps(self.model, iteration.rate_factors)
        ranks.share_buffers(self.trainer, self.model)
        values = move_data_to_device(self._solver_values, self.policy.device)
        state: Any = dataclasses.replace(self._first_state, **values | {"policy": self.policy, "flow": self.flow})
        before = state.flow.clone()
        if iteration.played:
            played = Experience(**move_data_to_device(iteration.played, self.policy.device))
            with fitting.settled(self.model):
                self._corrections.update(self.model, played, self.flow, iteration.number)
        state = stepped(self.solver, state, self.solver_steps, self.model, self._corrections)
        self._solver_values = ranks.from_first(self.trainer, plain_values(state))
        policy, flow = ranks.from_first(self.trainer, (state.policy, state.flow))
        layout = self.model.layout
        self.policy, self.flow = layout.public(as_policy("the solver's policy", self.model, policy)), flow
        self.progress = self.progress.new_tensor([iteration.number, iteration.episodes])
        metrics = iteration.metrics | {"flow_change": layout.flat_flow(flow - before).abs().sum((1, 2)).mean()}
        metrics |= {f"{name}/train": flow.new_tensor(losses).mean() for name, losses in iteration.losses.items()}
        for name, value in metrics.items():
            self.log(name, value, prog_bar=name == "mean_return")

    def _play(self, iteration: int, *purpose: int) -> tuple[Experience, Tensor]:
        """Play this rank's share of an iteration's episodes, and return all ranks' with their returns `[E]`."""
        n_episodes = self.episodes(iteration) if callable(self.episodes) else self.episodes
        played = []
        if share := ranks.own_share(self.trainer, checks.whole_number(f"episodes({iteration})", n_episodes)):
            generator = self._generator(iteration, self.global_rank, *purpose)
            experience, returns = self._collector.play(self.policy, uniform_policy(self.model), share, generator)
            played.append((experience.tensors(), returns))
        parts = [part for rank in ranks.gathered(self.trainer, played) for part in rank]
        experience = Experience.joined([Experience(**part[0]) for part in parts])
        return experience, torch.cat([part[1] for part in parts])

    def _model_exploitability(self) -> Tensor:
        with fitting.settled(self.model):
            return exploitability(self.model, self.policy)

    def on_train_end(self) -> None:
        self.fitter.conclude(self.model)

    @OutsideFit
    def validation_step(self, *_: Any) -> None:
        """Score the policy and the model on new episodes, from which nothing is learnt.

        Outside `fit`, each rank plays 200 more for `deviation_gain`, or an iteration's if those are more.
        """
        self._evaluate("val", _VALIDATION)

    def test_step(self, *_: Any) -> None:
        """Do what `validation_step` does, on other episodes."""
        self._evaluate("test", _TEST)

    @constant
    def _evaluate(self, stage: str, purpose: int) -> None:
        experience, returns = self._play(max(self.iteration, 1), purpose)
        scores = {"model_exploitability": self._model_exploitability(), "mean_return": returns.mean()}
        episodes = max(len(experience), _JUDGED_EPISODES * (self.trainer.state.fn != "fit"))
        seed = derived_seed(self.seed, self.iteration, self.global_rank, _JUDGING, purpose) // 2
        with provisional():  # the learner never consults the true game
            gain = deviation_gain(self.env, self.policy, episodes=episodes, seed=seed)
        gains = {
            "deviation_gain": gain.estimate,
            "deviation_gain_lower": gain.lower,
            "deviation_gain_upper": gain.upper,
        }
        scores |= {name: returns.new_tensor(value) for name, value in gains.items()}
        metrics = {f"{stage}/{name}": x for name, x in (scores | fitting.scores(self.model, experience)).items()}
        self.log_dict(metrics, sync_dist=True)

    def _generator(self, *purpose: int) -> torch.Generator:
        return torch.Generator().manual_seed(derived_seed(self.seed, *purpose))

    def configure_optimizers(self) -> Any:
        # Fused steps take a third off a small network's time, but Lightning cannot clip them under mixed precision.
        trainer = trainer_of(self)
        return self.fitter.optimizer(self.model, fused=trainer is not None and "mixed" not in trainer.precision)

    def configure_callbacks(self) -> list[Callback]:
        attached = any(isinstance(x, Dashboard) for x in self.trainer.callbacks)  # type: ignore[attr-defined]
        return [] if attached else [Dashboard(self._settings())]

    def _settings(self) -> dict[str, Any]:
        return modelling.summary(self._collector, self.model) | {
            "solver": repr(self.solver),
            "solver_steps": self.solver_steps,
            "episodes": getattr(self.episodes, "__name__", "function") if callable(self.episodes) else self.episodes,
            "observe": self._collector.observe,
            "correct": self.correct,
            "seed": self.seed,
            "fit_steps": self.fitter.fit_steps,
            "batch_size": self.fitter.batch_size or "auto",
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        tensors = checkpoint["state_dict"]
        dropped = "optimizer_states" not in checkpoint and checkpoints.drop_data(tensors, self.model)
        chosen = self.fitter.settings() | {"solver": self.solver, "solver_steps": self.solver_steps}
        chosen |= {"episodes": self.episodes, "observe": self._collector.observe, "correct": self.correct}
        checkpoint |= files.stamped(
            policy=self.policy,
            model=saving.described(self.model, tensors, prefix="model."),
            seed=self.seed,
            settings={name: settings.described(value) for name, value in chosen.items()},
            solver=type(self.solver).__name__,
            solver_state=self._solver_values,
            corrections={} if dropped else self._corrections.memory,
            lacks_data=dropped or self._lacks_data,
            n_agents=self._collector.n_agents,
            under_way=None if dropped else self._under_way and copy.deepcopy(vars(self._under_way)),
        )

    def _restore(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint[files.KEY]
        checkpoints.check_environment(stored, self.model, self._collector.n_agents)
        self._take_former_defaults(stored["model"])
        upgrade(checkpoint, self.model.reward, self._collector.horizon)
        for name in ("reward", "transition"):
            saving.check_fits(name, getattr(self.model, name), stored["model"][name])
        if stored["solver"] != type(self.solver).__name__:
            raise ValueError(
                f"checkpoint: holds the state of a {stored['solver']} solver, not of {self.solver!r}. To change "
                "solvers, start a new learner with initial_policy=load_policy(path)."
            )
        for key in checkpoint.keys() & {"state_dict", "current_model_state"}:  # weight averaging keeps a second one
            checkpoints.keep_environment(checkpoint[key], self.model)
        self.seed, self._solver_values, self._lacks_data = stored["seed"], stored["solver_state"], stored["lacks_data"]
        self._corrections = Corrections(stored["corrections"])
        self._under_way = stored["under_way"] and Iteration(**stored["under_way"])

    def _take_former_defaults(self, stored: dict[str, Any]) -> None:
        """Let a run that `model_based` began keep the estimators that it had."""
        for name in self._defaults & {"reward", "transition"}:
            if was_default(stored[name], getattr(self.model, name)):
                former = saving.rebuilt(name, stored[name])
                setattr(self.model, name, modelling.prepared(self._collector, name, former, self.seed))
                for callback in getattr(trainer_of(self), "callbacks", ()):
                    if isinstance(callback, WeightAveraging):  # it has copied the learner already
                        callback.setup(self.trainer, self, self.trainer.state.fn or "")

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: str | os.PathLike[str] | IO[bytes],
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """Return the learner in a checkpoint, with the arguments that it had, save those that you pass.

        A checkpoint holds no code. Pass `env`, and any estimator, solver, `optimizer` or `episodes` of your own making.

        A `functools.partial` of one of torch's optimisers is restored. `env` must have the checkpoint's sizes,
        discount, mask and names, and its `initial` and shares up to one agent. A new trainer goes on from the next
        iteration, with a new optimiser. After `weights_only=True` it warns, and fits the estimators to new episodes
        alone.
        """
        contents, checkpoint = checkpoints.read(checkpoint_path, weights_only is not False)
        if hparams_file is None and cls._OWN_KEY in checkpoint[files.KEY]:  # loading refuses any other
            arguments = settings.arguments(cls, checkpoint, arguments)
        load = super().load_from_checkpoint
        learner = load(io.BytesIO(contents), map_location, hparams_file, strict, weights_only, **arguments)
        learner.seed = arguments.get("seed", learner.seed)
        return learner
