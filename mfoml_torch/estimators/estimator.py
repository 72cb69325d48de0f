"""What the ready-made estimators share: they learn the game's sizes from whoever fits them."""

import inspect
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import seeded
from mfoml_torch.estimators import features
from mfoml_torch.estimators.experience import Experience
from mfoml_torch.game.layout import Layout, as_shares


class Estimator(nn.Module):
    """A reward or a transition whose tensors are made by `prepare`, which the learner calls.

    A subclass keeps each argument of its constructor as an attribute of that name, so that a file can rebuild it.
    Its `build` and `forward` see every game flat, and so does its `update` through `arranged`: populations are blocks
    of states that hold their shares of the mass, and a stationary game has one step, or two for a transition.
    """

    is_transition = False
    is_table = False  # it ignores the flow and is refitted as a whole, so that a loss tells little
    finds_successors = False  # its successors are those seen so far, so that any other move is a surprise and no fault
    data_buffers: tuple[str, ...] = ()  # those that only further learning needs; at 0, it begins anew
    shape: tuple[int | None, ...] | None = None
    stationary = False
    n_populations = 0  # 0 for a game without the axis P
    shares: Tensor

    def prepare(
        self, initial: Tensor, horizon: int | None, n_actions: int, seed: int = 0, *, shares: TensorLike | None = None
    ) -> None:
        """Make the tensors for a game of this size, on the device of `initial`, with weights drawn from `seed`.

        The arguments are those of `Game`. An estimator that is prepared already keeps what it has learnt.
        """
        shape = (horizon, *initial.shape, n_actions)
        if self.shape is None:
            self._check_sizes(initial.shape[-1], n_actions)
            self.stationary = horizon is None
            if initial.ndim == 2:
                self.n_populations = count = len(initial)
                shares = [1 / count] * count if shares is None else shares
                self.register_buffer("shares", as_shares(shares, count).to(initial, copy=True))
            with seeded(seed):
                self.build(initial, horizon or 1 + self.is_transition, initial.numel(), n_actions)
            self.shape = shape
            self.to(initial.device)
        elif self.shape != shape:
            axes = "(T, P, S, A)" if self.n_populations else "(T, S, A)"
            raise ValueError(
                f"{type(self).__name__}: was prepared for {axes} = {self.shape}, and cannot serve {shape}."
            )

    def build(self, like: Tensor, horizon: int, n_states: int, n_actions: int) -> None:
        """Register the module's tensors. `like` has the game's dtype and device."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """Return the arguments of the constructor."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def pace(self, iteration: int) -> float:
        """Return the factor of the learning rate that suits an iteration, counted from 1. At 0 it takes no steps."""
        return 1.0

    def training_loss(self, t: Tensor, steps: Experience) -> Tensor | None:
        """Return its own loss on a minibatch of B episodes of one step each, `t` `[B]`, or None for the usual one."""
        return None

    def after_steps(self, stored: Experience) -> None:
        """Take note that an iteration's gradient steps on these episodes are done."""

    def __call__(self, t: Tensor, flow: Tensor) -> Any:
        if self.shape is None:
            raise TypeError(
                f"{type(self).__name__}: does not know the game's sizes yet. Pass it to MFOML, "
                "or call its prepare(initial, horizon, n_actions)."
            )
        if not self.n_populations or flow.ndim == t.ndim + 2:  # an estimator within another gets a flat flow
            return super().__call__(t, flow)
        result = super().__call__(t, self._flat_flow(flow))
        return result.unflatten(-2 - self.is_transition, (self.n_populations, -1))

    def arranged(self, experience: Experience) -> Experience:
        """Return episodes as those of the flat game."""
        if experience.flow.ndim == 5:
            experience = replace(experience, flow=self._flat_flow(experience.flow))
        return experience.pooled(self.is_transition) if self.stationary else experience

    def _flat_flow(self, flow: Tensor) -> Tensor:
        return Layout(shares=self.shares if self.n_populations else None).flat_flow(flow)

    def _by_population(self, flow: Tensor) -> Tensor:
        """Undo `_flat_flow`, in a game with populations."""
        return Layout(shares=self.shares).public_flow(flow)

    def _for_all(self, table: Tensor) -> Tensor:
        """Repeat a table `[S, ...]` for each population."""
        return torch.cat([table] * self.n_populations) if self.n_populations else table

    def _standard_features(self, given: Tensor) -> Tensor:
        """Return state features `[S, D]` for the flat states, free of their units."""
        return self._for_all(features.standardised(given))

    def _check_sizes(self, n_states: int, n_actions: int) -> None:
        checks.as_successors("successors", getattr(self, "successors", None), n_states, n_actions)
        for name, axis, size in (("state_features", "S", n_states), ("action_features", "A", n_actions)):
            if (given := getattr(self, name, None)) is not None and len(given) != size:
                raise ValueError(f"{name}: expected shape [{axis}, D] = [{size}, D], got {list(given.shape)}.")


def uncompiled(module: nn.Module) -> nn.Module:
    """Return the module that `torch.compile` has wrapped, or any other as it is."""
    return getattr(module, "_orig_mod", module)


def abilities(module: nn.Module) -> Estimator:
    """Return what a learner asks for a module's optional abilities. A user's plain module has the defaults."""
    return inner if isinstance(inner := uncompiled(module), Estimator) else _PLAIN


def trainee(module: nn.Module) -> Estimator:
    """Likewise for its training. An estimator with its own loss speaks for a wrapper that has nothing else to train."""
    trainable = {x for x in module.parameters() if x.requires_grad}
    for part in estimators_in(module):
        if type(part).training_loss is not Estimator.training_loss and trainable <= set(part.parameters()):
            return part
    return abilities(module)


_PLAIN = Estimator()


def as_features(kind: str, value: TensorLike | None) -> Tensor | None:
    """Return a user's features of each "state" or "action" as `[S or A, D]`."""
    if value is None:
        return None
    name = f"{kind}_features"
    given = checks.as_floats(name, value).detach().clone()
    if given.ndim not in (1, 2) or not given.numel():
        raise ValueError(f"{name}: expected shape [{kind[0].upper()}, D], got {list(given.shape)}.")
    given = given.reshape(len(given), -1)
    checks.check_finite(name, given, (kind, "feature"))
    return given


def optional_tensor(name: str, value: TensorLike | None) -> Tensor | None:
    """Return a user's value as a tensor of its own, or None."""
    return None if value is None else checks.as_tensor(name, value).detach().clone()


def prepare_all(
    name: str,
    module: nn.Module,
    initial: Tensor,
    horizon: int | None,
    n_actions: int,
    seed: int = 0,
    shares: Tensor | None = None,
) -> None:
    """Prepare a module if it is one of the library's estimators, and all those inside it."""
    if not isinstance(module, nn.Module):
        raise TypeError(f"{name}: expected an nn.Module, such as mf.MLP{name.title()}(), got {module!r}.")
    for part in estimators_in(module):
        part.prepare(initial, horizon, n_actions, seed, shares=shares)


def estimators_in(module: nn.Module) -> list[Estimator]:
    """Return the library's estimators in a module, each once. An estimator looks after those inside itself."""
    if isinstance(module, Estimator):
        return [module]
    return list(dict.fromkeys(part for child in module.children() for part in estimators_in(child)))
