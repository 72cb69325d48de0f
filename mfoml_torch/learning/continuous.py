"""Solving or learning a game of real states and actions, as a LightningModule."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from mfoml_torch.continuous import deviation
from mfoml_torch.continuous.acting import check_policy, label
from mfoml_torch.continuous.environment import ContinuousPopulation, Episodes, Player
from mfoml_torch.continuous.exploring import STRIDE, TrustRegion, explored
from mfoml_torch.continuous.game import ContinuousGame, as_module
from mfoml_torch.continuous.networks import ContinuousPolicy
from mfoml_torch.continuous.optimizer import normalise, optimizer_for
from mfoml_torch.continuous.paths import AGENTS, Draws, Paths, check_faults, frozen, returns_of
from mfoml_torch.continuous.replay import Replay, calibrate, model_of
from mfoml_torch.continuous.slopes import check_slopes
from mfoml_torch.engine import checks
from mfoml_torch.engine.modes import constant, derived_seed, eager, evaluating, seeded
from mfoml_torch.learning import base, dashboard, ranks
from mfoml_torch.learning.base import CountedBatches, Learner, OutsideFit, trainer_of
from mfoml_torch.simulation.deviation.gain import deviation_gain
from mfoml_torch.storage import files, saving

_USUAL_EPOCHS = 20
# An epoch's gradient steps in a known game, and from play those on the model and then those on the policy.
_SOLVING_STEPS, _FITTING_STEPS, _ASCENT_STEPS = 36, 75, 15
_RATE, _FITTING_RATE = 5e-3, 8e-3
# The size of exploration and the trust region's radius, both over half of the actions' range: first, and last.
_EXPLORING, _RADIUS = (0.5, 0.25), (0.25, 0.05)
# The steps of the deviator whose gain is logged.
_DEVIATING_STEPS = 3
# What a random stream is for.
_WEIGHTS, _PLAY, _STEP, _ERRORS, _DEVIATOR, _JUDGING = range(6)


class ContinuousLearner(Learner):
    """Finds an equilibrium of a game with real states and actions, with nothing to tune.

    In a known game it follows a sample of agents through the moves, and ascends each agent's own return. Given an
    environment it is MF-OML: an epoch plays some episodes, in which a tenth of the agents explore, fits a model to
    all play so far, and improves the policy in that model, within a trust region. Schedules follow the trainer's
    `max_epochs`, and 20 should suit most games. `Trainer.fit`, `validate` and `test` need no dataloader.

    Args:
        source: A `ContinuousGame`, or an environment with `n_agents`, `horizon`, `action_low`, `action_high`, `reset`
            and `step`, such as a `Population` of one. It is reset once here, to see a state.
        policy: A module from `t` `[...]`, states `[..., N, D]` and standard normal noise `[..., N, K]` to actions
            `[..., N, K]`, which are clipped to the bounds. By default a ready-made network.
        reward: For an environment, a module with a `ContinuousGame`'s contract. Its trainable parameters are fitted,
            and one without any, or a function, stays as it is. By default a ready-made network.
        transition: Likewise.
        episodes: Those of an epoch, over all ranks.
        seed: The source of all randomness in the run.

    Attributes:
        policy: The network.
        model: The game in which it is trained: the `source`, or the fitted one.
    """

    _OWN_KEY = "continuous"
    progress: Tensor
    unit: Tensor

    @eager
    def __init__(
        self,
        source: Any,
        policy: nn.Module | None = None,
        *,
        reward: Callable[..., Tensor] | None = None,
        transition: Callable[..., Tensor] | None = None,
        episodes: int = 4,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.episodes, self.seed = checks.whole_number("episodes", episodes), checks.whole_number("seed", seed, 0)
        if (known := isinstance(source, ContinuousGame)) and not (reward is None and transition is None):
            raise TypeError("reward, transition: would go unused in a known game. Pass Population(game, n_agents).")
        reward, transition = as_module("reward", reward), as_module("transition", transition)
        # Inside the player, an environment that is a module stays out of the checkpoint and the optimiser.
        self._player = player = Player(ContinuousPopulation(source, AGENTS) if known else source)
        checks.check_size("episodes", (self.episodes, *player.episode_size), "Play fewer in an epoch.")
        sizes = player.horizon, player.state_size, len(player.action_low)
        with seeded(derived_seed(self.seed, _WEIGHTS)):
            self.model = source if known else model_of(player, reward, transition)
            bounds = player.action_low, player.action_high
            policy = ContinuousPolicy(*sizes).bounded(*bounds).to(bounds[0].device) if policy is None else policy
        if not isinstance(policy, nn.Module) or not any(x.requires_grad for x in policy.parameters()):
            raise TypeError(f"policy: expected an nn.Module with trainable parameters, got {policy!r}.")
        check_policy(policy, player)
        if isinstance(policy, ContinuousPolicy) and [policy.low.tolist(), policy.high.tolist()] != self._bounds():
            raise ValueError(f"policy: was made for other bounds than {self._bounds()}. Leave it out, for a new one.")
        self._has_given = reward is not None or transition is not None
        self.policy = label(policy, *bounds)
        self.replay, self.region = None if known else Replay(player), TrustRegion(self.policy)
        self.register_buffer("progress", torch.zeros(2, dtype=torch.long))  # the iterations begun, and their episodes
        self.register_buffer("unit", torch.ones(()))  # that of the returns
        self._untrained = base.frozen(self)
        self._metrics: dict[str, Tensor] = {}
        self._shown: tuple[Tensor, Tensor] | None = None
        if known:
            seen = self._explored(1, torch.Generator().manual_seed(0))
            check_slopes(source, Paths(seen.states[0].to(source.action_low), seen.actions[0].to(source.action_low)))

    @property
    def iteration(self) -> int:
        """How many epochs have been begun."""
        return int(self.progress[0])

    @property
    def episodes_played(self) -> int:
        """How many episodes those had in all. A known game needs none."""
        return int(self.progress[1])

    def train_dataloader(self) -> CountedBatches:
        return CountedBatches(_SOLVING_STEPS if self.replay is None else _FITTING_STEPS + _ASCENT_STEPS)

    def _n_fitting(self, steps: float) -> int:
        """Return how many of an epoch's `steps` go to the model."""
        return 0 if self.replay is None else int(steps * _FITTING_STEPS / (_FITTING_STEPS + _ASCENT_STEPS))

    def _share_done(self, epochs: float) -> float:
        planned: float = self.trainer.max_epochs or -1
        if planned < 0:
            planned = self.trainer.max_steps / self._n_steps() if self.trainer.max_steps > 0 else _USUAL_EPOCHS
        return min(epochs / planned, 1)

    def _n_steps(self) -> int:
        """Return an epoch's optimiser steps."""
        count, limit = len(self.train_dataloader()), self.trainer.limit_train_batches
        count = min(count, limit) if isinstance(limit, int) else int(count * limit)
        return max(math.ceil(count / self.trainer.accumulate_grad_batches), 1)

    def configure_optimizers(self) -> Any:
        modules = [self.policy] if self.replay is None else [self.policy, self.model]
        groups = [{"params": [x for x in module.parameters() if x.requires_grad]} for module in modules]
        optimizer = optimizer_for(groups, _RATE)

        def ascending(step: int) -> float:
            return (1.01 + math.cos(math.pi * self._share_done(step / self._n_steps()))) / 2

        def fitting(step: int) -> float:  # it falls within each epoch too, so that the policy meets a settled model
            share = step % self._n_steps() / max(self._n_fitting(self._n_steps()), 1)
            return _FITTING_RATE / _RATE * (0.3 + 0.7 * ascending(step)) * (1 + math.cos(math.pi * min(share, 1))) / 2

        schedules: list[Callable[[int], float]] = [ascending, fitting]
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, schedules[: len(groups)])
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def _scheduled(self, ends: tuple[float, float]) -> float:
        return ends[0] * (ends[1] / ends[0]) ** self._share_done(self.current_epoch)

    def on_train_start(self) -> None:
        self._number = self.iteration  # reading that would wait for the device
        self._faults = torch.zeros(self.model.horizon + 2, 3, dtype=torch.bool, device=self.device)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if not batch_idx:
            self._begin()
        first_ascent = self._n_fitting(self._n_steps()) * self.trainer.accumulate_grad_batches
        if self.replay is not None and self._has_given and (self._number, batch_idx) == (1, first_ascent):
            played = Paths(self.replay.states[0, :, :AGENTS], self.replay.actions[0, :, :AGENTS])
            constant(check_slopes)(self.model, played, "Leave out reward= or transition=, so that it is learnt.")

    @constant
    def _begin(self) -> None:
        """Play, and see how well the model foresaw that."""
        number, known = self.iteration, self.replay is None
        generator = torch.Generator().manual_seed(derived_seed(self.seed, _PLAY, number, self.global_rank))
        count = int(self.trainer.is_global_zero) if known else ranks.own_share(self.trainer, self.episodes)
        with seeded(generator.initial_seed()):
            own = [tuple(self._explored(count, generator, self._scheduled(_EXPLORING)))] if count else []
        parts = [part for own in ranks.gathered(self.trainer, own) for part in own]
        played = Episodes(*(torch.cat(x).to(self.unit) for x in zip(*parts, strict=True)))
        calibrate(self.policy if known else self, played)
        if not number:
            self.unit.copy_(played.rewards.abs().mean().clamp(min=1e-30))
        follow = torch.arange(played.rewards.shape[-1], device=self.device) % STRIDE > 0
        follow = follow | ~follow.any()
        self._metrics = {"mean_return": played.returns(self.model.discount)[:, follow].mean()}
        self._shown = played.states[0, :, follow], played.actions[0, :, follow]
        if self.replay is not None:
            self.replay.add(played, self.model)
            with evaluating(self.model):
                errors = self.replay.errors(self.model, self.episodes, self._generator(_ERRORS)) if number else {}
            self._metrics |= {f"{name}_loss/fresh": error for name, error in errors.items()}
        self.region.move_to(self.policy)
        self.progress += self.progress.new_tensor([1, 0 if known else self.episodes])
        self._number = number + 1

    def _explored(self, count: int, generator: torch.Generator, size: float = _EXPLORING[0]) -> Episodes:
        return explored(self._player, self.policy, count, size, generator)

    def _generator(self, purpose: int) -> torch.Generator:
        return torch.Generator().manual_seed(derived_seed(self.seed, purpose, self.iteration))

    @eager
    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        """Return the model's loss or, later in the epoch, the policy's. It does not wait for the device."""
        step = batch_idx // self.trainer.accumulate_grad_batches
        self._fits = step < self._n_fitting(self._n_steps())
        with seeded(derived_seed(self.seed, _STEP, self._number, batch_idx, self.global_rank)):
            if self.replay is not None and self._fits:
                return self._total_loss(
                    *self.replay.losses(self.model, self.episodes, torch.default_generator).values()
                )
            game, draws = self.model, Draws.of(self.model, AGENTS, torch.default_generator)
            with frozen(game), evaluating(game):
                paths = Paths.of(game, self.policy, draws)
                rewards = paths.rewards(game)
            self._faults[:-1] |= paths.faults(rewards) & ~self._faults.any()
            if self.replay is not None:
                self._distance = self.region.distance(game, self.policy, draws, paths)
            return self._total_loss(-returns_of(game, rewards).mean() / self.unit)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """Let only one of the two move, and keep what is not finite out of the weights until it can be reported."""
        moving, idle = (self.model, self.policy) if self._fits else (self.policy, self.model)
        for weight in idle.parameters():
            weight.grad = None
        if gradients := [x.grad for x in moving.parameters() if x.grad is not None]:
            self._faults[-1, int(self._fits)] |= ~torch.stack([x.sum() for x in gradients]).sum().isfinite()
            normalise(gradients)

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        super().optimizer_step(*arguments, **options)
        if self.replay is not None and not self._fits:
            distance = self.trainer.strategy.reduce(self._distance)
            radius = self._scheduled(_RADIUS) / (2 if self._number == 1 else 1)  # the first model is the roughest
            self.region.pull(self.policy, distance, radius)

    @constant
    def on_train_epoch_end(self) -> None:
        self._check_faults()
        if not self._metrics:  # the epoch was resumed
            return
        metrics = self._metrics | {"deviation_gain": self._gain()}
        for name, value in metrics.items():
            self.log(name, value, prog_bar=name == "mean_return", logger=False, sync_dist=True)
        row = {name: value.item() for name, value in metrics.items()}
        dashboard.send(self.trainer, row | {"epoch": self.current_epoch}, self.iteration - 1)
        if math.log2(self.iteration) % 2 == 0 or self.current_epoch + 1 == self.trainer.max_epochs:
            self._draw()

    def _check_faults(self) -> None:
        faults = torch.stack(ranks.gathered(self.trainer, self._faults)).any(0)
        check_faults(faults[:-1])
        if faults[-1, 1]:
            raise checks.NotFiniteError("reward, transition: a value or a gradient was not finite on the episodes.")
        if faults[-1, 0]:
            raise checks.NotFiniteError(
                "The gradient of the return is not finite. Keep the slopes of the game and of the policy "
                "finite, as in sqrt(x + 1e-12), or learn the game from play with Population(game, n_agents)."
            )

    def _gain(self) -> Tensor:
        """Return what the new policy, or a deviator that starts from it, gains in the model over the old one."""
        game, played, generator = self.model, self.region.anchored(self.policy), self._generator(_DEVIATOR)
        with seeded(generator.initial_seed()), evaluating(self):
            crowd = deviation.crowd_of(game, played, generator)
            deviator = deviation.deviator_of(game, self.policy, crowd.states)
            deviation.ascend(game, deviator, [crowd], _DEVIATING_STEPS, generator, _RATE / 2)
            return deviation.gains(game, played, [self.policy, deviator], generator).nan_to_num(0).max().clamp(min=0)

    def _draw(self) -> None:
        if dashboard.boards(self.trainer) and self._shown is not None:
            from mfoml_torch import plots

            states, actions = self._shown
            figures = {"states": plots.agents(states), "actions": plots.agents(actions, "action")}
            dashboard.show(self.trainer, figures, self.iteration - 1)

    @OutsideFit
    def validation_step(self, *_: Any) -> None:
        """Log `mf.deviation_gain` in the source as `val/deviation_gain`, with `_lower` and `_upper`."""
        self._evaluate("val", 0)

    def test_step(self, *_: Any) -> None:
        """Do what `validation_step` does, with other draws."""
        self._evaluate("test", 1)

    def _evaluate(self, stage: str, purpose: int) -> None:
        source: Any = self.model if self.replay is None else self._player.env
        gain = deviation_gain(
            source, self.policy, seed=derived_seed(self.seed, _JUDGING, purpose, self.global_rank) // 2
        )
        values = {"": gain.estimate, "_lower": gain.lower, "_upper": gain.upper}
        self.log_dict({f"{stage}/deviation_gain{end}": float(x) for end, x in values.items()}, sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        tensors, game = checkpoint["state_dict"], self.model
        if "optimizer_states" not in checkpoint:  # the weights alone were asked for
            tensors |= {
                f"replay.{name}": tensors[f"replay.{name}"][:0].clone() for name in Episodes._fields if self.replay
            }
        arguments = {"episodes": self.episodes, "seed": self.seed}
        checkpoint["hyper_parameters"] = arguments | checkpoint.get("hyper_parameters", {})
        own: dict[str, Any] = {
            "policy": saving.described_module(self.policy, tensors, "policy."),
            "sizes": self._sizes(),
        }
        own["bounds"], model = (game.action_low, game.action_high), None
        if self.replay is not None:
            names = "reward", "transition", "terminal_reward"
            model = {name: saving.described_module(getattr(game, name), tensors, f"model.{name}.") for name in names}
            model["options"] = {
                x: getattr(game, x) for x in ("initial", "horizon", "action_low", "action_high", "discount")
            }
        checkpoint |= files.stamped(continuous=own, model=model)

    def _restore(self, checkpoint: dict[str, Any]) -> None:
        stored, sizes = checkpoint[files.KEY], self._sizes()
        if names := [name for name, value in stored["continuous"]["sizes"].items() if value != sizes[name]]:
            theirs = ", ".join(f"{name} {stored['continuous']['sizes'][name]} and not {sizes[name]}" for name in names)
            keeps = " with policy=load_policy(path)" * (not {"horizon", "state size", "bounds"} & set(names))
            raise ValueError(f"checkpoint: is from a run with {theirs}. To change that, start a new learner{keeps}.")
        saving.check_fits("policy", self.policy, stored["continuous"]["policy"])
        for name in ("reward", "transition") if stored["model"] else ():
            saving.check_fits(name, getattr(self.model, name), stored["model"][name])
        if trainer_of(self):  # a resumed run goes on with its own random streams
            self.seed = checkpoint["hyper_parameters"]["seed"]

    def _sizes(self) -> dict[str, Any]:
        player = self._player
        return {
            "source": "a known game" if self.replay is None else "an environment",
            "horizon": player.horizon,
            "state size": player.state_size,
            "n_agents": player.n_agents,
            "bounds": self._bounds(),
            "discount": player.discount,
        }

    def _bounds(self) -> list[list[float]]:
        return [self._player.action_low.tolist(), self._player.action_high.tolist()]
