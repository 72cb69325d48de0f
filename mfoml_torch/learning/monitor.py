"""Scoring a learner against the true game, which the learner itself never sees."""

from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.utilities import rank_zero_warn

from mfoml_torch.core import checks
from mfoml_torch.core.calling import evaluating
from mfoml_torch.core.flows import exploitability
from mfoml_torch.core.game import Game, check_game, starting_from
from mfoml_torch.learning.mfoml import MFOML
from mfoml_torch.population.nash.nash_conv import nash_conv, with_explorer
from mfoml_torch.population.simulator import Population


class RegretMonitor(Callback):
    """Logs `exploitability` and `regret` after each iteration of an `MFOML`.

    The logged exploitability is that of the policy after the iteration, which is the one that a checkpoint holds.
    The regret charges each episode the exploitability of the policy that was in force when it was played.
    Both are scored from the environment's initial distribution.

    With `nash=True` it also logs the N-player `nash_conv` of that policy, and `nash_regret`. That charges each episode
    the NashConv of what was really played: the policy, with one explorer picked at random. Where they are not exact,
    these are upper ends, and the same tags with `_lower` are the lower ones.

    Args:
        game: The true game.
        nash: Whether to compute those too, which can take far longer than the learning.

    Attributes:
        regret, nash_regret: The sums so far.
        regrets, nash_regrets: Their values after each iteration, the latter as (lower, upper).
        exploitabilities: The logged value after each iteration.
    """

    def __init__(self, game: Game, *, nash: bool = False) -> None:
        check_game(game)
        self.game, self.nash = game, checks.flag("nash", nash)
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

    def on_train_start(self, trainer: Trainer, learner: LightningModule) -> None:
        if not isinstance(learner, MFOML):
            raise TypeError(f"RegretMonitor: watches an MFOML, not a {type(learner).__name__}.")
        if self.game.shape != learner.model.shape:
            raise ValueError(
                f"RegretMonitor: game has (T, S, A) = {self.game.shape}, but the environment has {learner.model.shape}."
            )
        if learner.iteration == 0:  # a monitor that served another run starts afresh
            self.regrets, self.exploitabilities, self.nash_regrets = [], [], []
        if len(self.nash_regrets if self.nash else self.regrets) != learner.iteration:
            rank_zero_warn(
                f"RegretMonitor: did not watch all {learner.iteration} earlier iterations, so its sums lack some."
            )
        self._learner, self._episodes = learner, learner.episodes_played
        self._in_force, self._policy = self._score(), learner.policy

    def on_train_batch_end(self, *_: Any) -> None:
        played = self._learner.episodes_played - self._episodes
        self.regrets.append(self.regret + played * self._in_force)
        self._episodes, self._in_force = self._learner.episodes_played, self._score()
        self.exploitabilities.append(self._in_force)
        for name, value in (("exploitability", self._in_force), ("regret", self.regret)):
            self._learner.log(name, torch.tensor(value, dtype=torch.float64), prog_bar=True)
        if self.nash:
            self._log_nash(played)

    def _log_nash(self, played: int) -> None:
        learner, fixed = self._learner, getattr(self._learner.env, "initial_states", None)
        env = Population(self._true_game(), learner.env.n_agents, initial_states=fixed)
        cost, (lower, upper) = with_explorer(env, self._policy, learner.iteration), [(0.0, 0.0), *self.nash_regrets][-1]
        self.nash_regrets.append((lower + played * cost.lower, upper + played * cost.upper))
        self._policy, now = learner.policy, nash_conv(env, learner.policy, seed=learner.iteration)
        for name, ends in (("nash_conv", (now.lower, now.upper)), ("nash_regret", self.nash_regrets[-1])):
            learner.log_dict(dict(zip((f"{name}_lower", name), torch.tensor(ends, dtype=torch.float64), strict=True)))

    def _true_game(self) -> Game:
        return starting_from(self.game, self._learner.model.initial.to(self.game.initial))

    @torch.no_grad()
    def _score(self) -> float:
        with evaluating(self.game):
            return exploitability(self._true_game(), self._learner.policy).item()

    def state_dict(self) -> dict[str, Any]:
        return {name: list(getattr(self, name)) for name in ("regrets", "exploitabilities", "nash_regrets")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for name in self.state_dict():
            setattr(self, name, list(state_dict[name]))
