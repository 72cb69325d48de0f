"""Scoring a learner against the true game, which the learner itself never sees."""

import math
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.utilities import rank_zero_warn

from mfoml_torch.engine import checks
from mfoml_torch.game.flows import exploitability
from mfoml_torch.game.game import (
    Game,
    check_finite_horizon,
    check_game,
    check_no_shocks,
    plain_discount,
    replaced,
    shape_by_step,
)
from mfoml_torch.game.results import check_policy, provisional
from mfoml_torch.learning.dashboard import send
from mfoml_torch.learning.mfoml import MFOML
from mfoml_torch.simulation.nash.nash_conv import nash_conv, with_explorer
from mfoml_torch.simulation.simulator import Population


class RegretMonitor(Callback):
    """Logs `exploitability` and `regret` after each iteration of an `MFOML`, and the former in `validate` and `test`.

    The logged exploitability is that of the policy after the iteration, which is the one that a checkpoint holds.
    Loggers get it at step k after k iterations, from the first policy's at step 0 on.
    The regret charges each episode the exploitability of the policy that was in force when it was played.
    Both are scored from the environment's initial distribution. Early policies may pass the game's limits, such as the
    edge of a grid. The last one, and any that is validated or tested, is refused if it does.

    With `nash=True` it also logs the N-player `nash_conv` of that policy, and `nash_regret`. That charges each episode
    the NashConv of what was really played: the policy, with one explorer picked at random. Where they are not exact,
    these are upper ends, and the same tags with `_lower` are the lower ones.

    Args:
        game: The true game.
        nash: Whether to compute those too, which can take far longer than the learning.

    Attributes:
        regret, nash_regret: The sums so far. They are NaN if the monitor has missed an iteration.
        regrets, nash_regrets: Their values after each iteration, the latter as (lower, upper).
        exploitabilities: The logged value after each iteration.
    """

    def __init__(self, game: Game, *, nash: bool = False) -> None:
        check_game(game)
        self.game, self.nash = game, checks.flag("nash", nash)
        if nash:
            check_finite_horizon("nash", game, "Leave it out, and watch the exploitability.")
            check_no_shocks("nash", game, "Leave it out, and watch the exploitability.")
        self.regrets: list[float] = []
        self.exploitabilities: list[float] = []
        self.nash_regrets: list[tuple[float, float]] = []

    @property
    def nash_regret(self) -> float:
        """The NashConv summed over the episodes played, or its upper end. It needs `nash=True`."""
        if not self.nash:
            raise AttributeError("nash_regret: needs RegretMonitor(game, nash=True).")
        return self.nash_regrets[-1][1] if self.nash_regrets else 0.0

    @property
    def regret(self) -> float:
        """The exploitability summed over the episodes played."""
        return self.regrets[-1] if self.regrets else 0.0

    def _watch(self, learner: LightningModule) -> MFOML:
        if not isinstance(learner, MFOML):
            raise TypeError(f"RegretMonitor: watches an MFOML, not a {type(learner).__name__}.")
        ours, theirs = (f"({game.layout.letters}) = {game.shape}" for game in (self.game, learner.model))
        # The learner's tree may hold histories that it cannot know to be impossible.
        kinds = [(shape_by_step(game), game.layout.axes, game.layout.n_shocks) for game in (self.game, learner.model)]
        if kinds[0] != kinds[1]:
            raise ValueError(f"RegretMonitor: game has {ours}, but the environment has {theirs}.")
        if (discount := plain_discount(self.game)) != learner.model.discount:
            raise ValueError(
                f"RegretMonitor: game has a discount of {discount:g}, but the learner works with "
                f"{learner.model.discount:g}. Give the environment a member `discount`."
            )
        self._learner = learner
        return learner

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        learner = self._watch(module)
        if learner.iteration == 0:  # a monitor that served another run starts afresh
            self.regrets, self.exploitabilities, self.nash_regrets = [], [], []
        if len(self.regrets) != learner.iteration:
            self.regrets, self.exploitabilities = [math.nan] * learner.iteration, [math.nan] * learner.iteration
        if self.nash and len(self.nash_regrets) != learner.iteration:
            self.nash_regrets = [(math.nan, math.nan)] * learner.iteration
        if math.isnan(self.nash_regret if self.nash else self.regret):
            rank_zero_warn(
                f"RegretMonitor: did not watch all {learner.iteration} earlier iterations, so its sums are NaN. For "
                "a regret, give the trainer a monitor from the first iteration on."
            )
        self._episodes, self._in_force, self._policy = learner.episodes_played, self._score(), learner.policy
        if learner._dashboard:
            learner._dashboard.ahead |= {"exploitability", "nash_conv", "nash_conv_lower"}
        if learner.iteration == 0 and trainer.loggers:
            send(trainer, {"exploitability": self._in_force} | (self._nash_conv() if self.nash else {}), 0)

    def on_train_batch_end(self, *_: Any) -> None:
        learner = self._learner
        if not learner.iteration_ended:
            return
        played = learner.episodes_played - self._episodes
        self.regrets.append(self.regret + played * self._in_force)
        self._episodes, self._in_force = learner.episodes_played, self._score()
        self.exploitabilities.append(self._in_force)
        metrics = {"exploitability": self._in_force, "regret": self.regret} | (self._nash(played) if self.nash else {})
        for name, value in metrics.items():
            learner.log(name, torch.tensor(value, dtype=torch.float64), prog_bar=not name.startswith("nash"))

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        check_policy(self._true_game(), self._learner.policy)

    def on_validation_epoch_end(self, trainer: Trainer, learner: LightningModule) -> None:
        self._evaluate("val", self._watch(learner))

    def on_test_epoch_end(self, trainer: Trainer, learner: LightningModule) -> None:
        self._evaluate("test", self._watch(learner))

    def _evaluate(self, stage: str, learner: MFOML) -> None:
        if learner.trainer.state.fn != "fit":
            check_policy(self._true_game(), learner.policy)
        for name, value in ({"exploitability": self._score()} | (self._nash_conv() if self.nash else {})).items():
            learner.log(f"{stage}/{name}", learner.policy.new_tensor(value), sync_dist=True)

    @provisional()
    def _nash(self, played: int) -> dict[str, float]:
        lower, upper = self.nash_regrets[-1] if self.nash_regrets else (0.0, 0.0)
        cost = with_explorer(self._population(), self._policy, self._learner.iteration)
        lower, upper = lower + played * cost.lower, upper + played * cost.upper
        self.nash_regrets.append((lower, upper))
        self._policy = self._learner.policy
        return self._nash_conv() | {"nash_regret_lower": lower, "nash_regret": upper}

    @provisional()
    def _nash_conv(self) -> dict[str, float]:
        now = nash_conv(self._population(), self._learner.policy, seed=self._learner.iteration)
        return {"nash_conv_lower": now.lower, "nash_conv": now.upper}

    def _population(self) -> Population:
        env = self._learner.env
        return Population(self._true_game(), env.n_agents, initial_states=getattr(env, "initial_states", None))

    def _true_game(self) -> Game:
        return replaced(self.game, initial=self._learner.model.initial.to(self.game.initial))

    @torch.no_grad()
    @provisional()
    def _score(self) -> float:
        return exploitability(self._true_game(), self._learner.policy).item()

    def state_dict(self) -> dict[str, Any]:
        return {name: list(getattr(self, name)) for name in ("regrets", "exploitabilities", "nash_regrets")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for name in self.state_dict():
            setattr(self, name, list(state_dict[name]))
