"""`fit_game`: the parameters under which counts of choices are likeliest, and how sure they are."""

import copy
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.choices.likelihood import Logits, as_counts, as_named, assign, trainable
from mfoml_torch.choices.scoring import Climb
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.game import Game, check_game
from mfoml_torch.core.modes import constant
from mfoml_torch.solvers.driver import drive
from mfoml_torch.solvers.goal import Goal
from mfoml_torch.solvers.problem import problem_of
from mfoml_torch.solvers.solution import Solution

# A log-likelihood within this of its top puts each estimate within about a hundredth of its standard error. Counts
# may be mere shares, so they are held to the standard of at least that many choices.
_CLOSE, _FEWEST_CHOICES = 1e-4, 1e4
_MOST_NAMED = 12


@dataclass(frozen=True, eq=False)
class Fit:
    """A game that has been fitted to choices.

    Attributes:
        estimates: The trainable parameters, by the names of `game.named_parameters()`.
        standard_errors: In the same shapes. One is infinite where the choices do not fix the estimate.
        log_likelihood: Σ counts · log π.
        converged: Whether the likelihood has stopped rising at a level point.
        game: A copy of the game that holds the estimates.
        solution: Its logit equilibrium, whose policy is π.
    """

    estimates: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    log_likelihood: float
    converged: bool
    game: Game = field(repr=False)
    solution: Solution = field(repr=False)


@constant
def fit_game(game: Game, counts: TensorLike, *, temperature: float = 1.0) -> Fit:
    """Fit a game's trainable parameters to counts of choices, by maximum likelihood.

    The likelihood is Σ counts · log π, where π = softmax(Q/τ) is the logit equilibrium at those parameters. Standard
    errors come from the outer product of the scores. It suits up to some hundreds of parameters; for a network, see
    `InverseGame`. It warns of parameters that the counts cannot tell apart, of those that run off, and of a fit that
    has not converged.

    Args:
        game: The search starts from its parameters, which stay as they are.
        counts: How often each action was chosen in each state, in the shape `game.shape`, as from `read_counts`.
        temperature: τ, the size of the noise in the choices. It is the unit of the fitted rewards.
    """
    check_game(game)
    with torch.inference_mode(False), torch.no_grad():
        counts, fitted = as_counts("counts", game, counts), copy.deepcopy(game)
        climb = Climb(Logits(copy.deepcopy(game).double(), temperature), counts)
        climb.run()
        parameters, total = trainable(fitted), counts.sum().item()
        assign(parameters, climb.here.values)
        errors = climb.information.errors(climb.information.outer) / math.sqrt(total)
        converged = climb.information.remaining() <= max(_CLOSE / max(total, _FEWEST_CHOICES), 100 * climb.rounding)
        solution = _equilibrium(fitted, climb.here.logits.softmax(-1), climb.here.source.temperature)
    for doubt in _doubts(climb, errors, converged):
        warnings.warn(doubt, stacklevel=4)
    return Fit(
        {name: x.detach().clone() for name, x in parameters.items()},
        {name: x.to(parameters[name]) for name, x in as_named(errors, parameters).items()},
        climb.here.height * total,
        converged,
        fitted,
        solution,
    )


def entry_names(parameters: Mapping[str, Tensor]) -> list[str]:
    """Return a name for each of the K numbers in `parameters`, such as "reward.appeal[2]"."""
    return [f"{name}{list(index) or ''}" for name, x in parameters.items() for index in np.ndindex(*x.shape)]


def _equilibrium(game: Game, policy: Tensor, temperature: float) -> Solution:
    with problem_of(game) as problem:
        return drive(
            problem,
            Goal(temperature, every_step=True),
            None,
            game.layout.flat(policy).to(game.initial),
            None,
            public=True,
        )


def _doubts(climb: Climb, errors: Tensor, converged: bool) -> Iterator[str]:
    if not converged:
        cause = (
            "Start from other values, or fit fewer parameters."
            if climb.obstacle is None
            else "If a parameter has bounds, keep it within them by a function such as exp, sigmoid or softmax. "
            f"A further step failed with: {climb.obstacle}"
        )
        yield (
            f"The fit has not converged after {climb.steps} steps, so its estimates and standard errors are not to be "
            f"relied on. {cause}"
        )
    flat_from_the_start = climb.first.errors(climb.first.both).isinf()
    if names := _named(errors.isinf() & flat_from_the_start, climb.parameters):
        yield (
            f"{names}: not identified, so the standard error is infinite. The counts cannot tell the estimate apart "
            "from other values. Fit fewer parameters, add choices made in other conditions, or start elsewhere."
        )
    if names := _named(errors.isinf() & ~flat_from_the_start, climb.parameters):
        yield (
            f"{names}: runs off to where the likelihood is flat, so the standard error is infinite and the estimate "
            "means nothing. Most often an action was never chosen, a bound was reached, or the start was a poor one."
        )


def _named(flags: Tensor, parameters: Mapping[str, Tensor]) -> str:
    """Name each parameter that has a flag among `flags` `[K]`: by its entries, if those are some and few."""
    names = []
    for name, own in as_named(flags, parameters).items():
        entries = [entry for entry, flag in zip(entry_names({name: own}), own.flatten(), strict=True) if flag]
        many = len(entries) > _MOST_NAMED
        names += [name] if own.all() else [f"{len(entries)} entries of {name}"] if many else entries
    return ", ".join(names)
