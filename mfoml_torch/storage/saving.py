"""An estimated game or a policy as plain values in a file, and back."""

import os
from typing import Any

from torch import Tensor, nn

from mfoml_torch.continuous.acting import label
from mfoml_torch.continuous.game import ContinuousGame, Function, as_module
from mfoml_torch.continuous.networks import ContinuousEnding, ContinuousPolicy, ContinuousReward, ContinuousTransition
from mfoml_torch.engine.modes import seeded
from mfoml_torch.estimators.adaptive import AdaptiveReward
from mfoml_torch.estimators.estimator import prepare_all, uncompiled
from mfoml_torch.estimators.linear_reward import LinearReward
from mfoml_torch.estimators.linear_transition import LinearTransition
from mfoml_torch.estimators.master import MasterPolicy
from mfoml_torch.estimators.nearby import NearbyReward
from mfoml_torch.estimators.neural import MLPReward, MLPTransition, MonotoneReward
from mfoml_torch.estimators.shocks import as_given, seeing
from mfoml_torch.estimators.tabular import TabularReward, TabularTransition
from mfoml_torch.estimators.turnover import TurnoverReward, TurnoverTransition
from mfoml_torch.game.game import Game
from mfoml_torch.game.shocks import Shocks
from mfoml_torch.storage import files
from mfoml_torch.storage.upgrade import upgrade

_REWARDS = TabularReward, LinearReward, AdaptiveReward, MLPReward, MonotoneReward, NearbyReward, TurnoverReward
_TRANSITIONS = TabularTransition, LinearTransition, MLPTransition, TurnoverTransition
_CONTINUOUS = ContinuousPolicy, ContinuousReward, ContinuousTransition, ContinuousEnding
_READY: dict[str, Any] = {kind.__name__: kind for kind in (*_REWARDS, *_TRANSITIONS, MasterPolicy, *_CONTINUOUS)}


def rename(tensors: dict[str, Any], module: nn.Module | None = None, prefix: str = "") -> None:
    """Change the keys of a state dict to those of `module`, in whatever parts either is compiled.

    Without a module, they become the keys that they would be if nothing were compiled.
    """
    wanted = {} if module is None else {_plain(key): key for key in module.state_dict(prefix=prefix)}
    renamed = {wanted.get(_plain(key), _plain(key)) if key.startswith(prefix) else key: x for key, x in tensors.items()}
    tensors.clear()
    tensors.update(renamed)


def _plain(key: str) -> str:
    return key.replace("_orig_mod.", "")


def described(game: Game, tensors: dict[str, Any] | None = None, prefix: str = "") -> dict[str, Any]:
    """Return all that `load_model` needs. It shares its tensors with the game, so a checkpoint holds them once.

    `tensors` is a state dict to take them from, in which the game's keys start with `prefix`.
    """
    tensors = game.state_dict() if tensors is None else tensors
    description: dict[str, Any] = {
        "initial": game.initial.detach(),
        "horizon": game.horizon,
        "n_actions": game.n_actions,
        "options": {"action_mask": game.action_mask, "discount": game.discount, "shares": game.shares},
    }
    if game.shocks is not None:
        description["options"]["shocks"] = game.shocks.initial, game.shocks.transition
    for kind, labels in (("state", game.state_labels), ("action", game.action_labels)):
        description["options"] |= {f"{kind}_shape": labels.shape, f"{kind}_names": labels.names}
    for name in ("reward", "transition"):
        description[name] = described_module(getattr(game, name), tensors, f"{prefix}{name}.")
    return description


