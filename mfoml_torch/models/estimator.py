"""What the ready-made estimators share: they learn the game's sizes from whoever fits them."""

from typing import Any

from torch import Tensor, nn


class Estimator(nn.Module):
    """A reward or a transition whose tensors are made by `prepare`, which the learner calls."""

    shape: tuple[int, int, int] | None = None

    def prepare(self, initial: Tensor, horizon: int, n_actions: int) -> None:
        """Make the tensors for a game of this size, in the dtype and on the device of `initial` `[S]`.

        An estimator that is prepared already keeps what it has learnt.
        """
        shape = (horizon, len(initial), n_actions)
        if self.shape is None:
            self.build(initial, *shape)
            self.shape = shape
        elif self.shape != shape:
            raise ValueError(
                f"{type(self).__name__}: was prepared for (T, S, A) = {self.shape}, and cannot serve {shape}."
            )

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        """Register the module's tensors, in the dtype and on the device of `like`."""
        raise NotImplementedError

    def __call__(self, t: Tensor, flow: Tensor) -> Any:
        if self.shape is None:
            raise TypeError(
                f"{type(self).__name__}: does not know the game's sizes yet. Pass it to MFOML, "
                "or call its prepare(initial, horizon, n_actions)."
            )
        return super().__call__(t, flow)
