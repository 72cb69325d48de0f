"""Fitting a checkpoint to the learner that it is loaded into, and leaving the data out of one."""

import io
import os
from contextlib import nullcontext
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from torch import Tensor

from mfoml_torch.estimators.estimator import abilities
from mfoml_torch.game.game import Game
from mfoml_torch.game.layout import Layout
from mfoml_torch.game.shocks import Shocks
from mfoml_torch.storage import files
from mfoml_torch.storage.upgrade import upgrade

_START_ANEW = "To change that, start a new learner with initial_policy=load_policy(path)."
_STORE = "fitter.store."


def read(source: Any, weights_only: bool) -> tuple[bytes, dict[str, Any]]:
    """Return the bytes of a path, a URL or an open file, and the checkpoint in them, in today's form."""
    is_path = isinstance(source, str | os.PathLike)
    with get_filesystem(source).open(source, "rb") if is_path else nullcontext(source) as file:
        contents = file.read()
    return contents, upgrade(files.parsed(io.BytesIO(contents), str(source), weights_only))


def check_environment(stored: dict[str, Any], model: Game, n_agents: int) -> None:
    """Refuse a checkpoint unless all that it says of its environment holds for that of `model`."""
    described, options = stored["model"], stored["model"]["options"]
    layout = Layout(described["horizon"] is None, options.get("shares"), n_shocks=len(options.get("shocks", [()])[0]))
    if (layout.axes, stored["policy"].shape) != (model.layout.axes, model.shape):
        raise ValueError(
            f"checkpoint: is from a game with ({layout.letters}) = {tuple(stored['policy'].shape)}, "
            f"but this environment has ({model.layout.letters}) = {model.shape}."
        )
    if (discount := options.get("discount", model.discount)) != model.discount:
        raise ValueError(
            f"checkpoint: is from a game with a discount of {discount:g}, not {model.discount:g}. {_START_ANEW}"
        )

    # Another number of agents may split a little differently.
    rounding = 1 / n_agents + 1 / (stored["n_agents"] or n_agents)

    def differs(theirs: Tensor | None, ours: Tensor | None) -> bool:
        return theirs is not None and ours is not None and bool((theirs.to(ours) - ours).abs().max() > rounding)

    mask = options.get("action_mask")
    conflicts = {
        "initial": differs(described["initial"], model.initial),
        "populations": stored["n_agents"] and differs(layout.shares, model.shares),
        "action_mask": not (_or_all(model.action_mask) == _or_all(mask)).all(),
        "shocks": model.shocks is not None and not _same_histories(Shocks(*options["shocks"]), model),
    }
    for kind, labels in (("state", model.state_labels), ("action", model.action_labels)):  # either may be silent
        shape, names = tuple(options.get(f"{kind}_shape") or ()), options.get(f"{kind}_names")
        conflicts[f"{kind}_shape"] = min(len(shape), len(labels.shape)) > 1 and shape != labels.shape
        conflicts[f"{kind}_names"] = bool(names and labels.names) and tuple(names or ()) != labels.names
    if names := [name for name, conflict in conflicts.items() if conflict]:
        raise ValueError(
            f"checkpoint: is from an environment that differs from this one in {', '.join(names)}. {_START_ANEW}"
        )


def _or_all(mask: Tensor | None) -> Tensor:
    return torch.tensor(True) if mask is None else mask.cpu()


def _same_histories(shocks: Shocks, model: Game) -> bool:
    ours, theirs = model.tree, shocks.tree(len(shocks.transition) + 1)
    return torch.equal(ours.parent.cpu(), theirs.parent.cpu()) and torch.equal(ours.shock.cpu(), theirs.shock.cpu())


def keep_environment(tensors: dict[str, Any], model: Game) -> None:
    """Let a learner's state dict leave alone what `model` has from its own environment."""
    for name in ("initial", "shares", "action_mask"):
        tensors.pop(f"model.{name}", None)
        if (own := getattr(model, name)) is not None:
            tensors[f"model.{name}"] = own.clone()


def drop_data(tensors: dict[str, Any], model: Game) -> bool:
    """Take the stored episodes and the estimators' sums out of a learner's state dict. Tell whether it had any."""
    episodes = [key for key, x in tensors.items() if key.startswith(_STORE) and len(x)]
    sums = [
        f"model.{name}.{key}"
        for name in ("reward", "transition")
        for key in abilities(getattr(model, name)).data_buffers
    ]
    tensors |= {key: torch.zeros(0) for key in episodes}
    tensors |= {key: tensors[key].new_zeros(()).expand_as(tensors[key]) for key in sums}  # a file holds one 0 for each
    return bool(episodes or sums)