def described_module(module: nn.Module, tensors: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Return a module's class, its settings if it is the library's, and the `tensors` whose keys follow `prefix`."""
    given = as_given(module)
    own = {_plain(key).removeprefix(prefix): x for key, x in tensors.items() if key.startswith(prefix)}
    return {
        "class": type(given).__name__,
        "settings": given.settings() if type(given) in _READY.values() else None,
        "tensors": own,
    }


def save_model(game: Game, policy: Tensor, path: str | os.PathLike[str]) -> None:
    """Write an estimated game and a policy of it."""
    files.write(files.stamped(policy=policy, model=described(game)), path)


def load_model(
    path: str | os.PathLike[str], *, reward: nn.Module | None = None, transition: nn.Module | None = None
) -> Game:  # which the command line reads, and it takes no union
    """Return the learnt game in a checkpoint of `MFOML` or `ContinuousLearner`, or in a `model.pt`.

    No environment is needed, and the library's estimators are rebuilt. For a module of your own, pass a new one like
    it, and it gets the weights.
    """
    file = _with_a_policy(path)
    stored = file[files.KEY].get("model")
    if stored is None:
        raise ValueError(f"{path}: holds a policy but no game. load_policy reads it.")
    if "continuous" in file[files.KEY]:
        given = {"reward": reward, "transition": transition, "terminal_reward": None}
        networks: dict[str, Any] = {name: _opened(name, as_module(name, x), stored[name]) for name, x in given.items()}
        return ContinuousGame(**networks, **stored["options"]).eval()  # type: ignore[return-value]
    sizes, modules = (stored["initial"], stored["horizon"], stored["n_actions"]), {}
    shocks = Shocks(*stored["options"].pop("shocks")) if "shocks" in stored["options"] else None
    for name, module in (("reward", reward), ("transition", transition)):
        part = stored[name]
        module = seeing(shocks.n_shocks if shocks else 0, rebuilt(name, part) if module is None else module)
        prepare_all(name, module, *sizes, shares=stored["options"].get("shares"))
        modules[name] = module
    upgrade(file, modules["reward"])
    reward, transition = (_filled(name, module, stored[name]) for name, module in modules.items())
    return Game(reward, transition, *sizes, **stored["options"], shocks=shocks).eval()


def load_policy(path: str | os.PathLike[str], *, policy: nn.Module | None = None) -> Any:
    """Return the policy in a checkpoint or in a run's `policy.pt`: a table in its game's shape, or a module.

    A checkpoint of `MasterLearner` or `ContinuousLearner` gives a module. If it is your own, pass a new one like it,
    which gets the weights.
    """
    stored = _with_a_policy(path)[files.KEY]
    if (master := stored.get("master")) is not None:
        return _opened("policy", policy, master)
    if (continuous := stored.get("continuous")) is not None:
        return label(_opened("policy", policy, continuous["policy"]), *continuous["bounds"])
    if policy is not None:
        raise TypeError(f"policy: would go unused, since {path} holds a table.")
    return stored["policy"]


def _with_a_policy(path: str | os.PathLike[str]) -> dict[str, Any]:
    stored = files.read(path)
    if not stored[files.KEY].keys() & {"policy", "master", "continuous"}:
        raise ValueError(
            f"{path}: holds only the tensors of an InverseGame's game. Open it with "
            "mf.InverseGame.load_from_checkpoint(path, game=..., counts=...)."
        )
    return upgrade(stored)


def _opened(name: str, module: nn.Module | None, stored: dict[str, Any]) -> nn.Module:
    """Return a user's `module`, or else one of the library's, with the stored tensors."""
    with seeded(0):  # its first weights are replaced, and must not use up the caller's random numbers
        return _filled(name, rebuilt(name, stored) if module is None else module, stored).eval()


def _filled(name: str, module: nn.Module, stored: dict[str, Any]) -> nn.Module:
    """Give a module the tensors that `described_module` kept."""
    check_fits(name, module, stored)
    rename(stored["tensors"], module)
    tensors = {key: x.contiguous() if isinstance(x, Tensor) else x for key, x in stored["tensors"].items()}
    module.load_state_dict(tensors, assign=True)  # which keeps the stored precision
    return module


def rebuilt(name: str, stored: dict[str, Any]) -> nn.Module:
    """Return a new module like the one that `described_module` kept, for the argument of this `name`."""
    if stored["class"] == Function.__name__ and not stored["tensors"]:
        raise TypeError(f"{name}: was a function, which no file holds. Pass it again, as {name}=.")
    if stored["settings"] is None:
        raise TypeError(
            f"{name}: the file holds the weights of a {stored['class']}. Pass {name}={stored['class']}(...)."
        )
    return _READY[stored["class"]](**stored["settings"])


def check_fits(name: str, module: nn.Module, stored: dict[str, Any]) -> None:
    """Refuse a module whose tensors are not those that `described_module` kept."""
    for path, part in module.named_modules():
        if isinstance(part, LinearTransition):
            part.make_room(stored["tensors"], _plain(f"{path}.") if path else "")
    ours, theirs = (
        {_plain(key): list(getattr(x, "shape", ())) for key, x in tensors.items()}
        for tensors in (module.state_dict(), stored["tensors"])
    )
    for key in {**theirs, **ours}:
        if ours.get(key) != theirs.get(key):
            raise ValueError(
                f"{name}: the stored {stored['class']} does not fit this {type(uncompiled(module)).__name__}: "
                f"{key} is {theirs.get(key, 'missing')} there and {ours.get(key, 'missing')} here."
            )
