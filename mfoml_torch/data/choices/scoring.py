"""Maximising the likelihood by Fisher scoring, with the damping of Levenberg and Marquardt.

For rewards that are linear in the parameters, in a game of one step, this is Newton's method.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mfoml_torch.data.choices.derivatives import gradient_of, jacobian_of
from mfoml_torch.data.choices.information import FLAT, Information
from mfoml_torch.data.choices.likelihood import Logits, as_vector, assign, log_likelihood, trainable
from mfoml_torch.engine import checks
from mfoml_torch.engine.modes import NoGradient
from mfoml_torch.solvers.solution import NotConverged

# A parameter that diverges gains one digit of probability in about two steps, and other fits need far fewer.
_MAX_STEPS = 200
# The scaled information has a diagonal of about 1/2. Past the upper limit, a step changes nothing.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, FLAT**2 / 100, 1e10
# A product of two random numbers has the right sign half of the time.
_RANDOM_TRIES = 8
# A log-likelihood within this of its maximum puts each estimate within about a hundredth of its standard error. Counts
# may be mere shares, so they are held to the standard of at least that many choices.
_CLOSE, _FEWEST_CHOICES = 1e-4, 1e4
# The curvature is measured over this change of the logits.
_NUDGE = 1e-4
# What a game raises at parameters that it cannot have, such as a probability above 1.
OUT_OF_BOUNDS = (ValueError, NotConverged, NoGradient)


@dataclass(frozen=True)
class Point:
    """Values `[K]` of the trainable parameters, their `logits`, the `source` of those and the mean log-likelihood."""

    values: Tensor
    source: Logits
    logits: Tensor
    log_likelihood: float


class FisherScoring:
    """Moves the trainable parameters of a float64 game to a maximum of the likelihood of `counts`.

    Attributes:
        here: The best point so far.
        first, information: At the start or after the last restart, and at the best point.
        obstacle: Why the game refused a step from the best point, if it did.
    """

    def __init__(self, source: Logits, counts: Tensor) -> None:
        self.parameters, self.shares, self.rows = trainable(source.game), counts / counts.sum(), counts.any(-1)
        values, self.total = as_vector(self.parameters), counts.sum().item()
        way_out = "Use mf.InverseGame for so many parameters."
        checks.check_size("fit_game", (max(counts[self.rows].numel(), len(values)), len(values)), way_out)
        self.here = self._point(source, values)
        self.first = self.information = self._information(self.here, None)
        self.steps = 0
        self.obstacle: Exception | None = None

    @property
    def rounding(self) -> float:
        """The least change of the mean log-likelihood that can be told from rounding, with room for long sums."""
        return 8 * torch.finfo(torch.float64).eps * self.information.size

    @property
    def negligible(self) -> float:
        """A change of the mean log-likelihood that does not matter."""
        return max(_CLOSE / max(self.total, _FEWEST_CHOICES), 100 * self.rounding)

    @property
    def converged(self) -> bool:
        """Whether the gradient vanishes here, and the limit of steps was not reached."""
        return self.steps < _MAX_STEPS and self.information.remaining() <= self.negligible

    def run(self, thorough: bool = True) -> Self:
        """Iterate until nothing is left to gain, or no step gains. If `thorough`, see that it is no saddle."""
        self._iterate()
        while self.steps < _MAX_STEPS and (self._try_own_scale() or self._try_leaving(thorough)):
            pass
        assign(self.parameters, self.here.values)
        return self

    def _try_own_scale(self) -> bool:
        """Go on with fresh scales, since those from a distant start can make a direction seem flat."""
        before, fresh = (self.here, self.information, self.obstacle), self.information.afresh()
        if fresh.n_flat >= self.information.n_flat:
            return False
        self.information = fresh
        self._iterate()
        converged = self.information.remaining() <= 100 * self.rounding and self.information.n_flat == fresh.n_flat
        if converged or self.here.log_likelihood > before[0].log_likelihood + 10 * FLAT:
            return True
        self.here, self.information, self.obstacle = before
        return False

    def _try_leaving(self, thorough: bool) -> bool:
        """Restart from a better point, if there is one that the gradient does not lead to."""
        for values in self._guesses(thorough):
            with suppress(*OUT_OF_BOUNDS):
                there = self._point(self.here.source, values)
                if there.log_likelihood > self.here.log_likelihood + 10 * FLAT:
                    self.information, self.here, self.steps = self._information(there, None), there, self.steps + 1
                    self.first = self.information
                    self._iterate()
                    return True
        return False

    def _guesses(self, thorough: bool) -> Iterator[Tensor]:
        """Yield values `[K]` that may have a higher likelihood."""
        here, generator = self.here.values, torch.Generator().manual_seed(self.steps)
        idle, (known, flat) = self.information.idle, self.information.directions()
        # Small values for parameters that change nothing here, as a and b in a·b at 0, or in a full sigmoid.
        for _ in range(_RANDOM_TRIES if idle.any() else 0):
            yield torch.where(idle, 0.1 * torch.randn(len(idle), generator=generator).to(here), here)
        if not thorough:
            return
        for _ in range(_RANDOM_TRIES if len(flat) > idle.sum() else 0):  # likewise for a − b in (a − b)²
            yield here + 0.1 * torch.randn(len(flat), generator=generator).to(here) @ flat
        if self.converged and (upward := self._curving_up(known)) is not None:
            yield from (here + length * upward for length in (1, -1, 0.1, -0.1, 0.01, -0.01))

    def _curving_up(self, directions: Tensor) -> Tensor | None:
        """Return the mixture `[K]` of some `directions` along which the likelihood curves up most, if it does.

        The information cannot tell, since it leaves out how the scores change.
        """

        def gradient(change: Tensor | float) -> Tensor:
            assign(self.parameters, self.here.values + change)
            return directions @ gradient_of(self.here.source.branch(), self.shares)

        if not len(directions):
            return None
        try:
            hessian = torch.stack([gradient(_NUDGE * x) for x in directions]).sub(gradient(0.0)) / _NUDGE
        except OUT_OF_BOUNDS:  # a bound is near
            return None
        curvatures, mixtures = torch.linalg.eigh((hessian + hessian.T).nan_to_num(0, 0, 0))
        return mixtures[:, -1] @ directions if curvatures[-1] > 0 else None

    def _iterate(self) -> None:
        damping = _FIRST_DAMPING
        while self.steps < _MAX_STEPS and damping < _MOST_DAMPING:
            last, before = self.information.remaining() <= self.rounding, self.here
            try:
                moved = self._try_step(_LEAST_DAMPING if last else damping)
            except OUT_OF_BOUNDS as error:
                moved, self.obstacle = False, error
            # A parameter that diverges gains next to nothing, but takes long steps until its direction is flat.
            if last and not _differ(before.logits[self.rows], self.here.logits[self.rows]):
                break
            damping = max(damping / 10, _LEAST_DAMPING) if moved else damping * 5

    def _try_step(self, damping: float) -> bool:
        """Take a step if it gains a good part of what the information promises."""
        here, (step, slope, curvature) = self.here, self.information.step(damping)
        there = self._point(here.source, here.values + step)
        gain = there.log_likelihood - here.log_likelihood
        if not gain + self.rounding >= (slope - curvature / 2) / 4:
            return False
        # Where the game fits badly, the information is not the curvature, which a parabola along the step then tells.
        if gain > 100 * self.rounding and abs(2 * (slope - gain) - curvature) > slope / 4:
            length = slope / max(2 * (slope - gain), slope / 2)
            there = max(there, self._point(here.source, here.values + length * step), key=lambda x: x.log_likelihood)
        self.information = self._information(there, self.information.scale)
        self.here, self.steps, self.obstacle = there, self.steps + 1, None
        return True

    def _point(self, source: Logits, values: Tensor) -> Point:
        assign(self.parameters, values)
        source = source.branch()  # a step that is given up must not lead the next to another equilibrium
        logits = source().detach()
        return Point(values, source, logits, log_likelihood(logits, self.shares).item())

    def _information(self, point: Point, scale: Tensor | None) -> Information:
        assign(self.parameters, point.values)
        jacobian, noise = jacobian_of(point.source, self.rows)
        return Information.of(self.shares[self.rows], point.logits[self.rows], jacobian, noise, point.values, scale)


def _differ(one: Tensor, two: Tensor) -> bool:
    """Tell whether some action is a tenth likelier or less likely under one table of logits than under the other."""
    return bool(((one.log_softmax(-1) - two.log_softmax(-1)).abs() > 0.1).any())
