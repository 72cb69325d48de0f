"""`mfoml games`."""

import inspect

from jsonargparse import ArgumentParser

from mfoml_torch import games
from mfoml_torch.continuous.game import ContinuousGame
from mfoml_torch.game.game import Game


def run(options: list[str]) -> None:
    """Print each built-in game with its default size and its story."""
    ArgumentParser(prog="mfoml games", description="List the built-in games.").parse_args(options)
    print(f"{'game':22}{'steps':>7}{'populations':>13}{'states':>8}{'actions':>9}{'shocks':>8}")
    for name in games.__all__:
        make = getattr(games, name)
        steps, populations, states, actions, shocks = _sizes(make())
        story = (inspect.getdoc(make) or "").splitlines()[0]
        print(f"{name:22}{steps:>7}{populations:13}{states:>8}{actions:>9}{shocks:8}  {story}")


def _sizes(game: Game | ContinuousGame) -> tuple[object, ...]:
    if isinstance(game, ContinuousGame):
        return game.horizon, 1, f"R^{game.state_size}", f"R^{len(game.action_low)}", 0
    populations = 1 if game.shares is None else len(game.shares)
    return game.horizon or "endless", populations, game.n_states, game.n_actions, game.layout.n_shocks
