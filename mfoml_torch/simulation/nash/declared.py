"""What a game's modules declare that they read of the flow. An exact NashConv for many agents rests on that."""

import itertools

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.equations import crowd
from mfoml_torch.engine.structure import Structure
from mfoml_torch.engine.tables import node_numbers
from mfoml_torch.game.game import Game

# The crowd that each declaration lets an agent's result depend on.
CROWDS = {"own state": "s", "own action": "a", "own pair": "sa"}


def declared(game: Game, structure: Structure, name: str, played: Tensor) -> str:
    """Return what the flat "reward" or "transition" reads, unless the `played` flow or a random one refutes it."""
    flat, value = structure.game, _of_rewards(game) if name == "reward" else _of_module(game, name)
    count = flat.timeline.n_moves if name == "transition" else flat.shape[0]
    if value == "flow" or not count or (name == "transition" and value != "nothing"):
        return "flow" if count else "nothing"
    random, other = (flat.rescaled(structure.factors(seed) ** 4 * flat.allowed)[:count] for seed in (1, 2))
    results = flat.reward if name == "reward" else lambda t, x: flat.kernel(t, x).signature()
    for flow, side in itertools.product([random, played], (True, False)):
        one, two, kept = flow[:count], other, flat.allowed[:count]
        if value != "nothing":  # some crowds keep their size, and all else changes
            sizes = crowd(CROWDS[value], one)
            same = (structure.factors(3)[:count, : sizes.shape[1], : sizes.shape[2]] < 1) == side
            two = torch.where(same, two * (sizes / crowd(CROWDS[value], two)).nan_to_num(), two)
            kept = kept & same
        first, second = (results(node_numbers(x), x) for x in (one, two))
        close = torch.isclose(first, second, rtol=1e-5, atol=1e-7, equal_nan=True)  # the rounding of float32
        if (faults := kept & ~(close if name == "reward" else close.all(-1))).any():
            if flat.naming(*checks.first_true(faults))[0] == "terminal_reward":
                raise ValueError("terminal_reward.depends_on: the terminal reward changes with other masses too.")
            raise ValueError(f"{name}.depends_on: is {value!r}, but the {name} changes with other parts of the flow.")
    return value


def _of_module(game: Game, name: str) -> str:
    """A crowd that a module declares may or may not span the populations, so then only "nothing" counts."""
    value = getattr(getattr(game, name), "depends_on", "flow")
    checks.one_of(f"{name}.depends_on", value, ("nothing", *CROWDS, "flow"))
    return value if game.shares is None or value == "nothing" else "flow"


def _of_rewards(game: Game) -> str:
    """Return what covers the reward and any terminal one. With one action, a state's crowd is also its pair's."""
    running = _of_module(game, "reward")
    terminal = "nothing" if game.terminal_reward is None else _of_module(game, "terminal_reward")
    if terminal == "nothing" or (terminal == "own state" and running in ("own state", "own pair")):
        return running
    return terminal if running == "nothing" else "flow"
