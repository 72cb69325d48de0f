"""What a game's modules declare that they read of the flow. Exact results for many agents rest on it."""

import torch

from mfoml_torch.core import checks
from mfoml_torch.core.flows import step_numbers
from mfoml_torch.core.game import CheckedModules
from mfoml_torch.models.features import crowd

# The crowd that each declaration lets an agent's result depend on.
CROWDS = {"own state": "s", "own action": "a", "own pair": "sa"}


def declared(modules: CheckedModules, name: str) -> str:
    """Return `depends_on` of the "reward" or the "transition", unless two random flows refute it."""
    game, choices = modules.game, ("nothing", *CROWDS, "flow")
    value = checks.one_of(f"{name}.depends_on", getattr(getattr(game, name), "depends_on", "flow"), choices)
    horizon = game.horizon - (name == "transition")
    if value == "flow" or not horizon or (name == "transition" and value != "nothing"):
        return "flow" if horizon else "nothing"
    generator = torch.Generator().manual_seed(0)
    weights = (0.01 + torch.rand(2, *game.shape, generator=generator)).to(modules.initial) * game.allowed
    one, two = (weights / weights.sum((-2, -1), keepdim=True))[:, :horizon]
    kept = game.allowed[:horizon]
    if value != "nothing":  # some crowds keep their size, and all else changes
        sizes = crowd(CROWDS[value], one)
        same = torch.rand(sizes.shape, generator=generator).to(sizes) < 0.5
        two = torch.where(same, two * (sizes / crowd(CROWDS[value], two)).nan_to_num(), two)
        kept = kept & same
    first, second = (getattr(modules, name)(step_numbers(flow), flow) for flow in (one, two))
    close = torch.isclose(first, second, rtol=1e-5, atol=1e-7, equal_nan=True)
    if (kept & ~(close if name == "reward" else close.all(-1))).any():
        raise ValueError(f"{name}.depends_on: is {value!r}, but the {name} changes with other parts of the flow.")
    return value
