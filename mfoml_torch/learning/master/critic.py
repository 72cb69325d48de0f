"""Guessing an agent's values from the masses and the shock, by a regression over the paths at one step."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfoml_torch.engine import checks

# The principal components of the masses that it reads, and how many of the first it also multiplies in pairs.
_COMPONENTS, _PAIRED = 16, 4
# The ridges that it tries, as shares of the largest eigenvalue.
_RIDGES = torch.logspace(-8, 1, 10, dtype=torch.float64)
# For B paths and Z kinds of shocks, the design holds the features B·Z² times. Both that and Z are limited.
_DESIGN_ROWS, _MOST_KINDS = 2**18, 32


def guesses(
    importance: Tensor, t: int, masses: Tensor, probabilities: Tensor, shocks: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """Return what it expects of `values` `[M, B, S]` before the `shocks` `[B]` are drawn, and a control variate.

    The latter is the prediction given the shock, less its mean under the `probabilities` `[B, Z]`. Only the values of
    the first n paths are read, by their `importance` `[T, n]` at step `t`, and each of those gets the fit that leaves
    it out. The errors of those fits choose the ridge.
    """
    shares = checks.normalised(importance[t].double())[:, None]
    probabilities, shocks = _grouped(probabilities, shocks)
    own, fitted, n_states = _features(masses.double(), len(shares)), slice(len(shares)), values.shape[-1]
    kinds = pad(torch.eye(probabilities.shape[-1]).to(own), (1, 0), value=1.0)  # shared weights, and each shock's own
    design, paths = (kinds.unsqueeze(-1) * own[:, None, None]).flatten(-2), torch.arange(len(own), device=own.device)
    targets, weights = values[:, fitted].double().transpose(0, 1).flatten(1), masses[fitted].double().mean(0).sqrt()
    # The mean has no ridge, and is taken off both sides.
    seen = design[paths, shocks][fitted]
    centre, level = (shares * seen).sum(0), (shares * targets).sum(0)
    design, seen, targets = design - centre, seen - centre, targets - level
    sizes, directions = torch.linalg.eigh(seen.T @ (shares * seen))
    design, seen = design @ directions, seen @ directions  # [B, Z, F] and [n, F]
    moments = (shares * seen).T @ targets
    inverses = 1 / (sizes.clamp(min=0) + _RIDGES.to(sizes).unsqueeze(-1) * sizes[-1].clamp(min=1e-30))  # [R, F]
    spare = (1 - shares * (1 + inverses @ seen.square().T).unsqueeze(-1)).clamp(min=1e-12)  # 1 less the leverages
    errors = (targets[:, :n_states] - (seen * inverses.unsqueeze(1)) @ moments[:, :n_states]) / spare
    weights = shares.sqrt() * weights
    best = (errors * weights).square().sum((1, 2)).argmin()
    predicted = (design * inverses[best]) @ moments  # [B, Z, M·S]
    influence = shares.unsqueeze(-1) * (1 + design[fitted] @ (seen * inverses[best]).unsqueeze(-1))
    predicted[fitted] -= influence * ((targets - predicted[paths, shocks][fitted]) / spare[best]).unsqueeze(1)
    predicted.clamp_(*targets.aminmax(dim=0))  # far from the data, a regression can say anything
    expected = (probabilities.double().unsqueeze(1) @ predicted)[:, 0]
    control = predicted[paths, shocks] - expected
    # A poor control variate adds noise, which earlier steps would amplify. So it is scaled by its regression slope.
    guessed, true = (x[fitted, :n_states] * weights for x in (control, targets - expected[fitted]))
    slope = ((guessed * true).sum() / guessed.square().sum()).nan_to_num().clamp(0, 1)
    expected, control = (
        x.unflatten(-1, (-1, n_states)).transpose(0, 1).to(values) for x in (expected + level, slope * control)
    )
    return expected, control


def entries(n_states: int, n_shocks: int) -> int:
    """Return about how many numbers it holds for each path, besides a design that it keeps small itself."""
    return n_states * (3 * min(n_shocks, _MOST_KINDS) + 2 * len(_RIDGES))


def _grouped(probabilities: Tensor, shocks: Tensor) -> tuple[Tensor, Tensor]:
    """Take neighbouring shocks for one, where there are too many for each to have weights of its own."""
    count, n_shocks = probabilities.shape
    if n_shocks <= (n_kinds := max(min(math.isqrt(_DESIGN_ROWS // count), _MOST_KINDS), 2)):
        return probabilities, shocks
    kinds = torch.arange(n_shocks, device=shocks.device) * n_kinds // n_shocks
    return probabilities.new_zeros(count, n_kinds).index_add(1, kinds, probabilities), kinds[shocks]


def _features(masses: Tensor, n_fitted: int) -> Tensor:
    """Return `[B, k]`: a constant, and coordinates of the masses in which the widest spread is 1."""
    centred = masses - masses[:n_fitted].mean(0)
    _, spreads, axes = torch.linalg.svd(centred[:n_fitted], full_matrices=False)
    # Where all paths have the same masses, what is left is rounding.
    linear = centred @ axes[: min(_COMPONENTS, n_fitted // 8)].T * n_fitted**0.5 / spreads[0].clamp(min=1e-6)
    rows, columns = torch.triu_indices(*[min(_PAIRED, linear.shape[1])] * 2, device=masses.device)
    return torch.cat([masses.new_ones(len(masses), 1), linear, linear[:, rows] * linear[:, columns] / 2], -1)
