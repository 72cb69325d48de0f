"""What the ready-made estimators share: they learn the game's sizes from whoever fits them."""

import inspect
from typing import Any

from torch import Tensor, nn

from mfoml_torch.core import checks
from mfoml_torch.core.calling import seeded
from mfoml_torch.core.checks import TensorLike


class Estimator(nn.Module):
    """A reward or a transition whose tensors are made by `prepare`, which the learner calls.

    A subclass keeps each argument of its constructor as an attribute of that name, so that a file can rebuild it.
    """

    shape: tuple[int, int, int] | None = None

    def prepare(self, initial: Tensor, horizon: int, n_actions: int, seed: int = 0) -> None:
        """Make the tensors for a game of this size, on the device of `initial` `[S]`, with weights drawn from `seed`.

        An estimator that is prepared already keeps what it has learnt.
        """
        shape = (horizon, len(initial), n_actions)
        if self.shape is None:
            self._check_sizes(*shape[1:])
            with seeded(seed):
                self.build(initial, *shape)
            self.shape = shape
            self.to(initial.device)
        elif self.shape != shape:
            raise ValueError(
                f"{type(self).__name__}: was prepared for (T, S, A) = {self.shape}, and cannot serve {shape}."
            )

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        """Register the module's tensors. `like` has the game's dtype and device."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """Return the arguments of the constructor."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def __call__(self, t: Tensor, flow: Tensor) -> Any:
        if self.shape is None:
            raise TypeError(
                f"{type(self).__name__}: does not know the game's sizes yet. Pass it to MFOML, "
                "or call its prepare(initial, horizon, n_actions)."
            )
        return super().__call__(t, flow)

    def _check_sizes(self, n_states: int, n_actions: int) -> None:
        checks.as_successors("successors", getattr(self, "successors", None), n_states, n_actions)
        features = getattr(self, "state_features", None)
        if features is not None and len(features) != n_states:
            raise ValueError(f"state_features: expected shape [S, D] = [{n_states}, D], got {list(features.shape)}.")


def as_state_features(value: TensorLike | None) -> Tensor | None:
    """Return a user's state features as `[S, D]`."""
    if value is None:
        return None
    features = checks.as_floats("state_features", value).detach().clone()
    if features.ndim not in (1, 2) or not features.numel():
        raise ValueError(f"state_features: expected shape [S, D], got {list(features.shape)}.")
    features = features.reshape(len(features), -1)
    checks.check_finite("state_features", features, ("state", "feature"))
    return features


def optional_tensor(name: str, value: TensorLike | None) -> Tensor | None:
    """Return a user's value as a tensor of its own, or None."""
    return None if value is None else checks.as_tensor(name, value).detach().clone()


def prepare_all(name: str, module: nn.Module, initial: Tensor, horizon: int, n_actions: int, seed: int = 0) -> None:
    """Prepare a module if it is one of the library's estimators, and all those inside it."""
    if not isinstance(module, nn.Module):
        raise TypeError(f"{name}: expected an nn.Module, such as mf.MLP{name.title()}(), got {module!r}.")
    for part in list(module.modules()):
        if isinstance(part, Estimator):
            part.prepare(initial, horizon, n_actions, seed)
