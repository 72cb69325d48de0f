"""`fit_game`: the parameters under which counts of choices are likeliest, and how sure they are."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.data.choices.copying import independent_copy
from mfoml_torch.data.choices.information import KINDS
from mfoml_torch.data.choices.likelihood import as_counts, as_named, as_vector, assign, trainable
from mfoml_torch.data.choices.scoring import FisherScoring
from mfoml_torch.data.choices.starts import best_search
from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import constant
from mfoml_torch.game.game import Game, check_game
from mfoml_torch.game.results import check_policy, provisional
from mfoml_torch.solvers.solution import Solution
from mfoml_torch.solvers.solve import solve

if TYPE_CHECKING:
    import pandas as pd

_MOST_NAMED = 12
_EXPLAINED = {
    "scores": 'the outer product of the scores. Most software reports errors="information", which may differ',
    "information": "the expected curvature of the likelihood",
    "sandwich": "the scores' outer product between two inverses of the information",
}


@dataclass(frozen=True, eq=False)
class Fit:
    """A game that has been fitted to choices. `print` shows it as a table.

    Attributes:
        estimates: The trainable parameters, by the names of `game.named_parameters()`.
        standard_errors: In the same shapes. One is infinite where the choices do not fix the estimate, and NaN if the
            counts are shares or weights, which do not tell how many choices were made.
        log_likelihood: Σ counts · log π.
        converged: Whether the estimates are at a maximum of the likelihood, which may be a local or a flat one.
        game: A copy of the game that holds the estimates.
        solution: Its logit equilibrium, whose policy is π. If it has several, this is the one that fits.
        covariance: `[K, K]`, of all estimates, flattened in their order. Beside an infinite variance it is NaN.
        errors: The kind of the standard errors and of the covariance.
    """

    estimates: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    log_likelihood: float
    converged: bool
    game: Game = field(repr=False)
    solution: Solution = field(repr=False)
    covariance: Tensor = field(default=torch.empty(0, 0), repr=False, kw_only=True)
    errors: str = field(default="scores", kw_only=True)
    _replaced: str = field(default="", repr=False, kw_only=True)  # the estimates whose errors are the information's
    _uncounted: bool = field(default=False, repr=False, kw_only=True)

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each estimate, in the order of `covariance`: its parameter, estimate and standard_error."""
        import pandas as pd

        return pd.DataFrame(rows_of(self), columns=["parameter", "estimate", "standard_error"])

    def __str__(self) -> str:
        rows = [
            ("parameter", "estimate", "standard error"),
            *((x, f"{y:.6g}", f"{z:.4g}") for x, y, z in rows_of(self)),
        ]
        width = max(len(row[0]) for row in rows)
        lines = [f"{name:{width}}  {value:>12}  {error:>14}" for name, value, error in rows]
        lines += ["", f"log-likelihood: {self.log_likelihood:.3f}", f"converged: {self.converged}"]
        lines.append(f"errors: {self.errors}, {_EXPLAINED[self.errors]}.")
        if self._uncounted:
            lines[-1] = (
                "errors: unknown, since the counts are shares or weights. Multiply shares by the number of choices."
            )
        elif self._replaced:
            lines.append(f"Too few cells were chosen for that, so the information gives those of {self._replaced}.")
        return "\n".join(lines)


