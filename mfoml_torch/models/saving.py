"""An estimated game as plain values in a file, and back."""

import os
from typing import Any

from torch import Tensor, nn

from mfoml_torch.core import storage
from mfoml_torch.core.game import Game
from mfoml_torch.models.estimator import Estimator, prepare_all
from mfoml_torch.models.linear_reward import LinearReward
from mfoml_torch.models.linear_transition import LinearTransition
from mfoml_torch.models.neural import MLPReward, MLPTransition, MonotoneReward
from mfoml_torch.models.tabular import TabularReward, TabularTransition

_REWARDS = TabularReward, LinearReward, MLPReward, MonotoneReward
_TRANSITIONS = TabularTransition, LinearTransition, MLPTransition
_READY: dict[str, type[Estimator]] = {kind.__name__: kind for kind in (*_REWARDS, *_TRANSITIONS)}


def described(game: Game) -> dict[str, Any]:
    """Return all that `load_model` needs. It shares its tensors with the game, so a checkpoint holds them once."""
    description: dict[str, Any] = {
        "initial": game.initial.detach(),
        "horizon": game.horizon,
        "n_actions": game.n_actions,
        "options": {"action_mask": game.action_mask},
    }
    for kind, labels in (("state", game.state_labels), ("action", game.action_labels)):
        description["options"] |= {f"{kind}_shape": labels.shape, f"{kind}_names": labels.names}
    for name in ("reward", "transition"):
        module = getattr(game, name)
        settings = module.settings() if type(module) in _READY.values() else None
        description[name] = {"class": type(module).__name__, "settings": settings, "tensors": module.state_dict()}
    return description


def save_model(game: Game, policy: Tensor, path: str | os.PathLike[str]) -> None:
    """Write an estimated game and a policy `[T, S, A]` of it."""
    storage.write(storage.stamped(policy=policy, model=described(game)), path)


def load_model(
    path: str | os.PathLike[str], *, reward: nn.Module | None = None, transition: nn.Module | None = None
) -> Game:
    """Return the learnt game in a checkpoint of `MFOML`, or in a `model.pt`. No environment is needed.

    The library's estimators are rebuilt. For a module of your own, pass a new one like it, and it gets the weights.
    """
    stored = storage.read(path)[storage.KEY].get("model")
    if stored is None:
        raise ValueError(f"{path}: holds a policy but no game. load_policy reads it.")
    sizes, modules = (stored["initial"], stored["horizon"], stored["n_actions"]), []
    for name, module in (("reward", reward), ("transition", transition)):
        part = stored[name]
        if module is None and part["settings"] is None:
            raise TypeError(f"{name}: {path} holds the weights of a {part['class']}. Pass {name}={part['class']}(...).")
        module = _READY[part["class"]](**part["settings"]) if module is None else module
        prepare_all(name, module, *sizes)
        check_fits(name, module, part)
        module.load_state_dict(part["tensors"], assign=True)  # which keeps the stored precision
        modules.append(module)
    return Game(modules[0], modules[1], *sizes, **stored["options"]).eval()


def check_fits(name: str, module: nn.Module, stored: dict[str, Any]) -> None:
    """Refuse a module whose tensors are not those that `described` kept for the "reward" or the "transition"."""
    ours, theirs = (
        {key: list(getattr(x, "shape", ())) for key, x in tensors.items()}
        for tensors in (module.state_dict(), stored["tensors"])
    )
    for key in {**theirs, **ours}:
        if ours.get(key) != theirs.get(key):
            raise ValueError(
                f"{name}: the stored {stored['class']} does not fit this {type(module).__name__}: "
                f"{key} is {theirs.get(key, 'missing')} there and {ours.get(key, 'missing')} here."
            )
