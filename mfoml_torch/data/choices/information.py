"""What counts of choices say about the parameters near one point: the likelihood's gradient and its curvature.

The score of a choice is g = ∇ log π. With the counts c, and the counts e = n π that the game expects of the n choices
in each state, both as shares of all choices:

    gradient = Σ c g          expected information = Σ e g gᵀ          outer product = Σ c g gᵀ

Each matrix is held as a root R `[K, K]`, with RᵀR the matrix, which keeps the digits that squaring would lose.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

# Scores are differences of the logits' derivatives, and those are differences of logits. What is left below this share
# of either may be rounding, once it has shrunk by `FLAT` too.
_CANCELLED = 1e-4
# A direction whose scores are below this share of its parameters' own is flat. The layer's derivatives aim at 1e-10.
FLAT = 1e-7
# A probability below e to the minus this is lost in the rounding of the others.
_IMPOSSIBLE = 36
# Parameters that nearly cancel, as the powers of a calendar year do, are stretched until their scores are this share.
_STRETCHED = 1e-3
KINDS = ("scores", "information", "sandwich")


@dataclass(frozen=True)
class Information:
    """The `gradient` `[K]` and the roots, in coordinates whose axes are the columns of `axes` `[K, K]`.

    Those are the parameters in units of 1 / `scale` `[K]`, stretched where they nearly cancel. The scale is the largest
    that a parameter's scores have been on the way (Moré, 1978). So no result depends on the user's units, and a
    parameter that diverges shows as flat. `own` `[K]` is their size at this point. `size` is that of the terms that
    make up the logits, which sets their rounding. Steps use the `guarded` information. The `design` weighs all actions
    alike, so that a probability which tends to 0 does not show in it.
    """

    gradient: Tensor
    expected: Tensor
    guarded: Tensor
    outer: Tensor
    design: Tensor
    axes: Tensor
    scale: Tensor
    own: Tensor
    size: float

    @classmethod
    def of(
        cls, shares: Tensor, logits: Tensor, jacobian: Tensor, noise: float, point: Tensor, scale: Tensor | None
    ) -> Self:
        """Take `shares` and `logits` `[R, A]`, their `jacobian` `[R, A, K]` at `point` `[K]`, and the `scale` so far.

        `noise` is the Jacobian's relative error.
        """
        policy, visits = logits.softmax(-1), shares.sum(-1)
        scores = (jacobian - policy.unsqueeze(-2) @ jacobian).flatten(0, 1)

        def root(weights: Tensor) -> Tensor:
            return _root(weights.sqrt().view(-1, 1) * scores)

        expected, outer, depths = root(visits[:, None] * policy), root(shares), -logits.log_softmax(-1)
        # The log-probability −d of a choice that is all but impossible has no curvature. It gets that of the parabola
        # whose maximum is at d = 0, as in fitting absolute deviations by reweighted least squares.
        extra = torch.where(depths > _IMPOSSIBLE, shares / depths, 0)
        guarded = root(visits[:, None] * policy + extra) if extra.any() else expected
        sizes, size = visits @ jacobian.abs().amax(-2), 1 + (shares * logits.nan_to_num(neginf=0).abs()).sum()
        cancelled = sizes + _CANCELLED * size / point.abs().clamp(min=1)
        design = root(visits[:, None] * logits.isfinite() / logits.shape[-1])
        own = torch.cat([guarded, outer, design]).norm(dim=0) + _CANCELLED * cancelled
        scale = own if scale is None else torch.maximum(own, scale)
        axes = _stretch(design, cancelled, noise) / scale
        gradient, size = (
            shares.flatten() @ scores,
            size.maximum(shares.flatten() @ jacobian.flatten(0, 1).abs() @ point.abs()),
        )
        expected, guarded, outer, design = (x @ axes for x in (expected, guarded, outer, design))
        return cls(gradient @ axes, expected, guarded, outer, design, axes, scale, own, size.item())

    def afresh(self) -> Self:
        """Return it on the scale of this point alone."""
        names = "gradient", "expected", "guarded", "outer", "design", "axes"
        scaled: dict[str, Any] = {name: getattr(self, name) * (self.scale / self.own) for name in names}
        return replace(self, scale=self.own, **scaled)

    @property
    def idle(self) -> Tensor:
        """Bools `[K]`: the parameters that change no choice here."""
        return self.both.norm(dim=0) < 10 * FLAT

    @property
    def n_flat(self) -> int:
        """The number of directions that may make a standard error infinite."""
        return len(_inverse(self.both)[1])

    @property
    def both(self) -> Tensor:
        """The root of the matrices' sum. Far from the fit, the game may expect none of the choices that were made."""
        return torch.cat([self.guarded, self.outer])

    def remaining(self) -> float:
        """Return about how much the mean log-likelihood can still rise, in the directions that are not flat."""
        sizes, directions = _spectrum(self.both)
        return (directions @ self.gradient / sizes)[sizes > FLAT].square().sum().item()

    def step(self, damping: float) -> tuple[Tensor, float, float]:
        """Return a damped step `[K]` in the user's units, with the likelihood's two derivatives along it."""
        sizes, directions = _spectrum(self.both)
        basis = directions[sizes > FLAT]
        sizes, directions = _spectrum(self.guarded @ basis.T)
        basis = directions @ basis
        step = (basis @ self.gradient / (sizes**2 + damping)) @ basis
        return self.axes @ step, (step @ self.gradient).item(), (self.guarded @ step).square().sum().item()

    def directions(self) -> tuple[Tensor, Tensor]:
        """Return rows `[k, K]` in the user's units: directions of unit information, and those that are flat."""
        sizes, directions = _spectrum(self.both)
        flat, directions = sizes < 10 * FLAT, directions @ self.axes.T
        return directions[~flat] / sizes[~flat, None], directions[flat]

    def is_flatter_than(self, start: "Information") -> bool:
        """Tell whether a direction has become flat, in which choices did change at the `start`."""
        return len(_inverse(self.expected)[1]) > len(_inverse(start.design)[1])

    def unknown(self, root: Tensor) -> Tensor:
        """Return bools `[K]`: the parameters most of whose variance, by one of the roots, is from flat directions."""
        known, flat = ((factor @ self.axes.T).square().sum(0) for factor in _inverse(root))
        return flat > known

    def covariance(self, kind: str) -> tuple[Tensor, Tensor]:
        """Return the covariance `[K, K]` of a `kind` after one choice, and bools `[K]`: where information stands in.

        Whether a parameter is identified is a question for the information, since the outer product is singular
        whenever few cells were chosen. A variance is infinite if it is not, and its covariances are then NaN.
        """
        factor, unknown = _inverse(self.expected)[0], self.unknown(self.expected)
        replaced = torch.zeros_like(unknown)
        if kind == "sandwich":
            factor = self.outer @ factor.T @ factor
        factor = factor @ self.axes.T
        if kind == "scores":
            own, replaced = _inverse(self.outer)[0] @ self.axes.T, self.unknown(self.outer) & ~unknown
            # The others keep their own errors, with the information's correlations.
            ratios = torch.where(replaced | unknown, 1, own.norm(dim=0) / factor.norm(dim=0))
            factor = factor * ratios if replaced.any() else own
        covariance = (factor.T @ factor).masked_fill(unknown | unknown[:, None], torch.nan)
        return covariance.masked_fill(unknown.diag(), torch.inf), replaced


