"""`mfoml games`."""

import inspect

from jsonargparse import ArgumentParser

from mfoml_torch import games


def run(options: list[str]) -> None:
    """Print each built-in game with its default size and its story."""
    ArgumentParser(prog="mfoml games", description="List the built-in games.").parse_args(options)
    print(f"{'game':22}{'steps':>5}{'states':>8}{'actions':>9}")
    for name in games.__all__:
        make = getattr(games, name)
        horizon, n_states, n_actions = make().shape
        story = (inspect.getdoc(make) or "").splitlines()[0]
        print(f"{name:22}{horizon:5}{n_states:8}{n_actions:9}  {story}")
