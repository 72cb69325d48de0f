"""The arguments of `MFOML` that its two ready learners choose, from the sizes of an environment."""

from collections.abc import Collection
from typing import Any

from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.estimators.adaptive import AdaptiveReward
from mfoml_torch.estimators.linear_transition import LinearTransition
from mfoml_torch.estimators.tabular import TabularTransition
from mfoml_torch.simulation.checked import CheckedEnvironment
from mfoml_torch.solvers.full_solve import FullSolve
from mfoml_torch.solvers.methods.sampled_mirror_descent import SampledMirrorDescent

# Up to this many states, a dense transition is small, and quicker than a sparse one.
_DENSE_STATES = 200


def model_based(
    env: CheckedEnvironment,
    state_features: TensorLike | None,
    action_features: TensorLike | None,
    given: Collection[str],
) -> dict[str, Any]:
    """Return those of `MFOML.model_based`, whose user has `given` some by name."""
    if state_features is not None and "reward" in given and "transition" in given:
        raise TypeError("state_features: would go unused. Give them to the reward and the transition instead.")
    if action_features is not None and "reward" in given:
        raise TypeError("action_features: would go unused. Give them to the reward instead.")
    choices: dict[str, Any] = {"solver": FullSolve(100, radius=1.0), "observe": "all", "correct": True}
    choices["transition"] = LinearTransition(state_features, sparse=env.n_states > _DENSE_STATES)
    if "reward" not in given:
        choices["reward"] = AdaptiveReward(state_features, action_features=action_features)
        # Its network works on states and not on pairs, so it can take fewer steps on larger minibatches.
        choices |= {"fit_steps": 60, "batch_size": min(max(2**12 // env.initial.numel(), 8), 64)}
        choices["capacity"] = min(max(2**20 // (env.horizon * env.initial.numel() * env.n_actions), 40), 1000)
    return choices


def model_free(env: CheckedEnvironment) -> dict[str, Any]:
    """Return those of `MFOML.model_free`."""
    dense = env.n_states <= _DENSE_STATES
    return {
        "solver": SampledMirrorDescent(),
        "observe": "all",
        "transition": TabularTransition(history=False) if dense else LinearTransition(sparse=True),
    }
