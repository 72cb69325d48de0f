"""The likelihood of counts of choices, Σ counts · log π, where π is a game's logit equilibrium."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Self

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.distributions import proportional
from mfoml_torch.engine.modes import eager, evaluating
from mfoml_torch.engine.structure import ignores_flow
from mfoml_torch.game.flows import q_values
from mfoml_torch.game.game import Game, check_game, lowered, replaced
from mfoml_torch.layers.alone import responding_alone
from mfoml_torch.layers.equilibrium import EquilibriumLayer


class Logits:
    """Gives Q/τ of a game's logit equilibrium, in float64 and in the shape of a policy. Its softmax is π.

    While the game ignores the flow, one agent's soft values are all that is needed, and there is no `layer`. Otherwise
    its first solve starts from the policy `first`, if any, and each later one from the last.
    """

    def __init__(self, game: Game, temperature: float, first: Tensor | None = None) -> None:
        check_game(game)
        self.game, self.temperature = game, checks.real_number("temperature", temperature, above=0)
        self.layer: EquilibriumLayer | None = None
        self.first = first

    @eager
    def __call__(self) -> Tensor:
        """Return the logits at the game's present parameters, with their gradients."""
        with evaluating(self.game):
            if self.layer is None and (q := self._alone()) is not None:
                return q / self.temperature
            self.layer = self.layer or EquilibriumLayer(self.game, temperature=self.temperature)
            q, self.first = self.layer(initial_policy=self.first).q_values, None
            return q.double() / self.temperature

    def depends_on_flow(self) -> bool:
        """Tell whether the game depends on the population at its present parameters."""
        with evaluating(self.game):
            return self._alone() is None

    def branch(self) -> Self:
        """Return a copy whose solves begin where this one's last ended, and leave this one as it is."""
        other = copy.copy(self)
        other.layer = copy.copy(self.layer)
        return other

    def _alone(self) -> Tensor | None:
        flat, layout = lowered(replaced(self.game, initial=self.game.initial.double()))
        found = responding_alone(flat, self.temperature, partial(ignores_flow, flat))
        return None if found is None else layout.public(found[1])


class Responses(Logits):
    """Gives those of the soft best response to one `flow`, which need no equilibrium."""

    def __init__(self, game: Game, temperature: float, flow: Tensor) -> None:
        super().__init__(game, temperature)
        self.flow = flow

    def _alone(self) -> Tensor:
        return q_values(self.game, self.flow, temperature=self.temperature)


def observed_policy(game: Game, counts: Tensor) -> Tensor:
    """Return the policy that `counts` show. Every allowed action gets a trace, and so an unseen state is uniform."""
    return proportional(counts + counts[counts > 0].min() / 1000, game.allowed)


def log_likelihood(logits: Tensor, counts: Tensor) -> Tensor:
    """Return Σ counts · log π `[]`, from two tables in the shape of a policy."""
    return (counts * logits.log_softmax(-1).masked_fill(counts == 0, 0)).sum()


def trainable(game: Game) -> dict[str, nn.Parameter]:
    """Return the parameters to fit, by name. There must be one."""
    parameters = dict(game.named_parameters())
    if found := {name: x for name, x in parameters.items() if x.requires_grad and x.numel()}:
        return found
    way_out = (
        f"Call requires_grad_() on those to fit, among {', '.join(parameters)}."
        if parameters
        else "Hold what is to be fitted as an nn.Parameter of its reward or its transition, which must be nn.Modules."
    )
    raise ValueError(f"game: has no trainable parameter. {way_out}")


def as_vector(parameters: Mapping[str, Tensor]) -> Tensor:
    """Return the K numbers in `parameters` as one vector `[K]`."""
    return torch.cat([x.detach().flatten() for x in parameters.values()])


def assign(parameters: Mapping[str, Tensor], vector: Tensor) -> None:
    """Write a vector `[K]` into `parameters`."""
    for name, value in as_named(vector, parameters).items():
        parameters[name].detach().copy_(value)


def as_named(vector: Tensor, parameters: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Cut a vector `[K]` into tensors with the names and the shapes of `parameters`."""
    parts = vector.split([x.numel() for x in parameters.values()])
    return {name: part.view(x.shape) for (name, x), part in zip(parameters.items(), parts, strict=True)}


def as_counts(name: str, game: Game, value: TensorLike) -> Tensor:
    """Return a float64 copy of a user's counts, which have the shape of a flow."""
    counts, axes = checks.as_floats(name, value).detach(), game.layout.axes
    if counts.shape != game.shape:
        raise ValueError(
            f"{name}: expected shape [{game.layout.letters}] = {list(game.shape)}, got {list(counts.shape)}. "
            "mf.read_counts makes them from a log."
        )
    counts = counts.to(game.initial.device, torch.float64, copy=True)
    checks.check_finite(name, counts, axes)
    for faults, fault in (
        (counts < 0, "is negative"),
        ((counts > 0) & ~game.allowed, "is on an action that the game's action_mask has forbidden"),
    ):
        if faults.any():
            index = checks.first_true(faults)
            raise ValueError(f"{name}: the count {counts[index].item():g}{checks.place(index, axes)} {fault}.")
    if not counts.any():
        raise ValueError(f"{name}: are all 0, so there is no choice to explain.")
    return counts