@constant
def fit_game(game: Game, counts: TensorLike, *, temperature: float = 1.0, errors: str = "scores") -> Fit:
    """Fit a game's trainable parameters to counts of choices, by maximum likelihood.

    The likelihood is Σ counts · log π, where π = softmax(Q/τ) is a logit equilibrium at those parameters: of several,
    the one next to the counts. It suits up to some hundreds of parameters; for a network, see `InverseGame`. It warns
    of parameters that the counts cannot tell apart, of those that diverge, and of a fit that has not converged.

    If too few cells were chosen to invert the scores' outer product, the default errors are those of the information
    there, and the fit's table says so. Unless the search from the counts' own equilibrium ends at a clear maximum on
    the one that `solve` finds, a second begins at the game's values, and the higher one wins.

    The search is Fisher scoring in float64, damped as by Levenberg and Marquardt, so units do not matter. The score of
    a choice is g = ∇ log π, which includes how the equilibrium moves. B is Σ counts · g gᵀ, and H the same sum over
    the counts that the game expects. An estimate that meets a limit of the model, such as the edge of a grid, is
    refused. The rows of a table of probabilities, such as `transition.kernel`, need a `softmax`. Counts with fractions
    are taken for shares or weights, unless they divide a whole number of choices as expected counts do.

    Args:
        game: The search starts from its parameters, which stay as they are.
        counts: How often each action was chosen in each state, in the shape `game.shape`, as from `read_counts`.
            Shares and weights give estimates, but no standard errors.
        temperature: τ, the size of the noise in the choices. It is the unit of the fitted rewards.
        errors: "scores" inverts the outer product B of the scores, as Rust (1987) does. "information" inverts the
            expected curvature H. Most software reports that, and in a small sample the two can differ by half.
            "sandwich" is H⁻¹ B H⁻¹, which allows for a game that is not quite right.
    """
    check_game(game)
    checks.one_of("errors", errors, KINDS)
    with torch.inference_mode(False), torch.no_grad(), provisional():
        counts, fitted = as_counts("counts", game, counts), independent_copy(game)
        search, parameters = best_search(independent_copy(game).double(), counts, temperature), trainable(fitted)
        assign(parameters, search.here.values)
        covariance, replaced = search.information.covariance(errors)
        uncounted = _are_shares_or_weights(counts)
        covariance = covariance.where(covariance.isinf(), torch.nan) if uncounted else covariance / search.total
        unknown, from_the_start = covariance.diag().isinf(), search.first.unknown(search.first.design)
        diverging = unknown & ~from_the_start
        if not diverging.any() and search.information.is_flatter_than(search.first):
            diverging = unknown
        solution = _equilibrium(fitted, search.here.logits.softmax(-1), search.here.source.temperature)
    check_policy(fitted, solution.policy, search.here.source.temperature)
    for doubt in _doubts(search, unknown & from_the_start, diverging):
        warnings.warn(doubt, stacklevel=4)
    return Fit(
        {name: x.detach().clone() for name, x in parameters.items()},
        {name: x.to(parameters[name]) for name, x in as_named(covariance.diag().sqrt(), parameters).items()},
        search.here.log_likelihood * search.total,
        search.converged and not diverging.any(),
        fitted,
        solution,
        covariance=covariance.to(as_vector(parameters)),
        errors=errors,
        _replaced=_named(replaced, parameters),
        _uncounted=uncounted,
    )


def rows_of(fit: Fit) -> list[tuple[str, float, float]]:
    """Return each estimate's name, value and standard error."""
    tables = map(as_vector, (fit.estimates, fit.standard_errors))
    return list(zip(entry_names(fit.estimates), *(table.tolist() for table in tables), strict=True))


def entry_names(parameters: Mapping[str, Tensor]) -> list[str]:
    """Return a name for each of the K numbers in `parameters`, such as "reward.appeal[2]"."""
    return [f"{name}{list(index) or ''}" for name, x in parameters.items() for index in np.ndindex(*x.shape)]


def _are_shares_or_weights(counts: Tensor) -> bool:
    """Tell whether counts do not say how many choices were made.

    Fractions do if they divide a whole number of choices, as expected counts do. But shares sum to 1 or 100, in each
    state, population or step or in all.
    """

    def whole(sums: Tensor) -> Tensor:
        return (sums - sums.round()).abs() <= (1e-6 * sums).clamp(max=0.01)

    if whole(counts).all():
        return False
    by_axis = (counts.flatten(axis).sum(-1) for axis in range(counts.ndim))
    percentages = any(((sums == 0) | ((sums - 100).abs() < 0.5)).all() for sums in by_axis)
    return percentages or not whole(counts.sum()) or bool(counts.max() <= 1)


def _equilibrium(game: Game, policy: Tensor, temperature: float) -> Solution:
    return solve(game, temperature=temperature, initial_policy=policy)


def _doubts(search: FisherScoring, unidentified: Tensor, diverging: Tensor) -> Iterator[str]:
    if not search.converged:
        cause = (
            "Start from other values, or fit fewer parameters."
            if search.obstacle is None
            else "If a parameter has bounds, keep it within them by a function such as exp, sigmoid or softmax. "
            f"A further step failed with: {search.obstacle}"
        )
        yield (
            f"The fit has not converged after {search.steps} steps, so its estimates and standard errors are not to be "
            f"relied on. {cause}"
        )
    if names := _named(unidentified, search.parameters):
        yield (
            f"{names}: not identified, so the standard error is infinite. The counts cannot tell the estimate apart "
            "from other values. Fit fewer parameters, add choices made in other conditions, or start elsewhere."
        )
    if names := _named(diverging, search.parameters):
        yield (
            f"{names}: diverges to where the likelihood is flat, so the standard error is infinite and the estimate "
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