def _stretch(design: Tensor, sizes: Tensor, noise: float) -> Tensor:
    """Return a map `[K, K]` that stretches the parameters where they nearly cancel, unless only noise is left.

    `sizes` `[K]` are those of the Jacobian's columns.
    """
    norms = design.norm(dim=0) + _CANCELLED * sizes
    spreads, directions = _spectrum(design / norms)
    narrow = (spreads < _STRETCHED) & (spreads > noise * directions.abs() @ (sizes / norms))
    directions = directions[narrow]
    added = directions.T @ ((_STRETCHED / spreads[narrow, None] - 1) * directions)
    return torch.eye(len(norms)).to(norms) + added * norms / norms[:, None]


def _inverse(root: Tensor) -> tuple[Tensor, Tensor]:
    """Return factors F `[k, K]` of the inverse FᵀF of a root's matrix: outside the flat directions, and in them.

    The latter count as only just flat. That limit is wider than a step's, so that it takes in all that was left alone.
    """
    sizes, directions = _spectrum(root)
    flat, factor = sizes < 10 * FLAT, directions / sizes.clamp(min=10 * FLAT)[:, None]
    return factor[~flat], factor[flat]


def _root(rows: Tensor) -> Tensor:
    """Return a square R with RᵀR = XᵀX, from X `[N, K]`."""
    root = torch.linalg.qr(rows, mode="r").R
    return torch.nn.functional.pad(root, (0, 0, 0, rows.shape[1] - len(root)))


def _spectrum(root: Tensor) -> tuple[Tensor, Tensor]:
    """Return the singular values `[K]` of a root, and their directions as rows `[K, K]`."""
    return torch.linalg.svd(root, full_matrices=False)[1:]
