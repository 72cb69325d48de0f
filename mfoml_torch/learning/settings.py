"""A learner's arguments as plain values in a checkpoint, and back. What is code is stored by its name alone."""

import dataclasses
import functools
import inspect
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn

from mfoml_torch.solvers.full_solve import FullSolve
from mfoml_torch.solvers.methods.accelerated_mirror_descent import AcceleratedMirrorDescent
from mfoml_torch.solvers.methods.fbs import FBS
from mfoml_torch.solvers.methods.fictitious_play import FictitiousPlay
from mfoml_torch.solvers.methods.mfomo import MFOMO
from mfoml_torch.solvers.methods.mirror_descent import MirrorDescent
from mfoml_torch.solvers.methods.newton import Newton
from mfoml_torch.solvers.methods.path_following import PathFollowing
from mfoml_torch.solvers.methods.prior_descent import PriorDescent
from mfoml_torch.solvers.methods.projected_ascent import ProjectedAscent
from mfoml_torch.solvers.methods.sampled_mirror_descent import SampledMirrorDescent
from mfoml_torch.storage import files, saving

# A file can name these, and nothing else, to be built.
_SOLVERS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        AcceleratedMirrorDescent,
        FBS,
        FictitiousPlay,
        FullSolve,
        MFOMO,
        MirrorDescent,
        Newton,
        PathFollowing,
        PriorDescent,
        ProjectedAscent,
        SampledMirrorDescent,
    )
}
_OPTIMIZERS = {
    name: kind
    for name, kind in vars(torch.optim).items()
    if isinstance(kind, type) and issubclass(kind, torch.optim.Optimizer)
}


def described(value: Any) -> Any:
    """Return a plain value as it is, and anything else as its class and settings, which are None if it is code."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (tuple, list):
        return type(value)(map(described, value))
    if type(value) in _SOLVERS.values():
        return _part(type(value), {field.name: getattr(value, field.name) for field in dataclasses.fields(value)})
    if isinstance(value, type) and value in _OPTIMIZERS.values():
        return _part(value, {})
    if isinstance(value, functools.partial) and value.func in _OPTIMIZERS.values() and not value.args:
        return _part(value.func, value.keywords)
    return {"class": type(value).__name__, "settings": None}


def _part(kind: Any, settings: dict[str, Any]) -> dict[str, Any]:
    return {"class": kind.__name__, "settings": {name: described(value) for name, value in settings.items()}}


def arguments(kind: type, checkpoint: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Return the `given` arguments of a learner's class, and the others that it takes as a checkpoint has them."""
    stored, given = checkpoint[files.KEY], checkpoint.get("hyper_parameters", {}) | given  # a subclass may save some
    parameters = inspect.signature(kind).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    known = {"seed": stored["seed"], **stored["settings"]}
    if lacking := [name for name in stored["unknown_settings"] if name not in given]:
        rank_zero_warn(
            f"checkpoint: has format {stored['format_version']}, which does not hold the learner's arguments. Pass "
            f"{', '.join(lacking)} and any others that the run had, or they take their defaults."
        )
    result = dict(given)
    for name in ("reward", "transition", *known):
        if name not in given and (takes_all or name in parameters):
            result[name] = _rebuilt(name, known[name]) if name in known else saving.rebuilt(name, stored["model"][name])
    return result


def _can_build(name: str, settings: dict[str, Any]) -> bool:
    if name not in _SOLVERS:
        return name in _OPTIMIZERS
    parameters = inspect.signature(_SOLVERS[name]).parameters.values()
    return all(one.name in settings or one.default is not one.empty for one in parameters)


def _rebuilt(argument: str, value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(_rebuilt(argument, entry) for entry in value)
    if not isinstance(value, dict):
        return value
    if value["settings"] is None or not _can_build(value["class"], value["settings"]):
        raise TypeError(
            f"{argument}: the run used a {value['class']}, which the checkpoint does not hold. Pass {argument}=..."
        )
    name, settings = value["class"], {key: _rebuilt(argument, entry) for key, entry in value["settings"].items()}
    return _SOLVERS[name](**settings) if name in _SOLVERS else functools.partial(_OPTIMIZERS[name], **settings)
