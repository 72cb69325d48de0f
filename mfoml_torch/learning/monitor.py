"""Scoring a learner against the true game, which the learner itself never sees."""

from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback

from mfoml_torch.core.calling import evaluating
from mfoml_torch.core.flows import exploitability
from mfoml_torch.core.game import Game, check_game, starting_from
from mfoml_torch.learning.mfoml import MFOML


class RegretMonitor(Callback):
    """Logs `exploitability` and `regret` after each iteration of an `MFOML`.

    The logged exploitability is that of the policy after the iteration, which is the one that a checkpoint holds.
    The regret charges each episode the exploitability of the policy that was in force when it was played.
    Both are scored from the environment's initial distribution.

    Args:
        game: The true game.

    Attributes:
        regret: The sum so far.
        regrets: Its value after each iteration.
        exploitabilities: The logged value after each iteration.
    """

    def __init__(self, game: Game) -> None:
        check_game(game)
        self.game = game
        self.regrets: list[float] = []
        self.exploitabilities: list[float] = []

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
            self.regrets, self.exploitabilities = [], []
        self._learner, self._episodes = learner, learner.episodes_played
        self._in_force = self._score()

    def on_train_batch_end(self, *_: Any) -> None:
        played = self._learner.episodes_played - self._episodes
        self.regrets.append(self.regret + played * self._in_force)
        self._episodes, self._in_force = self._learner.episodes_played, self._score()
        self.exploitabilities.append(self._in_force)
        for name, value in (("exploitability", self._in_force), ("regret", self.regret)):
            self._learner.log(name, torch.tensor(value, dtype=torch.float64), prog_bar=True)

    @torch.no_grad()
    def _score(self) -> float:
        with evaluating(self.game):
            game = starting_from(self.game, self._learner.model.initial.to(self.game.initial))
            return exploitability(game, self._learner.policy).item()

    def state_dict(self) -> dict[str, Any]:
        return {"regrets": list(self.regrets), "exploitabilities": list(self.exploitabilities)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.regrets, self.exploitabilities = (
            list(state_dict["regrets"]),
            list(state_dict["exploitabilities"]),
        )
