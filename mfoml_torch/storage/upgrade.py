"""Bringing a file that an earlier release wrote into today's form. No other code knows those forms."""

from typing import Any

import torch
from torch import Tensor, nn

from mfoml_torch.estimators.adaptive import AdaptiveReward
from mfoml_torch.estimators.estimator import abilities
from mfoml_torch.estimators.experience import Experience
from mfoml_torch.game.layout import Layout
from mfoml_torch.storage import files

_STORE = "fitter.store."


def upgrade(stored: dict[str, Any], reward: nn.Module | None = None, episode_length: int = 0) -> dict[str, Any]:
    """Change a loaded file in place, and return it. What is up to date stays as it is.

    Args:
        stored: A checkpoint, or any other file of the library's.
        reward: The module that is to take the stored reward's tensors, once there is one. It gives those that are new.
        episode_length: The steps of an episode, if a learner is to go on from the file.
    """
    own = stored[files.KEY]
    if "solver_state" in own:
        _add_settings(stored)
        _upgrade_iteration(stored)
    for optimizer in stored.get("optimizer_states", ()) if "master" in own else ():
        _upgrade_soap(optimizer)
    if reward is not None:
        _upgrade_rewards(reward, own["model"]["reward"]["tensors"], "")
        for key in stored.keys() & {"state_dict", "current_model_state"} if episode_length else ():
            _store_kept_episodes(stored[key], own["model"], episode_length)
            if _upgrade_rewards(reward, stored[key], "model.reward."):
                stored.get("optimizer_states", []).clear()  # they are those of other weights
    return stored


def was_default(part: dict[str, Any], default: nn.Module) -> bool:
    """Tell whether `model_based` once chose a stored estimator where it now chooses `default`."""
    if part["class"] == "LinearTransition":
        return abilities(default).finds_successors and "successors" not in part["tensors"]
    return part["class"] == "NearbyReward" and getattr(default, "state_features", None) is not None


def _add_settings(checkpoint: dict[str, Any]) -> None:
    own = checkpoint[files.KEY]
    if "settings" not in own:  # of the learner's arguments, format 1 tells only the solver's class
        own["settings"] = {} if own["solver"] == "FBS" else {"solver": {"class": own["solver"], "settings": {}}}
        own["unknown_settings"] = ["solver", "episodes", "observe"]
        if "loops" in checkpoint:  # it was optimised manually, and Lightning counts those steps in another place
            steps = checkpoint["loops"]["fit_loop"]["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]
            steps["step"]["total"] = dict.fromkeys(steps["step"]["total"], checkpoint["global_step"])
    own |= {"unknown_settings": [], "lacks_data": False, "n_agents": None, "under_way": None, "corrections": {}} | own


def _upgrade_iteration(checkpoint: dict[str, Any]) -> None:
    """Drop an iteration under way that `max_steps` had cut short, since that one is solved. Rename another's fields."""
    own = checkpoint[files.KEY]
    if not (iteration := own["under_way"]) or iteration.pop("start", None) is None:
        return
    fitted = {name.removesuffix("_loss"): 1.0 for name in iteration["losses"]}  # format 2 has no factors
    iteration["rate_factors"] = iteration.pop("paces", fitted)
    if iteration["number"] == checkpoint["state_dict"]["progress"][0]:
        own["under_way"] = None


def _upgrade_rewards(reward: nn.Module, tensors: dict[str, Any], prefix: str) -> bool:
    """Give each `AdaptiveReward` the tensors that it lacks, and tell whether there were any.

    It takes those of a `LinearReward`, and those of format 2, where the network had all or nothing and no actions.
    """
    before = set(tensors)
    for path, module in reward.named_modules():
        at = prefix + f"{path}.".replace("_orig_mod.", "").lstrip(".")
        if not (isinstance(module, AdaptiveReward) and module.network) or f"{at}gram" not in tensors:
            continue
        if f"{at}share" in tensors:
            continue
        tensors.pop(f"{at}kept", None)
        _, fits, wins = tensors.pop(f"{at}tally", torch.zeros(3))
        tensors |= {f"{at}share": wins.to(module.share), f"{at}trained": 2 * (fits > 0), f"{at}refuted": fits > 0}
        tensors[f"{at}scatter"] = torch.zeros_like(module.scatter)
        # A stored network keeps its results if the actions' outputs start from 0.
        names = ("from_context", "head", "slopes") if f"{at}network.head" in tensors else ()
        outputs = [f"{at}network.actions.{name}" for name in names]
        for key, tensor in module.state_dict(prefix=at).items():
            if key not in tensors:
                tensors[key] = torch.zeros_like(tensor) if key in outputs else tensor
            elif key.startswith(f"{at}network."):  # it was trained in single precision, and kept in double
                tensors[key] = tensors[key].to(tensor.dtype)
    return set(tensors) != before


def _store_kept_episodes(tensors: dict[str, Any], model: dict[str, Any], length: int) -> None:
    """Move the episodes that an `AdaptiveReward` of format 2 kept to the learner's store."""
    kept = tensors.get("model.reward.kept")
    if kept is None or len(tensors[f"{_STORE}flow"]):
        return
    kept = kept[: int(tensors["model.reward.tally"][0])].transpose(1, 2).flatten(0, 1)
    flow, count, sums = kept[: len(kept) // length * length].unflatten(0, (-1, length)).to(model["initial"]).unbind(2)
    count, sums = count.flatten(2), sums.flatten(2)
    pair = torch.arange(count.shape[-1], device=count.device).expand_as(count)
    flow = Layout(shares=model["options"].get("shares")).public_flow(flow)
    episodes = Experience(flow, pair, torch.zeros_like(pair), count, sums, (sums.square() / count).nansum(-1))
    tensors |= {_STORE + name: x.contiguous() for name, x in episodes.tensors().items()}


def _upgrade_soap(optimizer: dict[str, Any]) -> None:
    """Give the state of the library's former SOAP, which rotated matrices alone, the form of pytorch-optimizer's."""
    states = optimizer["state"]
    if not any("covariances" in state for state in states.values()):
        return
    longest, frequency = 256, 20
    (group,) = optimizer["param_groups"]
    group |= {"step": max(state["steps"] for state in states.values()) + 1, "weight_decay": 0, "correct_bias": True}
    group |= {"shampoo_beta": None, "precondition_frequency": frequency, "max_precondition_dim": longest}
    group |= dict.fromkeys(("merge_dims", "precondition_1d", "normalize_gradient"), False)
    for index, old in states.items():
        mean: Tensor = old["mean"]
        eyes: list[Any] = [torch.eye(size).to(mean) if mean.ndim > 1 and size <= longest else [] for size in mean.shape]
        states[index] = {
            "exp_avg": mean,
            "exp_avg_sq": old["square"],
            "GG": [old["covariances"].get(axis, 0 * eye) for axis, eye in enumerate(eyes)],
            "Q": [old["bases"].get(axis, eye) for axis, eye in enumerate(eyes)],
            "precondition_frequency": frequency,
            "shampoo_beta": group["betas"][1],
        }
