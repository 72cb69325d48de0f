"""The derivative of each logit in each trainable number."""

import warnings

import torch
from torch import Tensor

from mfoml_torch.data.choices.likelihood import Logits, as_named, as_vector, assign, log_likelihood, trainable
from mfoml_torch.engine.jacobian import pulled_back
from mfoml_torch.engine.modes import NoGradient, differentiating
from mfoml_torch.game.game import in_use, plain_discount
from mfoml_torch.layers.equilibrium import EquilibriumLayer

# In forward mode each parameter may carry its own copy of all kernels. Together they stay within 512 MiB.
_ENTRIES_AT_ONCE = 2**26
# A central difference errs by step² from curvature and by rounding/step, which this relative step balances.
_STEP = torch.finfo(torch.float64).eps ** (1 / 3)
# With room to spare, the relative error of autograd's Jacobian for each step, and of the layer's or of differences.
_EXACT, _NEAR = 1e-13, 1e-9


def jacobian_of(source: Logits, rows: Tensor) -> tuple[Tensor, float]:
    """Return the derivatives `[R, A, K]` at the R states that `rows` marks, and their relative error.

    `rows` has the shape of the values. `source` holds a float64 game, and has been called at its present parameters.
    The derivatives are 0 at forbidden actions.
    """
    game, noise = source.game, _NEAR
    try:
        if source.layer is not None:
            jacobian = _forward(source.layer, rows)
        else:
            jacobian, noise = _in_reverse(source, rows), _EXACT * (game.horizon or 1 / (1 - plain_discount(game)))
    except NoGradient:
        raise
    except RuntimeError:  # some operations, such as torch.cdist, have nothing but a plain backward pass
        jacobian = _by_differences(source, rows)
    jacobian = jacobian.detach().masked_fill(~game.allowed[rows].unsqueeze(-1), 0)
    _check_finite(source, jacobian.abs().sum((0, 1)))
    return jacobian, noise


def gradient_of(source: Logits, shares: Tensor) -> Tensor:
    """Return the gradient `[K]` of the log-likelihood of `shares`, at the game's present parameters."""
    with differentiating():
        total = log_likelihood(source(), shares)
    return torch.cat(
        [x.flatten() for x in pulled_back([total], [*trainable(source.game).values()], [total.new_ones(())])]
    )


def _check_finite(source: Logits, gradient: Tensor) -> None:
    for name, part in as_named(gradient, trainable(source.game)).items():
        if not part.isfinite().all():
            raise NoGradient(f"{name}: its gradient is not finite. Start it from another value.")


def _in_reverse(source: Logits, rows: Tensor) -> Tensor:
    """The pullback is linear in its weights, so its own pullback is the derivative.

    Forward mode would spend longer on its imports than this does on a whole fit.
    """
    with differentiating():
        logits = source()[rows].masked_fill(~source.game.allowed[rows], 0)
        weights = torch.rand(logits.shape, generator=torch.Generator().manual_seed(0)).to(logits).requires_grad_()
        pulled = torch.cat([x.flatten() for x in pulled_back([logits], [*trainable(source.game).values()], [weights])])
    _check_finite(source, pulled)  # before it spreads to the other parameters
    jacobian = torch.stack([pulled_back([pulled], [weights], [x])[0] for x in torch.eye(len(pulled)).to(pulled)], -1)
    terms = (weights.unsqueeze(-1) * jacobian).flatten(0, 1)
    if ((terms.sum(0) - pulled).abs() > _STEP * terms.abs().sum(0)).any():
        raise RuntimeError("A backward pass has left autograd.")
    return jacobian


def _forward(layer: EquilibriumLayer, rows: Tensor) -> Tensor:
    game, parameters = layer.game, trainable(layer.game)
    point = as_vector(parameters)

    def column(direction: Tensor) -> Tensor:
        return torch.func.jvp(lambda x: layer(as_named(x, parameters)).q_values[rows], (point,), (direction,))[1]

    with in_use(game) as (flat, _):
        n_next = flat.moves.width
    at_once = max(1, _ENTRIES_AT_ONCE // (game.allowed.numel() * n_next))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`torch.jit.script` is deprecated")  # torch's own use, in forward mode
        return torch.vmap(column, out_dims=-1, chunk_size=at_once)(torch.eye(len(point)).to(point)) / layer.temperature


def _by_differences(source: Logits, rows: Tensor) -> Tensor:
    parameters = trainable(source.game)
    point = as_vector(parameters)

    def logits_at(values: Tensor) -> Tensor:
        assign(parameters, values)
        return source.branch()()[rows].detach()

    moves = torch.diag(_STEP * point.abs().clamp(min=1))
    try:
        return torch.stack([(logits_at(point + x) - logits_at(point - x)) / (2 * x.sum()) for x in moves], -1)
    finally:
        assign(parameters, point)
